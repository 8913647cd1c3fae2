"""The steady-state target: the safe steady state that is nearest to a set-point."""

from typing import NamedTuple

import numpy as np

from rmpc.certify.records.design import Regulator
from rmpc.model.signals import tracked_matrix
from rmpc.mpc.backends.daqp import least_distance
from rmpc.mpc.cost.soft import BACK_OFF, SoftLimits
from rmpc.mpc.limits.check import INTERIOR, OnlineProblem
from rmpc.support.arrays import Array
from rmpc.tightening.steady_states import SteadyStates

SPARE = 1.5  # times what a steady state must leave, so that a plan at the target passes at once
TOLERANCE = 1e-3  # of what a steady state must leave
RESTARTS = 3  # each leaves a millionth of the miss that the tie-break causes
ROUNDS = 50  # of cuts; each adds one pattern of the signs of q_s
SOFTNESS = 1e-4  # passing a soft limit by this share of its scale counts as one typical miss
_NOTICEABLE = 1e-3  # of a tracked output's size: a target this far from its set-point is reported


class Aim(NamedTuple):
    """The steady state for the set-point at the horizon.

    Attributes:
        theta: θ_t, of the plan.
        best: θ*, while the set-point and d hold still.
        correction: What the limits add to it.
        asked: The part of it that the set-point and d ask for.
        x, u, tracked: The true steady state that is safe under this d, and its tracked outputs.
        blocking: The limits that keep those from the set-point.
        found: The search for a safe steady state has not failed.
    """

    theta: Array
    best: Array
    correction: Array
    asked: Array
    x: Array
    u: Array
    tracked: Array
    blocking: tuple[str, ...]
    found: bool


