"""Why a pulse is refused, and what to change."""

from collections.abc import Sequence

import numpy as np

from ptxdesign.errors import InputError, LimitError
from ptxdesign.physics.subject import Subject
from ptxdesign.pulse.request import PulseRequest
from ptxdesign.pulse.usage import Usage, Usages

# The flip angle counts as reached at this share of what the same locations give without limits.
_REACHED = 0.95


def require_playable(request: PulseRequest, subjects: Sequence[Subject]) -> None:
    request.check(subjects, request.in_volts)
    request.scanner.channels(subjects[0].P)
    peak_deg = request.flip_deg * max(np.abs(subject.target).max() for subject in subjects)
    if not 0 < peak_deg <= 180:
        raise InputError(
            f"--flip-deg {request.flip_deg:g} is the flip angle where the target is 1, so the target's peak "
            f"asks for {peak_deg:g}°. Scale the target or the angle so that this is above 0° and at most 180°."
        )


def require_fits_tr(request: PulseRequest, duration: float) -> None:
    if request.tr is not None and duration > request.tr:
        raise LimitError(
            f"The pulse lasts at least {1000 * duration:.3g} ms, longer than --tr-ms {request.tr_ms:g}. "
            "Use a longer TR, a smaller K or a shorter --subpulse-us."
        )


def require_within_limits(usages: Usages) -> None:
    if broken := usages.broken:
        raise LimitError(f"The pulse breaks a limit: {broken[0]}. Use a longer --subpulse-us.")


def binding(usages: Usages) -> list[Usage]:
    return [usage for usage in usages.of_rf if usage.share > 0.99]


def require_flip_reached(request: PulseRequest, usages: Usages, reached: float, subpulse_us: float) -> None:
    """`reached` is the flip angle as a share of that without limits."""
    if reached >= _REACHED:
        return
    shortfall, limits = 1 / reached, binding(usages)
    if any(usage.unit != "V" for usage in limits):  # power goes as flip² / (sub-pulse · TR)
        remedy = f"a longer sub-pulse (--subpulse-us {shortfall**2 * subpulse_us:.0f} or more)"
        remedy += " or TR" if all(usage.unit != "V" for usage in limits) else " and TR"
    else:
        remedy = f"a longer sub-pulse (--subpulse-us {shortfall * subpulse_us:.0f} or more)"
    raise LimitError(
        f"The limits allow only {request.flip_deg / shortfall:.3g}° of the {request.flip_deg:g}° asked for. "
        f"Binding: {'; '.join(map(str, limits))}. Use {remedy}, a larger K or a smaller --flip-deg. "
        "No pulse was written."
    )
