"""Clarabel, an interior-point solver, on the lifted form."""

from typing import Any

import clarabel
import numpy as np

from rmpc.model.arrays import Array
from rmpc.mpc.backends.base import Backend
from rmpc.mpc.condensed import Condensed
from rmpc.mpc.lifted import Lifted, Step
from rmpc.mpc.online import Plan, Proposal, Situation


class Clarabel(Backend):
    """Slower than an active-set method, but it takes cones and is hard to derail."""

    conic = True

    def __init__(self, cost: Condensed, tracking: bool, time_limit: float | None) -> None:
        self._lifted, self._time_limit = Lifted(cost.online, tracking), time_limit

    def solve(self, now: Situation, target: Array, guesses: list[Plan]) -> Proposal | None:
        lifted = self._lifted
        solution = solve_lifted(lifted, lifted.step(now, target), self._time_limit)
        return lifted.proposal(np.array(solution.x))


def solve_lifted(lifted: Lifted, step: Step, time_limit: float | None = None) -> Any:
    """Return Clarabel's solution, with the point `x` and the multipliers `z`."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.iterative_refinement_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-9
    settings.time_limit = time_limit or np.inf
    cones = [clarabel.ZeroConeT(lifted.equalities), clarabel.NonnegativeConeT(lifted.inequalities)]
    cones += [clarabel.SecondOrderConeT(size) for size in lifted.cones]
    A = lifted.matrix(step)
    return clarabel.DefaultSolver(lifted.P, step.q, A, step.b, cones, settings).solve()