class Target:
    """A row sign·z_s + gains·|q_s| ≤ room for each limit, in terms of θ.

    The row of a hard limit speaks of the plan. That of a soft one speaks of the true signal, and
    gives way if it must. A target within the soft limits keeps the loop from pressing on them.

    Attributes:
        limits, room, gains, reserve: For each row: its limit, and the part of the margin for d.
        hard: The number of rows of hard limits, which come first.
        detour: θ + detour·v misses the set-point by ‖v‖ typical sizes.
        outputs, by_d: Give the steady (signals, q) from (θ, 1), and what a held d adds.
        consistent_gains: Those if nonlinear terms are anchored at the steady state itself. Only
            what a term adds to a signal at once then counts, which bounds that signal from above.
        noticeable: For each tracked output, the least miss that is reported.
    """

    def __init__(
        self,
        online: OnlineProblem,
        steady: SteadyStates,
        regulator: Regulator,
        soft: SoftLimits,
        typical: float,
    ) -> None:
        nominal, G, T, each = online.nominal, online.nominal.plant, online.steps, len(online.sizes)
        self._online, self._steady, self._regulator = online, steady, regulator
        self.detour, self.tracked = typical * steady.detour, tracked_matrix(online.problem)
        self.noticeable = _NOTICEABLE * np.abs(self.tracked) @ nominal.sizes[0]
        y = online.outputs[T * each : (T + 1) * each]
        self.outputs = np.column_stack([y[:, online.prediction.theta], y[:, -1]])
        C, D, _ = nominal.outputs(online.signals)
        self._by_error = np.hstack([C, D])
        self.by_d = (C + D @ steady.K) @ steady.by_drift @ G.Bd
        self.by_d += nominal.outputs_by_d(online.signals)

        hard = np.flatnonzero(np.isfinite(online.ceiling[-1]))
        limits, first = np.unique(soft.limit, return_index=True)
        self.limits, self.hard = np.r_[hard, limits], len(hard)
        room = online.bounds - online.margin[-1, online.columns] - SPARE * online.back_off[-1]
        soft_room = soft.bounds - np.minimum(soft.margin, soft.widest) - BACK_OFF * soft.scale
        self.room = np.r_[room[hard], soft_room[first]]
        self.gains = np.vstack([online.widths.whole[online.columns[hard]], soft.gains[first]])
        self.reserve = np.r_[online.reserve[-1, online.columns[hard]], 0.0 * first]
        self._columns, self._sign = online.columns[self.limits], online.sign[self.limits]
        self._scale = online.scale[self.limits]
        at_once = online.widths.impulse[0, self._columns]
        self.consistent_gains = np.where(nominal.anchored, at_once, self.gains)
        self._last: tuple[bytes, Aim] | None = None

    def aim(self, reference: Array, d: Array, load: Array, error: Array, past_q: Array) -> Aim:
        """Return the aim, given the lasting (e, ũ) by which the truth lies off the plan."""
        key = b"".join(part.tobytes() for part in (reference, d, load, error, past_q))
        if (last := self._last) and last[0] == key:
            return last[1]
        nominal = self._online.nominal
        known = np.r_[np.zeros(len(self.outputs) - len(past_q)), past_q]
        self._last = key, (aim := self.under(reference, d, load, error, known, nominal.drift))
        return aim

    def under(
        self,
        reference: Array,
        d: Array,
        load: Array,
        error: Array,
        known: Array,
        drift: Array,
        consistent: bool = False,
    ) -> Aim:
        """Return the aim under a drift. `known` is added to the steady (signals, q) of each θ.

        If `consistent`, nonlinear terms are taken to be anchored at that very steady state.
        """
        gains = self.consistent_gains if consistent else self.gains
        steady, G, regulator = self._steady, self._online.nominal.plant, self._regulator
        asked, for_d = steady.theta_by_reference @ reference, steady.theta_by_drift @ G.Bd @ d
        wanted = asked + steady.theta_by_drift @ drift + regulator.theta_by_load @ load
        own = wanted - (error[G.nx :] - steady.K @ error[: G.nx])
        room = self.room.copy()
        room[self.hard :] -= (self._sign * (self._by_error @ error)[self._columns])[self.hard :]
        if G.nd:  # θ_t must suit every d, so it is a way out, and the cost aims at the set-point
            theta, correction = self._nearest(own, known, gains, room[: self.hard])[0], 0 * own
            own, known, room = own + for_d, known + self.by_d @ d, room + self.reserve
        safe, blocking, found = self._nearest(own, known, gains, room)
        if not G.nd:
            theta, correction = safe, safe - own
        if (np.abs(self.tracked @ steady.by_theta @ (safe - own)) <= self.noticeable).all():
            blocking = []
        reached = wanted + for_d + safe - own
        x = steady.by_theta @ reached
        x += steady.by_drift @ (drift + G.Bd @ d + regulator.directions @ load)
        names = tuple(self._online.limits[i].name for i in blocking)
        best, u = wanted + for_d + correction, steady.K @ x + reached
        return Aim(theta, best, correction, asked + for_d, x, u, self.tracked @ x, names, found)

    def safe(self, theta: Array, known: Array) -> Array | None:
        """Return the nearest θ that keeps the hard limits when anchored at itself, or None."""
        best, _, found = self._nearest(theta, known, self.consistent_gains, self.room[: self.hard])
        return best if found else None

    def _nearest(
        self, theta: Array, known: Array, gains: Array, room: Array
    ) -> tuple[Array, list[int], bool]:
        """Return the nearest θ that keeps as many rows as `room` has, and the limits that bind.

        The set-point comes first, and the stage cost only breaks ties. So that this stays true far
        from the origin, the directions that the set-point leaves open start afresh from the result.
        """
        open_ = slice(self._steady.felt, len(theta))
        for _ in range(RESTARTS):
            best, v, rows = self._projected(theta, known, gains, room)
            if v is None or not v[open_].any():
                break
            theta = theta + self.detour[:, open_] @ v[open_]
        return best, sorted(set(self.limits[rows].tolist())), v is not None

    def _projected(
        self, theta: Array, known: Array, gains: Array, room: Array
    ) -> tuple[Array, Array | None, list[int]]:
        nu, count, signals = len(theta), len(room), len(self._online.signals)
        sign, columns, gains, scale = (
            each[:count] for each in (self._sign, self._columns, gains, self._scale)
        )
        slacks = -SOFTNESS * np.eye(count)[:, self.hard :]
        rows, best, v = list[int](), theta, np.zeros(nu + slacks.shape[1])
        A, upper, multipliers = np.zeros((0, len(v))), np.zeros(0), np.zeros(0)
        for _ in range(ROUNDS):
            y = self.outputs[:, :nu] @ best + self.outputs[:, nu] + known
            excess = (sign * y[columns] + gains @ np.abs(y[signals:]) - room) / scale
            excess += slacks @ v[nu:]
            if not len(broken := np.flatnonzero(excess > TOLERANCE * INTERIOR)):
                break
            slope = sign[broken, None] * self.outputs[columns[broken], :nu]
            slope += (gains[broken] * np.sign(y[signals:])) @ self.outputs[signals:, :nu]
            cuts = np.hstack([slope @ self.detour / scale[broken, None], slacks[broken]])
            A, upper = np.vstack([A, cuts]), np.r_[upper, cuts @ v - excess[broken]]
            rows += broken.tolist()
            if (found := least_distance(A, upper)) is None:  # the plan's own rows still decide
                return best, None, rows
            v, multipliers = found
            best = theta + self.detour @ v[:nu]
        return best, v, [row for row, y in zip(rows, multipliers, strict=False) if y > 0]
