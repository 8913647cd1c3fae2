"""The cost of a plan, on the true trajectory that it predicts (theory.md, "The cost").

That trajectory is x̂ = x̄ + x_d + e, with the known part e of the error. Completing the square in
the LQ cost leaves ::

    Σ_k ‖û(k) − K x̂(k) − θ*(k)‖²_Ψ + β ‖θ − θ_t‖²_Ψ + ρ ‖slack‖² + η ν²,        Ψ = R + BᵀPB,

where K x̂ + θ* is the LQR's input, and θ_t the steady-state target. In the variables v of
`Cost.directions` this is ‖v‖², so that the best plan is a projection onto the constraints.
"""

from typing import NamedTuple

import numpy as np

from rmpc.certify.records.design import Regulator
from rmpc.model.signals import tracked_matrix
from rmpc.mpc.cost.error_forecast import ErrorForecast
from rmpc.mpc.cost.estimator import Estimate
from rmpc.mpc.cost.penalties import RESET_PRICE, STEADY_PRICE
from rmpc.mpc.cost.soft import SoftLimits
from rmpc.mpc.cost.target import Target
from rmpc.mpc.limits.check import OnlineProblem, Plan, StepData
from rmpc.mpc.limits.feedforward import KnownResponse
from rmpc.mpc.limits.widths import History
from rmpc.support.arrays import Array
from rmpc.tightening.steady_states import SteadyStates

_NOTICEABLE = 1e-3  # of a tracked output's size: a target this far from its set-point is reported
_TOLERANCE = 1e-6  # of a solver's cost
_NEGLIGIBLE = 1e-9  # of a typical cost


class Goal(NamedTuple):
    """What the cost knows at one step. The last row of `references` and of `forecast` holds.

    Attributes:
        past_q: What is added to q̄ on account of the input before the first step.
        anchored: Measure each input from the plan's own steady state, as if θ* moved with θ. The
            cost then falls at every step, which proves convergence, but plans are more timid.
    """

    estimate: Estimate
    references: Array
    forecast: Array
    past_q: Array
    anchored: bool = False


class Aim(NamedTuple):
    """The steady state for the set-point at the horizon.

    Attributes:
        theta: θ_t, of the plan.
        best: θ*, while the set-point and d hold still.
        correction: What the limits add to it.
        tracked: Its tracked outputs.
        blocking: The limits that keep those from the set-point.
    """

    theta: Array
    best: Array
    correction: Array
    tracked: Array
    blocking: tuple[str, ...]


