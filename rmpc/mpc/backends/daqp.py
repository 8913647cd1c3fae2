"""DAQP, a dual active-set solver, under cutting planes, or under SQP for the `conic` tube."""

from time import perf_counter

import daqp
import numpy as np

from rmpc.mpc.backends.conic_rows import ConicRows
from rmpc.mpc.backends.cutting import TOLERANCE, CuttingPlanes
from rmpc.mpc.backends.interior import MOST_VARIABLES, solve_by_interior_point
from rmpc.mpc.backends.least_squares import by_least_squares
from rmpc.mpc.backends.sqp import solve_by_sqp
from rmpc.mpc.limits.check import Plan, Proposal, StepData
from rmpc.support.arrays import Array

_STUCK = (-2, -4)  # DAQP's flags for cycling and for its limit on iterations


class Daqp(CuttingPlanes):
    """Each QP starts from the active set of the one before."""

    conic = True

    def solve(self, now: StepData, target: Array, guesses: list[Plan]) -> Proposal | None:
        if not self.cost.online.widths.conic:
            return super().solve(now, target, guesses)
        deadline = perf_counter() + (self.time_limit or np.inf)
        rows, start = ConicRows(self.cost, now, guesses[0]), guesses[-1]
        small = rows.size <= MOST_VARIABLES
        found = solve_by_sqp(rows, target, start, deadline, has_rival=small)
        if found is None and small:
            found = solve_by_interior_point(rows, target, start, deadline)
        if found is None and len(guesses) > 1 and not self.time_limit:
            from rmpc.mpc.backends.clarabel import Clarabel

            return self.once("rescue", lambda: Clarabel(self.cost, None)).solve(
                now, target, guesses
            )
        return found

    def project(self, A: Array, upper: Array, multipliers: Array) -> tuple[Array, Array] | None:
        warm = least_distance(A, upper, multipliers > 0) if multipliers.any() else None
        return warm or least_distance(A, upper)


def least_distance(
    A: Array, upper: Array, active: Array | None = None
) -> tuple[Array, Array] | None:
    """Return the least v with A v ≤ upper and its multipliers, or None."""
    size, lower = A.shape[1], np.full(len(upper), -1e30)
    sense = np.zeros(len(upper), np.intc) if active is None else active.astype(np.intc)
    v, _, flag, info = daqp.solve(
        np.eye(size), np.zeros(size), A, upper, lower, sense, primal_tol=TOLERANCE / 4
    )
    if flag > 0 and np.isfinite(v).all():
        return _refined(A, upper, v, info["lam"])
    if flag in _STUCK and active is None:
        length = np.linalg.norm(A, axis=1).clip(min=1e-9)
        v, multipliers = by_least_squares(A / length[:, None], upper / length)
        return _refined(A, upper, v, multipliers / length)
    return None


def _refined(A: Array, upper: Array, v: Array, multipliers: Array) -> tuple[Array, Array]:
    """Put v back on its active rows: the price of a soft limit leaves the solvers few digits."""
    active, excess = multipliers > 0, A @ v - upper
    if excess.max(initial=0.0) > TOLERANCE / 2 and active.any():
        v = v - np.linalg.lstsq(A[active], excess[active], rcond=None)[0]
    return v, multipliers
