"""Moves weights and locations together to a local minimum, inside the grid's extent and any caps.

Levenberg-Marquardt steps with linearised limits (a sequential quadratic programme). Every iterate obeys them.
"""

from typing import Any, Protocol

import numpy as np

from ptxdesign.placement.caps import Caps
from ptxdesign.placement.fit import Placement
from ptxdesign.placement.quadratic import Damping, box, damped_step, predicted_gain

_NEAR_A_CAP = 0.4
# As a share of the value. Less damping changes no step, and is slow to climb back from.
_LEAST_DAMPING = 0.01


class Point(Protocol):
    """Locations and weights with their value. A model may keep more in it for its derivatives."""

    k: np.ndarray
    weights: np.ndarray
    value: float


class Model(Protocol):
    """Least squares over locations (K, D) and weights (K, P): the small-tip `Fit`, or the Bloch equation."""

    @property
    def extent(self) -> float:
        """The largest |k| on each axis."""

    @property
    def k_unit(self) -> float:
        """A step in k that matters about as much as a step of 1 in a weight."""

    def timed_as(self, k: np.ndarray) -> "Model":
        """The model with the timing of these locations held fixed."""

    def at(self, k: np.ndarray, weights: np.ndarray, same_k: Any = None) -> Point:
        """`same_k` is an earlier point at these locations, whose work may be used again."""

    def derivatives(self, point: Any, move: bool) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Gauss-Newton Hessian (lower triangle).

        The unknowns are the weights' real and imaginary parts, interleaved, then k in `k_unit` if it moves.
        """


def descend(
    model: Model, start: Placement, iterations: int, *, caps: Caps | None = None, move: bool = True, tol: float = 1e-6
) -> Placement:
    """Stops early once a step gains less than `tol` of the value. With `move` off, only the weights change."""
    model = model.timed_as(start.k)
    here = _inside(model, caps, start.k, start.weights)
    move = move and model.extent > 0
    K, size, k_unit = len(here.k), 2 * here.weights.size, model.k_unit
    damping, prices = Damping(0.1 * min(here.value, 1) + 1e-6), np.zeros(0)
    for _ in range(iterations):
        gradient, hessian = model.derivatives(here, move)
        normals, slack = box(here.k if move else here.k[:0], model.extent, k_unit, len(gradient))
        bounds = len(slack)
        if caps is not None:
            usage = caps.usage(here.weights)
            near = usage > _NEAR_A_CAP
            cap_normals = np.zeros((near.sum(), len(gradient)))
            cap_normals[:, :size] = caps.gradients(here.weights, near)
            normals, slack = (np.vstack([normals, cap_normals]), np.concatenate([slack, (1 - usage[near]).clip(0)]))
            if prices.any():
                hessian[:size, :size] += caps.curvature(prices, K)
        while not damping.exhausted:
            try:
                step, multipliers = damped_step(hessian, gradient, damping.value, normals, slack)
            except np.linalg.LinAlgError:
                damping.reject()
                continue
            k = here.k + k_unit * step[size:].reshape(K, -1) if move else here.k
            weights = here.weights + step[:size].view(complex).reshape(K, -1)
            trial = _inside(model, caps, k, weights, None if move else here)
            if trial.value <= here.value * (1 + 1e-13):
                break
            damping.reject()
        else:
            break
        if caps is not None:
            prices = np.zeros(len(usage))
            prices[near] = multipliers[bounds:]
        gained, here = here.value - trial.value, trial
        if gained <= tol * here.value:
            break
        damping.accept(gained, predicted_gain(hessian, gradient, step))
        damping.value = max(damping.value, _LEAST_DAMPING * here.value)
    return Placement(here.k, here.weights, here.value)


def _inside(model: Model, caps: Caps | None, k: np.ndarray, weights: np.ndarray, same_k: Point | None = None) -> Point:
    allowed = weights if caps is None else caps.pulled_in(weights)
    return model.at(np.clip(k, -model.extent, model.extent), allowed, same_k)
