"""Write the script of each run: random, switching, greedy or aimed at one limit."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from rmpc.members.kinds import Member
from rmpc.members.realisations import Realisation, sample
from rmpc.model.feedback import LinearController
from rmpc.model.problem import Problem
from rmpc.model.sets import Ball, UnitBalls, unit_balls
from rmpc.model.signals import measured_matrix
from rmpc.model.uncertainty import center_gain, place
from rmpc.simulation.draws import inside, on_boundary
from rmpc.simulation.forecasts import draw_forecasts
from rmpc.simulation.lookahead import LAGS, Lookahead, WorstInputs
from rmpc.simulation.motion.kinds import arguments
from rmpc.simulation.requests import draw_wanted, input_box
from rmpc.simulation.run import Run
from rmpc.simulation.script import Script, WithinSamples
from rmpc.simulation.steering import Steered, hardest_fixed
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import Array

KINDS = ("random", "switching", "greedy", "adversarial", "adversarial")

_GREEDY_LAGS = 5  # a greedy run aims fewer steps ahead than this; aimed runs see to longer lags
_JITTER = (-2, 4)  # the range of steps about the pilot's closest approach at which later runs aim


@dataclass(frozen=True, eq=False)
class PilotRun:
    """What the first run of a campaign shows the adversary.

    Attributes:
        q: Its first steps of q.
        closest: The step at which each limit was nearest.
        swing: How far each limit's signal moved, which makes slacks comparable across units.
    """

    q: Array
    closest: Array
    swing: Array

    @classmethod
    def of(cls, run: Run) -> Self:
        """Learn from a run."""
        q, values = (np.clip(np.nan_to_num(a), -1e30, 1e30) for a in (run.q, run.values[:-1]))
        swing = np.ptp(values, axis=0)
        return cls(q[:LAGS], run.slack[1:].argmin(axis=0) + 1, np.where(swing > 0, swing, 1.0))


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a campaign's runs may do. `delta`, `w` and `d` are the user's, where given.

    Attributes:
        parameters: The user's values, and NaN for those that are drawn.
        wanted: For a safety filter, one of `ATTACKS`, or the source of the user's policy.
    """

    problem: Problem
    steps: int
    seed: int
    region: UnitBalls
    delta: Realisation | None
    w: Array | None
    d: Array | None
    feedback: LinearController
    parameters: Array
    wanted: Any = None
    pilot: PilotRun | None = None


class Adversary:
    """The script of a run depends on the scenario and the run's index alone."""

    def __init__(self, scenario: Scenario, plant: TruePlant) -> None:
        problem, seen = scenario.problem, scenario.problem.measurement
        self.scenario, self.plant = scenario, plant
        self.lookahead = Lookahead(plant, scenario.feedback, scenario.steps, scenario.region)
        steers = isinstance(scenario.wanted, str) and scenario.wanted == "adversarial"
        self.middle_of_u = input_box(problem)[0] if steers else None
        self._errors = []
        if seen:
            self._errors = [
                unit_balls(seen.noise, len(seen.C)),
                unit_balls(seen.initial_error, problem.plant.nx),
            ]
        known = problem.measured_disturbance
        self.range_of_d = unit_balls(known.range if known else Ball(), problem.plant.nd)
        self.q_scale = np.ones(problem.plant.nq)
        if scenario.pilot:
            self.q_scale = np.abs(scenario.pilot.q).max(axis=0)
        # The adversary guesses q before Δ is chosen, with the loop closed at the centre.
        loop = np.eye(problem.plant.nq) - problem.plant.Dqp @ center_gain(problem.uncertainty)
        self.guess_q = np.linalg.inv(loop)

    def script(self, index: int) -> Script:
        """Return the script of the run with this index."""
        scenario, limits = self.scenario, self.scenario.problem.limits
        rng = np.random.default_rng([scenario.seed, index])
        cycle, position = divmod(index, len(KINDS))
        kind = KINDS[position]
        if kind in ("random", "switching") or not limits or not scenario.pilot:
            return self._drawn(rng, "random" if kind == "random" else "switching", cycle)
        blank = self._drawn(rng, "switching", 1)
        if kind == "greedy":
            return _Greedy(self, blank, rng, scenario.pilot, cycle)
        turn, limit = divmod(2 * cycle + position - KINDS.index(kind), len(limits))
        return _Aimed(self, blank, rng, scenario.pilot, limit, turn)

    def _drawn(self, rng: Generator, kind: str, cycle: int) -> Script:
        scenario, problem = self.scenario, self.scenario.problem
        style = "extreme" if kind == "switching" and cycle % 3 == 2 else kind
        delta = scenario.delta or sample(
            problem.uncertainty, rng, scenario.steps, style=style, q_scale=self.q_scale
        )
        draw = inside if kind == "random" else on_boundary
        w = draw(scenario.region, rng, scenario.steps) if scenario.w is None else scenario.w
        noise = np.zeros((scenario.steps, len(measured_matrix(problem))))
        error = np.zeros(problem.plant.nx)
        if self._errors:
            noise, error = (
                draw(self._errors[0], rng, scenario.steps),
                draw(self._errors[1], rng, 1)[0],
            )
        forecasts = draw_forecasts(problem, rng, scenario.steps, scenario.d, kind, cycle)
        wanted = None if scenario.wanted is None else np.zeros((scenario.steps, problem.plant.nu))
        if isinstance(scenario.wanted, str):
            wanted = draw_wanted(problem, rng, scenario.steps, scenario.wanted)
        values = self.plant.parameters.draw(
            rng, scenario.steps, scenario.parameters, extreme=kind != "random"
        )
        return Script(
            kind, delta, w, noise, error, forecasts=forecasts, wanted=wanted, parameters=values
        )


