"""The one result type of every solver."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Result:
    """What a solver found.

    weights: (N, P), the paper's G. For J observations, (J, N, P).
    support: the rows in use. Greedy solvers list them in the order chosen, convex ones largest first.
    objective: ½‖d − Σ F_p g_p‖² + ½ ridge · s · ‖G‖², plus lam · Σ_n ‖row n‖ unless greedy or retuned.
    history: the solver's own objective after each iteration (for RBRS and CBCS, each tenth sweep).
    iterations: how many were run.
    gap: the relative duality gap of the convex solve, or None for a greedy solver.
    stop_reason: "reached K", "exact fit", "no candidate helps", "converged", "iteration limit" or "stalled".
    lam: the λ of the convex solve, or None for a greedy solver.
    """

    weights: np.ndarray
    support: np.ndarray
    objective: float
    history: np.ndarray
    iterations: int
    gap: float | None
    stop_reason: str
    lam: float | None = None
