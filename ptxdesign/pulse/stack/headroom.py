"""What a stack's limits cost, and the settings under which they would cost nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptxdesign.errors import LimitError
from ptxdesign.placement.bands import Bands, Priced
from ptxdesign.placement.descent import Descent, Member, descend_together
from ptxdesign.placement.fit import Placement
from ptxdesign.pulse.stack.plan import WITH_BLIPS, StackPlan
from ptxdesign.pulse.usage import usage_of

# The flip angle counts as reached at this share of what the stack gives without limits.
_REACHED = 0.95
# Without limits or a ridge, power grows without bound for next to no gain. This is the default ridge.
_LEAST_RIDGE = 1e-3


@dataclass(frozen=True)
class Headroom:
    """The errors with and without the limits in the design model, and settings that the latter stack fits in."""

    limited: float
    free: float
    reached: float
    remedy: str


def headroom_of(plan: StackPlan, models: Sequence[Bands], found: Descent, rng: np.random.Generator) -> Headroom | None:
    """None if no limit binds."""
    if max(_shares(plan, found.placements)) < 0.99:
        return None
    extra, members = max(0.0, _LEAST_RIDGE - plan.goal.ridge), []
    for group, model, placement in zip(plan.groups, models, found.placements, strict=True):
        shares = np.tile(np.repeat(group.shares, 2 * len(group.weight_scales) // len(group.shares)), plan.K)
        members.append(Member(Priced(model, np.diag(2 * extra * shares)), placement, None))
    free = descend_together(members, 12, move=plan.groups[0].moves, tol=3e-3).placements
    free = [group.with_lowest_peak(placement, rng) for group, placement in zip(plan.groups, free, strict=True)]
    return Headroom(
        limited=plan.error(models, found.placements),
        free=plan.error(models, free),
        reached=_delivered(plan, found.placements) / _delivered(plan, free),
        remedy=_remedy(plan, free),
    )


def require_flip_reached(plan: StackPlan, found: Descent, headroom: Headroom | None) -> None:
    if headroom is None or headroom.reached >= _REACHED:
        return
    request = plan.request
    pulses = [group.pulse(placement) for group, placement in zip(plan.groups, found.placements, strict=True)]
    binding = [usage for usage in usage_of(pulses, plan.layout.subjects, request).of_rf if usage.share > 0.99]
    raise LimitError(
        f"Over the whole stack, the limits allow only {request.flip_deg * headroom.reached:.3g}° of the "
        f"{request.flip_deg:g}° asked for. Binding: {'; '.join(map(str, binding))}. Use {headroom.remedy}. "
        "No pulse was written."
    )


def _shares(plan: StackPlan, placements: Sequence[Placement]) -> tuple[float, float]:
    """Of the voltage limit, and of the tightest limit on power or SAR."""
    capped = [(g.caps, placement.weights) for g, placement in zip(plan.groups, placements, strict=True) if g.caps]
    peak = max((caps.peaks(weights).max(initial=0) for caps, weights in capped), default=0)
    return float(np.sqrt(peak)), float(np.sum([caps.totals(weights) for caps, weights in capped], 0).max(initial=0))


def _delivered(plan: StackPlan, placements: Sequence[Placement]) -> float:
    """The small-tip excitation's part along the target."""
    total = 0.0
    for group, (k, weights, _) in zip(plan.groups, placements, strict=True):
        for train, share, point in zip(group.trains, group.shares, group.model.at(k, weights).parts, strict=True):
            excitation = train.fit.excitation(k, point.weights)
            total += share * np.vdot(train.fit.phased_target(excitation), excitation).real / train.fit.M
    return total or 1e-300


def _remedy(plan: StackPlan, free: Sequence[Placement]) -> str:
    """Volts go as flip / sub-pulse, and power as flip² / (sub-pulse · TR)."""
    (volts, power), request, settings = _shares(plan, free), plan.request, []
    stretch = max(1.0, volts)
    if stretch > 1:
        settings.append(f"--subpulse-us {_rounded_up(1e6 * stretch * plan.subpulse.duration)}")
    if request.tr is not None:
        tr = max(request.tr * power / stretch, WITH_BLIPS * stretch * plan.duration(free))
        settings += [f"--tr-ms {_rounded_up(1000 * tr)}"] * (tr > request.tr)
    smaller = f"--flip-deg {request.flip_deg / max(1.0, volts, np.sqrt(power)):.3g}"
    return f"{' with '.join(settings)}, or {smaller}" if settings else "a higher --ridge"


def _rounded_up(value: float) -> str:
    """To two digits."""
    unit = 10 ** (np.floor(np.log10(value)) - 1)
    return f"{np.ceil(value / unit) * unit:.10g}"
