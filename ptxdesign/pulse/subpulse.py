"""The RF shape that is played at every location, with its slice gradient."""

from dataclasses import dataclass, replace

import numpy as np

from ptxdesign.errors import InputError, LimitError
from ptxdesign.physics.units import HZ_PER_MT
from ptxdesign.pulse.gradients import MARGIN
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.shapes import Shape
from ptxdesign.pulse.waveform import Slab
from ptxdesign.sizes import MAX_PULSE_SAMPLES

_DEFAULT_BLOCK_US, _DEFAULT_SPOKE_US = 200.0, 1000.0
# An off-centre slice needs a frequency offset, played as a phase staircase. A step of x cycles
# also excites a ghost slice with x / (1 − x) of the flip angle.
_LARGEST_PHASE_STEP = 0.05


@dataclass(frozen=True, eq=False)
class Subpulse:
    """`steps` gradient rasters long, with `oversampling` RF samples in each. Without a slab it is a block."""

    steps: int
    raster: float
    slab: Slab | None = None
    shape: Shape | None = None
    oversampling: int = 1

    @property
    def duration(self) -> float:
        return self.steps * self.raster

    @property
    def dt(self) -> float:
        return self.raster / self.oversampling

    @property
    def gradient(self) -> np.ndarray:
        """(3,) in mT/m."""
        if self.slab is None or self.shape is None:
            return np.zeros(3)
        return self.slab.normal * self.shape.time_bandwidth / (self.duration * self.slab.thickness * HZ_PER_MT)

    @property
    def extra_rewind(self) -> np.ndarray:
        """(3,) in mT/m · s: what the rewinder takes out besides half a lobe."""
        if self.shape is None:
            return np.zeros(3)
        return self.gradient * self.duration * self.shape.extra_rewind / self.shape.time_bandwidth

    @property
    def phase_step(self) -> float:
        """The cycles that the slice's centre turns in one RF sample."""
        if self.slab is None:
            return 0.0
        return float(self.gradient @ self.slab.normal) * HZ_PER_MT * self.slab.offset * self.dt

    def samples(self, turning: int = 1) -> np.ndarray:
        """The shape, with an effective sum of 1 at the slice's centre. `turning` is polarity x sense of rotation."""
        envelope = self.envelope()
        following = np.exp(2j * np.pi * turning * self.phase_step * self._offsets())
        return envelope * following / np.sinc(self.phase_step)  # holding a sample loses this much

    def response(self, off_resonance: np.ndarray) -> np.ndarray:
        """The effective sum at the slice's centre for spins off resonance. Real, because the shape is symmetric."""
        if self.slab is None:
            return np.sinc(off_resonance * self.duration)
        frequencies, where = np.unique(off_resonance, return_inverse=True)
        offsets = self._offsets()
        late = offsets >= 0  # the early half mirrors it
        heights, angles = (self.envelope() * np.where(offsets > 0, 2, 1))[late], 2 * np.pi * self.dt * offsets[late]
        chunks = np.array_split(frequencies, 1 + len(frequencies) * len(angles) // 2**20)
        response = np.concatenate([np.cos(np.outer(chunk, angles)) @ heights for chunk in chunks])[where]
        return response * np.sinc(off_resonance * self.dt)

    def _offsets(self) -> np.ndarray:
        count = self.steps * self.oversampling
        return np.arange(count) - (count - 1) / 2

    def envelope(self) -> np.ndarray:
        """Real, with a sum of 1."""
        count = self.steps * self.oversampling
        if self.shape is None:
            return np.full(count, 1 / count)
        known = len(self.shape.heights)
        heights = np.interp(self._offsets() / count, (np.arange(known) + 0.5) / known - 0.5, self.shape.heights)
        return heights / heights.sum()


def block(microseconds: float | None, scanner: Scanner) -> Subpulse:
    return Subpulse(_steps(microseconds or _DEFAULT_BLOCK_US, scanner), scanner.raster)


def spoke(microseconds: float | None, scanner: Scanner, slab: Slab, shape: Shape) -> Subpulse:
    """By default 1 ms, or as much longer as the gradient needs."""
    time_bandwidth = shape.time_bandwidth
    needed_us = (
        1e6 * np.abs(slab.normal).max() * time_bandwidth / (slab.thickness * HZ_PER_MT * MARGIN * scanner.max_grad)
    )
    fewest = max(scanner.steps(needed_us), int(np.ceil(4 * time_bandwidth)))
    shortest_us = fewest * scanner.grad_raster_us
    steps = _steps(microseconds or max(_DEFAULT_SPOKE_US, shortest_us), scanner)
    if steps < fewest:
        raise LimitError(
            f"A {1000 * slab.thickness:g} mm slice cannot be selected in {microseconds:g} µs within --max-grad "
            f"{scanner.max_grad:g} mT/m. Use --subpulse-us {shortest_us:g} or more, a thicker slice or a lower "
            "--time-bandwidth."
        )
    subpulse = Subpulse(steps, scanner.raster, slab, shape)
    finest = round(scanner.grad_raster_us / scanner.rf_raster_us)
    wanted = abs(subpulse.phase_step) / _LARGEST_PHASE_STEP
    subpulse = replace(
        subpulse, oversampling=next((n for n in range(1, finest) if finest % n == 0 and n >= wanted), finest)
    )
    if abs(subpulse.phase_step) > 0.5:
        raise LimitError(
            f"The slice is {1000 * slab.offset:.0f} mm off centre, too far for the RF raster to follow. "
            "Use a longer --subpulse-us, and check the maps' affine."
        )
    return subpulse


def _steps(microseconds: float, scanner: Scanner) -> int:
    if microseconds / scanner.grad_raster_us > MAX_PULSE_SAMPLES:
        raise InputError(f"A sub-pulse of {microseconds:g} µs is far too long. Check --subpulse-us and --slice-mm.")
    return max(1, scanner.steps(microseconds))