class _Attack(Script):
    """Plays, at each step, what drives some limit hardest a number of steps later."""

    def __init__(self, adversary: Adversary, blank: Script, kind: str) -> None:
        super().__init__(kind, blank.delta, blank.w, blank.noise, blank.initial_error)
        self.forecasts, self.wanted = blank.forecasts, blank.wanted
        self.parameters = blank.parameters
        self._adversary, self._scenario = adversary, adversary.scenario
        self._steered: list[tuple[Steered, slice, slice]] = []
        self._now: tuple[WorstInputs, int]

    def aim(self, k: int, row: Array | None) -> tuple[WorstInputs, int]:
        """Return the worst inputs to use at step k, and the lag."""
        raise NotImplementedError

    def choose_delta(self, rng: Generator, expected: tuple[Array, Array] | None) -> None:
        """Steer what may switch. Fix the rest against the `expected` (μ, q), or else by chance."""
        self._prepare_substeps()
        if self._scenario.delta:
            return
        parts: list[Member] = []
        for at in place(self._scenario.problem.uncertainty):
            scale = self._adversary.q_scale[at.q]
            if at.block._switching:
                parts.append(part := Steered(at.block))
                self._steered.append((part, at.p, at.q))
            elif expected:
                mu, q = expected
                parts += hardest_fixed(at.block, rng, mu[:, at.p], q[:, at.q], scale)
            else:
                parts += sample([at.block], rng, 1, style="switching", q_scale=scale).parts
        self.delta = Realisation(tuple(parts))

    def before_measuring(self, k: int) -> None:
        worst, lag = self.aim(k, None)
        self.noise[k] = worst.noise[lag]
        if self._scenario.w is None:
            self.w[k] = worst.w[lag]
        if self.wanted is not None and (middle := self._adversary.middle_of_u) is not None:
            drawn, push = self.wanted[k] - middle, np.sign(worst.u[lag])
            self.wanted[k] = middle + np.where(push, push * np.abs(drawn), drawn)
        if self.forecasts:
            self.forecasts.present[k] = worst.forecast_error[lag] - self.forecasts.bias

    def before_moving(self, k: int, row: Array, q: Array) -> None:
        worst, lag = self._now = self.aim(k, row)
        if self._adversary.plant.equations:
            self._steer_equations(k, row, worst.next_x[lag])
        elif (
            self._scenario.w is None and self._scenario.problem.plant.Cy is None
        ):  # else y has seen w
            self.w[k] = worst.w[lag]
        if self._steered:
            mu, Dqw = worst.p[lag], self._scenario.problem.plant.Dqw
            q = self._adversary.guess_q @ (q + Dqw @ self.w[k])
            for part, rows, columns in self._steered:
                part.steer(mu[rows], q[columns])
        if self.within:
            w, error, _ = worst.within
            self.within.w[k] = w[lag] if self._scenario.w is None else self.w[k]
            if self.forecasts and self._scenario.d is None:
                self.within.d[k] = self.forecasts.moved(k, error[lag], self._adversary.range_of_d)

    def before_substep(self, k: int, j: int, row: Array) -> None:
        flow, (worst, lag) = self._adversary.plant.continuous, self._now
        if flow and self.within and self.within.gains:
            mu, q = worst.within[-1][lag, j], flow.to_q @ row
            for part, rows, columns in self.within.gains:
                part.steer(mu[rows], q[columns])

    def played(self) -> Script:
        parts = tuple(p.played() if isinstance(p, Steered) else p for p in self.delta.parts)
        if within := self.within:
            within = within._replace(gains=[(part.played(), p, q) for part, p, q in within.gains])
        return Script(
            self.kind, Realisation(parts), self.w, self.noise, self.initial_error, self.target,
            self.forecasts, within, self.wanted, self.parameters,
        )  # fmt: skip

    def _steer_equations(self, k: int, row: Array, direction: Array) -> None:
        """Choose w and the parameters that may vary by their effect at the present state."""
        plant, scenario = self._adversary.plant, self._scenario
        equations = plant.equations
        assert equations is not None
        effect = equations.sensitivity(
            direction, row[plant.x], arguments(plant, row, self.parameters[k])
        )
        if scenario.w is None:
            self.w[k] = scenario.region.extreme(effect[equations.w])
        _, low, high, varying = plant.parameters
        free = varying & np.isnan(scenario.parameters)
        self.parameters[k, free] = np.where(effect[equations.parameters] > 0, high, low)[free]

    def _prepare_substeps(self) -> None:
        """Let w, d and the gains that may switch do so within the samples of a continuous plant."""
        if (flow := self._adversary.plant.continuous) is None:
            return
        gains = [
            (Steered(at.block), at.p, at.q)
            for at in place(() if self._scenario.delta else self._scenario.problem.uncertainty)
            if at.block._switching and flow.moves[at.p].any()
        ]
        d = self.forecasts.d[: len(self.w)] if self.forecasts else self.w[:, :0]
        w, d = (np.repeat(each[:, None], flow.substeps, axis=1) for each in (self.w, d))
        self.within = WithinSamples(w, d, gains)


