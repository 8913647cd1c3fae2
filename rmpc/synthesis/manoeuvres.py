"""Trajectories of a plain MPC on the nominal model, against which tubes are compared."""

from typing import NamedTuple

import numpy as np

from rmpc.model.signals import reference_size
from rmpc.mpc.backends.daqp import least_distance
from rmpc.support.arrays import Array
from rmpc.tightening.nominal import Nominal, regulates
from rmpc.tightening.steady_states import peaks

STEPS = 96  # of each trajectory
_MOST_MOVES = 240  # variables of its QP; they last for two thirds of the steps at most
_DEPTHS = (0.5, 0.25, 0.1, 0.02, 0.0)  # of a limit's size: how far inside it the centre is sought
_AT_A_LIMIT = 0.01  # of its size: how far inside a limit a set-point beyond it is put
_SATURATED = 2.0  # a probe starts this many times as far out as the LQR alone could
_SHORTENING = 1e3  # the price of shortening a manoeuvre that cannot be made, against its moves
# On an anchored channel, q is how far one plan differs from the last: so much of a manoeuvre, and
# at rest so much of its size.
_REPLANNED, _WANDERING = 0.15, 0.01
_MOST_SET_POINTS = 6
_ROUNDS = 20  # in which broken rows are added


class Manoeuvre(NamedTuple):
    """From `start` to a rest point, with a row per step: sign·signal for each hard limit, and q."""

    start: Array
    z: Array
    q: Array


