"""What a user must know about a result before trusting it."""

import numpy as np

from ptxdesign.files.scanner.siemens_ini import RASTER
from ptxdesign.physics.units import HZ_PER_MT
from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.outcome import PulseDesign
from ptxdesign.pulse.playback import Playback
from ptxdesign.pulse.waveform import Pulse

_SMALL_TIP_DEG = 30.0
_AGREEMENT = 0.005
_LIKELY_VOLTS = (0.05, 3000.0)
_HIGH_SAR = 20.0
_FAINT_GHOST = 0.06


def design_warnings(design: Design, K: int) -> list[str]:
    warnings = []
    if not any(pattern.target.any() for pattern in design.patterns):
        warnings.append("The target is zero over the whole FOX, so the weights are zero.")
    elif design.K < K:
        few = len(design.candidates.indices) == design.K
        why = "the grid has no more candidates (raise --grid)" if few else "no further location lowers the error"
        warnings.append(f"Only {design.K} of the {K} locations are used: {why}.")
    if isinstance(design, PulseDesign):
        playback = design.playback
        warnings += playback_warnings(playback) + _export_warnings(design)
        wanted_deg = max(np.abs(pattern.target).max() for pattern in playback.patterns)
        if abs(playback.nrmse - design.nrmse) > _AGREEMENT or wanted_deg > _SMALL_TIP_DEG * (1 + 1e-9):
            warnings.append(
                f"The small-tip model no longer holds at {wanted_deg:.3g}°: it predicts an NRMSE of "
                f"{design.nrmse:.2%}, and the pulse plays {playback.nrmse:.2%}. "
                "Trust the played figure, or lower --flip-deg."
            )
    return warnings


def playback_warnings(playback: Playback) -> list[str]:
    pulse, warnings = playback.pulse, []
    if (sar := playback.usage.sar.value) is None:
        warnings.append("SAR was not checked: no VOPs were given (--vops).")
    elif sar > _HIGH_SAR:
        warnings.append(
            f"A local SAR of {sar:.4g} W/kg is very high. Check --max-sar, and that the VOPs are in W/kg per V²."
        )
    if not pulse.in_volts:
        warnings.append(
            "The maps are relative and there is no --reference-volts, so RF amplitudes are nominal Hz, not volts."
        )
    elif not _LIKELY_VOLTS[0] < pulse.peak_volts < _LIKELY_VOLTS[1]:
        warnings.append(f"A peak of {pulse.peak_volts:.3g} V is unlikely. Check --b1-units.")
    return warnings + _ghost_warnings(pulse, "The pulse")


def has_pulseq(pulse: Pulse) -> bool:
    return pulse.hz_per_volt is not None or not pulse.in_volts


def ini_pulse(design: PulseDesign) -> Pulse | None:
    pulse = design.raster_pulse
    return pulse if pulse is not None and np.isclose(pulse.dt, RASTER, atol=0) else None


def _export_warnings(design: PulseDesign) -> list[str]:
    warnings, coarse = [], ini_pulse(design)
    if not has_pulseq(design.pulse):
        warnings.append("There is no pulse.seq: Pulseq needs --reference-volts to turn volts into Hz.")
    if design.raster_pulse is None:
        warnings.append(
            "There is no pulse.ini: its raster is too coarse for this slice offset within the limits. "
            "Use a longer --subpulse-us."
        )
    elif coarse is None:
        warnings.append("There is no pulse.ini: that format needs a gradient raster of 10 µs.")
    elif coarse is not design.pulse:
        warnings += _ghost_warnings(coarse, "pulse.ini")
    return warnings


def _ghost_warnings(pulse: Pulse, what: str) -> list[str]:
    if pulse.slab is None or not pulse.rf.any():
        return []
    slice_gradient = np.abs(pulse.gradient[pulse.rf.any(1)] @ pulse.slab.normal).max()
    step = slice_gradient * HZ_PER_MT * abs(pulse.slab.offset) * pulse.dt  # cycles an RF sample
    if step <= _FAINT_GHOST:
        return []
    return [
        f"{what} follows the slice offset in steps of {1e6 * pulse.dt:g} µs, which also excites a ghost slice "
        f"{1000 * abs(pulse.slab.offset) / step:.0f} mm away at {step / max(1 - step, 0.01):.0%} of the flip angle. "
        "A longer --subpulse-us weakens it."
    ]
