"""Finishes a train on the Bloch equation: a race among small-tip starts, then a long descent of the winner."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptxdesign.control.pool import Pool
from ptxdesign.control.train_model import BlochTrain
from ptxdesign.linalg import energy
from ptxdesign.placement.descent import Model, descend
from ptxdesign.placement.fit import Placement
from ptxdesign.placement.phase_only import EqualAmplitudes
from ptxdesign.pulse.builder import LEAST_UNLIMITED_RIDGE
from ptxdesign.pulse.refusals import Unlimited
from ptxdesign.pulse.small_tip import SmallTipTrain
from ptxdesign.pulse.timed_search import ending_at_zero
from ptxdesign.runtime import tracked

# A train has few unknowns to spend on its worst voxels, so only gross outliers are pressed.
OUTLIER = 25.0


class _Stage(NamedTuple):
    """`places` placements each get `rounds` draws of `spins` spins an unknown, with `iterations` on each draw."""

    places: int
    rounds: int
    spins: int
    iterations: int


_RACE = (_Stage(6, 2, 5, 12), _Stage(2, 3, 8, 12), _Stage(1, 5, 14, 12), _Stage(1, 2, 30, 10))
_ADAPTATION = (_Stage(1, 3, 8, 10), _Stage(1, 1, 24, 8))
_FEWEST_SPINS = 800
# Past this many unknowns, an iteration is so dear that there are fewer of them.
_MANY_UNKNOWNS = 400


class TrainSearch:
    def __init__(self, plan: SmallTipTrain, pool: Pool) -> None:
        self._plan, self._pool, self._goal = plan, pool, plan.problem.goal
        self._whole = BlochTrain(plan, pool.spins)

    def run(self, starts: Sequence[Placement], *, adapting: bool = False) -> Placement:
        field, stages = list(starts), _ADAPTATION if adapting else _RACE
        for stage in tracked(stages, "Bloch design", len(stages)):
            field = sorted((self._rounds(start, stage) for start in field[: stage.places]), key=lambda p: p.value)
        # Moving changed the blips, so the last word goes to the weights, on the final timing.
        return self._rounds(self._ending_at_zero(field[0]), stages[-1]._replace(rounds=1, iterations=4), move=False)

    def excitations(self, placement: Placement) -> np.ndarray:
        """At every voxel, in the target's units."""
        voxels = self._pool.voxels
        quaternions = BlochTrain(self._plan, voxels).at(placement.k, placement.weights).quaternions
        return voxels.flips(quaternions) / np.radians(self._plan.request.flip_deg)

    def unlimited(self, limited: Placement) -> Unlimited:
        plan, spins = self._plan, self._pool.spins
        here = self._whole.at(limited.k, limited.weights)
        sample = self._pool.draw(self._count(limited, _RACE[1]), here.costs)
        model = BlochTrain(plan, sample, ridge=max(plan.fit.ridge, LEAST_UNLIMITED_RIDGE))
        free = descend(self._held(model, limited=False), limited, 20, move=self._moves(limited), tol=1e-3)
        figures = (spins.figures(point.quaternions) for point in (here, self._whole.at(free.k, free.weights)))
        return Unlimited(next(figures), next(figures), plan.pulse(*plan.problem.in_world(free)))

    def _rounds(self, placement: Placement, stage: _Stage, move: bool = True) -> Placement:
        plan, pool = self._plan, self._pool
        thrift = min(1.0, _MANY_UNKNOWNS / (2 * placement.weights.size + placement.k.size))
        for _ in range(max(1, round(stage.rounds * thrift))):
            if pool.follows_timing:
                pool.retime(plan.pulse(*plan.problem.in_world(placement)))
                self._whole = BlochTrain(plan, pool.spins)
            costs = self._whole.at(placement.k, placement.weights).costs
            model = self._held(BlochTrain(plan, pool.draw(self._count(placement, stage), costs)))
            moving = move and self._moves(placement)
            placement = descend(model, placement, stage.iterations, caps=plan.caps, move=moving, tol=1e-4)
        costs = self._whole.at(placement.k, placement.weights).costs
        return placement._replace(value=pool.score(costs) + plan.fit.ridge * energy(placement.weights))

    def _count(self, placement: Placement, stage: _Stage) -> int:
        return stage.spins * max(2 * placement.weights.size + placement.k.size, _FEWEST_SPINS // _RACE[0].spins)

    def _held(self, model: BlochTrain, limited: bool = True) -> Model:
        return EqualAmplitudes(model, self._plan.caps if limited else None) if self._goal.phase_only else model

    def _moves(self, placement: Placement) -> bool:
        """Only `refined` moves locations, and a single one only turns the phase."""
        return self._goal.solver == "refined" and not (self._goal.magnitude and len(placement.k) == 1)

    def _ending_at_zero(self, placement: Placement) -> Placement:
        if not (self._goal.magnitude and self._goal.solver == "refined"):
            return placement
        return placement._replace(k=ending_at_zero(placement.k, self._plan.fit.extent))
