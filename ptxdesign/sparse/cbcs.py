"""Column-by-column shrinkage (the paper's Algorithm 6, with α = ‖F_p‖² and a check of the zero rows)."""

from collections.abc import Iterator

import numpy as np

from ptxdesign.sparse.joint import padded_factors, stacked_block_grams
from ptxdesign.sparse.momentum import accelerated
from ptxdesign.sparse.problem import Problem


def cbcs(problem: Problem, lam: float, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Shrink one column at a time. No single entry can move a row off zero, so small rows are checked whole."""
    from ptxdesign.sparse.shrinkage import check_small_rows, sweep_columns

    factors = padded_factors(problem.system)
    penalties = lam, problem.mu
    alphas = np.array([_squared_norms(gain, basis) for gain, basis in zip(*factors, strict=True)])
    row_bounds = np.linalg.eigvalsh(stacked_block_grams(problem.system)).max(axis=(1, 2))

    def sweep(weights: np.ndarray, residual: np.ndarray) -> None:
        sweep_columns(factors, alphas, penalties, weights, residual)
        check_small_rows(factors, row_bounds, penalties, weights, residual)

    return accelerated(sweep, problem, lam, weights)


def _squared_norms(gain: np.ndarray, basis: np.ndarray) -> list[float]:
    """‖F_p‖² for every p."""
    return [_squared_norm(basis[p % len(basis)] * gain[p]) for p in range(len(gain))]


def _squared_norm(matrix: np.ndarray) -> float:
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    return float(np.linalg.eigvalsh(wide @ wide.conj().T)[-1])
