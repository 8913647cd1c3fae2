"""OSQP on the lifted form: set up once, and warm-started from the shifted plan."""

import numpy as np
import osqp

from rmpc.model.arrays import Array
from rmpc.mpc.backends.base import Backend
from rmpc.mpc.condensed import Condensed
from rmpc.mpc.lifted import Lifted
from rmpc.mpc.online import Plan, Proposal, Situation


class Osqp(Backend):
    """A first-order method. Polishing supplies the last digits."""

    conic = False

    def __init__(self, cost: Condensed, tracking: bool, time_limit: float | None) -> None:
        self._lifted = lifted = Lifted(cost.online, tracking)
        self._lower = np.full(lifted.A.shape[0], -np.inf)
        self._solver = osqp.OSQP()
        self._lower[: lifted.equalities] = 0
        self._solver.setup(
            lifted.P,
            np.zeros(lifted.A.shape[1]),
            lifted.A.copy(),
            self._lower,
            np.zeros(len(self._lower)),
            verbose=False,
            eps_abs=1e-7,
            eps_rel=1e-7,
            max_iter=20_000,
            polishing=True,
            warm_starting=True,
            time_limit=time_limit or 1e10,
        )

    def solve(self, now: Situation, target: Array, guesses: list[Plan]) -> Proposal | None:
        lifted, step = self._lifted, self._lifted.step(now, target)
        self._lower[: lifted.equalities] = step.b[: lifted.equalities]
        self._solver.update(q=step.q, l=self._lower, u=step.b)
        if step.column is not None:
            entries = np.arange(lifted.A.nnz - len(step.column), lifted.A.nnz)
            self._solver.update(Ax=step.column, Ax_idx=entries)
        self._solver.warm_start(x=lifted.point(guesses[-1]))
        return lifted.proposal(self._solver.solve(raise_error=False).x)
