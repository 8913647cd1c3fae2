"""From the rows of a log to unbroken stretches with a row per step. See time-series.md."""

from collections.abc import Sequence

import numpy as np

from rmpc.io.tables.records import JITTER, Record, on_grid, snapped, spacing_text, step_means
from rmpc.modelling.identification.log import Log
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_STEPS

_GAP = 4.5  # inputs are held across up to so many usual spacings, or steps if those are longer
_USUAL = 0.9  # the quantile of the spacings that counts as usual
_NEAR = 1.5  # an output is interpolated between rows up to so many steps apart
_REPEATS = 0.1  # with more of the times repeated, they are too coarse to place the rows
_SHORTEST = 10  # steps; a stretch between gaps that has fewer says nothing beyond its start
_ROUND = 0.01  # a spacing within this share of a round number is taken for it


def own_step(times: Array) -> float:
    """Return the usual spacing of the rows, as a round number if it is close to one."""
    steps = np.diff(np.unique(times))
    median = np.median(steps)
    close = steps[np.abs(steps - median) <= median / 2]
    spacing = float(close.mean() if len(close) else median)
    rounded = [float(f"{spacing:.{digits}g}") for digits in (1, 2, 3)]
    return next(each for each in rounded if abs(each / spacing - 1) <= _ROUND)


def stretches(
    source: str, record: Record, times: Array, names: Sequence[str], drivers: int, dt: float,
    notes: list[str],
) -> list[Log]:  # fmt: skip
    """Resample a log, and split it at its gaps. The first columns are the `drivers`."""
    kept = _last_of_each_time(record, times, notes)
    record, times = record.pick(kept), times[kept]
    usual = max(np.quantile(np.diff(times), _USUAL, method="lower"), dt) if len(times) > 1 else dt
    values, known = _held(record, times, names, drivers, _GAP * usual, notes)
    values, times, lines = values[known], times[known], record.lines[known]
    cuts = np.flatnonzero(np.diff(times) > _GAP * usual) + 1
    if len(cuts):
        notes.append(
            f"The log has {len(cuts)} gap(s), the first after line {lines[cuts[0] - 1]}. Each "
            "stretch between them has a start of its own."
        )
    logs, resampled = [], []
    for own, rows, at in zip(
        *(np.split(part, cuts) for part in (times, values, lines)), strict=True
    ):
        if not on_grid(own := own - own[0], dt):
            resampled.append(own)
            rows, at = _resampled(snapped(own, dt), rows, at, drivers, dt)
        logs.append(Log(source, rows[:, :drivers], rows[:, drivers:], at))
    if resampled:
        notes.append(
            f"The rows are {spacing_text(max(resampled, key=len), dt)}, and were resampled to "
            f"dt = {dt:g}: inputs by their mean over each step, outputs at its start."
        )
    if len(long := [log for log in logs if len(log) >= _SHORTEST]) in (0, len(logs)):
        return logs
    notes.append(f"{len(logs) - len(long)} stretch(es) of under {_SHORTEST} steps were left out.")
    return long


def _last_of_each_time(record: Record, times: Array, notes: list[str]) -> Array:
    repeated = np.flatnonzero(np.diff(times) == 0)
    if len(repeated):
        same = "Lines {} and {} have the same time".format(*record.lines[repeated[0] :][:2])
        if len(repeated) > _REPEATS * len(times):
            raise InputError(
                f"{same}, as have many others. Save the times with more digits, or remove their "
                "column and give dt."
            )
        notes.append(f"{same}. Wherever times repeat, the later row was taken.")
    return np.append(np.diff(times) > 0, True)


def _held(
    record: Record,
    times: Array,
    names: Sequence[str],
    drivers: int,
    longest: float,
    notes: list[str],
) -> tuple[Array, Array]:
    """Hold each driver across its missing cells, and return which rows then have them all."""
    values, known = record.values.copy(), np.ones(len(times), bool)
    for at, (name, column) in enumerate(zip(names, values.T, strict=True)):
        missing = np.isnan(column)
        if missing.all() and at < drivers:
            raise InputError(f"{name} has no readings.")
        if missing[:-1].any() and not missing.all():  # many logs end with half a row
            notes.append(
                f"{name} is missing in {missing.sum()} row(s), first in line "
                f"{record.lines[missing.argmax()]}. "
                + ("Its last value holds for a few rows." if at < drivers else "These are skipped.")
            )
        if missing.any() and at < drivers:
            last = np.maximum.accumulate(np.where(missing, 0, np.arange(len(times))))
            column[:] = column[last]
            known &= ~np.isnan(column) & (times - times[last] <= longest)
    if not known.any():
        raise InputError("No row has all the inputs.")
    return values, known


def _resampled(
    times: Array, values: Array, lines: Array, drivers: int, dt: float
) -> tuple[Array, Array]:
    steps = times[-1] / dt + JITTER + 1
    if steps > MAX_STEPS:
        raise InputError(
            f"At dt = {dt:g} the log has {steps:.3g} steps. Is dt in its unit of time?"
        )
    grid = dt * np.arange(int(steps))
    columns = [step_means(times, values[:, :drivers], dt, len(grid))]
    for column in values[:, drivers:].T:
        read = ~np.isnan(column)
        columns.append(_at_steps(times[read], column[read], grid, dt)[:, None])
    return np.hstack(columns), lines[np.searchsorted(times, grid + JITTER * dt, "right") - 1]


def _at_steps(times: Array, readings: Array, grid: Array, dt: float) -> Array:
    """Interpolate, but invent no reading where the rows are further apart than the steps."""
    if len(times) < 2:
        return np.full(len(grid), np.nan)
    after = np.clip(np.searchsorted(times, grid), 1, len(times) - 1)
    early, late = grid - times[after - 1], times[after] - grid
    between = (early >= 0) & (late >= 0) & (early + late <= _NEAR * dt)
    near = np.minimum(np.abs(early), np.abs(late)) <= JITTER * dt
    sampled = np.where(between | near, np.interp(grid, times, readings), np.nan)
    # A reading between steps with no neighbour near it counts for the nearer step.
    nearest = np.minimum(np.round(times / dt).astype(int), len(grid) - 1)
    lone = np.isnan(sampled[nearest])
    sampled[nearest[lone]] = np.interp(grid[nearest[lone]], times, readings)
    return sampled
