"""DAQP, an active-set solver, on the true decisions alone.

Each row is convex and piecewise linear in (c, θ, ν). A row enters the QP only once a plan breaks or
nears it, as the linear piece at that plan. The QP therefore stays small, needs no variable for any
|q̄|, and its solution is the optimum as soon as it breaks no row.
"""

from time import perf_counter

import daqp
import numpy as np

from rmpc.model.arrays import Array
from rmpc.mpc.backends.base import Backend
from rmpc.mpc.condensed import Condensed
from rmpc.mpc.online import Plan, Proposal, Situation

_ROUNDS = 200
_TOLERANCE = 2e-8  # of a row's scale, far below the back-off
_NEAR = 0.02  # rows this close to their limit are likely to become active


class Daqp(Backend):
    """Cutting planes around DAQP."""

    conic = False

    def __init__(self, cost: Condensed, tracking: bool, time_limit: float | None) -> None:
        self._cost, self._time_limit, online = cost, time_limit or np.inf, cost.online
        self._count = n = len(cost.unit)
        self._hessian = np.zeros((n + online.resets,) * 2)
        self._hessian[:n, :n] = cost.curvature
        self._limit = np.broadcast_to(np.arange(len(online.limits)), online.ceiling.shape).ravel()
        self._by_a = online.outputs[np.r_[online.q_index, 0]]
        self._most = 2 * n + 8

    def solve(self, now: Situation, target: Array, guesses: list[Plan]) -> Proposal | None:
        cost, online, deadline = self._cost, self._cost.online, perf_counter() + self._time_limit
        start, n, unit = online.prediction.start, self._count, cost.unit
        base = np.zeros(len(cost.H))  # ξ where all decisions are zero
        base[start], base[-1] = now.x if online.resets else now.x - now.e, 1.0
        gradient = cost.H @ base if cost.g is None else cost.H @ base - cost.g @ now.reference
        hessian, linear, bounds = self._hessian, gradient[cost.free] * unit, np.zeros((2, 0))
        if online.resets:
            pull = cost.H[:, start] @ now.e
            hessian[n, :n] = hessian[:n, n] = -pull[cost.free] * unit
            hessian[n, n] = pull[start] @ now.e + cost.reset_cost
            linear = np.append(linear, -gradient[start] @ now.e - cost.reset_cost)
            bounds = np.zeros((2, n + 1))
            bounds[0, n], bounds[1, n] = 1.0, -1.0
        cuts = [self._cuts(plan, now, target, base, -_NEAR) for plan in guesses]
        if online.resets:
            cuts.append((bounds, np.array([1.0, 0.0])))

        for _ in range(_ROUNDS):
            A, upper = (np.concatenate(part) for part in zip(*cuts, strict=True))
            z, _, flag, info = daqp.solve(hessian, linear, A, upper, primal_tol=_TOLERANCE / 4)
            if flag < 0 or perf_counter() > deadline:
                return None
            xi = base.copy()
            xi[cost.free] = z[:n] * unit
            nu = min(max(float(z[n]), 0.0), 1.0) if online.resets else 1.0
            plan = online.plan((xi, nu, None), now)
            if not (plan.values - target > _TOLERANCE * online.scale).any():
                break
            if len(A) > 10 * self._most:
                keep = (info["lam"] != 0) | (upper - A @ z < _NEAR / 10)
                cuts = [(A[keep], upper[keep]), (bounds, np.array([1.0, 0.0]))][: 1 + online.resets]
            cuts.append(self._cuts(plan, now, target, base, _TOLERANCE))
        return xi, nu, None

    def _cuts(
        self, plan: Plan, now: Situation, target: Array, base: Array, least: float
    ) -> tuple[Array, Array]:
        """Return A z ≤ upper: the pieces at a plan of the rows whose excess is above `least`."""
        cost, online = self._cost, self._cost.online
        excess = ((plan.values - target) / online.scale).ravel()
        rows = np.flatnonzero(excess > least)
        if len(rows) > self._most:
            rows = rows[np.argpartition(excess[rows], -self._most)[-self._most :]]
        limits, at = self._limit[rows], online.width_index.take(rows)
        end = plan.y[online.terminal_start :]
        self._by_a[-1] = online.outputs[online.terminal_start + np.abs(end).argmax()]
        slope = (online.widths.linear[at] * np.sign(plan.a)) @ self._by_a
        slope += online.sign[limits, None] * online.outputs[online.z_index.take(rows)]
        step, signal = np.divmod(at, online.limited)
        past, scale = now.history.total[step, signal], online.scale[limits]
        upper = target.take(rows) - online.widths.margin[step, signal] - slope @ base
        A = np.empty((len(rows), len(self._hessian)))
        A[:, : self._count] = slope[:, cost.free] * cost.unit
        if online.resets:
            A[:, -1] = past - slope[:, online.prediction.start] @ now.e
        else:
            upper -= past
        return A / scale[:, None], upper / scale
