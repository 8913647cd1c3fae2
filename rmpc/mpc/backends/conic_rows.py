"""The rows of the `conic` tube in variables that make them linear but for their roots.

The variables are x = (|`Plan.a`|, |b|, ν, v, slacks), each in units of its typical size, with
|q̄| ≤ |a| + |b|.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmpc.model.sets import slices
from rmpc.mpc.backends.cutting import as_reset
from rmpc.mpc.cost.penalties import RESET_PRICE, SLACK_PRICE
from rmpc.mpc.limits.check import Plan, Proposal, StepData
from rmpc.support.arrays import Array

if TYPE_CHECKING:
    from rmpc.mpc.cost.objective import Cost

TIP = 1e-7
"""Of q̄: a smaller b counts as the tip of a cone."""

_LEAST_ROOT = 1e-3  # of a row's scale: keeps the curvature finite there


class Cuts(NamedTuple):
    """A x ≤ upper, each a tangent of one of the `rows`."""

    A: Array
    upper: Array
    rows: Array


class ConicRows:
    """The rows at one step.

    Attributes:
        count: The entries of q̄ that b may take a part of. Those of a come first in x.
        a, b, nu, rooted: Where x holds all sizes of `Plan.a`, |b|, ν, and (|b|, ν).
        weights: The cost is weights·x².
        by_q: The derivative of q̄, in the units of b.
        fixed, fixed_upper: The linear rows: `covers` for each side of the sizes, then soft limits.
    """

    def __init__(self, cost: Cost, now: StepData, free: Plan) -> None:
        self._cost, self._now, self.online = cost, now, (online := cost.online)
        self.count = count = online.widths.squares.shape[1]
        q_size = np.tile(online.sizes[len(online.signals) :], online.steps + 1)
        self._unit = np.r_[q_size, np.ones(len(online.groups)), q_size[:count], 1.0]
        sizes = [len(q_size) + len(online.groups), count + 1, cost.size, len(cost.soft.index)]
        self.a, self.rooted, self._v, self._slacks = slices(sizes)
        self.nu, self.size = self.rooted.stop - 1, sum(sizes)
        self.b, self.q_index = slice(self.a.stop, self.nu), online.q_index[:count]
        self.weights = np.r_[np.zeros(self.nu), RESET_PRICE, np.ones(sum(sizes[2:]))]

        # Plan.y is at_zero + y·x.
        self._y = y = np.zeros((len(online.outputs), self.size))
        y[:, self.nu] = online.outputs @ now.by_reset
        y[:, self._v] = cost.outputs_by_v(now.metric)
        self._at_zero = free.y - free.nu * y[:, self.nu]
        self.by_q = y[self.q_index] / self._unit[self.b, None]
        self._set_fixed_rows()

    def point(self, plan: Plan) -> Array:
        """Return the x of a plan."""
        assert plan.b is not None
        sizes = np.abs(np.concatenate([plan.a, plan.b, [plan.nu]])) / self._unit
        return np.concatenate([sizes, self._cost.v(plan, self._now)])

    def plan(self, x: Array, split: Array) -> Plan:
        """Return the plan at a point. Where q̄ is not `split`, b is all of it."""
        online, now = self.online, self._now
        nu = as_reset(x[self.nu]) if online.resets else 1.0
        xi = now.free + nu * now.by_reset
        xi[online.prediction.decisions] += self._cost.directions(now.metric) @ x[self._v]
        planned = self._at_zero[self.q_index] + self._y[self.q_index] @ x
        most = np.where(split, x[self.b].clip(0) * self._unit[self.b], np.inf)
        return online.plan(Proposal(xi, nu, np.clip(planned, -most, most)), now)

    def parts(self, rows: Array) -> tuple[Array, Array]:
        """Return A and h: each of these rows is A x + ‖√h·(b, ν)‖ and a constant."""
        online, history = self.online, self._now.history
        limits, at = rows % len(online.limits), online.width_index.take(rows)
        (step, signal), scale = np.divmod(at, online.limited), online.scale[limits, None]
        assert history.energy is not None
        h = np.column_stack([online.widths.squares[at], history.energy[step, signal]])
        A = online.sign[limits, None] * self._y[online.z_index.take(rows)]
        A[:, self.a] = online.widths.linear[at] * self._unit[self.a]
        A[:, self.nu] += history.total[step, signal]
        return A / scale, h * (self._unit[self.rooted] / scale) ** 2

    def tangents(self, x: Array, rows: Array, excess: Array, prices: Array) -> tuple[Cuts, Array]:
        """Return these rows' tangents at x, and the curvature of their sum with these prices."""
        (A, h), inside = self.parts(rows), x[self.rooted]
        # At the tip of a root every slope is a tangent's, and that along q̄ is of use.
        along = inside + TIP * np.append(x[: self.count], 1.0)
        root = np.sqrt(h @ along**2) + 1e-300
        slope = h * along / root[:, None]
        A[:, self.rooted] += slope
        upper = A @ x - (excess - np.sqrt(h @ inside**2) + slope @ inside)
        weights = prices / np.maximum(root, _LEAST_ROOT)
        return Cuts(A, upper, rows), np.diag(weights @ h) - slope.T @ (weights[:, None] * slope)

    def _set_fixed_rows(self) -> None:
        online, soft, now, y = self.online, self._cost.soft, self._now, self._y
        # The entries of y whose size some variables must cover, and the first of those.
        covered, sizes = np.concatenate([online.q_index, *online.groups]), len(online.q_index)
        alphas = (np.full(len(group), sizes + g) for g, group in enumerate(online.groups))
        by = np.concatenate([np.arange(sizes), *alphas])
        cover, self.covers = np.zeros((len(by), self.size)), len(by)
        cover[range(len(by)), by] = 1
        cover[: self.count, self.b] = np.eye(self.count)
        rows, values = y[covered] / self._unit[by, None], self._at_zero[covered] / self._unit[by]

        by_soft = soft.sign[:, None] * y[soft.index]
        by_soft[:, self.nu] += now.soft_by_reset
        by_soft /= soft.scale[:, None]
        by_soft[:, self._slacks] = -np.eye(len(soft.index)) / SLACK_PRICE**0.5
        self.fixed = np.vstack([rows - cover, -rows - cover, by_soft])
        self.fixed_upper = np.concatenate([-values, values, -soft.excess(self._at_zero, 0.0, now)])
