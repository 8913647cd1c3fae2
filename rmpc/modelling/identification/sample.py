"""A few thousand rows of long logs, on which the structure is chosen at a fixed cost."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmpc.modelling.identification.fitting import Candidate, Run, longest, poles_of, shape_of

_ROWS = 3000  # of one stretch
_STRETCHES = 6
_SMOOTH = 0.01  # steps are merged while the output moves by less within them, of its usual swing
_SWING = 200  # that swing is taken over so many merged steps, so that a drift does not count


class Sample(NamedTuple):
    """Stretches of runs, each step of which is `stride` steps of those."""

    runs: list[Run]
    stride: int
    from_start: bool

    def restored(self, candidate: Candidate) -> Candidate:
        """Return a model of the sample as one of the whole runs."""
        if self.stride == 1:
            return candidate
        poles = [poles_of(shape, longest(self.runs)) / self.stride for shape in candidate.shapes]
        delays = tuple(late * self.stride for late in candidate.delays)
        return replace(candidate, shapes=tuple(map(shape_of, poles)), delays=delays)


def sample_of(runs: Sequence[Run]) -> Sample:
    """Merge steps where the output is slow, and keep the stretches that are best excited."""
    stride = _stride(max(runs, key=lambda run: len(run.output)))
    merged = [_merged(run, stride) for run in runs if len(run.output) >= 2 * stride]
    if len(merged) <= _STRETCHES and longest(merged) <= 2 * _ROWS:
        return Sample(merged, stride, True)
    stretches = [
        Run(run.drivers[:, at : at + _ROWS], run.output[at : at + _ROWS], run.off)
        for run in merged
        for at in range(0, len(run.output), _ROWS)
    ]
    energy = np.array([s.drivers.var(axis=1) * np.isfinite(s.output).sum() for s in stretches])
    chosen = set(energy.argmax(axis=0))
    for at in np.argsort(-energy.sum(axis=1))[:_STRETCHES]:
        if sum(len(stretches[i].output) for i in chosen) < 2 * _ROWS:
            chosen.add(at)
    return Sample([stretches[i] for i in sorted(chosen)], stride, False)


def _stride(run: Run) -> int:
    rows = np.flatnonzero(~np.isnan(run.output))
    if len(rows) < _ROWS:
        return 1
    output = np.interp(np.arange(len(run.output)), rows, run.output[rows])

    def change(lag: int) -> float:
        return float(np.mean((output[lag:] - output[:-lag]) ** 2))

    stride, noise = 1, change(1)
    while len(output) > stride * _ROWS:
        if change(2 * stride) - noise > _SMOOTH * (change(_SWING * stride) - noise):
            break
        stride *= 2
    return stride


def _merged(run: Run, stride: int) -> Run:
    steps = len(run.output) // stride
    drivers = run.drivers[:, : steps * stride].reshape(-1, steps, stride).mean(axis=2)
    block = run.output[: steps * stride].reshape(steps, stride)
    first = np.isfinite(block).argmax(axis=1)
    return Run(drivers, block[np.arange(steps), first], run.off)
