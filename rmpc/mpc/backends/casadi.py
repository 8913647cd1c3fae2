"""CasADi on the lifted form: PIQP for quadratic programs, IPOPT where there are cones."""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from rmpc.model.arrays import Array
from rmpc.mpc.backends.base import Backend
from rmpc.mpc.condensed import Condensed
from rmpc.mpc.lifted import Lifted
from rmpc.mpc.online import Plan, Proposal, Situation

_SMOOTH = 1e-7  # rounds the tip of each cone, from inside


class Casadi(Backend):
    """IPOPT ships with every CasADi, and takes both kinds of problem."""

    conic = True

    def __init__(self, cost: Condensed, tracking: bool, time_limit: float | None) -> None:
        self._lifted = lifted = Lifted(cost.online, tracking)
        rows, size = lifted.A.shape
        changing = lifted.A.indices[lifted.A.indptr[-2] :] if cost.online.resets else []
        v, q, b, column = (
            casadi.MX.sym(name, n)
            for name, n in (("v", size), ("q", size), ("b", rows), ("column", len(changing)))
        )
        fixed = size - cost.online.resets
        gap = b - casadi.mtimes(_matrix(lifted.A[:, :fixed]), v[:fixed])
        if cost.online.resets:
            gap -= (
                casadi.mtimes(_matrix(sparse.identity(rows, format="csc")[:, changing]), column)
                * v[-1]
            )
        linear = lifted.equalities + lifted.inequalities
        constraints = [gap[:linear]]
        if lifted.cones:
            heads = linear + np.cumsum([0, *lifted.cones])[:-1]
            tails = np.setdiff1d(np.arange(linear, rows), heads)
            cone = np.searchsorted(heads, tails) - 1
            add = sparse.csc_matrix((np.ones(len(tails)), (cone, tails)), (len(heads), rows))
            norms = casadi.sqrt(casadi.mtimes(_matrix(add), gap**2) + _SMOOTH**2)
            constraints.append(gap[heads.tolist()] - norms)
        P = _matrix(lifted.P + sparse.triu(lifted.P, 1).T)
        program = {
            "x": v,
            "p": casadi.vertcat(q, b, column),
            "f": casadi.bilin(P, v, v) / 2 + casadi.dot(q, v),
            "g": casadi.vertcat(*constraints),
        }
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_iter": 500}
        options |= {"mu_strategy": "adaptive", "bound_relax_factor": 0.0}
        options |= {"max_wall_time": time_limit} if time_limit else {}
        self._solver = casadi.nlpsol(
            "plan", "ipopt", program, {"print_time": False, "ipopt": options}
        )
        self._upper = np.full(linear + len(lifted.cones), np.inf)
        self._upper[: lifted.equalities] = 0

    def solve(self, now: Situation, target: Array, guesses: list[Plan]) -> Proposal | None:
        lifted, step = self._lifted, self._lifted.step(now, target)
        data = np.concatenate([step.q, step.b, [] if step.column is None else step.column])
        found = self._solver(x0=lifted.point(guesses[-1]), p=data, lbg=0, ubg=self._upper)
        return lifted.proposal(found["x"].full().ravel())


def _matrix(matrix: Any) -> Any:
    matrix = sparse.csc_matrix(matrix)
    matrix.sort_indices()
    return casadi.DM(matrix)
