"""Second-order cone programming by a primal-dual interior-point method (Mehrotra's predictor-corrector).

    minimise ½‖d − C h‖² + ½ mu ‖h‖² + λ Σ t_n   with every x_n = (t_n, h_n) in the cone ‖h_n‖ ≤ t_n

The dual z_n must equal the objective's gradient (λ, −pull_n). A complex h_n enters as 2P real numbers.
"""

from collections.abc import Iterator

import numpy as np

from ptxdesign.linalg import Cholesky, energy, plus_diagonal
from ptxdesign.sparse import cones
from ptxdesign.sparse.problem import Problem, row_dots
from ptxdesign.sparse.reweighted import factorised

_BOUNDARY_SHARE = 0.99


def socp(problem: Problem, lam: float, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Starts at the cones' centre: an interior-point method gains nothing from a warm start."""
    N, dtype = problem.system.N, problem.system.dtype
    weights = np.zeros_like(weights)
    primal = _stack(np.full(N, energy(problem.d) / problem.lambda_max() / np.sqrt(N)), weights)
    dual = _stack(np.full(N, lam), weights)
    while True:
        pull = problem.system.adjoint(problem.residual(weights)) - problem.mu * weights
        mismatch = _stack(np.full(N, lam), -pull) - dual
        scaling = cones.Scaling(primal, dual)
        newton, point = _NewtonSystem(problem, scaling, mismatch), scaling.point

        primal_step, dual_step, room = newton.steps(-point)
        centring = np.zeros_like(point)
        centring[:, 0] = (1 - min(1.0, room)) ** 3 * energy(point) / N
        correction = scaling.divide(centring - cones.product(primal_step, dual_step))
        primal_step, dual_step, room = newton.steps(correction - point)

        length = min(1.0, _BOUNDARY_SHARE * room)
        primal += length * scaling.apply(primal_step)
        dual += length * scaling.undo(dual_step)
        weights = _tail(primal, dtype)
        yield weights


def _stack(heads: np.ndarray, tails: np.ndarray) -> np.ndarray:
    return np.concatenate([heads[:, None], np.ascontiguousarray(tails).view(float)], axis=1)


def _tail(points: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return points[:, 1:].copy().view(dtype)


class _NewtonSystem:
    """Solves (Hessian + W⁻²) Δx = right side without forming its NP x NP matrix.

    With t eliminated, each cone's block has the inverse across·I + along·uuᵀ. That leaves the real 2M x 2M
    system I + C (across) Cᴴ + U (along) Uᵀ, factorised as a complex M x M part and a real part of rank N.
    """

    def __init__(self, problem: Problem, scaling: cones.Scaling, mismatch: np.ndarray) -> None:
        self._system, self._scaling, self._mismatch = problem.system, scaling, mismatch
        self._axes = _tail(scaling.axis, problem.system.dtype)
        squared, spread = scaling.size**2, 1 + 2 * row_dots(self._axes, self._axes)
        self._across = squared / (1 + problem.mu * squared)
        along = 2 * self._across / (1 + problem.mu * squared * spread)
        self._coupling = 2 * scaling.axis[:, 0] / spread
        self._head_gain = squared / spread
        self._matrix = factorised(problem.system, self._across)
        curvature = self._matrix.curvature(np.arange(problem.system.N), self._axes)
        self._low_rank = Cholesky(plus_diagonal(curvature, 1 / along + 1e-14 * curvature.diagonal()))

    def steps(self, their_sum: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The scaled steps W⁻¹Δx and WΔz with this sum, and how far both can go inside the cones."""
        scaling = self._scaling
        primal_step = scaling.undo(self._solve(scaling.undo(their_sum) - self._mismatch))
        dual_step = their_sum - primal_step
        return primal_step, dual_step, min(scaling.longest_step(primal_step), scaling.longest_step(dual_step))

    def _solve(self, right: np.ndarray) -> np.ndarray:
        system, axes = self._system, self._axes
        reduced = _tail(right, system.dtype) + (self._coupling * right[:, 0])[:, None] * axes
        plain = self._across[:, None] * reduced
        _, taken, absorbed = self._matrix.fit(system.forward(plain))
        radial = self._low_rank.solve(row_dots(axes, reduced - taken))[:, None] * axes
        tail = plain - absorbed + radial - self._matrix.fit(system.forward(radial))[2]
        return _stack(self._head_gain * right[:, 0] + self._coupling * row_dots(axes, tail), tail)
