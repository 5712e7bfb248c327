"""A finished design with its pulse."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.playback import Playback
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.pulse.waveform import Pulse


@dataclass(frozen=True)
class Band:
    """The pulse as played `offset_hz` from each voxel's own frequency. A stop band wants no flip, and has no NRMSE."""

    role: Literal["pass", "stop"]
    offset_hz: float
    nrmse: float | None
    rms_flip_deg: float
    min_flip_deg: float
    max_flip_deg: float


@dataclass(frozen=True, eq=False, kw_only=True)
class PulseDesign(Design):
    """A design with its pulse. `k` is in the order played, and `nrmse` is the design model's prediction with B0.

    A free-waveform pulse has no locations: `k` and `weights` have no rows.

    playback: the Bloch simulation of the final waveforms.
    scanner: the limits and conventions that it was made for.
    raster_pulse: the pulse with one RF sample a gradient raster, or None if that cannot play within the limits.
    model: what it was designed on, "small-tip" or "bloch".
    bands: one for each frequency offset played, if a bandwidth or a suppressed band was asked for.
    """

    playback: Playback
    scanner: Scanner
    raster_pulse: Pulse | None = None
    model: str = "small-tip"
    bands: tuple[Band, ...] = ()

    @property
    def pulse(self) -> Pulse:
        return self.playback.pulse

    def worst_band(self, role: str) -> Band | None:
        """The pass band with the most error, or the stop band with the most flip."""
        own = (band for band in self.bands if band.role == role)
        return max(own, key=lambda band: band.rms_flip_deg if band.nrmse is None else band.nrmse, default=None)

    def summary(self) -> dict[str, Any]:
        pulse = {"model": self.model, "predicted_nrmse": self.nrmse, **self.playback.summary()}
        if self.bands:
            pulse["bands"] = [asdict(band) for band in self.bands]
            pulse |= {
                f"worst_{role}_band": asdict(band) for role in ("pass", "stop") if (band := self.worst_band(role))
            }
        return super().summary() | {"pulse": pulse}


def with_playback(design: Design, **additions: Any) -> PulseDesign:
    return PulseDesign(**{field.name: getattr(design, field.name) for field in fields(Design)}, **additions)
