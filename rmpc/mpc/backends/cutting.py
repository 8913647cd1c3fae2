"""The online problem as a sequence of small projections, in the variables v of its cost.

Each row is convex and piecewise linear in them. A row enters the QP only once a plan breaks or
nears it, as its linear piece at that plan. The QP therefore needs no variable for any |q̄|, and its
solution is the optimum as soon as it breaks no row.
"""

from __future__ import annotations

from abc import abstractmethod
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmpc.mpc.backends.base import Backend
from rmpc.mpc.cost.penalties import RESET_PRICE, SLACK_PRICE
from rmpc.mpc.limits.check import BACK_OFF, Plan, Proposal, StepData
from rmpc.support.arrays import Array

if TYPE_CHECKING:
    from rmpc.mpc.cost.objective import Cost

TOLERANCE = BACK_OFF / 25000
"""Of a row's scale. Nearly parallel rows magnify it up to a few thousand times in the input."""

NO_RESET = 2e-10  # a smaller ν is rounding
_ROUNDS = 200
_NEAR = 0.02  # rows this close to their limit are likely to become active


class Pieces(NamedTuple):
    """Linear pieces: for each, its row, the signs of `Plan.a`, and `Plan.ends`."""

    rows: np.ndarray
    signs: Array
    ends: np.ndarray


