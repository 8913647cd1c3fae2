"""Choose the structure of one output's model by its error on rows that its fit has not seen."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmpc.modelling.identification.fitting import (
    Candidate,
    Group,
    Run,
    Solution,
    Start,
    longest,
    poles_of,
    refine,
    rms,
    shape_of,
    solve,
    step_responses,
)
from rmpc.modelling.identification.folds import (
    Folds,
    choose_folds,
    measured_rows,
    seen_rows,
    unseen,
)
from rmpc.modelling.identification.seeds import lag_grid, scan, swing_grid
from rmpc.support.arrays import Array

_MOST_LAGS, _MOST_PLAIN_LAGS = 6, 3  # with zeros, and without
_PATIENCE = 2  # further poles that may bring nothing, before a model stops growing
_PARTS = 5  # of a log are hidden in turn: more than for the bound, so that short logs keep enough
_ROUNDS, _FOLD_ROUNDS = 15, 4
_SLOW = 0.3  # a lag of this share of a log may be an integrator
_STOPS = 0.25  # of the range of an integrator's slopes: zero must lie this close to it
_LASTING = 0.02  # after a lag of this share of a log, how the log starts matters

# Errors are in units of the output's spread. What can mimic a drift has a price even where it
# fits better, since it would put the steady gain anywhere.
_EXACT = 0.025  # errors far below this are all as good: no rig repeats itself so well
_DOUBT = np.sqrt(_PARTS - 1)  # the jackknife's factor, from the fits' spread to their error
_PRICE = 1.03  # each parameter must lower the unseen error by this factor
_LATE_PRICE = 2.0  # per dead time over the length of the log: a periodic input fits many
_STATE_PRICE = 0.04  # the power of the steps of dead time, each a state that a lag may spare
_SWING_PRICE = 1.2  # complex poles: most rigs have none
_INTEGRATOR = 0.5  # it is priced as a lag of so many lengths of the log
_MARGIN = 0.05  # is added to the error per such length
_FREE_PRICE, _FREE_MARGIN = 1.25, 0.06  # a start at rest may fit so much worse than a free one,
_EARLY, _EARLY_MISS = 10, 1.6  # unless the first tenth of a log misses by this factor more
_HOPELESS = 4  # times that allowance: no further pole would mend such a start


class Trial(NamedTuple):
    """A fitted candidate.

    Attributes:
        score: The unseen error, with a price on each parameter; infinite if it was not worth
            finding.
    """

    candidate: Candidate
    errors: list[Array]
    score: float


def choose_model(runs: Sequence[Run], from_start: bool) -> Candidate:
    """Return the structure that does best on unseen rows, with its poles and dead times.

    Args:
        from_start: The runs begin where their logs do, so the rig may be at rest there.
    """
    folds = choose_folds(runs, [0] * len(runs), _PARTS)
    free = _Search(runs, folds, "free").best()
    lasting = _slowest(free.candidate, longest(runs)) > _LASTING or free.candidate.integrates
    if not from_start or (free.candidate.groups and not lasting):
        return free.candidate
    starts: list[Start] = ["first"]
    if any((run.off != run.drivers[:, 0]).any() for run in runs):
        starts.append("off")
    # A free start also hides how one log differs from the next, which is no merit.
    levels = rms(solve(free.candidate, runs, measured_rows(runs), apart=False).errors)
    differing = max(levels - rms(free.errors), 0) / 2
    allowed = _FREE_PRICE * rms(free.errors) + _FREE_MARGIN + differing
    trials = [_Search(runs, folds, start).best(_HOPELESS * allowed) for start in starts]
    resting = [t for t in trials if rms(t.errors) < allowed and _starts_well(t.errors, differing)]
    if free.candidate.integrates:  # a lag as long as the log is no better an account of it
        resting = [t for t in resting if _slowest(t.candidate, longest(runs)) < _INTEGRATOR]
    resting += [trial for trial in trials if trial.score < free.score]
    return min(resting, key=lambda trial: trial.score, default=free).candidate


def _starts_well(errors: list[Array], slack: float) -> bool:
    """A rig that was not at rest shows in misses that are largest early on."""
    early = [error[: len(error) // _EARLY + 1] for error in errors]
    return bool(rms(early) < _EARLY_MISS * np.hypot(rms(errors), _EXACT) + slack)


class _Search:
    """Grows a model pole by pole, for as long as that pays."""

    def __init__(self, runs: Sequence[Run], folds: Folds, start: Start) -> None:
        self._runs, self._folds, self._start = runs, folds, start
        self._seen, self._steps = measured_rows(runs), longest(runs)
        self._drivers = tuple(range(len(runs[0].drivers)))
        self._trials: list[Trial] = []

    def best(self, hopeless: float = np.inf) -> Trial:
        """Return the model with the least score. Give up if one lag misses by `hopeless`."""
        poles, delays = scan(self._runs, lag_grid(self._runs))
        seeds = [self._shared(poles, delays), self._shared(poles, 0 * delays)]
        first = self._try(seeds[: 1 + delays.any()])
        if rms(first.errors) > hopeless:
            return first
        self._grow(first)
        if self._start == "free" and _slowest(self._leader.candidate, self._steps) > _SLOW:
            _, delays = scan(self._runs, [np.zeros(1)])
            self._grow(self._try([self._shared(np.zeros(0), delays, integrates=True)]))
        if len(self._drivers) > 1:
            self._separate(first.candidate)
        self._swing()
        for driver in reversed(self._drivers):
            self._try([_without(self._leader.candidate, driver)])
        return self._leader

    @property
    def _leader(self) -> Trial:
        return min(self._trials, key=lambda trial: trial.score)

    def _grow(self, last: Trial) -> None:
        """Add poles to a shared denominator, without zeros and with all that it can have."""
        plain, idle = last, 0
        while last.candidate.groups[0].lags < _MOST_LAGS and idle < _PATIENCE:
            before, seeds = self._leader.score, list(self._with_lag(last.candidate, 0, True))
            if last.candidate.groups[0].lags < _MOST_PLAIN_LAGS:
                plain = self._try(list(self._with_lag(plain.candidate, 0, False)))
                seeds.append(plain.candidate)
            last = self._try([_with_all_zeros(seed, 0) for seed in seeds])
            idle = 0 if self._leader.score < before else idle + 1

    def _swing(self) -> None:
        """Allow complex poles: in the best model so far, and as a resonance of their own."""
        leader = self._leader.candidate
        if any(group.lags > 1 for group in leader.groups):
            groups = tuple(group._replace(swings=group.lags > 1) for group in leader.groups)
            self._try([replace(leader, groups=groups)])
        pair, delays = scan(self._runs, swing_grid(self._runs))
        alone = self._try([self._shared(pair, delays), self._shared(pair, 0 * delays)])
        full = self._try([_with_all_zeros(alone.candidate, 0)])
        if self._leader.candidate.swings:
            self._grow(full)
        leader = self._leader.candidate
        if len(leader.groups) == 1 and leader.groups[0].lags + 2 <= _MOST_LAGS:
            runs = [
                r._replace(output=e) for r, e in zip(self._runs, self._leader.errors, strict=True)
            ]
            poles = poles_of(leader.shapes[0], self._steps)
            poles = np.append(poles, scan(runs, swing_grid(runs))[0])
            group = leader.groups[0]._replace(lags=len(poles), swings=True)
            wider = _changed(leader, 0, group, shape_of(poles), leader.delays[0])
            self._try([_with_all_zeros(wider, 0)])

    def _separate(self, first: Candidate) -> None:
        """Give each driver a denominator of its own, and then more poles to one at a time."""
        groups = tuple(Group((driver,), 1) for driver in self._drivers)
        delays = tuple(first.delays[0][:, None])
        best = self._try([Candidate(groups, first.shapes * len(groups), delays)])
        for at in range(len(groups)):
            seeds = list(self._with_lag(best.candidate, at, True))
            trials = self._try(seeds), self._try([_with_all_zeros(seed, at) for seed in seeds])
            best = min(best, *trials, key=lambda trial: trial.score)

    def _try(self, seeds: list[Candidate]) -> Trial:
        """Refine seeds of one structure, and score the best."""
        runs, seen = self._runs, self._seen
        fits = [refine(replace(seed, start=self._start), runs, seen, _ROUNDS) for seed in seeds]
        found = [(fit, solve(fit, runs, seen)) for fit in fits]
        candidate, solution = min(found, key=lambda f: self._priced(f[0], rms(f[1].errors)))
        error, score = rms(solution.errors), np.inf
        # Unseen rows would fit no better than the seen ones.
        promising = not self._trials or self._priced(candidate, error) < self._leader.score
        if promising and self._can_hold(candidate, solution):
            missed, doubt = self._refitted(candidate)
            score = self._priced(candidate, np.hypot(max(missed, error), _DOUBT * doubt))
        self._trials.append(Trial(candidate, solution.errors, score))
        return self._trials[-1]

    def _refitted(self, candidate: Candidate) -> tuple[float, float]:
        """Return the error on unseen rows, and how far the fits disagree on a long step."""
        runs, errors, responses = self._runs, [], []
        for seen in seen_rows(runs, self._folds):
            refit = refine(candidate, runs, seen, _FOLD_ROUNDS)
            solution = solve(refit, runs, seen)
            errors.append(solution.errors)
            responses.append(step_responses(refit, solution, self._steps, self._steps))
        size = max(float(np.linalg.norm(np.median(responses, axis=0))), 1)
        doubt = np.linalg.norm(np.std(responses, axis=0)) / size
        return rms(unseen(self._folds, errors)), float(doubt)

    def _can_hold(self, candidate: Candidate, solution: Solution) -> bool:
        """An integrator that no logged input could stop is only a drift."""
        if not candidate.integrates:
            return True
        lags = np.prod(-poles_of(candidate.shapes[0], self._steps)).real
        drivers = np.hstack([run.drivers for run in self._runs])[list(candidate.groups[0].drivers)]
        slopes = solution.offset + solution.numerators[0][:, 0] / lags @ drivers
        return bool(
            slopes.min() <= _STOPS * np.ptp(slopes) and slopes.max() >= -_STOPS * np.ptp(slopes)
        )

    def _priced(self, candidate: Candidate, error: float) -> float:
        late = sum(delays.sum() for delays in candidate.delays)
        slow = _slowest(candidate, self._steps) + _INTEGRATOR * candidate.integrates
        price = _PRICE**candidate.size * _SWING_PRICE**candidate.swings * (1 + slow)
        price *= (1 + late) ** _STATE_PRICE * (1 + _LATE_PRICE * late / self._steps)
        return float(np.hypot(error, _EXACT) * price + _MARGIN * slow)

    def _shared(self, poles: Array, delays: Array, integrates: bool = False) -> Candidate:
        group = Group(self._drivers, len(poles), 0, integrates, bool(poles.imag.any()))
        return Candidate((group,), (shape_of(poles),), (delays,))

    def _with_lag(self, candidate: Candidate, at: int, slow: bool) -> Iterator[Candidate]:
        """Yield seeds with one more pole: a fast one in place of dead time, or a slow one."""
        poles, delays = poles_of(candidate.shapes[at], self._steps), candidate.delays[at]
        times = 1 / np.abs(poles) if len(poles) else np.ones(1)
        fast = max(delays.min() / 2, times.min() / 10, 0.3)
        options = [(fast, np.maximum(delays - fast, 0)), (4 * times.max(), delays)]
        group = candidate.groups[at]
        for tau, late in options[: 1 + slow]:
            yield _changed(
                candidate, at, group._replace(lags=group.lags + 1),
                shape_of(np.append(poles, -1 / tau)), late,
            )  # fmt: skip


def _slowest(candidate: Candidate, steps: int) -> float:
    """Return the largest sum of a group's time constants, in lengths of the log."""
    poles = [poles_of(shape, steps) for shape in candidate.shapes]
    return max((-np.sum(1 / own[own.imag >= 0].real) for own in poles), default=0.0) / steps


def _changed(candidate: Candidate, at: int, group: Group, shape: Array, delays: Array) -> Candidate:
    parts = list(zip(candidate.groups, candidate.shapes, candidate.delays, strict=True))
    parts[at : at + 1] = [(group, shape, delays)] if group.drivers else []
    groups, shapes, late = zip(*parts, strict=True) if parts else ((), (), ())
    return Candidate(groups, shapes, late, candidate.start)


def _with_all_zeros(candidate: Candidate, at: int) -> Candidate:
    group = candidate.groups[at]
    full = group._replace(zeros=group.order - 1)
    return _changed(candidate, at, full, candidate.shapes[at], candidate.delays[at])


def _without(candidate: Candidate, driver: int) -> Candidate:
    for at, group in enumerate(candidate.groups):
        if driver in group.drivers:
            rest = group._replace(drivers=tuple(i for i in group.drivers if i != driver))
            delays = np.delete(candidate.delays[at], group.drivers.index(driver))
            return _changed(candidate, at, rest, candidate.shapes[at], delays)
    return candidate
