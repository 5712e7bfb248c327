"""Nesterov's momentum with restarts, around the sweeps of RBRS and CBCS."""

from collections.abc import Callable, Iterator

import numpy as np

from ptxdesign.sparse.joint import padded_samples
from ptxdesign.sparse.problem import Problem

SWEEPS_PER_CHECK = 10


def accelerated(
    sweep: Callable[[np.ndarray, np.ndarray], None], problem: Problem, lam: float, weights: np.ndarray
) -> Iterator[np.ndarray]:
    """Repeat `sweep(weights, residual)`, which works in place on a residual (J, M)."""
    from ptxdesign.sparse.shrinkage import extrapolate

    def residual_of(weights: np.ndarray) -> np.ndarray:
        return padded_samples(problem.system, problem.residual(weights))

    state = weights.copy(), residual_of(weights)
    previous = state[0].copy(), state[1].copy()
    momentum = np.array([0.0, 0.0])
    while True:
        for _ in range(SWEEPS_PER_CHECK):
            sweep(*state)
            extrapolate(state, previous, (lam, problem.mu), momentum)
        yield previous[0].copy()
        for kept_weights, kept_residual in (state, previous):  # momentum would amplify their drift
            kept_residual[:] = residual_of(kept_weights)
