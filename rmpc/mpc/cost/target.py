"""The steady-state target: the safe steady state that is nearest to a set-point."""

import numpy as np

from rmpc.mpc.backends.daqp import least_distance
from rmpc.mpc.limits.check import OnlineProblem
from rmpc.support.arrays import Array

_SPARE = 1.5  # times what a steady state must leave, so that a plan at the target passes at once
_TOLERANCE = 1e-3  # of what a steady state must leave
_RESTARTS = 3  # each leaves a millionth of the miss that the tie-break causes
_ROUNDS = 50  # of cuts; each adds one pattern of the signs of q_s


class Target:
    """The row of the steady state, sign·z_s + margin + gains·|q_s| ≤ sign·bound, in terms of θ."""

    def __init__(self, online: OnlineProblem, detour: Array, felt: int) -> None:
        G, nq = online.prediction, online.problem.plant.nq
        self._detour, self._felt, self._online = detour, felt, online
        hard = np.flatnonzero(np.isfinite(online.ceiling[-1]))
        self._hard, self._scale = hard, online.scale[hard]
        self._z_index = online.z_index[-1, hard]
        self._q_index = online.q_index[len(online.q_index) - nq :]
        by_steady_q = online.widths.linear[:, len(online.q_index) - nq : len(online.q_index)]
        self._gains = by_steady_q[online.width_index[-1, hard]]
        self._room = (online.bounds - online.margin[-1, online.columns])[hard]
        self._room -= _SPARE * online.back_off[-1, hard]
        self._reserve = online.reserve[-1, online.columns][hard]
        self._z, self._q = (online.outputs[at] for at in (self._z_index, self._q_index))
        self._z = online.sign[hard, None] * self._z
        self._theta = G.theta

    def nearest(self, theta: Array, known: Array) -> tuple[Array, list[int]]:
        """Return the safe θ nearest to this one, and the limits that hold it back.

        The set-point comes first, and the stage cost only breaks ties. So that this stays true far
        from the origin, the directions that the set-point leaves open start afresh from the result.
        """
        for _ in range(_RESTARTS):
            best, v, blocking = self._projected(theta, known)
            if not v[self._felt :].any():
                break
            theta = theta + self._detour[:, self._felt :] @ v[self._felt :]
        return best, blocking

    def _projected(self, theta: Array, known: Array) -> tuple[Array, Array, list[int]]:
        q_known = known.take(self._q_index)
        rows, A, upper = list[int](), np.zeros((0, len(theta))), np.zeros(0)
        best, v, multipliers = theta, np.zeros(len(theta)), np.zeros(0)
        for _ in range(_ROUNDS):
            excess, q = self._excess(best, 0.0, q_known)
            broken = np.flatnonzero(excess > _TOLERANCE * self._online.back_off[-1, self._hard])
            if not len(broken):
                break
            slope = self._z[broken] + (self._gains[broken] * np.sign(q)) @ self._q
            cuts = slope[:, self._theta] @ self._detour / self._scale[broken, None]
            A = np.vstack([A, cuts])
            upper = np.r_[upper, cuts @ v - excess[broken] / self._scale[broken]]
            rows += self._hard[broken].tolist()
            if (found := least_distance(A, upper)) is None:  # the plan's own rows still decide
                return best, 0 * v, sorted(set(rows))
            v, multipliers = found
            best = theta + self._detour @ v
        return best, v, sorted({row for row, y in zip(rows, multipliers, strict=False) if y > 0})

    def broken_under(self, theta: Array, by_d: Array) -> list[int]:
        """Return the limits that a steady state breaks if d holds still and adds `by_d` to it."""
        online, count = self._online, len(self._online.signals)
        z = (online.sign * by_d[online.columns])[self._hard]
        excess = self._excess(theta, z - self._reserve, by_d[count:])[0]
        return self._hard[excess > 2 * _SPARE * online.back_off[-1, self._hard]].tolist()

    def _excess(self, theta: Array, z: Array | float, q: Array) -> tuple[Array, Array]:
        q = q + self._q[:, self._theta] @ theta + self._q[:, -1]
        z = z + self._z[:, self._theta] @ theta + self._z[:, -1]
        return z + self._gains @ np.abs(q) - self._room, q
