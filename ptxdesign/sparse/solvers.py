"""The solvers by name, and `solve` for dense matrices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ptxdesign.errors import InputError, require_choice, require_integer, require_number
from ptxdesign.linalg import energy
from ptxdesign.runtime import one_blas_thread
from ptxdesign.sparse.cbcs import cbcs
from ptxdesign.sparse.convex import ConvexMethod
from ptxdesign.sparse.irls import irls
from ptxdesign.sparse.joint import JointSystem
from ptxdesign.sparse.lsmp import lsmp
from ptxdesign.sparse.momentum import SWEEPS_PER_CHECK
from ptxdesign.sparse.mp import mp
from ptxdesign.sparse.newton import newton
from ptxdesign.sparse.omp import omp
from ptxdesign.sparse.problem import Problem
from ptxdesign.sparse.product import ExplicitProduct
from ptxdesign.sparse.pursuit import Selection
from ptxdesign.sparse.rbrs import rbrs
from ptxdesign.sparse.result import Result
from ptxdesign.sparse.socp import socp
from ptxdesign.sparse.sweep import LAMBDA_FRACTIONS, best_retuned, lambda_path
from ptxdesign.sparse.system import DenseSystem, System

DEFAULT_TOL = 1e-6
GREEDY = ("mp", "omp", "lsmp")
CONVEX = {
    method.name: method
    for method in (
        ConvexMethod("irls", irls, 5000, whole_up_to=500, exact_zeros=False),
        ConvexMethod("rbrs", rbrs, 100_000, whole_up_to=50, iterations_per_yield=SWEEPS_PER_CHECK),
        ConvexMethod("cbcs", cbcs, 200_000, whole_up_to=50, iterations_per_yield=SWEEPS_PER_CHECK),
        ConvexMethod("socp", socp, 500, whole_up_to=500, exact_zeros=False),
        ConvexMethod("newton", newton, 300, whole_up_to=np.inf),
    )
}
SOLVERS = (*GREEDY, *CONVEX)

# For a design, MP goes on past repeated choices for up to this many iterations a row.
_MP_PATIENCE = 50
_WORTH_FACTORING = 20_000


def solve(
    F: ArrayLike,
    d: ArrayLike,
    solver: str = "lsmp",
    *,
    K: int | None = None,
    lam: float | None = None,
    ridge: float = 0.0,
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
) -> Result:
    """Approximate d by Σ_p F[p] g_p, with few rows of G = [g_1 … g_P] in use.

    A greedy solver needs `K`. A convex solver takes `lam`, `K` or both.

    F: the system matrices (P, M, N), real or complex. For J observations that share their rows, (J, P, M, N).
    d: the observation (M,), or the observations (J, M).
    solver: "mp", "omp" or "lsmp" (greedy); "irls", "rbrs", "cbcs", "socp" or "newton" (convex).
    K: the most rows to use. A convex solver keeps a solution's K largest rows and fits them again: at `lam` if that
        is given, and otherwise for each λ of a sweep, of which the best is returned.
    lam: λ in ½‖d − Σ F_p g_p‖² + λ Σ_n ‖row n‖, where a row's norm is over all observations. From `lambda_max`
        upward, the solution is zero.
    ridge: adds ½ ridge · s · ‖G‖², where s is the mean squared norm of the columns of F.
    tol: the relative duality gap at which a convex solver stops. If it is missed, a `ConvergenceWarning` says so.
    max_iter: the most iterations of a convex solver at each λ, or of MP (by default K).

    The result's `weights` are G: (N, P), or (J, N, P) with the same rows in use for every observation.

    >>> F = np.eye(4).reshape(2, 2, 4).transpose(0, 2, 1)
    >>> solve(F, [0, 3, 0, 4], "lsmp", K=1).weights.round(6).tolist()
    [[0.0, 0.0], [3.0, 4.0]]
    """
    require_choice("solver", solver, SOLVERS)
    require_integer("K", K, 1)
    require_integer("max_iter", max_iter, 1)
    require_number("lam", lam, zero_allowed=True)
    require_number("tol", tol)
    problem = dense_problem(F, d, ridge)
    with one_blas_thread():
        result = _solved(problem, solver, K, lam, tol, max_iter)
    if isinstance(problem.system, JointSystem):
        return replace(result, weights=problem.system.by_observation(result.weights))
    return result


def lambda_max(F: ArrayLike, d: ArrayLike) -> float:
    """The smallest `lam` whose solution is zero: the largest ‖C_nᴴ d‖. F and d are as for `solve`."""
    return dense_problem(F, d).lambda_max()


def supports(problem: Problem, solver: str, counts: Sequence[int]) -> list[np.ndarray]:
    """The rows that a solver chooses for each K in `counts`, from a single run or sweep."""
    if solver in GREEDY:
        rows = _select(problem, solver, max(counts), _MP_PATIENCE * max(counts)).rows
        return [np.array(rows[:K], int) for K in counts]
    path = lambda_path(CONVEX[solver], problem, list(LAMBDA_FRACTIONS * problem.lambda_max()), DEFAULT_TOL)
    return [best_retuned(problem, path, K).support for K in counts]


def dense_problem(F: ArrayLike, d: ArrayLike, ridge: float = 0.0) -> Problem:
    require_number("ridge", ridge, zero_allowed=True)
    matrices, target = _finite_array("F", F), _finite_array("d", d)
    if matrices.ndim not in (3, 4) or matrices.size == 0 or target.shape != (*matrices.shape[:-3], matrices.shape[-2]):
        raise InputError(
            f"F has shape {matrices.shape} and d {target.shape}. Give F as (P, M, N) and d as (M,), "
            "or for J observations F as (J, P, M, N) and d as (J, M)."
        )
    dtype = complex if np.iscomplexobj(matrices) or np.iscomplexobj(target) else float
    matrices, target = matrices.astype(dtype, copy=False), target.astype(dtype)
    mu = ridge * energy(matrices) * target.shape[-1] / matrices.size if ridge else 0.0
    if matrices.ndim == 3:
        return Problem(_system_of(matrices), target, mu)
    return Problem.joint([_system_of(observed) for observed in matrices], list(target), mu)


def _system_of(matrices: np.ndarray) -> System:
    product = ExplicitProduct.found_in(matrices) if len(matrices) > 1 and matrices.size > _WORTH_FACTORING else None
    return product or DenseSystem(matrices.transpose(2, 0, 1))


def _finite_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
        with np.errstate(invalid="ignore"):
            finite = np.isfinite(array.sum())
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers. Give a real or complex array.") from error
    if not finite:
        raise InputError(f"{name} holds NaN or infinite values. Leave those samples out.")
    return array


def _solved(
    problem: Problem, solver: str, K: int | None, lam: float | None, tol: float, max_iter: int | None
) -> Result:
    if solver in GREEDY:
        if K is None or lam is not None:
            raise InputError(f"{solver} is a greedy solver. Give it K, and no lam.")
        return _greedy_result(problem, _select(problem, solver, K, max_iter or K))
    if K is None and lam is None:
        raise InputError(f"{solver} needs lam (a convex solve) or K (a sweep of λ with retuning).")
    lams = list(LAMBDA_FRACTIONS * problem.lambda_max()) if lam is None else [lam]
    path = lambda_path(CONVEX[solver], problem, lams, tol, max_iter)
    return path[0] if K is None else best_retuned(problem, path, K)


def _select(problem: Problem, solver: str, K: int, mp_iterations: int) -> Selection:
    K = min(K, problem.system.N)
    if solver == "mp":
        return mp(problem, K, mp_iterations)
    return {"omp": omp, "lsmp": lsmp}[solver](problem, K)


def _greedy_result(problem: Problem, selection: Selection) -> Result:
    support, history = np.array(selection.rows, int), np.array(selection.history)
    weights = problem.retune(support)
    return Result(weights, support, problem.misfit(weights), history, len(history), None, selection.stop_reason)
