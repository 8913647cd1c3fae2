"""Tell whether a loop comes to rest once all that acts on it is constant."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rmpc.members.kinds import Linear
from rmpc.members.realisations import Realisation, sample
from rmpc.model.problem import Problem
from rmpc.model.sets import unit_balls
from rmpc.model.signals import measured_matrix
from rmpc.simulation.adversary import Scenario
from rmpc.simulation.draws import on_boundary
from rmpc.simulation.forecasts import Forecasts
from rmpc.simulation.parameters import Parameters
from rmpc.simulation.run import NOT_FINITE, Run
from rmpc.simulation.script import Script
from rmpc.support.arrays import Array, held

_TRIALS, _DRAWS = 6, 24  # steady runs, and the draws among which so many different ones are sought
_LONGER, _EXTRA_STEPS = 6, (1200, 3000)  # a swing against a rate limit takes hundreds of steps
_LEAST_WINDOW = 20  # steps; in fewer, a transient may pass for a swing
_UNDAMPED = 0.9  # of the motion one window earlier
_GROWING = 2.0  # times that motion
_STILL = 1e-3  # of a signal's range in the run: above the tolerance of any back end
_ROUNDING = 1e-7  # of the largest signal, for one that has never moved


@dataclass(frozen=True)
class Swing:
    """An input that did not come to rest under constant Δ, w, d and set-point.

    Attributes:
        name: That of the input.
        size: How far it still moved, from peak to peak, in the last third of that time.
    """

    name: str
    size: float
    run: Run = field(compare=False)

    @property
    def model_error(self) -> str:
        """The true parameters and Δ of that run, as text."""
        return _described(self.run.problem, self.run.delta, self.run.script.parameters[-1:])


def swing(run: Run) -> Swing | None:
    """Return an input that swings undamped or runs away, if the run ends on a steady stretch."""
    window = (run.steps - _steady_from(run)) // 3
    if window < _LEAST_WINDOW or run.outcomes[-1] == NOT_FINITE:
        return None
    before, last = np.ptp(run.u[-2 * window : -window], axis=0), run.u[-window:]
    moved, rise = np.ptp(last, axis=0), (last - np.minimum.accumulate(last)).max(axis=0)
    to_and_fro = np.minimum(rise, (np.maximum.accumulate(last) - last).max(axis=0))
    whole = np.ptp(run.u, axis=0)
    runs_away = (moved > _GROWING * before) & (before > 0) & (moved > whole / 2)
    restless = (to_and_fro >= _UNDAMPED * before) | runs_away
    restless &= moved > _stillness(np.hstack([run.u, run.x[:-1]]))[: len(moved)]
    if not restless.any():
        return None
    i = int((restless * moved / np.where(whole > 0, whole, 1)).argmax())
    return Swing(run.problem.plant.u_names[i], float(moved[i]), run)


def steady_problem(scenario: Scenario) -> Problem:
    """Return the problem whose set-point holds from the end of a run on."""
    steps, problem = scenario.steps, scenario.problem
    schedule = [
        (k, np.atleast_2d(rows)[: steps - k]) for k, rows in problem.references if k < steps
    ]
    return replace(problem, references=tuple(schedule))


def steady_scripts(scenario: Scenario, problem: Problem) -> Iterator[Script]:
    """Yield long runs without noise, at constant extremes. What the user gave plays, then holds."""
    rng, seen = np.random.default_rng([scenario.seed, 0, 1]), set[object]()
    length = scenario.steps + int(np.clip(_LONGER * scenario.steps, *_EXTRA_STEPS))
    known, plant = problem.measured_disturbance, problem.plant
    noise, error = np.zeros(len(measured_matrix(problem))), np.zeros(plant.nx)
    if measured := problem.measurement:
        noise = unit_balls(measured.noise, len(noise)).center
        error = unit_balls(measured.initial_error, plant.nx).center
    for draw in range(_DRAWS):
        delta = scenario.delta
        if delta is None or not _constant(delta):
            delta = sample(problem.uncertainty, rng, 1, style="switching" if draw else "extreme")
        w = on_boundary(scenario.region, rng, 1) if scenario.w is None else scenario.w
        values = Parameters.of(plant).draw(rng, 1, scenario.parameters, extreme=True)
        d = np.zeros((1, 0)) if scenario.d is None else scenario.d[: scenario.steps]
        forecasts = None
        if known:
            d = d if d.size else on_boundary(unit_balls(known.range, plant.nd), rng, 1)
            bias = unit_balls(known.forecast_error, plant.nd).center
            d = held(d, length + known.preview)
            forecasts = Forecasts(d, bias, 0 * d, np.zeros(known.preview + 1), 0 * d)
        key = _described(problem, delta, values), w.tobytes(), d.tobytes()
        if len(seen) < _TRIALS and key not in seen:
            seen.add(key)
            w, v, values = (held(rows, length) for rows in (w, noise[None], values))
            script = Script("steady", delta, w, v, error, forecasts=forecasts, parameters=values)
            yield _UntilAtRest(script, problem)


def _described(problem: Problem, delta: Realisation, values: Array) -> str:
    """Name a constant model error. A Δ that covers the parameters of transfer functions is idle."""
    plant = problem.plant
    pairs = zip(Parameters.of(plant).names, values.ravel(), strict=True)
    real = len(problem.uncertainty) > (plant.transfer.blocks if plant.transfer else 0)
    return ", ".join([*(f"{name} = {value:.6g}" for name, value in pairs), *[str(delta)] * real])


class _UntilAtRest(Script):
    """Ends its run once nothing has moved for a third of the time since the last change."""

    def __init__(self, script: Script, problem: Problem) -> None:
        super().__init__(**vars(script))
        self._script, self._since = script, _last_change(script, problem)
        self._least = _LEAST_WINDOW + max(problem.plant.dead_time, default=0)

    def played(self) -> Script:
        return self._script

    def is_over(self, rows: Array) -> bool:
        window = (len(rows) - self._since) // 3
        if window < self._least or len(rows) % _LEAST_WINDOW:
            return False
        return bool((np.ptp(rows[-window:], axis=0) <= _stillness(rows)).all())


def _stillness(rows: Array) -> Array:
    """Return for each column the motion that counts as none."""
    return _STILL * np.ptp(rows, axis=0) + _ROUNDING * np.abs(rows).max()


def _steady_from(run: Run) -> int:
    steady = _constant(run.delta) and run.wanted is None and not run.problem.priced
    return _last_change(run.script, run.problem) if steady else run.steps


def _last_change(script: Script, problem: Problem) -> int:
    """Return the step from which w, the noise, d, its forecasts and the set-point are constant."""
    signals = [script.w, script.noise, script.parameters]
    if forecasts := script.forecasts:
        signals += [forecasts.d, forecasts.errors, forecasts.present]
    if within := script.within:
        if any(part.period > 1 for part, _, _ in within.gains):
            return len(script.w)
        signals += [np.reshape(each, (len(each), -1)) for each in (within.w, within.d) if each.size]
    ends = [
        k + _changes(np.atleast_2d(rows)) for k, rows in problem.references if k < len(script.w)
    ]
    return max([*ends, *map(_changes, signals)])


def _changes(rows: Array) -> int:
    return int(np.flatnonzero((rows != rows[-1:]).any(axis=1)).max(initial=-1)) + 1


def _constant(delta: Realisation) -> bool:
    return all(not isinstance(part, Linear) or part.period == 1 for part in delta.parts)
