"""A finished design with its pulse."""

from dataclasses import dataclass, fields
from typing import Any

from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.playback import Playback
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse


@dataclass(frozen=True, eq=False, kw_only=True)
class PulseDesign(Design):
    """A design with its pulse. `k` is in the order played, and `nrmse` is the small-tip prediction with B0.

    playback: the Bloch simulation of the final waveforms.
    scanner: the limits and conventions that it was made for.
    raster_pulse: the pulse with one RF sample a gradient raster, or None if that cannot play within the limits.
    """

    playback: Playback
    scanner: Scanner
    raster_pulse: Pulse | None = None

    @property
    def pulse(self) -> Pulse:
        return self.playback.pulse

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"pulse": {"predicted_nrmse": self.nrmse, **self.playback.summary()}}


def with_playback(design: Design, **additions: Any) -> PulseDesign:
    return PulseDesign(**{field.name: getattr(design, field.name) for field in fields(Design)}, **additions)
