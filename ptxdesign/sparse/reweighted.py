"""Solves with Y = I + C diag(scales) Cᴴ, the matrix under IRLS, SOCP and the Newton solver."""

import numpy as np

from ptxdesign.linalg import Cholesky, energy, plus_diagonal
from ptxdesign.sizes import require_memory
from ptxdesign.sparse.joint import AnySystem, JointSystem, side_by_side
from ptxdesign.sparse.problem import Problem, row_dots
from ptxdesign.sparse.system import System, real_gram


class Reweighted:
    """A factorisation of Y, made on the smaller side: the M samples, or the unknowns with scales above 0."""

    def __init__(self, system: System, scales: np.ndarray) -> None:
        self._system, self._scales = system, scales
        self._active = np.flatnonzero(scales)
        unknowns = len(self._active) * system.P
        _require_room(min(system.M, unknowns) ** 2, system.M, unknowns)
        self._on_samples = unknowns >= system.M
        self._used = system if len(self._active) == system.N else system.subset(self._active)
        self._roots = np.repeat(np.sqrt(scales[self._active]), system.P)
        if self._on_samples:
            self._factor = Cholesky(plus_diagonal(self._used.outer(scales[self._active]), 1))
        elif unknowns:
            gram = self._used.gram(np.arange(self._used.N))
            gram *= self._roots[:, None]
            gram *= self._roots
            self._factor = Cholesky(plus_diagonal(gram, 1))

    def fit(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For r = Y⁻¹ · vector: r, Cᴴ r, and the weights diag(scales) Cᴴ r whose residual is r."""
        if self._on_samples:
            residual = self._factor.solve(vector)
            correlations = self._system.adjoint(residual)
            return residual, correlations, self._scales[:, None] * correlations
        # On this side the weights come straight from the solve. Large scales would magnify the rounding in Cᴴ r.
        weights = np.zeros((self._system.N, self._system.P), vector.dtype)
        if len(self._active):
            scaled = self._factor.solve(self._roots * self._used.adjoint(vector).ravel())
            weights[self._active] = (self._roots * scaled).reshape(-1, self._system.P)
        residual = vector - self._system.forward(weights)
        return residual, self._system.adjoint(residual), weights

    def curvature(self, rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The lower triangle of Re(Uᴴ Y⁻¹ U), where column i of U is C_rows[i] · directions[i]."""
        if self._on_samples:
            return real_gram(self._factor.half_solve(self._system.subset(rows).images(directions)))
        curvature, spanned = self._system.subset(rows).image_products(directions, self._used)
        if len(self._active):
            curvature = curvature - real_gram(self._factor.half_solve(self._roots[:, None] * spanned))
        return curvature


class JointReweighted:
    """The same for several observations. Y is block diagonal, so each has a factorisation of its own."""

    def __init__(self, system: JointSystem, scales: np.ndarray) -> None:
        self._parts, used = system.parts, int(np.count_nonzero(scales))
        entries = sum(min(part.system.M, used * part.system.P) ** 2 for part in self._parts)
        _require_room(entries, system.M, used * system.P)
        self._blocks = [Reweighted(part.system, scales) for part in self._parts]

    def fit(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fits = (block.fit(vector[part.samples]) for block, part in zip(self._blocks, self._parts, strict=True))
        residuals, correlations, weights = zip(*fits, strict=True)
        return np.concatenate(residuals), side_by_side(correlations), side_by_side(weights)

    def curvature(self, rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
        curvature = np.zeros((len(rows), len(rows)), order="F")
        for block, part in zip(self._blocks, self._parts, strict=True):
            curvature += block.curvature(rows, directions[:, part.columns])
        return curvature


def factorised(system: AnySystem, scales: np.ndarray) -> Reweighted | JointReweighted:
    return JointReweighted(system, scales) if isinstance(system, JointSystem) else Reweighted(system, scales)


def _require_room(entries: float, samples: int, unknowns: int) -> None:
    what = f"A dense convex solver on {samples} samples and {unknowns} unknowns"
    require_memory(3 * entries, what, "Use the solver rbrs or lsmp, or fewer candidates.")


class SizedFit:
    """The best weights when λ‖h_n‖ is replaced by its bound λ(‖h_n‖²/η_n + η_n)/2, for row sizes η ≥ 0.

    `value` is convex in η. Its minimum is that of the convex objective, reached at η_n = ‖h_n‖.
    """

    def __init__(self, problem: Problem, lam: float, sizes: np.ndarray) -> None:
        self.sizes = sizes
        self.damping = lam + problem.mu * sizes
        scales = sizes / self.damping
        self.matrix = factorised(problem.system, scales)
        residual, self.correlations, self.weights = self.matrix.fit(problem.d)
        strengths = row_dots(self.correlations, self.correlations)
        self.growth = np.sqrt(strengths) / self.damping  # ‖h_n‖ / η_n
        self.gradient = lam * (1 - self.growth**2) / 2
        # Stationary in the residual, so that the solve's rounding enters only to second order.
        fit = 2 * np.vdot(problem.d, residual).real - energy(residual) - scales @ strengths
        self.value = float(fit + lam * sizes.sum()) / 2

    def improves_on(self, other: "SizedFit") -> bool:
        """Whether the value fell by a fair share of what the slope promised, allowing for rounding."""
        promised = min(0.0, float(other.gradient @ (self.sizes - other.sizes)))
        return self.value <= other.value + 1e-4 * promised + 1e-13 * abs(other.value)
