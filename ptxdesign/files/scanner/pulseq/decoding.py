"""What the rows of a Pulseq file mean: RF and gradients as functions of the time in their block, in seconds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ptxdesign.files.scanner.pulseq.tables import Row, Tables
from ptxdesign.files.stored import Damaged
from ptxdesign.pulse.waveform import USES

_HALF_RASTER_TIMES = -1  # the time_id of an oversampled gradient


@dataclass(frozen=True, eq=False)
class Rf:
    """`hertz` (samples, channels) at `times` after the row's delay, joined by straight lines."""

    row: Row
    hertz: np.ndarray
    times: np.ndarray

    @property
    def start(self) -> float:
        return self.row["delay"] / 1e6

    @property
    def span(self) -> tuple[float, float]:
        """Samples that do not start at 0 stand for the half step on either side of them too."""
        half = min(self.times[0], (self.times[1] - self.times[0]) / 2) if len(self.times) > 1 else self.times[0]
        return self.start + self.times[0] - half, self.start + self.times[-1] + half

    def offsets(self, larmor_mhz: float) -> tuple[float, float]:
        """In Hz and radians."""
        frequency, phase = (self.row[key] + larmor_mhz * self.row.get(f"{key}_ppm", 0) for key in ("freq", "phase"))
        return frequency, phase

    def at(self, times: np.ndarray, larmor_mhz: float) -> np.ndarray:
        (frequency, phase), own = self.offsets(larmor_mhz), times - self.start
        samples = np.column_stack([np.interp(own, self.times, channel) for channel in self.hertz.T])
        inside = (times > self.span[0]) & (times < self.span[1])
        return samples * (inside * np.exp(1j * (phase + 2 * np.pi * frequency * own)))[:, None]


@dataclass(frozen=True, eq=False)
class Outline:
    """One axis of a gradient: straight lines between heights in Hz/m, and zero outside them."""

    times: np.ndarray
    heights: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.heights, left=0, right=0)


class Decoder:
    """Use it inside `reading`. Events are decoded only when they are asked for."""

    def __init__(self, text: str) -> None:
        self.tables = Tables(text)
        self.raster = self.tables.raster("GradientRasterTime", 1e-5)
        self.rf_raster = self.tables.raster("RadiofrequencyRasterTime", 1e-6)
        self._block_raster = self.tables.raster("BlockDurationRaster", 1e-5)
        self._waveform_counts: dict[float, int] = {0: 1}

    @cached_property
    def blocks(self) -> list[Row]:
        return list(self.tables.table("BLOCKS").values())

    def duration(self, block: Row) -> float:
        if "duration" in block:
            return block["duration"] * self._block_raster
        # Before 1.4, a block lasts until its last event ends.
        ends = [outline.times[-1] for outline in self.outlines(block) if outline is not None]
        ends += [self.tables.row("DELAYS", block["wait"])["delay"] / 1e6] if block["wait"] else []
        ends += [self.rf(block).span[1]] if block["rf"] else []
        return max([*ends, self.adc_end(block)])

    def adc_end(self, block: Row) -> float:
        if not block["adc"]:
            return 0.0
        row = self.tables.row("ADC", block["adc"])
        return row["delay"] / 1e6 + row["count"] * row["dwell"] / 1e9

    def use(self, block: Row) -> str | None:
        """Of its RF, if that states one that we know."""
        return next((use for use in USES if ord(use[0]) == self.tables.row("RF", block["rf"]).get("use")), None)

    def channels(self, block: Row) -> int:
        """0 for a block without RF."""
        if not block["rf"]:
            return 0
        shim = self.tables.extension(block, "RF_SHIMS")
        return self._waveforms(self.tables.row("RF", block["rf"])) if shim is None else len(shim) // 2

    def _waveforms(self, row: Row) -> int:
        """Those of an RF event lie end to end, and its time starts again for each."""
        if (time_id := row.get("time_id", 0)) not in self._waveform_counts:
            self._waveform_counts[time_id] = int((np.diff(self.tables.shape(time_id)) < 0).sum()) + 1
        return self._waveform_counts[time_id]

    def rf(self, block: Row) -> Rf:
        row, shape = self.tables.row("RF", block["rf"]), self.tables.shape
        magnitude = shape(row["magnitude_id"])
        phase = shape(row["phase_id"]) if row["phase_id"] else np.zeros(len(magnitude))
        steps = shape(row["time_id"]) if row.get("time_id") else np.arange(len(magnitude)) + 0.5
        channels = self._waveforms(row)
        own = steps[: len(steps) // channels]
        if not 0 < len(magnitude) == len(phase) == len(steps) == channels * len(own):
            raise Damaged("the shapes of an RF event differ in length")
        if np.abs(steps - np.tile(own, channels)).max() > 1e-3:
            raise ValueError("the channels of an RF event have different times")
        hertz = (row["amplitude"] * magnitude * np.exp(2j * np.pi * phase)).reshape(channels, -1).T
        if (shim := self.tables.extension(block, "RF_SHIMS")) is not None:
            if len(shim) != 1 + 2 * shim[0] or channels not in (1, shim[0]):
                raise Damaged("an RF shim does not have the channels that it should")
            hertz = hertz * shim[1::2] * np.exp(1j * shim[2::2])
        return Rf(row, hertz, own * self.rf_raster)

    def outlines(self, block: Row) -> list[Outline | None]:
        """For x, y and z, before the block's rotation."""
        return [self._outline(block[axis]) if block[axis] else None for axis in "xyz"]

    def gradient_at(self, block: Row, times: np.ndarray) -> np.ndarray:
        """(times, 3) in Hz/m."""
        gradient = np.column_stack([0 * times if axis is None else axis.at(times) for axis in self.outlines(block)])
        if (quaternion := self.tables.extension(block, "ROTATIONS")) is None:
            return gradient
        from scipy.spatial.transform import Rotation

        return Rotation.from_quat(quaternion, scalar_first=True).apply(gradient)

    def _outline(self, number: float) -> Outline:
        if number in self.tables.table("TRAP"):
            row = self.tables.row("TRAP", number)
            times = np.cumsum([row[key] for key in ("delay", "rise", "flat", "fall")]) / 1e6
            return Outline(times, np.array([0, 1, 1, 0]) * row["amplitude"])
        row = self.tables.row("GRADIENTS", number)
        heights, time_id = row["amplitude"] * self.tables.shape(row["shape_id"]), row.get("time_id", 0)
        if time_id > 0:
            steps = self.tables.shape(time_id)
            if len(steps) != len(heights):
                raise Damaged("the shapes of a gradient differ in length")
        else:
            middles = 0.5 + np.arange(len(heights)) * (0.5 if time_id == _HALF_RASTER_TIMES else 1)
            steps = np.concatenate([[0], middles, [middles[-1] + 0.5]])
            heights = np.concatenate([[row.get("first", heights[0])], heights, [row.get("last", heights[-1])]])
        return Outline(row["delay"] / 1e6 + steps * self.raster, heights)
