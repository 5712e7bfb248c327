"""One step of a damped Newton method under linear inequalities."""

import numpy as np
from scipy.linalg.blas import dsymv

from ptxdesign.linalg import Cholesky, plus_diagonal


def damped_step(
    hessian: np.ndarray, gradient: np.ndarray, damping: float, normals: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise gradient·x + ½ xᵀ(hessian + damping·I)x with normals·x ≤ slack; return x and the multipliers.

    Only the Hessian's lower triangle is read. Raises LinAlgError if the damping leaves it indefinite.
    """
    factor = Cholesky(plus_diagonal(np.array(hessian, order="F"), damping))
    step = free_step = -factor.solve(gradient)
    multipliers, included = np.zeros(len(slack)), np.zeros(len(slack), bool)
    while (broken := (normals @ step > slack + 1e-10) & ~included).any():
        from scipy.optimize import nnls

        # Lawson and Hanson's least-distance problem, on the inequalities broken so far.
        included |= broken
        whitened = factor.half_solve(normals[included].T)
        matrix = np.vstack([whitened, normals[included] @ free_step - slack[included]])
        sizes = np.linalg.norm(matrix, axis=0)
        unit = np.zeros(len(matrix))
        unit[-1] = 1
        try:
            shares = nnls(matrix / sizes, unit, maxiter=30 * len(sizes))[0] / sizes
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the inequalities are degenerate") from error
        multipliers[included] = shares / max(1 - matrix[-1] @ shares, 1e-14)
        step = free_step - factor.solve(multipliers[included] @ normals[included])
    return step, multipliers


def box(k: np.ndarray, extent: float, k_unit: float, unknowns: int) -> tuple[np.ndarray, np.ndarray]:
    """Inequalities that keep |k| ≤ extent, when the last unknowns are steps of k in `k_unit`."""
    normals = np.eye(k.size, unknowns, unknowns - k.size)
    return np.vstack([normals, -normals]), np.concatenate([extent - k.ravel(), extent + k.ravel()]) / k_unit


class Damping:
    """Levenberg-Marquardt damping, steered by how well the quadratic model predicted each step."""

    def __init__(self, value: float) -> None:
        self.value = value

    @property
    def exhausted(self) -> bool:
        return self.value > 1e6

    def reject(self) -> None:
        self.value *= 4

    def accept(self, gained: float, predicted: float) -> None:
        quality = min(1.0, gained / predicted) if predicted > 0 else 0.0
        self.value = max(1e-10, self.value * max(0.2, 1 - (2 * quality - 1) ** 3))


def predicted_gain(hessian: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> float:
    return float(-gradient @ step - step @ dsymv(0.5, hessian, step, lower=1))