class Manoeuvres:
    """The plant at work.

    Attributes:
        limits, bounds, sizes: The hard limits, with sign·bound and their signals' sizes.
        centre: Rest at a steady state well inside the limits: the origin, when regulating.
        set_points: Rest at the steady state of each set-point, whatever the limits.
        probes: To the centre, from starts in all directions at which the LQR would break a limit.
        task: From the problem's start to its first set-point, and on from each to the next.
    """

    def __init__(self, nominal: Nominal) -> None:
        problem, self._nominal, self._steady = nominal.problem, nominal, nominal.steady
        self.limits = [limit for limit in problem.limits if not limit.soft]
        signals, count = [limit.signal for limit in self.limits], len(self.limits)
        sign = np.r_[[limit.sign for limit in self.limits], np.ones(problem.plant.nq)]
        C, D, offset = nominal.outputs(signals)
        self._H, self._D = sign[:, None] * (C + D @ self._steady.K), sign[:, None] * D
        self._offset, self._count = sign * offset, count
        self.bounds = sign[:count] * [limit.bound for limit in self.limits]
        self.sizes = nominal.output_sizes(signals)[:count]
        self._wandering = _WANDERING * nominal.output_sizes([])
        self._unit = self._steady.unit_move * np.linalg.norm(
            np.linalg.inv(self._steady.unit_move) * nominal.sizes[1]
        )
        self._by_moves = self._responses()

        wanted = [np.atleast_2d(value)[-1] for _, value in problem.references[:_MOST_SET_POINTS]]
        wanted = wanted or [np.zeros(reference_size(problem))]
        thetas = [self._steady.nearest(r, nominal.drift)[0] for r in wanted]
        inside = (self._inside(thetas[0], depth) for depth in _DEPTHS)
        centre = (
            thetas[0]
            if regulates(problem)
            else next((t for t in inside if t is not None), thetas[0])
        )
        self.centre, self.set_points = self._rest(centre), [self._rest(theta) for theta in thetas]
        self.probes, self.task = list[Manoeuvre](), list[Manoeuvre]()
        if count and (self.centre.z < self.bounds).all():
            self.probes = [self._to_rest(self.centre.start + d, centre) for d in self._directions()]
            x = problem.x0
            for theta in thetas:
                safe = self._inside(theta, _AT_A_LIMIT)
                theta = centre if safe is None else safe
                self.task += [] if x is None else [self._to_rest(x, theta)]
                x = self._rest(theta).start

    def answers(self, pushes: Array) -> Array:
        """Return how far each limit's signal moves as the controller answers lasting pushes."""
        theta = self._steady.theta_by_drift @ pushes * self._nominal.problem.offset_free
        x = self._steady.by_theta @ theta + self._steady.by_drift @ pushes
        return np.abs(self._H @ x + self._D @ theta)[: self._count].sum(axis=1)

    def _rest(self, theta: Array) -> Manoeuvre:
        x = self._steady.by_theta @ theta + self._steady.by_drift @ self._nominal.drift
        y = self._H @ x + self._D @ theta + self._offset
        q = np.where(self._nominal.anchored, self._wandering, y[self._count :])
        return Manoeuvre(x, y[: self._count], q)

    def _inside(self, theta: Array, depth: float) -> Array | None:
        """Return the nearest steady state that lies so deep inside the limits, if there is one."""
        room = (self.bounds - self._rest(theta).z) / self.sizes - depth
        if (room >= 0).all():
            return theta
        slope = (self._H @ self._steady.by_theta + self._D)[: self._count] @ self._unit
        slope = slope / self.sizes[:, None]
        found = least_distance(np.where(np.abs(slope) > 1e-9, slope, 0.0), room)
        return None if found is None else theta + self._unit @ found[0]

    def _directions(self) -> Array:
        G, room = self._nominal.plant, self.bounds - self.centre.z
        n = G.nx - G.carried_states
        if n <= 2:
            angles = np.linspace(0, 2 * np.pi, 2 if n == 1 else 12, endpoint=False)
            unit = np.column_stack([np.cos(angles), np.sin(angles)])[:, :n]
        else:
            unit = np.random.default_rng(0).normal(size=(8, n))
        starts = np.pad(unit, [(0, 0), (0, G.nx - n)]) * self._nominal.sizes[0]
        H, fixed = self._H[: self._count], ~self._D[: self._count].any(axis=1)
        lqr_use = (peaks(self._steady.Phi, H, starts.T) / room[:, None]).max(axis=0)
        own_use = (H[fixed] @ starts.T / room[fixed, None]).max(axis=0, initial=0.0)
        use = np.maximum(np.maximum(lqr_use / _SATURATED, own_use), 0.1)
        return starts / use[:, None]

    def _responses(self) -> Array:
        """Return the signals by step, as matrices on the moves."""
        Bu, nu = self._nominal.plant.Bu, len(self._unit)
        moves = max(min(2 * STEPS // 3, _MOST_MOVES // nu), 1)
        kernel, pushed = [self._D @ self._unit], Bu @ self._unit
        while len(kernel) < STEPS:
            kernel.append(self._H @ pushed)
            pushed = self._steady.Phi @ pushed
        table = np.zeros((STEPS, len(self._H), moves, nu))
        for j in range(moves):
            table[j:, :, j] = kernel[: STEPS - j]
        return table.reshape(STEPS, len(self._H), moves * nu)

    def _to_rest(self, start: Array, theta: Array) -> Manoeuvre:
        """Return the cheapest trajectory within the limits, from as near to `start` as can be."""
        rest, count = self._rest(theta), self._count
        free, d = [], start - rest.start
        for _ in range(STEPS):
            free.append(self._H @ d)
            d = self._steady.Phi @ d
        # The signals are rest + response·(v, t, 1), where t takes a share off the start.
        ends = np.array(free)[..., None] * [-1 / _SHORTENING, 1]
        response = np.concatenate([self._by_moves, ends], axis=2)
        room = np.tile((self.bounds - rest.z) / self.sizes, STEPS)
        rows = (response[:, :count] / self.sizes[:, None]).reshape(len(room), -1)
        v, used = np.eye(rows.shape[1])[-1], np.zeros(len(room), bool)
        for _ in range(_ROUNDS):
            broken = rows @ v > room + 1e-4
            if not (broken & ~used).any():
                break
            used |= broken
            if (found := least_distance(rows[used, :-1], (room - rows[:, -1])[used])) is None:
                break
            v = np.r_[found[0], 1.0]
        z, q = np.split(response @ v, [count], axis=1)
        q = np.where(self._nominal.anchored, _REPLANNED * q, q)
        start = rest.start + (1 - v[-2] / _SHORTENING) * (start - rest.start)
        return Manoeuvre(start, np.minimum(rest.z + z, self.bounds), rest.q + q)
