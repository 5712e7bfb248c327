"""From a design problem to a checked pulse."""

import numpy as np

from ptxdesign.placement.fit import Placement
from ptxdesign.placement.outcome import describe
from ptxdesign.placement.problem import DesignProblem
from ptxdesign.pulse import refusals
from ptxdesign.pulse.outcome import PulseDesign, with_playback
from ptxdesign.pulse.playback import play
from ptxdesign.pulse.request import PulseRequest
from ptxdesign.pulse.small_tip import SmallTipTrain
from ptxdesign.pulse.timed_search import TimedSearch


class PulseBuilder:
    def __init__(self, problem: DesignProblem, request: PulseRequest) -> None:
        refusals.require_playable(request, problem.subjects)
        self._problem, self._request = problem, request

    def build(self, K: int, *, for_export: bool = True) -> PulseDesign:
        """A pulse that is only simulated may miss its flip angle or its TR."""
        problem, request = self._problem, self._request
        K = problem.usable_count(K)
        model = self._model = SmallTipTrain(problem, request, K=K)
        refusals.require_fits_tr(request, K * model.subpulse.duration)
        search = TimedSearch(problem, model.fit, model.train, model.caps)
        placement = search.run(K)
        k, weights = problem.in_world(placement)
        pulse = model.pulse(k, weights)
        playback = play(pulse, problem.subjects, request, problem.goal.magnitude)
        if for_export:
            refusals.require_fits_tr(request, pulse.duration)
            if refusals.binding(playback.usage):
                reached = self._delivered(placement) / self._delivered(search.without_limits(placement))
                refusals.require_flip_reached(request, playback.usage, reached, 1e6 * model.subpulse.duration)
        refusals.require_within_limits(playback.usage)
        coarse = pulse if model.subpulse.oversampling == 1 else model.raster_pulse(k, weights)
        design = describe(problem, placement, model.predicted(k, weights))
        return with_playback(design, playback=playback, scanner=request.scanner, raster_pulse=coarse)

    def _delivered(self, placement: Placement) -> float:
        """The excitation's part along the target."""
        fit = self._model.fit
        excitation = fit.excitation(placement.k, placement.weights)
        return float(np.vdot(fit.phased_target(excitation), excitation).real)