class CuttingPlanes(Backend):
    """A back end that needs only `project`.

    Attributes:
        size, capacity: The number of variables (v, slacks, √η ν), and the most rows that a QP has.
    """

    conic = False

    def __init__(self, cost: Cost, time_limit: float | None) -> None:
        super().__init__(cost, time_limit)
        online, soft = cost.online, len(cost.soft.index)
        self.size, self._most = cost.size + soft + online.resets, cost.size + 8
        self.capacity = 4 * self._most + soft + 2

    @abstractmethod
    def project(self, A: Array, upper: Array, multipliers: Array) -> tuple[Array, Array] | None:
        """Minimise ½ ‖v‖² subject to A v ≤ upper. Return v and its multipliers, or None."""

    def solve(self, now: StepData, target: Array, guesses: list[Plan]) -> Proposal | None:
        cost, online = self.cost, self.cost.online
        deadline = perf_counter() + (self.time_limit or np.inf)
        # y as a matrix on (v, ν, 1).
        y = np.column_stack(
            [cost.outputs_by_v(now.metric), online.outputs @ now.by_reset, guesses[0].y]
        )
        parts = [self._broken(plan, target, -_NEAR) for plan in guesses]
        if isinstance(guesses[-1].warm_start, Pieces):
            parts.append(self._shifted(guesses[-1].warm_start))
        pieces, (A, upper) = _joined(parts), self._fixed_rows(now, y)
        fixed, (more, limits) = len(A), self._cuts(pieces, now, target, y)
        A, upper = np.concatenate([A, more]), np.concatenate([upper, limits])
        multipliers = np.zeros(len(A))

        for _ in range(_ROUNDS):
            found = self.project(A, upper, multipliers)
            if found is None or perf_counter() > deadline:
                return None
            v, multipliers = found
            nu = as_reset(v[-1] / RESET_PRICE**0.5) if online.resets else 1.0
            xi = now.free + nu * now.by_reset
            xi[online.prediction.decisions] += cost.directions(now.metric) @ v[: cost.size]
            # A solver's own error is no reason for another cut.
            slop = max(TOLERANCE, 2 * (A @ v - upper).max(initial=0.0))
            new = self._broken(online.plan(Proposal(xi, nu), now), target, slop)
            if not len(new.rows):
                break
            if len(A) + len(new.rows) > self.capacity:
                slack = np.where(multipliers > 0, -multipliers, upper - A @ v)[fixed:]
                keep = np.argsort(slack)[: 3 * self._most]
                pieces, keep = Pieces(*(part[keep] for part in pieces)), np.r_[:fixed, fixed + keep]
                A, upper, multipliers = A[keep], upper[keep], multipliers[keep]
            pieces, (more, limits) = _joined([pieces, new]), self._cuts(new, now, target, y)
            A, upper = np.concatenate([A, more]), np.concatenate([upper, limits])
            multipliers = np.concatenate([multipliers, np.zeros(len(limits))])
        count = min(np.sum(multipliers[fixed:] > 0), self._most)
        strongest = np.argsort(-multipliers[fixed:])[:count]
        return Proposal(xi, nu, None, Pieces(*(part[strongest] for part in pieces)))

    def _fixed_rows(self, now: StepData, y: Array) -> tuple[Array, Array]:
        """Return the rows of the soft limits, and those that keep ν within [0, 1]."""
        soft, size, resets = self.cost.soft, self.cost.size, self.cost.online.resets
        rows = soft.sign[:, None] * y[soft.index]
        rows[:, -2] += now.soft_by_reset
        rows[:, -1] += now.soft
        rows = np.vstack([rows / soft.scale[:, None], np.zeros((2 * resets, size + 2))])
        if resets:
            rows[-2:, -2:] = [[1, -1], [-1, 0]]
        A, upper = self._as_rows(rows)
        slacks = np.arange(len(soft.index))
        A[slacks, size + slacks] = -(SLACK_PRICE**-0.5)
        return A, upper

    def _cuts(self, pieces: Pieces, now: StepData, target: Array, y: Array) -> tuple[Array, Array]:
        """Return the pieces as A v ≤ upper."""
        online, rows = self.cost.online, pieces.rows
        limits, at = rows % len(online.limits or [0]), online.width_index.take(rows)
        weights, count = online.widths.linear[at] * pieces.signs, len(online.q_index)
        excess = weights[:, :count] @ y[online.q_index]
        excess += np.einsum("ig,igv->iv", weights[:, count:], y[pieces.ends])
        excess += online.sign[limits, None] * y[online.z_index.take(rows)]
        step, signal = np.divmod(at, online.limited or 1)
        excess[:, -1 - online.resets] += now.history.total[step, signal]
        excess[:, -1] += online.margin[step, signal] - target.take(rows)
        return self._as_rows(excess / online.scale[limits, None])

    def _as_rows(self, excess: Array) -> tuple[Array, Array]:
        """Turn excess·(v, ν, 1) ≤ 0 into rows of the QP."""
        A = np.zeros((len(excess), self.size))
        A[:, : self.cost.size] = excess[:, :-2]
        if self.cost.online.resets:
            A[:, -1] = excess[:, -2] / RESET_PRICE**0.5
        # A row that nothing but rounding moves, and that holds, would only mislead the solver.
        idle = (np.abs(A).max(axis=1) < TOLERANCE) & (excess[:, -1] < TOLERANCE)
        return A, np.where(idle, np.maximum(-excess[:, -1], 1.0), -excess[:, -1])

    def _broken(self, plan: Plan, target: Array, least: float) -> Pieces:
        """Return the pieces at a plan of the rows whose excess is above `least`, the worst only."""
        excess = ((plan.values - target) / self.cost.online.scale).ravel()
        rows = np.flatnonzero(excess > least)
        if len(rows) > self._most:
            rows = rows[np.argpartition(excess[rows], -self._most)[-self._most :]]
        return Pieces(rows, *(a[None].repeat(len(rows), 0) for a in (np.sign(plan.a), plan.ends)))

    def _shifted(self, pieces: Pieces) -> Pieces:
        """Return the pieces that were active a step ago, as they lie now."""
        online, nq = self.cost.online, self.cost.online.problem.plant.nq
        count, signs = len(online.limits), pieces.signs.copy()
        rows = np.where(pieces.rows < online.steps * count, pieces.rows - count, pieces.rows)
        signs[:, : nq * (online.steps - 1)] = pieces.signs[:, nq : nq * online.steps]
        keep = (rows >= 0) & np.isfinite(online.ceiling.take(rows))
        return Pieces(rows[keep], signs[keep], pieces.ends[keep])


def as_reset(nu: float) -> float:
    """Return a solver's ν within [0, 1], and zero if it is that but for rounding."""
    return min(float(nu), 1.0) if nu > NO_RESET else 0.0


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))
