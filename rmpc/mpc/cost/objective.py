"""The cost of a plan, on the true trajectory that it predicts (theory.md, "The cost").

That trajectory is x̂ = x̄ + x_d + e, with the known part e of the error. Completing the square in
the LQ cost leaves ::

    Σ_k ‖û(k) − K x̂(k) − θ*(k)‖²_Ψ + β ‖θ − θ_t‖²_Ψ + ρ ‖slack‖² + η ν²,        Ψ = R + BᵀPB,

where K x̂ + θ* is the LQR's input, and θ_t the steady-state target. In the variables v of
`Cost.directions` this is ‖v‖², so that the best plan is a projection onto the constraints.
"""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmpc.certify.records.design import Regulator
from rmpc.mpc.cost.error_forecast import ErrorForecast
from rmpc.mpc.cost.filter import LOOSENESS, input_ranges
from rmpc.mpc.cost.goal import Goal, Mode
from rmpc.mpc.cost.penalties import RESET_PRICE, STEADY_PRICE
from rmpc.mpc.cost.prices import FLATTER, Prices
from rmpc.mpc.cost.soft import SoftLimits
from rmpc.mpc.cost.target import Aim, Target
from rmpc.mpc.limits.check import Anchored, OnlineProblem, Plan, StepData
from rmpc.mpc.limits.feedforward import KnownResponse
from rmpc.mpc.limits.widths import History
from rmpc.support.arrays import Array, held
from rmpc.tightening.steady_states import SteadyStates

TOLERANCE = 1e-6  # of a solver's cost
NEGLIGIBLE = 1e-9  # of a typical cost
OUT_OF_REACH = 1e6  # of its scale: a soft row with this much room is never active


class Metric(IntEnum):
    """What the variables v measure."""

    PLAIN = 0
    """Each input's distance from the LQR's."""

    ANCHORED = 1
    """Its distance from the terminal feedback about the plan's own steady state."""

    FILTERING = 2
    """The first input's distance from the wanted one, and far less, what `PLAIN` measures."""

    PINNED = 3
    """The same, with the first input fixed."""


class Equations(NamedTuple):
    """What a plant's equations decide at one step: the aim, θ* by step, and their known input."""

    aim: Aim
    theta: Array
    anchored: Anchored


