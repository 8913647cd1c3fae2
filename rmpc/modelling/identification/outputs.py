"""The model of one output, and the bound on what it misses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmpc.modelling.identification.channels import Channel
from rmpc.modelling.identification.fitting import (
    Candidate,
    Run,
    Solution,
    Start,
    longest,
    poles_of,
    refine,
    rms,
    solve,
)
from rmpc.modelling.identification.folds import choose_folds, measured_rows, seen_rows, unseen
from rmpc.modelling.identification.log import Log
from rmpc.modelling.identification.sample import sample_of
from rmpc.modelling.identification.search import choose_model
from rmpc.support.arrays import Array

WIDENING = 1.5
"""The factor on the largest miss. No log proves a bound, so this is a judgement."""

_ROUNDS = 12
_ROW_ROUNDS = 500_000  # rows times rounds of one last fit: long logs start close to their optimum
_LEAST_BOUND = 1e-3  # of the output's spread: it covers the rounding of the written model
_WHOLE_STEP = 0.02  # a dead time so close to a whole step is one, which saves a state
_OTHER_LEVEL = 0.5  # logs whose mean drivers differ by so much of their spread lie at other levels
_DRIFT_BLOCKS = 12  # an integrator's drift is read off the mean miss of so many parts of a log


@dataclass(frozen=True, eq=False)
class OutputModel:
    """y = offset + Σ channel·driver + w, with |w| ≤ `bound`.

    Attributes:
        channels: One per input, then per measured disturbance.
        offset: For an integrator, the slope under zero drivers.
        order: The number of poles.
        start: How the logs were found to begin.
        fit: 100 (1 − the root mean square of the unseen misses, over that of y − mean).
        shape_fit: The same on all rows, with an offset per log.
        fitted, unseen: For each log, the misses of the model, and those of fits that did not see
            the row. NaN where there is none.
        whole_logs: Those fits each left out whole logs.
        drift: For an integrator, the bound on a further slope that the model misses.
    """

    channels: tuple[Channel, ...]
    offset: float
    order: int
    start: Start
    fit: float
    shape_fit: float
    fitted: list[Array]
    unseen: list[Array]
    whole_logs: bool
    bound: float
    drift: float

    @property
    def integrates(self) -> bool:
        """Whether the output has no steady state of its own."""
        return any(channel.integrates for channel in self.channels)


def largest(misses: Sequence[Array]) -> float:
    """Return the largest miss in any log."""
    return float(np.fmax.reduce(np.abs(np.concatenate(misses)), initial=0))


def fit_output(logs: Sequence[Log], output: int, inputs: int, dt: float) -> OutputModel:
    """Identify one output. The first `inputs` drivers are those that can be switched off."""
    drivers = np.vstack([log.drivers for log in logs])
    readings = np.concatenate([log.outputs[:, output] for log in logs])
    centre, spread = drivers.mean(axis=0), drivers.std(axis=0)
    mean, scale = float(np.nanmean(readings)), float(np.nanstd(readings))
    runs = []
    for log in logs:
        scaled = np.ascontiguousarray(((log.drivers - centre) / spread).T)
        off = np.append(-centre[:inputs] / spread[:inputs], scaled[inputs:, 0])
        runs.append(Run(scaled, (log.outputs[:, output] - mean) / scale, off))

    sample = sample_of(runs)
    chosen = sample.restored(choose_model(sample.runs, sample.from_start))
    sources = [log.source for log in logs]
    folds = choose_folds(runs, [sources.index(source) for source in sources])
    rounds = int(np.clip(_ROW_ROUNDS // len(readings), 1, _ROUNDS))
    candidate, solution = _final(chosen, runs, measured_rows(runs), rounds, folds.whole)
    others = [
        _final(candidate, runs, seen, rounds, folds.whole)[1].errors
        for seen in seen_rows(runs, folds)
    ]
    hidden = unseen(folds, others)

    drift = 0.0
    if candidate.integrates:
        parts = [_drift(error) for errors in (solution.errors, *others) for error in errors]
        drift, bound = WIDENING * np.max(parts, axis=0)
    else:
        # A fit that lacks a whole log misses it by more than the final one will miss the next.
        widened = largest(hidden) * (1 if folds.whole else WIDENING)
        bound = max(widened, WIDENING * largest(solution.errors))
    channels = _channels(candidate, solution, longest(runs), scale / spread, dt)
    offset = (
        scale * solution.offset / dt if candidate.integrates else mean + scale * solution.offset
    )
    return OutputModel(
        channels,
        offset - np.dot([channel.gain for channel in channels], centre),
        sum(group.order for group in candidate.groups),
        candidate.start,
        100 * (1 - rms(hidden)),
        100 * (1 - rms(solve(candidate, runs, measured_rows(runs)).errors)),
        [scale * error for error in solution.errors],
        [scale * error for error in hidden],
        folds.whole,
        scale * max(bound, _LEAST_BOUND),
        scale * drift / dt,
    )


def _final(
    candidate: Candidate, runs: Sequence[Run], seen: Sequence[Array], rounds: int, centred: bool
) -> tuple[Candidate, Solution]:
    """Fit the dynamics with an offset per log, and then the one offset that a file can state.

    Args:
        centred: Put that offset midway between the largest misses, which are those between logs.
    """
    candidate = refine(candidate, runs, seen, rounds)
    delays = [np.where(abs(d - d.round()) < _WHOLE_STEP, d.round(), d) for d in candidate.delays]
    candidate = replace(candidate, delays=tuple(delays))
    # Only logs at different inputs say something of the gain by their different levels.
    levels = np.ptp([run.drivers.mean(axis=1) for run in runs], axis=0)
    keeping = solve(candidate, runs, seen) if levels.max() < _OTHER_LEVEL else None
    solution = solve(candidate, runs, seen, apart=False, keeping=keeping)
    if centred and not candidate.integrates:
        misses = np.concatenate([e[rows] for e, rows in zip(solution.errors, seen, strict=True)])
        shift = (np.nanmax(misses) + np.nanmin(misses)) / 2
        errors = [error - shift for error in solution.errors]
        solution = solution._replace(offset=solution.offset + shift, errors=errors)
    return candidate, solution


def _drift(error: Array) -> tuple[float, float]:
    """Return the steepest slope of a broken line through the misses, and their distance from it."""
    rows = np.flatnonzero(~np.isnan(error))
    if len(rows) < 2 * _DRIFT_BLOCKS:
        return 0.0, float(np.ptp(error[rows])) if len(rows) else 0.0
    blocks = np.array_split(rows, _DRIFT_BLOCKS)
    times, means = np.array([(block.mean(), error[block].mean()) for block in blocks]).T
    rest = error[rows] - np.interp(rows, times, means)
    return float(np.abs(np.diff(means) / np.diff(times)).max()), float(np.abs(rest).max())


def _channels(
    candidate: Candidate, solution: Solution, steps: int, units: Array, dt: float
) -> tuple[Channel, ...]:
    channels = [Channel(np.zeros(0), np.zeros(0))] * len(units)
    for group, shape, delays, numerators in zip(
        candidate.groups, candidate.shapes, candidate.delays, solution.numerators, strict=True
    ):
        poles = poles_of(shape, steps)
        powers = dt ** (np.arange(group.zeros + 1.0) - group.integrates) / np.prod(-poles).real
        for driver, delay, numerator in zip(group.drivers, delays, numerators, strict=True):
            rising = units[driver] * numerator * powers
            channels[driver] = Channel(rising, poles / dt, float(delay * dt), group.integrates)
    return tuple(channels)
