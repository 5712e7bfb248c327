"""Moves weights and locations together to a local minimum, inside the grid's extent and any caps.

Levenberg-Marquardt steps with linearised limits (a sequential quadratic programme). Every iterate obeys them.
"""

import numpy as np

from ptxdesign.linalg import lower_outer
from ptxdesign.placement.caps import Caps
from ptxdesign.placement.fit import Fit, Placement, unit_phase
from ptxdesign.placement.quadratic import Damping, box, damped_step, predicted_gain

_NEAR_A_CAP = 0.4
# As a share of the value. Less damping changes no step, and is slow to climb back from.
_LEAST_DAMPING = 0.01


def descend(
    fit: Fit, start: Placement, iterations: int, *, caps: Caps | None = None, move: bool = True, tol: float = 1e-6
) -> Placement:
    """Stops early once a step gains less than `tol` of the value. With `move` off, only the weights change."""
    fit = fit.timed_as(start.k)
    here = _inside(fit, caps, start.k, start.weights)
    move = move and fit.extent > 0
    K, size, k_unit = len(here.k), 2 * here.weights.size, fit.k_unit
    damping, prices = Damping(0.1 * min(here.value, 1) + 1e-6), np.zeros(0)
    for _ in range(iterations):
        gradient, hessian = derivatives(fit, here, move)
        normals, slack = box(here.k if move else here.k[:0], fit.extent, k_unit, len(gradient))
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
            trial = _inside(fit, caps, k, weights, None if move else here.waves)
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


class Point:
    """A placement, with the parts of its value that its derivatives use again."""

    def __init__(self, fit: Fit, k: np.ndarray, weights: np.ndarray, waves: np.ndarray | None = None) -> None:
        self.k, self.weights = k, weights
        self.waves = fit.waves(k) if waves is None else waves
        self.parts = self.waves * fit.fields(weights)
        self.excitation = self.parts @ np.ones(len(k), self.parts.dtype)
        self.value = fit.value(self.excitation, weights)


def _inside(fit: Fit, caps: Caps | None, k: np.ndarray, weights: np.ndarray, waves: np.ndarray | None = None) -> Point:
    return Point(fit, np.clip(k, -fit.extent, fit.extent), weights if caps is None else caps.pulled_in(weights), waves)


def derivatives(fit: Fit, point: Point, move: bool) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of `fit.value` and its Gauss-Newton Hessian (lower triangle).

    The unknowns are the weights' real and imaginary parts, interleaved, then k in `fit.k_unit` if it moves.
    """
    (K, P), D, size = point.weights.shape, point.k.shape[1], 2 * point.weights.size
    # Errors are measured along these directions in the complex plane.
    directions = [unit_phase(point.excitation)] if fit.magnitude else np.array([1, 1j], point.waves.dtype)
    difference = point.excitation - fit.target * (directions[0] if fit.magnitude else 1)
    profiles, coordinates = np.conj(fit.profiles.T, order="C"), np.ascontiguousarray(fit.coordinates.T)
    jacobian = np.empty((size + move * K * D, fit.M), fit.coordinates.dtype)  # samples run fastest, for speed
    gradient, hessian = np.zeros(len(jacobian)), np.zeros((len(jacobian), len(jacobian)), order="F")
    for direction in directions:
        for rows, wave in zip(jacobian[:size].reshape(K, P, 2, -1), point.waves.T, strict=True):
            columns = profiles * (wave.conj() * direction)
            rows[:, 0], rows[:, 1] = columns.real, columns.imag
        if move:
            slopes = np.ascontiguousarray((point.parts.T * direction.conj()).imag) * (-2 * np.pi * fit.k_unit)
            np.multiply(slopes[:, None], coordinates, out=jacobian[size:].reshape(K, D, -1))
        gradient += jacobian @ np.ascontiguousarray((difference * direction.conj()).real)
        hessian += lower_outer(jacobian, 2 / fit.M)
    gradient *= 2 / fit.M
    gradient[:size] += 2 * fit.ridge * point.weights.ravel().view(float)
    hessian[np.diag_indices(size)] += 2 * fit.ridge
    return gradient, hessian
