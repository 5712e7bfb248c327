"""What a user must know about a result before trusting it."""

import numpy as np

from ptxdesign.jobs.exporting import ghost_warnings
from ptxdesign.placement.outcome import Design
from ptxdesign.pulse.outcome import PulseDesign
from ptxdesign.pulse.playback import Playback

_SMALL_TIP_DEG = 30.0
_AGREEMENT = 0.005
_LIKELY_VOLTS = (0.05, 3000.0)
_HIGH_SAR = 20.0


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
        warnings += playback_warnings(playback)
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
    return warnings + ghost_warnings(pulse, "The pulse")