class Cost:
    """The cost of the plans of one tube.

    Attributes:
        directions: (c, θ) = free + ν·by_reset + directions[anchored]·v[: size].
        size: The number of those variables. A slack for each soft row follows.
    """

    def __init__(
        self, online: OnlineProblem, regulator: Regulator, known: KnownResponse | None
    ) -> None:
        problem, nominal, G = online.problem, online.nominal, online.nominal.plant
        self.online, self._regulator, self._known, N = online, regulator, known, problem.horizon
        self._steady = steady = SteadyStates.of(problem, G.A, G.Bu, online.lqr.K, online.lqr.P)
        typical = np.linalg.norm(np.linalg.inv(steady.unit_move) * nominal.sizes[1])
        self._target = Target(online, typical * steady.detour, steady.felt)
        self.soft = SoftLimits(online)
        self._error = ErrorForecast(online, regulator, self.soft, known)
        self._tracked = tracked_matrix(problem)
        self._noticeable = _NOTICEABLE * np.abs(self._tracked) @ nominal.sizes[0]
        self._last_aim: tuple[bytes, Aim] | None = None

        anchored = np.diag(np.r_[np.ones(N), STEADY_PRICE**-0.5])
        plain = anchored.copy()
        plain[:N, N] = -anchored[N, N]
        self.directions = [np.kron(each, typical * steady.unit_move) for each in (plain, anchored)]
        self._to_v = [np.linalg.inv(each) for each in self.directions]
        self.size = (N + 1) * G.nu

        # A target that moves by g(k + j) adds −preview[j]·g(k + j) to θ*(k).
        costate = [steady.unit_move @ steady.unit_move.T @ G.Bu.T]
        while len(costate) < online.steps:
            costate.append(costate[-1] @ steady.Phi.T)
        self._preview = np.array(costate) @ online.lqr.P
        if known:
            moves = known.ahead(known.u - steady.K @ known.x, N)
            self._known_moves = moves.reshape(N * G.nu, -1)
            outputs = known.ahead(known.outputs(online.signals), online.steps)
            self._known_outputs = outputs.reshape(-1, outputs.shape[2])
            C, D, _ = nominal.outputs(online.signals)
            self._steady_by_d = (C + D @ steady.K) @ steady.by_drift @ G.Bd
            self._steady_by_d += nominal.outputs_by_d(online.signals)

    def step_data(
        self, goal: Goal, y: Array, x: Array, xi: Array, history: History, known: Array
    ) -> tuple[StepData, Aim]:
        """Return one step's data, given the nominal state x and the other states of the tube."""
        online, G = self.online, self.online.prediction
        outputs = np.zeros(len(online.outputs))
        outputs[online.q_index.reshape(online.steps + 1, -1)] = goal.past_q
        aim = self._aim(goal, outputs)
        moves = (self._best_theta(goal, aim) - aim.theta).ravel()
        surprise, total = goal.forecast, x
        if self._known:
            outputs[: len(self._known_outputs)] += self._known_outputs @ known
            moves -= self._known_moves @ known
            surprise = np.vstack([goal.forecast - self._known.frozen(known), goal.forecast[-1]])
            total = x + self._known.x @ known
        e = goal.estimate.x - total
        (by_error, soft), (by_reset, soft_by_reset) = self._error.effects(goal, y, e, xi, surprise)

        free, reset = np.zeros((2, len(G.scale)))
        free[G.start], free[G.moves], free[G.theta], free[-1] = x, moves, aim.theta, 1.0
        free[G.decisions] -= by_error
        if online.resets:
            free[G.start] = goal.estimate.x - (total - x)
            reset[G.start], reset[G.moves] = -e, -by_reset
        if len(soft):
            steady = online.outputs[:, G.theta] @ aim.theta + online.outputs[:, -1] + outputs
            soft = soft + self.soft.margins(steady)
        return StepData(free, reset, history, outputs, soft, soft_by_reset, goal.anchored), aim

    def v(self, plan: Plan, now: StepData) -> Array:
        """Return the variables of a plan, with its slacks."""
        off = (plan.xi - now.free - plan.nu * now.by_reset)[self.online.prediction.decisions]
        return np.concatenate([self._to_v[now.anchored] @ off, self.soft.slacks(plan, now)])

    def value(self, plan: Plan, now: StepData) -> float:
        """Return the cost of a plan, in units of a typical one."""
        return float(np.sum(self.v(plan, now) ** 2)) + RESET_PRICE * plan.nu**2 * self.online.resets

    def no_dearer(self, plan: Plan, other: Plan, now: StepData) -> bool:
        """Tell whether a plan costs at most what another does, within a solver's tolerance."""
        return self.value(plan, now) <= (1 + _TOLERANCE) * self.value(other, now) + _NEGLIGIBLE

    def _aim(self, goal: Goal, known: Array) -> Aim:
        reference, d, load = self._at_horizon(goal), goal.forecast[-1], goal.estimate.load
        key = b"".join(part.tobytes() for part in (reference, d, load, goal.past_q))
        if (last := self._last_aim) and last[0] == key:
            return last[1]
        steady, nominal = self._steady, self.online.nominal
        wanted = steady.nearest(reference, nominal.drift)[0] + self._regulator.theta_by_load @ load
        # The plan's own steady state lies off the true one by the steady error.
        own = wanted - self._error.steady_move @ load
        theta, blocking = self._target.nearest(own, known)
        correction = theta - own
        if self._known:  # θ_t must suit every d, so it is a way out and no aim
            wanted, correction = wanted + steady.theta_by_drift @ nominal.plant.Bd @ d, 0 * theta
            held = own + steady.theta_by_drift @ nominal.plant.Bd @ d
            blocking = self._target.broken_under(held, self._steady_by_d @ d)
        elif (np.abs(self._tracked @ steady.by_theta @ correction) <= self._noticeable).all():
            blocking = []
        drift = nominal.drift + nominal.plant.Bd @ d + self._regulator.directions @ load
        best = wanted + correction
        x = steady.by_theta @ best + steady.by_drift @ drift
        names = tuple(self.online.limits[i].name for i in blocking)
        self._last_aim = key, (aim := Aim(theta, best, correction, self._tracked @ x, names))
        return aim

    def _at_horizon(self, goal: Goal) -> Array:
        return goal.references[min(self.online.problem.horizon, len(goal.references) - 1)]

    def _best_theta(self, goal: Goal, aim: Aim) -> Array:
        """Return θ*, with a row per step of the horizon."""
        steady, nominal, N = self._steady, self.online.nominal, self.online.problem.horizon
        rows = min(max(len(goal.references), len(goal.forecast)), self.online.steps + 1)
        if rows == 1:
            return held(aim.best[None], N)
        references, forecast = held(goal.references, rows), held(goal.forecast, rows)
        drifts = nominal.drift + forecast @ nominal.plant.Bd.T
        theta = references @ steady.theta_by_reference.T + drifts @ steady.theta_by_drift.T
        theta += self._regulator.theta_by_load @ goal.estimate.load
        if aim.correction.any():
            theta[(references == self._at_horizon(goal)).all(axis=1)] += aim.correction
        x = theta @ steady.by_theta.T + drifts @ steady.by_drift.T
        g = x[:-1] - x[1:]
        for k in range(min(N, len(g))):
            theta[k] -= np.tensordot(self._preview[: len(g) - k], g[k:], ((0, 2), (0, 1)))
        return held(theta, N)


def held(rows: Array, count: int) -> Array:
    """Return so many rows: the first ones, or all of them and then the last again."""
    if len(rows) == 1:
        return rows.repeat(count, axis=0)
    return rows[np.minimum(np.arange(count), len(rows) - 1)]
