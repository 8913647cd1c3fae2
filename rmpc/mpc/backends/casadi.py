"""CasADi: a QP solver under cutting planes, or IPOPT where there are cones."""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from rmpc.mpc.backends.cutting import TOLERANCE, CuttingPlanes
from rmpc.mpc.backends.lifted import Lifted
from rmpc.mpc.limits.check import Plan, Proposal, StepData
from rmpc.support.arrays import Array
from rmpc.support.interrupts import deferred_interrupt

_LEAST_ROOT = 1e-6


class Casadi(CuttingPlanes):
    """Both solvers ship with CasADi."""

    conic = True

    def solve(self, now: StepData, target: Array, guesses: list[Plan]) -> Proposal | None:
        with deferred_interrupt():  # CasADi would swallow Ctrl-C
            if not self.cost.online.widths.conic:
                return super().solve(now, target, guesses)
            return self._solve_cones(now, target, guesses[-1])

    def project(self, A: Array, upper: Array, multipliers: Array) -> tuple[Array, Array] | None:
        solver = self.once("qp", self._qp_solver)
        rows, limits = np.zeros((self.capacity, self.size)), np.ones(self.capacity)
        rows[: len(A)], limits[: len(A)] = A, upper
        found = solver(h=np.eye(self.size), g=0, a=rows, lba=-np.inf, uba=limits)
        if not solver.stats()["success"]:
            return None
        return found["x"].full().ravel(), found["lam_a"].full().ravel()[: len(A)]

    def _qp_solver(self) -> Any:
        dense = casadi.Sparsity.dense
        shape = {"h": dense(self.size, self.size), "a": dense(self.capacity, self.size)}
        options = {"error_on_fail": False, "daqp": {"primal_tol": TOLERANCE / 4}}
        return casadi.conic("plan", "daqp", shape, options)

    def _solve_cones(self, now: StepData, target: Array, guess: Plan) -> Proposal:
        def build() -> tuple[Lifted, Any]:
            lifted = Lifted(self.cost, metric=now.metric)
            return lifted, _cone_solver(lifted, self.time_limit)

        lifted, solver = self.once(now.metric, build)
        step = lifted.step(now, target)
        data = np.concatenate([step.b, [] if step.column is None else step.column])
        upper = np.full(lifted.equalities + lifted.inequalities + len(lifted.cones), np.inf)
        upper[: lifted.equalities] = 0
        start = lifted.point(guess, now)
        start[lifted.roots] += 1e-3  # the cones divide by their roots
        least = np.full(len(start), -np.inf)
        least[lifted.roots] = 0
        found = solver(x0=start, p=data, lbx=least, lbg=0, ubg=upper)
        return lifted.proposal(found["x"].full().ravel(), now)


def _cone_solver(lifted: Lifted, time_limit: float | None) -> Any:
    """Return IPOPT for the lifted form, with the data of a `Step` as its parameters."""
    (rows, size), resets = lifted.A.shape, lifted.online.resets
    changing = lifted.A.indices[lifted.A.indptr[-2] :] if resets else []
    sizes = {"v": size, "b": rows, "column": len(changing)}
    v, b, column = (casadi.MX.sym(name, n) for name, n in sizes.items())
    linear, fixed = lifted.equalities + lifted.inequalities, size - resets
    A, last = lifted.A[:, :fixed].tocsr(), casadi.MX.zeros(rows)
    if resets:
        last = _matrix(sparse.identity(rows, format="csc")[:, changing]) @ column
    gap = b[:linear] - _matrix(A[:linear]) @ v[:fixed] - last[:linear] * v[-1]
    # Each row in the tail of a cone is one variable times a weight, or a constant.
    heads = linear + np.cumsum([0, *lifted.cones], dtype=int)[:-1]
    tails = np.setdiff1d(np.arange(linear, rows), heads)
    cone = np.searchsorted(heads, tails) - 1
    add = sparse.csc_matrix((np.ones(len(tails)), (cone, tails)), (len(heads), rows))
    past = (heads + 1).tolist()
    squares = _matrix(add @ A.power(2)) @ v[:fixed] ** 2 + (b[past] - last[past] * v[-1]) ** 2
    roots = v[lifted.roots]  # a square over a positive variable is convex, and has no tip
    program = {
        "x": v,
        "p": casadi.vertcat(b, column),
        "f": casadi.bilin(_matrix(lifted.P), v, v) / 2,
        "g": casadi.vertcat(gap, roots - (squares + _LEAST_ROOT**2) / roots),
    }
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-9,
        "max_iter": 300,
        "mu_strategy": "adaptive",
    }
    # The lifted form is scaled already, and a plain ordering suits its few dense columns.
    options |= {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0, "mumps_scaling": 0}
    options |= {"mumps_pivtol": 1e-10, "bound_relax_factor": 0.0} | (
        {"max_wall_time": time_limit} if time_limit else {}
    )
    return casadi.nlpsol("plan", "ipopt", program, {"print_time": False, "ipopt": options})


def _matrix(matrix: Any) -> Any:
    matrix = sparse.csc_matrix(matrix)
    matrix.sort_indices()
    return casadi.DM(matrix)
