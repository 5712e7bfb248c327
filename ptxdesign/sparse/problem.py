"""The objective that the solvers share, its duality gap, and retuning."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ptxdesign.linalg import energy
from ptxdesign.sizes import require_memory
from ptxdesign.sparse.system import System

# Normal equations square the condition number, so they serve only above this reciprocal condition.
_TRUSTED_RCOND = 1e-11


def row_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real inner product of each pair of rows."""
    return np.einsum("np,np->n", left.conj(), right).real


def row_norms(weights: np.ndarray) -> np.ndarray:
    return np.sqrt(row_dots(weights, weights))


class Assessment(NamedTuple):
    weights: np.ndarray
    objective: float
    gap: float
    pull: np.ndarray  # minus the gradient of the smooth terms; at the optimum no row of it exceeds λ


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ½‖d − Σ C_n h_n‖² + ½ mu ‖h‖², with few rows h_n or with the penalty λ Σ ‖h_n‖."""

    system: System
    d: np.ndarray
    mu: float = 0.0

    def subset(self, rows: np.ndarray) -> "Problem":
        return replace(self, system=self.system.subset(rows))

    def zeros(self) -> np.ndarray:
        return np.zeros((self.system.N, self.system.P), self.system.dtype)

    def residual(self, weights: np.ndarray) -> np.ndarray:
        return self.d - self.system.forward(weights)

    def misfit(self, weights: np.ndarray) -> float:
        """The objective without its λ term."""
        return (energy(self.residual(weights)) + self.mu * energy(weights)) / 2

    def lambda_max(self) -> float:
        return float(row_norms(self.system.adjoint(self.d)).max())

    def assess(self, weights: np.ndarray, lam: float) -> Assessment:
        """The convex objective, and its relative gap to the dual value of the residual scaled to be feasible."""
        residual = self.residual(weights)
        pull = self.system.adjoint(residual) - self.mu * weights
        squares = energy(residual) + self.mu * energy(weights)
        objective = squares / 2 + lam * float(row_norms(weights).sum())
        scale = lam / max(lam, float(row_norms(pull).max()))
        dual = scale * float(np.vdot(self.d, residual).real) - scale**2 * squares / 2
        return Assessment(weights, objective, max(0.0, 1 - dual / objective), pull)

    def retune(self, rows: np.ndarray) -> np.ndarray:
        """The weights (N, P) that are best on these rows and zero elsewhere; the smallest, if several are."""
        weights = self.zeros()
        if len(rows):
            weights[rows] = self.subset(rows)._least_squares()
        return weights

    def _least_squares(self) -> np.ndarray:
        system = self.system
        unknowns = system.N * system.P
        what, fix = f"A least-squares fit of {unknowns} unknowns", "Use a smaller K, or lam above 0."
        if self.mu > 0 or unknowns <= system.M:
            require_memory(2 * unknowns**2, what, fix)
            weights = self._by_normal_equations()
            if weights is not None:
                return weights
        require_memory(3 * unknowns * system.M, what, fix)
        left, singular, right = linalg.svd(system.columns(), full_matrices=False, lapack_driver="gesvd")
        kept = singular > singular[0] * max(system.M, unknowns) * np.finfo(float).eps
        gains = singular[kept] / (singular[kept] ** 2 + self.mu)
        return (right[kept].conj().T @ (gains * (self.d @ left[:, kept].conj()))).reshape(system.N, -1)

    def _by_normal_equations(self) -> np.ndarray | None:
        gram = self.system.gram(np.arange(self.system.N))
        gram[np.diag_indices_from(gram)] += self.mu
        factorise, condition = linalg.get_lapack_funcs(("potrf", "pocon"), (gram,))
        factor, failed = factorise(gram)
        if failed or condition(factor, np.abs(gram).sum(0).max())[0] < _TRUSTED_RCOND:
            return None
        weights = self.zeros()
        for _ in range(2):  # the second pass wins back the digits that squaring lost
            pull = self.system.adjoint(self.residual(weights)) - self.mu * weights
            weights += linalg.cho_solve((factor, False), pull.ravel(), check_finite=False).reshape(pull.shape)
        return weights