class Cost:
    """The cost of the plans of one tube.

    Attributes:
        size: The number of the variables v. A slack for each soft row follows.
        unit: A move unit·v costs ‖v‖² typical costs.
        known_moves, known_outputs: What the known response to d takes from the moves, and adds to
            `Plan.y`; None without d.
    """

    def __init__(
        self, online: OnlineProblem, regulator: Regulator, known: KnownResponse | None
    ) -> None:
        problem, nominal, G = online.problem, online.nominal, online.nominal.plant
        self.online, self.regulator, self._known, N = online, regulator, known, problem.horizon
        self.steady = steady = SteadyStates.of(problem, G.A, G.Bu, online.lqr.K, online.lqr.P)
        typical = float(np.linalg.norm(np.linalg.inv(steady.unit_move) * nominal.sizes[1]))
        typical *= FLATTER if problem.priced else 1.0
        self.unit, self.size = typical * steady.unit_move, (N + 1) * G.nu
        self.soft = SoftLimits(online)
        self.target = Target(online, steady, regulator, self.soft, typical)
        self.error = ErrorForecast(online, regulator, self.soft, known)
        self.prices, self.input_ranges = Prices(online, steady, typical), input_ranges(nominal)
        self._metrics: dict[int, tuple[Array, Array, Array]] = {}

        # A target that moves by g(k + j) adds −preview[j]·g(k + j) to θ*(k).
        costate = [steady.unit_move @ steady.unit_move.T @ G.Bu.T]
        while len(costate) < online.steps:
            costate.append(costate[-1] @ steady.Phi.T)
        self._preview = np.array(costate) @ online.lqr.P
        self.known_moves = self.known_outputs = None
        if known:
            self.known_moves = np.concatenate(known.ahead(known.u - steady.K @ known.x, N))
            self.known_outputs = np.concatenate(
                known.ahead(known.outputs(online.signals), online.steps)
            )

    def directions(self, metric: int) -> Array:
        """Return U with (c, θ) = free + ν·by_reset + U·v[: size]."""
        return self._metric(metric)[0]

    def outputs_by_v(self, metric: int) -> Array:
        """Return the derivative of `Plan.y` with respect to those v."""
        return self._metric(metric)[2]

    def known_part(self, known: Array, past_q: Array) -> Array:
        """Return what a measured disturbance and the past input add to `Plan.y`."""
        online, outputs = self.online, np.zeros(len(self.online.outputs))
        outputs[online.q_index.reshape(online.steps + 1, -1)] = past_q
        if self.known_outputs is not None:
            outputs[: len(self.known_outputs)] += self.known_outputs @ known
        return outputs

    def step_data(
        self,
        goal: Goal,
        y: Array,
        x: Array,
        xi: Array,
        history: History,
        known: Array,
        equations: Equations | None = None,
    ) -> tuple[StepData, Aim]:
        """Return one step's data, given the nominal state x and the other states of the tube."""
        online, G, anchored = self.online, self.online.prediction, equations and equations.anchored
        outputs, (load, lasting) = self.known_part(known, goal.past_q), self.lasting(goal)
        if equations:
            aim, outputs = equations.aim, outputs + equations.anchored.outputs
        else:
            reference, d = self.at_horizon(goal), goal.forecast[-1]
            aim = self.target.aim(reference, d, load, lasting, goal.past_q)
        free, reset = np.zeros((2, len(G.scale)))
        free[G.start], free[G.theta], free[-1] = x, aim.theta, 1.0
        soft_by_reset = np.zeros(len(self.soft.index))
        if goal.mode is Mode.ANCHORED:
            distance = self._distances @ free
            if anchored:
                distance += (anchored.x[: online.problem.horizon] - anchored.x_s).ravel()
            free[G.moves], soft = self._to_terminal @ distance, -OUT_OF_REACH * self.soft.scale
            data = free, reset, history, outputs, soft, soft_by_reset
            return StepData(*data, Metric.ANCHORED, anchored), aim

        best = equations.theta.copy() if equations else self._best_theta(goal, aim, load)
        metric = Metric.PLAIN
        if goal.prices is not None:
            best += self.prices.moves(held(goal.prices, len(best)))
        if goal.wanted is not None:
            best[0], metric = goal.wanted - self.steady.K @ goal.estimate.x, Metric.FILTERING
        free[G.moves] = (best - aim.theta).ravel()
        if self.known_moves is not None:
            free[G.moves] -= self.known_moves @ known
        if goal.mode is Mode.DETACHED:
            move, soft = self.error.of_lasting(lasting)
            free[G.moves] -= np.tile(move, online.problem.horizon)
        else:
            surprise, total = goal.forecast, x
            if self._known:
                surprise = np.vstack([surprise - self._known.frozen(known), surprise[-1]])
                total = x + self._known.x @ known
            e = goal.estimate.x - total
            (moves, soft), (by_reset, soft_by_reset) = self.error.effects(goal, y, e, xi, surprise)
            free[G.decisions] -= moves
            if online.resets:
                free[G.start] = goal.estimate.x - (total - x)
                reset[G.start], reset[G.moves] = -e, -by_reset
        if len(soft):
            steady = online.outputs[:, G.theta] @ aim.theta + online.outputs[:, -1] + outputs
            soft = soft + self.soft.margins(steady)
        return StepData(free, reset, history, outputs, soft, soft_by_reset, metric, anchored), aim

    def lasting(self, goal: Goal) -> tuple[Array, Array]:
        """Return the load that the cost goes by, and the lasting part of (e, ũ)."""
        if goal.mode is Mode.ANSWERING:
            return goal.estimate.load, self.error.settled @ goal.estimate.load
        return goal.lasting[len(self.error.settled) :], goal.lasting[: len(self.error.settled)]

    def at_horizon(self, goal: Goal) -> Array:
        """Return the set-point that the target is for."""
        return goal.references[min(self.online.problem.horizon, len(goal.references) - 1)]

    def v(self, plan: Plan, now: StepData) -> Array:
        """Return the variables of a plan, with its slacks."""
        off = (plan.xi - now.free - plan.nu * now.by_reset)[self.online.prediction.decisions]
        return np.concatenate([self._metric(now.metric)[1] @ off, self.soft.slacks(plan, now)])

    def value(self, plan: Plan, now: StepData) -> float:
        """Return the cost of a plan, in units of a typical one."""
        return float(np.sum(self.v(plan, now) ** 2)) + RESET_PRICE * plan.nu**2 * self.online.resets

    def no_dearer(self, plan: Plan, other: Plan, now: StepData) -> bool:
        """Tell whether a plan costs at most what another does, within a solver's tolerance."""
        return self.value(plan, now) <= (1 + TOLERANCE) * self.value(other, now) + NEGLIGIBLE

    def _metric(self, metric: int) -> tuple[Array, Array, Array]:
        """Return U, its inverse, and what it makes of `Plan.y`."""
        if metric not in self._metrics:
            G, N = self.online.prediction, self.online.problem.horizon
            nu, filters = len(self.unit), metric in (Metric.FILTERING, Metric.PINNED)
            shape = np.diag(np.r_[np.ones(N), STEADY_PRICE**-0.5])
            if metric != Metric.ANCHORED:  # θ then moves no input before the horizon
                shape[:N, N] = -shape[N, N]
            U = np.kron(shape, self.unit * (LOOSENESS if filters else 1))
            if metric == Metric.ANCHORED:
                U[:-nu] += self._to_terminal @ self._distances[:, G.decisions] @ U
            if filters:
                U[:nu, :nu] = np.diag(self.input_ranges)
            inverse = np.linalg.inv(U)
            U[:nu, :nu] *= metric != Metric.PINNED
            self._metrics[metric] = U, inverse, self.online.outputs[:, G.decisions] @ U
        return self._metrics[metric]

    @cached_property
    def _distances(self) -> Array:
        """Gives x̄(k) − x_s over the horizon from ξ."""
        G, nx, N = self.online.prediction, self.online.problem.plant.nx, self.online.problem.horizon
        return G.x[: N * nx].toarray() - np.tile(G.steady[:nx].toarray(), (N, 1))

    @cached_property
    def _to_terminal(self) -> Array:
        """From those: what to add to the moves, so that they count from the terminal feedback."""
        online, moves = self.online, self.online.prediction.moves
        turn = np.kron(np.eye(online.problem.horizon), online.tube.terminal.K - online.lqr.K)
        return np.linalg.solve(np.eye(len(turn)) - turn @ self._distances[:, moves], turn)

    def _best_theta(self, goal: Goal, aim: Aim, load: Array) -> Array:
        """Return θ*, with a row per step of the horizon."""
        steady, nominal, N = self.steady, self.online.nominal, self.online.problem.horizon
        rows = min(max(len(goal.references), len(goal.forecast)), self.online.steps + 1)
        if rows == 1:
            return held(aim.best[None], N)
        references, forecast = held(goal.references, rows), held(goal.forecast, rows)
        drifts = nominal.drift + forecast @ nominal.plant.Bd.T
        theta = references @ steady.theta_by_reference.T + drifts @ steady.theta_by_drift.T
        theta += self.regulator.theta_by_load @ load
        if aim.correction.any():
            theta[(references == self.at_horizon(goal)).all(axis=1)] += aim.correction
        x = theta @ steady.by_theta.T + drifts @ steady.by_drift.T
        g = x[:-1] - x[1:]
        for k in range(min(N, len(g))):
            theta[k] -= np.tensordot(self._preview[: len(g) - k], g[k:], ((0, 2), (0, 1)))
        return held(theta, N)
