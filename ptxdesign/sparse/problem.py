"""The objective that the solvers share, its duality gap, and retuning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ptxdesign.linalg import energy
from ptxdesign.sizes import require_memory
from ptxdesign.sparse.joint import AnySystem, JointSystem, parts_of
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

    system: AnySystem
    d: np.ndarray
    mu: float = 0.0

    @classmethod
    def joint(cls, systems: Sequence[System], targets: Sequence[np.ndarray], mu: float = 0.0) -> "Problem":
        """One target for each system, all fitted on the same rows. Weights are then (N, JP)."""
        system = JointSystem(systems)
        return cls(system, np.concatenate(targets).astype(system.dtype, copy=False), mu)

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
            for system, samples, columns in parts_of(self.system):
                weights[rows, columns] = _least_squares(system.subset(rows), self.d[samples], self.mu)
        return weights


def _least_squares(system: System, d: np.ndarray, mu: float) -> np.ndarray:
    unknowns = system.N * system.P
    what, fix = f"A least-squares fit of {unknowns} unknowns", "Use a smaller K, or lam above 0."
    if mu > 0 or unknowns <= system.M:
        require_memory(2 * unknowns**2, what, fix)
        weights = _by_normal_equations(system, d, mu)
        if weights is not None:
            return weights
    require_memory(3 * unknowns * system.M, what, fix)
    left, singular, right = linalg.svd(system.columns(), full_matrices=False, lapack_driver="gesvd")
    kept = singular > singular[0] * max(system.M, unknowns) * np.finfo(float).eps
    gains = singular[kept] / (singular[kept] ** 2 + mu)
    return (right[kept].conj().T @ (gains * (d @ left[:, kept].conj()))).reshape(system.N, -1)


def _by_normal_equations(system: System, d: np.ndarray, mu: float) -> np.ndarray | None:
    gram = system.gram(np.arange(system.N))
    gram[np.diag_indices_from(gram)] += mu
    factorise, condition = linalg.get_lapack_funcs(("potrf", "pocon"), (gram,))
    factor, failed = factorise(gram)
    if failed or condition(factor, np.abs(gram).sum(0).max())[0] < _TRUSTED_RCOND:
        return None
    weights = np.zeros((system.N, system.P), system.dtype)
    for _ in range(2):  # the second pass wins back the digits that squaring lost
        pull = system.adjoint(d - system.forward(weights)) - mu * weights
        weights += linalg.cho_solve((factor, False), pull.ravel(), check_finite=False).reshape(pull.shape)
    return weights