class _Aimed(_Attack):
    """Drives one limit at chosen steps: first where the pilot came closest, or by chance."""

    def __init__(
        self,
        adversary: Adversary,
        blank: Script,
        rng: Generator,
        pilot: PilotRun,
        limit: int,
        turn: int,
    ) -> None:
        super().__init__(adversary, blank, "adversarial")
        steps, self.target = self._scenario.steps, self._scenario.problem.limits[limit].name
        self._worst = adversary.lookahead.worst_inputs(limit)
        last = steps - bool(adversary.plant.to_limits[limit, adversary.plant.x.stop :].any())
        if turn % 3 == 0:
            first = int(pilot.closest[limit]) + (rng.integers(*_JITTER) if turn else 0)
        else:
            first = last if turn == 1 else int((steps + 1) ** rng.random())
        first = max(min(first, last), 0)
        gap = int(min(steps, LAGS) ** rng.random())
        ahead = first - np.arange(steps)
        self._lags = np.minimum(np.where(ahead < 0, ahead % gap, ahead), len(self._worst.w) - 1)
        self.initial_error = self._worst.initial_error[self._lags[0]]
        if (forecasts := self.forecasts) is not None:
            forecasts.errors[:steps] = self._worst.forecast_error[self._lags] - forecasts.bias
            if self._scenario.d is None:
                forecasts.d[:steps] = self._worst.d[self._lags]
        known = min(first + 1, len(pilot.q))
        expected = self._worst.p[self._lags[:known]], pilot.q[:known]
        self.choose_delta(rng, None if turn % 4 == 2 else expected)

    def aim(self, k: int, row: Array | None) -> tuple[WorstInputs, int]:
        return self._worst, self._lags[k]


class _Greedy(_Attack):
    """Drives whichever limit is nearest."""

    def __init__(
        self, adversary: Adversary, blank: Script, rng: Generator, pilot: PilotRun, cycle: int
    ) -> None:
        super().__init__(adversary, blank, "greedy")
        plant, weights = adversary.plant, adversary.plant.signs / pilot.swing
        self._rows, self._bounds = weights[:, None] * plant.to_limits, weights * plant.bounds
        # A controller sits on input limits and passes soft ones by choice: they would draw every
        # attack.
        chosen = np.array([m.soft or m.signal.kind in ("u", "du") for m in plant.problem.limits])
        if cycle % 4 != 3 and not chosen.all():
            self._bounds[chosen] = np.inf
        self._lag = int(rng.integers(min(_GREEDY_LAGS, self._scenario.steps))) if cycle % 2 else 0
        self._before: Array | None = None
        self._worst = adversary.lookahead.worst_inputs(int(self._bounds.argmin()))
        self.choose_delta(rng, None)

    def aim(self, k: int, row: Array | None) -> tuple[WorstInputs, int]:
        if row is not None:
            now = self._rows @ row
            trend = 0 if self._before is None else now - self._before
            nearest = int((self._bounds - now - trend).argmin())
            self._worst, self._before = self._adversary.lookahead.worst_inputs(nearest), now
        return self._worst, self._lag
