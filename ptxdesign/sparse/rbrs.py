"""Row-by-row shrinkage (the paper's Algorithm 5)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ptxdesign.sparse.joint import padded_factors, stacked_block_grams
from ptxdesign.sparse.momentum import accelerated
from ptxdesign.sparse.problem import Problem


def rbrs(problem: Problem, lam: float, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Minimise over one row at a time. The P x P inverse of each update is taken in the row's eigenbasis."""
    from ptxdesign.sparse.shrinkage import sweep_rows

    values, vectors = np.linalg.eigh(stacked_block_grams(problem.system))
    spectra = np.maximum(values, 0), np.ascontiguousarray(vectors)
    sweep = partial(sweep_rows, padded_factors(problem.system), spectra, (lam, problem.mu))
    return accelerated(sweep, problem, lam, weights)
