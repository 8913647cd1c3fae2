"""The `conic` tube by sequential quadratic programming, in a few dense QPs on DAQP.

Each round replaces the roots by their tangents, and puts their curvature, weighted by the last
multipliers, into the cost. Tangents that have bound stay, which settles the rows whose root is near
zero. At most steps a = 0 is best. Only the others are *split*: the rest need no variables.
"""

from time import perf_counter
from typing import NamedTuple

import daqp
import numpy as np

from rmpc.mpc.backends.conic_rows import TIP, ConicRows, Cuts
from rmpc.mpc.limits.check import BACK_OFF, Plan, Proposal
from rmpc.support.arrays import Array

_TOLERANCE = BACK_OFF / 500  # of a row's scale
_ROUNDS = 60
_NEAR = 0.03  # of a row's scale: rows this close to their limit enter the QP
_SETTLED = 1e-6  # of the cost: a round that moves the plan by less is the last
_DAMPING = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # on a change of size, against the cost, by round
_WARM = 1  # a warm start enters at this round, and only from it on may the rounds end
_FORGETFUL = 3  # so many rounds drop tangents that no longer bind: those were taken far away
_LEFT = 0.75  # of the back-off: what the last round must leave; the planner accepts half
_LARGE = 0.5  # of the largest |q̄|: such entries are split first if a QP has no solution
_FEW = 12  # split entries; with more, or more new ones, the interior-point method is the faster
_MANY = 40  # split entries, which the first rounds may still reach, since they often end there
_FIRST_ROUNDS = 9, 3  # from a cold start, and from a warm one
_HUGE = 1e30  # DAQP's infinity
_ACTIVE, _AT_LOWER = 1, 3  # DAQP's marks for a warm start


class Multipliers(NamedTuple):
    """Those of the rows, for the curvature of the next step's first round."""

    table: Array


class _Qp(NamedTuple):
    """One round, about the point x at which q̄ has these signs. `warm` marks bounds and rows."""

    x: Array
    signs: Array
    cuts: Cuts
    curvature: Array
    damping: float
    warm: Array


def solve_by_sqp(
    rows: ConicRows, target: Array, plan: Plan, deadline: float, *, has_rival: bool
) -> Proposal | None:
    """Return the best plan whose rows stay below `target`, from a first guess.

    Return None if the rounds fail, or if they grow long and the method `has_rival`.
    """
    online = rows.online
    multipliers: Array = np.zeros(target.shape)
    first = 0
    if isinstance(plan.warm_start, Multipliers):
        multipliers[: online.steps - 1] = plan.warm_start.table[1 : online.steps]
        multipliers[online.steps :], first = plan.warm_start.table[online.steps :], _WARM
    kept, x = Cuts(np.zeros((0, rows.size)), np.zeros(0), np.zeros(0, int)), rows.point(plan)
    split, active = x[: rows.count] > TIP, np.zeros(rows.size + len(rows.fixed), int)
    before = int(split.sum()) if first else 0
    excess = (plan.values - target) / online.scale
    # Measured from the limit, so that overshoots cannot add up from step to step.
    enough = np.maximum(
        online.ceiling - _LEFT * online.back_off, target + _TOLERANCE * online.scale
    )

    for turn in range(first, _ROUNDS):
        near, planned = np.flatnonzero((excess > -_NEAR) | (multipliers > 0)), plan.y[rows.q_index]
        new, curvature = rows.tangents(x, near, excess.take(near), multipliers.take(near))
        slope = multipliers.take(near) @ new.A
        split |= slope[: rows.count] < slope[rows.b]
        early = turn - first < _FIRST_ROUNDS[first > 0]
        most_split = min(before + _FEW, _MANY if early else _FEW) if has_rival else rows.count
        if split.sum() > most_split:
            return None
        value = max(float(rows.weights @ x**2), max(excess.max(), 0.0) ** 2) + _SETTLED
        qp = _Qp(
            x,
            np.where(planned < 0, -1.0, 1.0),
            Cuts(*map(np.concatenate, zip(kept, new, strict=True))),
            curvature,
            value * _DAMPING[min(turn, len(_DAMPING) - 1)],
            np.concatenate([active, 0 * kept.rows, multipliers.take(near) > 0]),
        )
        while (found := _solve(rows, qp, split, online.resets)) is None:
            if split.all():
                return None
            large = np.abs(planned) > _LARGE * np.abs(planned).max()
            split |= large if (large & ~split).any() else True
            if split.sum() > most_split:
                return None
        if perf_counter() > deadline:
            return None

        before = int(split.sum())
        others, prices = found[1][: len(active)], found[1][len(active) :]
        active = _ACTIVE * (others > 0) + _AT_LOWER * (others < 0)
        multipliers = np.bincount(qp.cuts.rows, prices, target.size).reshape(target.shape)
        stays = (prices > 0) | (np.arange(len(prices)) < len(kept.rows) * (turn >= _FORGETFUL))
        kept, plan = Cuts(*(part[stays] for part in qp.cuts)), rows.plan(found[0], split)
        x, excess = rows.point(plan), (plan.values - target) / online.scale
        slope = multipliers.take(near) @ new.A
        wanted = ~split & (slope[: rows.count] < slope[rows.b])
        settled = (x - qp.x) ** 2 @ rows.weights < _SETTLED * value and not wanted.any()
        if settled and turn >= _WARM and (plan.values <= enough).all():
            return Proposal(plan.xi, plan.nu, plan.b, Multipliers(multipliers))
        # Where q̄ changes sign, b = q̄ has a kink that only variables can follow.
        split |= wanted | ((plan.y[rows.q_index] * planned < 0) & (slope[rows.b] > 0))
    return None


def _solve(rows: ConicRows, qp: _Qp, split: Array, resets: bool) -> tuple[Array, Array] | None:
    """Return the next point, and the multipliers of its bounds and rows, or None."""
    x, nu, whole = qp.x, rows.nu, np.flatnonzero(~split)
    free, used = np.ones(rows.size, bool), np.ones(len(rows.fixed), bool)
    free[whole] = free[rows.b.start + whole] = used[whole] = used[rows.covers + whole] = False
    # The step is expand·(its free entries): where a = 0, |b| moves with q̄.
    expand = np.eye(rows.size)[:, free]
    expand[rows.b.start + whole] = qp.signs[whole, None] * rows.by_q[whole][:, free]
    own, rooted = rows.weights + qp.damping * (np.arange(rows.size) < nu), expand[rows.rooted]
    H = rooted.T @ qp.curvature @ rooted + expand.T @ (own[:, None] * expand)

    A = np.vstack([rows.fixed[used], qp.cuts.A])
    room = np.concatenate([rows.fixed_upper[used], qp.cuts.upper]) - A @ x
    low, high = np.full(rows.size, -_HUGE), np.full(rows.size, _HUGE)
    low[:nu], low[nu], high[nu] = -x[:nu], (not resets) - x[nu], 1 - x[nu]
    upper = np.concatenate([high[free], room])
    lower = np.concatenate([low[free], np.full(len(room), -_HUGE)])
    present = np.concatenate([free, used, np.ones(len(qp.cuts.rows), bool)])
    data = H, (rows.weights * x)[free], A @ expand, upper, lower
    for sense in (qp.warm[present], np.zeros(len(upper))):
        step, _, flag, info = daqp.solve(*data, sense.astype(np.intc), primal_tol=_TOLERANCE)
        if flag > 0 and np.isfinite(step).all():
            multipliers = np.zeros(len(present))
            multipliers[present] = info["lam"]
            return x + expand @ step, multipliers
    return None
