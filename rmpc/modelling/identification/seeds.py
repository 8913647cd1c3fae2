"""First guesses of poles and dead times, from a grid: the error has many local minima in both."""

from collections.abc import Sequence

import numpy as np

from rmpc.modelling.identification.fitting import Run, latest, longest
from rmpc.modelling.identification.responses import Chain
from rmpc.support.arrays import Array

_DELAYS = 120  # tried for each driver: every step up to half as many, and then ever wider apart
_LAGS = 8
_SWINGS = 12
_DAMPING = 0.25  # of the swinging guesses: wide enough to catch a resonance between two of them
_SHORTER = 1.05  # a shorter dead time is taken if its squared error is within this factor


def lag_grid(runs: Sequence[Run]) -> list[Array]:
    """Return single poles, from one step to half a log."""
    return [np.array([-1 / tau]) for tau in np.geomspace(1, longest(runs) / 2, _LAGS)]


def swing_grid(runs: Sequence[Run]) -> list[Array]:
    """Return pairs of poles, with periods from four steps to half a log."""
    pair = -_DAMPING + np.array([1j, -1j]) * np.sqrt(1 - _DAMPING**2)
    return [2 * np.pi / period * pair for period in np.geomspace(4, longest(runs) / 2, _SWINGS)]


def scan(runs: Sequence[Run], grid: list[Array]) -> tuple[Array, Array]:
    """Return the poles of the grid, and a whole dead time per driver, that fit best."""
    last = latest(longest(runs))
    delays = np.arange(min(_DELAYS // 2, int(last)) + 1)
    if last > delays[-1] + 1:
        wider = np.geomspace(delays[-1], last, _DELAYS // 2).astype(int)
        delays = np.union1d(delays, wider)
    found = [(*_best_delays(runs, poles, delays), poles) for poles in grid]
    _, chosen, poles = min(found, key=lambda each: each[0])
    return poles, chosen.astype(float)


def _best_delays(runs: Sequence[Run], poles: Array, delays: Array) -> tuple[float, Array]:
    """Choose each driver's dead time in turn, with the others as they stand."""
    count = len(runs[0].drivers)
    chain, shifted, outputs = Chain(poles, np.zeros(count)), [], []
    for run in runs:
        steps, rows = len(run.output), np.flatnonzero(~np.isnan(run.output))
        forced = chain.forced(run.drivers - run.drivers[:, :1], 0)[:, 0]
        late = forced[:, np.maximum(rows - delays[:, None], 0)]
        # Each run has an offset and a start of its own here, and for an integrator a slope.
        own = np.vstack(
            [np.ones(steps), chain.free(steps), np.arange(steps)[None][: int(0 in poles)]]
        )
        basis = np.linalg.qr(own[:, rows].T)[0]
        shifted.append(late - late @ basis @ basis.T)
        outputs.append(run.output[rows] - basis @ (basis.T @ run.output[rows]))
    columns, output = np.concatenate(shifted, axis=2), np.concatenate(outputs)
    chosen, errors, pick = np.zeros(count, int), np.zeros(1), 0
    for driver in list(range(count)) * min(count, 2):
        others = np.delete(columns[np.arange(count), chosen], driver, axis=0)
        basis = np.linalg.qr(others.T)[0]
        rest = output - basis @ (basis.T @ output)
        own = columns[driver] - columns[driver] @ basis @ basis.T
        errors = np.maximum(rest @ rest - (own @ rest) ** 2 / ((own**2).sum(axis=1) + 1e-300), 0)
        # A periodic input fits as well half a period later, so take the first valley as deep.
        pick = int(np.argmax(errors <= _SHORTER * errors.min()))
        while pick + 1 < len(errors) and errors[pick + 1] < errors[pick]:
            pick += 1
        chosen[driver] = pick
    return float(errors[pick]), delays[chosen]
