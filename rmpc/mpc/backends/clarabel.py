"""Clarabel, an interior-point solver, on the lifted form."""

from typing import Any

import clarabel
import numpy as np

from rmpc.mpc.backends.base import Backend
from rmpc.mpc.backends.lifted import Lifted, Step
from rmpc.mpc.limits.check import Plan, Proposal, StepData
from rmpc.support.arrays import Array
from rmpc.support.interrupts import deferred_interrupt


class Clarabel(Backend):
    """Slower than an active-set method, but it takes cones and is hard to derail."""

    conic = True

    def solve(self, now: StepData, target: Array, guesses: list[Plan]) -> Proposal | None:
        cost = self.cost
        lifted = self.once(now.metric, lambda: Lifted(cost, metric=now.metric))
        solution = solve_lifted(lifted, lifted.step(now, target), self.time_limit)
        return lifted.proposal(np.array(solution.x), now)


def solve_lifted(lifted: Lifted, step: Step, time_limit: float | None = None) -> Any:
    """Return Clarabel's solution of one step."""
    data = lifted.P, lifted.q, lifted.matrix(step), step.b
    return solve_cone_program(*data, lifted.equalities, lifted.cones, time_limit=time_limit)


def solve_cone_program(
    P: Any,
    q: Array,
    A: Any,
    b: Array,
    equalities: int,
    cones: list[int],
    *,
    tolerance: float = 1e-10,
    time_limit: float | None = None,
) -> Any:
    """Return the point `x` and the multipliers `z` of a program in the form of `Lifted`."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.iterative_refinement_enable = bool(cones)  # with cones it stalls otherwise
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.tol_feas = max(tolerance, 1e-8)
    settings.time_limit = time_limit or np.inf
    inequalities = len(b) - equalities - sum(cones)
    kinds = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
    kinds += [clarabel.SecondOrderConeT(size) for size in cones]
    solver = clarabel.DefaultSolver(P, q, A, b, kinds, settings)
    with deferred_interrupt() as interrupted:
        solver.set_termination_callback(interrupted)
        return solver.solve()
