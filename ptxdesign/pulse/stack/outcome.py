"""A finished stack."""

from dataclasses import dataclass
from typing import Any

from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.stack.playback import StackPlayback
from ptxdesign.pulse.waveform import Pulse


@dataclass(frozen=True, eq=False, kw_only=True)
class StackDesign(Design):
    """Spokes for S slices. `k` is (S, K, 3) and `weights` is (S, K, P), in the order of `slices`.

    slices: the indices of those designed. skipped: of those asked for that had no FOX, or no target.
    multiband: the most that one excitation plays.
    playback: the Bloch simulation of each excitation on its slices, and what they use together in one TR.
    raster_pulses: each excitation with one RF sample a gradient raster, or None where it has no .ini file.
    scanner, model: as for a `PulseDesign`.
    """

    slices: tuple[int, ...]
    skipped: tuple[int, ...]
    multiband: int
    playback: StackPlayback
    raster_pulses: tuple[Pulse | None, ...]
    scanner: Scanner
    model: str

    @property
    def K(self) -> int:
        return self.k.shape[1]

    @property
    def pulses(self) -> tuple[Pulse, ...]:
        """The excitations, in the order of their files."""
        return self.playback.pulses

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "channels": self.weights.shape[2],
            "slices": list(self.slices),
            "skipped_slices": list(self.skipped),
            "multiband": self.multiband,
            "pulse": {"model": self.model, "predicted_nrmse": self.nrmse, **self.playback.summary()},
        }
