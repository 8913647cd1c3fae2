"""Which rows are hidden from a fit, to judge it by."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rmpc.modelling.identification.fitting import Run
from rmpc.support.arrays import Array

_HEAD = 1 / 7  # this share of each log is never hidden, since its start must be estimated
_FOLDS = 3
_MOST_FOLDS = 4  # of whole logs
_SLICES = 15  # of a log whose inputs move too seldom to hide a part in one piece
_LEFT = 0.25  # the share of each driver's movement that every fit must still see
_LEFT_OF_LOGS = 1e-3  # less of whole logs: one with fast inputs dwarfs the movement of the rest


class Folds(NamedTuple):
    """For each run, the fold of each row; −1 for those that every fit sees.

    Attributes:
        whole: Each fold hides whole logs, so its error shows how one run differs from the next.
    """

    labels: list[Array]
    number: int
    whole: bool


def choose_folds(runs: Sequence[Run], sources: Sequence[int], parts: int = _FOLDS) -> Folds:
    """Hide whole logs if there are several, else parts, else slices, as the inputs allow."""
    places = [
        np.floor((np.arange(n := len(run.output)) / n - _HEAD) / (1 - _HEAD) * _SLICES).astype(int)
        for run in runs
    ]

    def folds(labels: list[Array], count: int, whole: bool = False) -> Folds:
        pairs = zip(places, labels, strict=True)
        return Folds([np.where(place < 0, -1, label) for place, label in pairs], count, whole)

    options = [folds([place * parts // _SLICES for place in places], parts)]
    if (count := min(len(set(sources)), _MOST_FOLDS)) > 1:
        ranks = np.unique(sources, return_inverse=True)[1]
        options.insert(0, folds(list(ranks % count), count, True))
    sliced = folds([place % parts for place in places], parts)
    return next((option for option in options if _leaves_enough(option, runs)), sliced)


def measured_rows(runs: Sequence[Run]) -> list[Array]:
    """Return the rows that have a reading."""
    return [~np.isnan(run.output) for run in runs]


def seen_rows(runs: Sequence[Run], folds: Folds) -> Iterator[list[Array]]:
    """Yield for each fold the rows that its fit may use."""
    for fold in range(folds.number):
        pairs = zip(measured_rows(runs), folds.labels, strict=True)
        yield [rows & (labels != fold) for rows, labels in pairs]


def unseen(folds: Folds, errors: Sequence[list[Array]]) -> list[Array]:
    """Take each row's error from the fit that did not see it, given each fit's for each run."""
    return [
        np.select([labels == fold for fold in range(folds.number)], list(each), np.nan)
        for labels, *each in zip(folds.labels, *errors, strict=True)
    ]


def _leaves_enough(folds: Folds, runs: Sequence[Run]) -> bool:
    labels = np.concatenate(folds.labels)
    drivers = np.hstack([run.drivers for run in runs])
    moves = np.hstack([np.diff(run.drivers, prepend=run.drivers[:, :1]) ** 2 for run in runs])
    for fold in range(folds.number):
        seen = labels != fold
        spread = drivers[:, seen].var(axis=1) >= _LEFT * drivers.var(axis=1)
        moved = moves[:, seen].sum(axis=1) >= (_LEFT_OF_LOGS if folds.whole else _LEFT) * moves.sum(
            axis=1
        )
        if seen.mean() < _LEFT or not (spread & moved).all():
            return False
    return True
