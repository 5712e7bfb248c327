"""Runs a convex method to a duality gap, on working sets of rows where that pays."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ptxdesign.errors import ConvergenceWarning
from ptxdesign.sparse.joint import parts_of, stacked_block_grams
from ptxdesign.sparse.problem import Assessment, Problem, row_norms
from ptxdesign.sparse.result import Result

_FEWEST_NEWCOMERS = 20
# A working set is solved until its gap is this share of the whole problem's.
_INNER_SHARE = 0.01


@dataclass(frozen=True)
class ConvexMethod:
    """`iterate(problem, lam, start)` yields ever better weights, and ends if it can do no better."""

    name: str
    iterate: Callable[[Problem, float, np.ndarray], Iterator[np.ndarray]]
    max_iter: int
    whole_up_to: float  # above this min(M, NP) of any one observation, the method sees only a working set
    exact_zeros: bool = True
    iterations_per_yield: int = 1


def minimise(
    method: ConvexMethod,
    problem: Problem,
    lam: float,
    tol: float,
    max_iter: int | None = None,
    start: np.ndarray | None = None,
) -> Result:
    if lam >= problem.lambda_max():
        return _closed_form(problem, problem.zeros(), lam)
    if lam == 0:
        return _closed_form(problem, problem.retune(np.arange(problem.system.N)), lam)

    history: list[float] = []
    budget = -(-(max_iter or method.max_iter) // method.iterations_per_yield)
    point = problem.assess(problem.zeros() if start is None else start, lam)
    stalled = False
    while point.gap > tol and len(history) < budget and not stalled:
        rows, complete = _working_set(method, problem, point, lam)
        part = problem if len(rows) == problem.system.N else problem.subset(rows)
        goal = tol if complete else max(tol, _INNER_SHARE * point.gap)
        reached = _run(method, part, lam, point.weights[rows], goal, history, budget)
        stalled = reached is None or (reached.gap > goal and len(history) < budget)
        if reached is not None:
            weights = problem.zeros()
            weights[rows] = reached.weights
            point = problem.assess(weights, lam)

    iterations = len(history) * method.iterations_per_yield
    reason = "converged" if point.gap <= tol else "stalled" if stalled else "iteration limit"
    if point.gap > tol:
        warnings.warn(
            f"{method.name} stopped ({reason}) after {iterations} iterations at lam = {lam:.4g} with a relative "
            f"duality gap of {point.gap:.2e}, above the tolerance {tol:.2e}. Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=2,
        )
    support = _largest_first(point.weights)
    return Result(point.weights, support, point.objective, np.array(history), iterations, point.gap, reason, lam)


def _run(
    method: ConvexMethod,
    problem: Problem,
    lam: float,
    start: np.ndarray,
    goal: float,
    history: list[float],
    budget: int,
) -> Assessment | None:
    """Iterate until the gap meets the goal with exact zeros in place, or else return the best point seen."""
    best = None
    with suppress(np.linalg.LinAlgError):  # out of precision, which the caller reports as a stall
        for weights in method.iterate(problem, lam, start):
            point = problem.assess(weights, lam)
            history.append(point.objective)
            if point.gap <= goal:
                clean = point if method.exact_zeros else _without_idle_rows(problem, point, lam)
                if clean.gap <= goal:
                    return clean
            if best is None or point.gap < best.gap or (best.gap > goal and point.objective < best.objective):
                best = point
            if len(history) == budget:
                break
    return best


def _closed_form(problem: Problem, weights: np.ndarray, lam: float) -> Result:
    objective = problem.misfit(weights)
    return Result(weights, _largest_first(weights), objective, np.array([objective]), 0, 0.0, "converged", lam)


def _largest_first(weights: np.ndarray) -> np.ndarray:
    sizes = row_norms(weights)
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]


def _working_set(method: ConvexMethod, problem: Problem, point: Assessment, lam: float) -> tuple[np.ndarray, bool]:
    """The rows in use and those pulled hardest, and whether that leaves out no row that wants to grow."""
    system = problem.system
    if all(min(part.M, part.N * part.P) <= method.whole_up_to for part, _, _ in parts_of(system)):
        return np.arange(system.N), True
    used = point.weights.any(axis=1)
    urgency = np.where(used, np.inf, row_norms(point.pull))
    count = int(used.sum()) + max(_FEWEST_NEWCOMERS, int(used.sum()) // 2)
    order = np.argsort(-urgency, kind="stable")
    return np.sort(order[:count]), bool((urgency[order[count:]] <= lam).all())


def _without_idle_rows(problem: Problem, point: Assessment, lam: float) -> Assessment:
    """Zero each row whose best value, given all the others, is zero."""
    grams, weights = stacked_block_grams(problem.system), point.weights
    own_part = (grams @ weights.reshape(*grams.shape[:3], 1)).reshape(weights.shape) + problem.mu * weights
    needed = row_norms(point.pull + own_part) > lam
    return problem.assess(point.weights * needed[:, None], lam)
