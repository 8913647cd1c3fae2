"""The controller: a measurement in, an input out."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from rmpc.analysis.loop import spectral_radius
from rmpc.certify.records.design import DesignRecord, Regulator, standard_of
from rmpc.mpc.cost.estimator import Estimator
from rmpc.mpc.cost.objective import Aim, Cost, Goal, held
from rmpc.mpc.limits.approach import Approach, Promise
from rmpc.mpc.limits.check import OnlineProblem, Plan, can_reset
from rmpc.mpc.limits.feedforward import KnownResponse
from rmpc.mpc.planner import Planner
from rmpc.mpc.signals import Signals
from rmpc.mpc.status import Status
from rmpc.mpc.tube_state import Start, TubeLaw, TubeState
from rmpc.support.arrays import Array, as_flag, as_number
from rmpc.support.errors import InputError, RmpcWarning
from rmpc.support.threads import one_thread
from rmpc.tightening.nominal import Nominal

PATIENCE = (1000, 50)
"""Steps, and time constants of the LQR. Once a limit has bound for both, the cost is anchored."""

_WARNINGS = {
    "outside_tube": "The measurement lies outside the promised tube: reality has left the model.",
    "softened": "No certified plan exists from here, so the limits are softened.",
    "bad_measurement": "The measurement is not finite, so the plan goes on without feedback.",
}


class Choice(NamedTuple):
    """The plan for one step, in the tube and from the state that it belongs to."""

    outcome: str
    guaranteed: bool
    tube: int
    state: TubeState
    plan: Plan
    aim: Aim
    binds: bool = True


class SetChoice(NamedTuple):
    """A step in the polytopes, from the set `level`; None if no set holds the state."""

    outcome: str
    guaranteed: bool
    level: int | None


class Controller:
    """A robust MPC; `Design.controller` makes one.

    Attributes:
        status: What happened at the last step; None before the first.
    """

    @one_thread
    def __init__(
        self,
        design: DesignRecord,
        solver: str = "auto",
        *,
        recover: bool = False,
        time_limit: float | None = None,
    ) -> None:
        self._design, self._problem, self._solver = design, standard_of(design), solver
        self._recover = as_flag("recover", recover)
        self._time_limit = None if time_limit is None else as_number("time_limit", time_limit)
        if self._time_limit is not None and self._time_limit <= 0:
            raise InputError(f"time_limit must be a positive number of seconds, not {time_limit}.")
        self._nominal = Nominal(self._problem, design.tubes[0].center)
        self._regulator = design.regulator or Regulator.none(self._problem, design.tubes[0].L)
        self._estimator = Estimator(self._nominal, self._regulator)
        self._signals = Signals(design.problem, self._problem)
        self._forgetful = can_reset(self._problem)
        known = self._problem.measured_disturbance
        self._preview = known.preview if known else 0
        decay = max(1 - spectral_radius(self._nominal.steady.Phi), 1e-7)
        self._patience = max(PATIENCE[0], round(PATIENCE[1] / decay))
        self._laws: dict[int, TubeLaw] = {}
        self._approach = Approach(self._problem, design.polytopes) if design.polytopes else None
        self._law(0)
        self.reset()

    def reset(self, estimate: Any = None, u: Any = None) -> None:
        """Forget the history and the reference, to start another run. Δ must be at rest again.

        Args:
            estimate: With a measurement, the first estimate of the state; the problem's x0 by
                default, or else x_op. The true state must lie within `initial_error` of it.
            u: The input that has been held up to now, to take over without a bump; the problem's
                u0 by default, or else u_op.
        """
        signals, last = self._signals, self._signals.last_input(u)
        carried = signals.carried_at_rest(last)
        self._estimate = self._estimator.begin(signals.first_estimate(estimate, carried))
        self._last_input, self._carried, self._past_q = last, carried, signals.past_q(last)
        self._references = signals.default_reference
        self._forecast = None if self._problem.plant.nd else np.zeros((1, 0))
        self._state: TubeState | None = None
        self._promise: Promise | None = None
        self._tube, self._binding, self._feasible = 0, 0, True
        self._certified = not signals.unsettles(last)
        self.status: Status | None = None

    def step(self, x: Any, reference: Any = None, d: Any = None) -> Array:
        """Return the input to apply now, and set `status`.

        `reference` and `d` are one value, or a row per step from now on. The rows are followed, and
        the last one holds, until others are given.

        Args:
            x: The physical state, or the measurement if the problem has one.
            reference: A set-point for `problem.tracked`·x. One that cannot be reached leads to the
                nearest safe steady state.
            d: The measured disturbance and its forecast. Up to `preview` steps ahead, the true d
                must lie within `forecast_error` of it, also where a last row is held.

        Raises:
            InfeasibleError: No plan exists from this start. Only a first step can raise it.
        """
        signals, starting = self._signals, self._state is None and self._promise is None
        y = signals.measurement(x, self._carried)
        references = self._references if reference is None else signals.references(reference)
        forecast = self._forecast if d is None else signals.forecast(d)
        if forecast is None:
            raise InputError("The plant has a measured disturbance: give d.")
        usable = bool(np.isfinite(y).all()), d is None or bool(np.isfinite(forecast).all())
        if starting and not all(usable):
            raise InputError(f"{'d' if usable[0] else 'x'} must be finite at the first step.")
        if not usable[1] and self._forecast is not None:
            forecast = self._forecast
        if not usable[0] and self._state:
            y = self._law(self._tube).expected(self._state)
        elif not usable[0] and self._promise:
            y = (self._promise.low + self._promise.high) / 2
        if not usable[0]:
            y = signals.with_carried(y, self._carried)

        prior = self._estimate
        if starting and not self._problem.measurement:
            prior = prior._replace(x=y)
        trusted = usable[0] or not self._problem.measurement
        estimate = self._estimator.corrected(prior, y) if trusted else prior
        same = reference is None or (references[-1] == self._references[-1]).all()
        binding = self._binding if same else 0
        anchored = binding >= self._patience and not self._problem.plant.nd
        goal = Goal(estimate, references, held(forecast, self._preview + 1), self._past_q, anchored)
        go_on = self._go_on_in_sets if self._promise else self._go_on
        choice = self._start(Start(prior.x, y, goal)) if starting else go_on(y, goal, all(usable))
        if starting and not self._certified:
            choice = choice._replace(guaranteed=False)

        if self.status is None or self.status.guaranteed:
            warn_of(choice.outcome)
        if isinstance(choice, SetChoice):
            u, self._binding = self._follow_sets(choice, y), 0
        else:
            u, self._binding = self._follow_plan(choice, y), binding + 1 if choice.binds else 0
        self._certified = choice.guaranteed
        self._last_input, self._carried = u, signals.carried_next(self._carried, y, u)
        self._estimate = self._estimator.predicted(estimate, u, forecast[0])
        self._references, self._forecast = _later(references), _later(forecast)
        return u + signals.u_op

    def __repr__(self) -> str:
        return f"Controller({self._design.problem!r}, solver={self._solver!r})"

    def _follow_plan(self, choice: Choice, y: Array) -> Array:
        signals, self._tube, self._promise = self._signals, choice.tube, None
        u, self._state, shown = self._law(choice.tube).apply(choice.state, choice.plan, y)
        planned, by_w, by_delta = (each.take(signals.order) for each in shown)
        self.status = Status(
            choice.outcome, choice.guaranteed, choice.tube, planned + signals.shift, by_w, by_delta,
            choice.aim.tracked + signals.tracked_op, choice.aim.blocking,
        )  # fmt: skip
        return u if choice.guaranteed else signals.clipped(u, self._last_input)

    def _follow_sets(self, choice: SetChoice, x: Array) -> Array:
        assert self._approach is not None
        u = self._approach.input(x, choice.level, self._design.tubes[0].terminal.K)
        if not choice.guaranteed:
            u = self._signals.clipped(u, self._last_input)
        self._state, self._promise = None, self._approach.promise(x, u, choice.level)
        unplanned = np.full((3, len(self._signals.order)), np.nan)
        self.status = Status(choice.outcome, choice.guaranteed, -1, *unplanned)
        return u

    def _start(self, start: Start) -> Choice | SetChoice:
        if choice := self._restart(start):
            if self._contradicts(self._law(choice.tube), choice.state, start.y, start.goal):
                return choice._replace(outcome="outside_tube", guaranteed=False)
            return choice
        if in_sets := self._enter_sets(start.y, "approach"):
            return in_sets
        if self._recover and (choice := self._soften(start)):
            return choice
        from rmpc.synthesis.advice import infeasible_start

        raise infeasible_start(self._design, self._law(0), start)

    def _go_on_in_sets(self, x: Array, goal: Goal, usable: bool) -> Choice | SetChoice:
        """Hand over to a tube as soon as one has a plan (polytopes.md)."""
        approach, promise = self._approach, self._promise
        assert approach is not None
        assert promise is not None
        if not usable:
            return SetChoice("bad_measurement", False, approach.level(x))
        # What was promised from a guessed state binds nobody.
        guessed = self.status is not None and self.status.outcome == "bad_measurement"
        outside = not guessed and approach.contradicts(promise, x, self._signals.measured_op)
        lost = SetChoice("outside_tube" if outside else "fallback", False, None)
        return self._regain(x, goal, outside) or lost

    def _go_on(self, y: Array, goal: Goal, usable: bool) -> Choice | SetChoice:
        assert self._state is not None
        law = self._law(self._tube)
        state = law.revealed(self._state, goal.forecast)
        now, aim = law.step_data(state, y, goal)

        def chosen(outcome: str, plan: Plan, guaranteed: bool = False) -> Choice:
            return Choice(outcome, guaranteed, self._tube, state, plan, aim)

        if not usable:
            return chosen("bad_measurement", law.shifted(state, now))
        outside = self._contradicts(law, state, y, goal)
        if outside or not self._certified:
            if regained := self._regain(y, goal, outside):
                return regained
            if self._forgetful:
                return chosen("outside_tube" if outside else "fallback", law.shifted(state, now))
        certified = self._certified and not outside
        free = law.planner.clearly_free(now, state.known)
        plan = free or law.planner.unconstrained(now)
        if free or law.planner.passes(plan, now):
            choice = Choice("optimal", certified, self._tube, state, plan, aim, binds=False)
        else:
            shifted = law.shifted(state, now)
            best = law.planner.following(now, plan, shifted)
            choice = chosen("optimal" if best else "fallback", best or shifted, certified)
            outside |= certified and not law.planner.keeps_limits(choice.plan)
        return choice._replace(outcome="outside_tube", guaranteed=False) if outside else choice

    def _contradicts(self, law: TubeLaw, state: TubeState, y: Array, goal: Goal) -> bool:
        if law.known and self._signals.contradicts(goal.forecast, law.known.frozen(state.known)):
            return True
        return law.has_left(state, y)

    def _regain(self, y: Array, goal: Goal, outside: bool) -> Choice | SetChoice | None:
        """Plan anew outside the model. Only a loop without memory regains a proof."""
        afresh = self._forgetful or self._promise is not None  # the sets leave no memory behind
        if not (afresh or (self._recover and (outside or not self._feasible))):
            return None
        start = Start(goal.estimate.x, y, goal)
        if choice := self._restart(start):
            sound = not self._contradicts(self._law(choice.tube), choice.state, y, goal)
            outcome = "outside_tube" if outside else "optimal"
            return choice._replace(outcome=outcome, guaranteed=afresh and sound)
        if afresh and (in_sets := self._enter_sets(y, "outside_tube" if outside else "approach")):
            return in_sets
        return self._soften(start) if self._recover else None

    def _enter_sets(self, x: Array, outcome: str) -> SetChoice | None:
        level = self._approach.level(x) if self._approach else None
        return None if level is None else SetChoice(outcome, True, level)

    def _has_plan(self, x: Array) -> bool:
        """Tell whether a tube serves this measured state of the standard form, without any d."""
        goal = Goal(self._estimator.begin(x), self._references, np.zeros((1, 0)), self._past_q)
        return self._restart(Start(x, x, goal)) is not None

    def _restart(self, start: Start) -> Choice | None:
        """Begin anew in the first tube that has a plan from x."""
        for tube in range(len(self._design.tubes)):
            law = self._law(tube)
            if law.broken_at(start):
                continue
            state = law.begin(start)
            now, aim = law.step_data(state, start.y, start.goal)
            if plan := law.planner.first(now):
                self._feasible = True
                return Choice("optimal", True, tube, state, plan, aim)
        return None

    def _soften(self, start: Start) -> Choice | None:
        law = self._law(self._tube)
        state = law.begin(start)
        now, aim = law.step_data(state, start.y, start.goal)
        if (plan := law.planner.softened(now)) is None:
            return None
        self._feasible = False
        return Choice("softened", False, self._tube, state, plan, aim)

    def _law(self, tube: int) -> TubeLaw:
        """Return what runs a tube. It keeps nothing of a run, so that copies can share it."""
        if (law := self._laws.get(tube)) is None:
            design, feedforward = self._design, self._design.feedforward
            online = OnlineProblem(
                self._problem,
                design.tubes[tube],
                self._nominal,
                lqr=design.tubes[0].terminal,
                feedforward=feedforward,
                resets=self._forgetful and self._regulator.stability is not None,
            )
            known = KnownResponse(self._nominal, feedforward.K) if feedforward else None
            planner = Planner(Cost(online, self._regulator, known), self._solver, self._time_limit)
            law = self._laws[tube] = TubeLaw(planner, known, self._signals.measured_op)
        return law


def warn_of(outcome: str) -> None:
    """Warn the caller of `step`, if this outcome ends the guarantee."""
    if outcome in _WARNINGS:
        warnings.warn(f"{_WARNINGS[outcome]} See `controller.status`.", RmpcWarning, stacklevel=3)


def _later(rows: Array) -> Array:
    return rows[1:] if len(rows) > 1 else rows
