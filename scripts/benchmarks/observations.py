"""How the solvers' cost grows with the number of observations that share their rows."""

from functools import partial

import numpy as np

import ptxdesign
from benchmarks.measure import peak_mb, table, timed
from ptxdesign.sparse.solvers import GREEDY, SOLVERS

COUNTS = (4, 40)
P, M, N, K = 4, 60, 50, 5


def _planted(J):
    """Random complex systems, and observations of K rows with noise."""
    rng = np.random.default_rng(0)
    F, weights = rng.normal(size=(J, P, M, N, 2)) @ [1, 1j], rng.normal(size=(J, K, P))
    return F, np.einsum("jpmn,jnp->jm", F[..., :K], weights) + rng.normal(size=(J, M))


def _cost(solver, J):
    F, d = _planted(J)
    settings = {"K": K} if solver in GREEDY else {"lam": 0.1 * ptxdesign.lambda_max(F, d)}
    run = partial(ptxdesign.solve, F, d, solver, **settings)
    return timed(run, 3)[1], peak_mb(run)


def observations(_):
    rows = [(solver, *(figure for J in COUNTS for figure in _cost(solver, J))) for solver in SOLVERS]
    header = [f"J = {J}, {unit}" for J in COUNTS for unit in ("seconds", "MB")]
    table(f"MSMO with P = {P}, M = {M} and N = {N}", ["Solver", *header], rows)
