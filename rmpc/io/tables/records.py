"""Named columns with their times: what forecasts and logs have in common."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rmpc.io.tables.names import SECONDS, clock_unit, is_counter, time_unit
from rmpc.io.tables.readings import is_reading, read_column
from rmpc.io.tables.sheet import Sheet
from rmpc.io.tables.times import Clock, is_time, read_clock, refuse_clock_change
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

JITTER = 0.1
"""A row within this share of a step of its place counts as lying there."""

_USUAL_UNITS = ("s", "min", "h", "d")
_PLAUSIBLE = 100  # the ratio of dt to the spacing of rows beyond which their units must differ


@dataclass(frozen=True)
class Record:
    """Rows of numbers, with NaN for the missing ones, and their lines and times."""

    values: Array
    lines: Array
    clock: Clock | None

    def pick(self, rows: Array | slice) -> Self:
        """Return some of the rows."""
        clock = self.clock and self.clock.pick(rows)
        return replace(self, values=self.values[rows], lines=self.lines[rows], clock=clock)


def time_columns(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Return the column of times, or those of the date and the time of day, or none."""
    free = [i for i in range(sheet.width) if i not in taken]
    if dated := [i for i in free if sheet.holds(i, is_time)]:
        for date, time in ((i, j) for i in dated for j in dated):
            if ":" not in sheet.first_cells(date)[0] and sheet.first_cells(time)[0][:3].count(":"):
                return [date, time]
        return [max(dated, key=lambda i: ":" in sheet.first_cells(i)[0])]
    numeric = [i for i in free if sheet.names and sheet.holds(i, is_reading)]
    clocks = [i for i in numeric if clock_unit(sheet.names[i]) is not None]
    moving = [i for i in clocks if len(set(sheet.first_cells(i))) > 1]
    if moving or (clocks and len(sheet.sample) == 1):
        return [max(moving or clocks, key=lambda i: len(set(sheet.first_cells(i))))]
    return [i for i in numeric if is_counter(sheet.names[i]) and (sheet.names[i] or not i)][-1:]


def guessed_times(sheet: Sheet, taken: Collection[int], notes: list[str]) -> list[int]:
    """Return a column that rises like a clock, though its name is not known for one."""
    for at in sorted(set(range(sheet.width)) - set(taken)):
        cells, name = sheet.first_cells(at), sheet.names[at] if sheet.names else ""
        try:
            steps = np.diff(read_column(cells, range(len(cells)), name, "\0"))
        except InputError:
            continue
        if len(steps) < 2 or not (steps > 0).all():
            continue
        even = 2 * (np.abs(steps / np.median(steps) - 1) <= JITTER).sum() > len(steps)
        if re.search("time|zeit|temps|tiempo", name, re.I):
            notes.append(f"The column {name:.60} was taken for the time.")
            return [at]
        if even and not at:
            notes.append(
                f"The first column, from {cells[0]} in steps of {np.median(steps):.3g}, was not "
                'used, so each row is one step. If it is the time, name it "time" or choose it.'
            )
    return []


def read_record(
    sheet: Sheet, columns: Sequence[int], times: Sequence[int], notes: list[str]
) -> Record:
    """Return these columns of a sheet, with the times in those."""
    lines, cells = sheet.cells([*columns, *times], bool(times), notes)
    names = [sheet.names[i] if sheet.names else f"column {i + 1}" for i in (*columns, *times)]
    values = [
        read_column(cells[i], lines, names[i], sheet.foreign_mark) for i in range(len(columns))
    ]
    clock = None
    if times:
        stamps = (
            cells[-1] if len(times) == 1 else list(map(" ".join, zip(*cells[-2:], strict=True)))
        )
        clock = read_clock(stamps, lines, names[-1], sheet.foreign_mark, notes)
        if not clock.dated and is_counter(names[-1]):
            # Row labels that are not whole numbers one apart may as well be times.
            steps = np.abs(np.diff(clock.values))
            clock = replace(clock, unit="step" if not len(steps) or steps.min() == 1 else "")
    return Record(np.column_stack(values), np.array(lines), clock)


def in_order(record: Record, notes: list[str]) -> Record:
    """Return the rows from the oldest to the newest. Times may still repeat."""
    if record.clock is None:
        return record
    steps = np.diff(record.clock.values)
    if (steps < 0).sum() > (steps > 0).sum():
        notes.append("The newest row comes first, so the rows were read from the last one up.")
        record, steps = record.pick(slice(None, None, -1)), -steps[::-1]
    assert record.clock
    refuse_clock_change(record.clock)
    if (steps < 0).any():
        at = int((steps < 0).argmax())
        raise InputError(
            f"Line {record.lines[at + 1]} is out of order: its time lies before that of line "
            f"{record.lines[at]}. Sort the rows, or put each run in a file of its own."
        )
    return record


def as_time_unit(value: Any) -> str | None:
    """Return the unit of dt that the user has named, if any."""
    unit = time_unit(value) if isinstance(value, str) else None
    if value is not None and unit is None:
        raise InputError(f"time_unit must be one of {', '.join(SECONDS)}, not {value!r:.60}.")
    return unit


def elapsed(clock: Clock, dt: float, unit: str | None, remedy: str, notes: list[str]) -> Array:
    """Return the time since the first row, in the unit of dt.

    Args:
        unit: That of dt. Without it, numbers have dt's unit, and for dates the spacing decides.
        remedy: How the user can name the unit.
    """
    times = clock.values - clock.values[0]
    if clock.unit == "step":
        return times * dt
    if not clock.unit or not times[-1]:
        return times
    if unit is None:
        spacing = float(np.median(np.diff(np.unique(times)))) * SECONDS[clock.unit]
        ratios = {each: abs(np.log(dt * SECONDS[each] / spacing)) for each in SECONDS}
        unit = min(_USUAL_UNITS, key=ratios.__getitem__)
        near = ratios[clock.unit] < np.log(_PLAUSIBLE)
        if not clock.dated and near and (ratios[unit] > JITTER or unit == clock.unit):
            unit = clock.unit
        elif unit != "s" or not clock.dated or ratios[unit] > JITTER:
            notes.append(f"dt = {dt:g} was taken to be in {unit}. To be sure, give {remedy}.")
    return times * (SECONDS[clock.unit] / SECONDS[unit])


def on_grid(times: Array, dt: float) -> bool:
    """Say whether row k lies at k·dt, but for jitter."""
    return bool(np.abs(times - dt * np.arange(len(times))).max() <= JITTER * dt)


def snapped(times: Array, dt: float) -> Array:
    """Return the times with each that is a step but for jitter set to that step."""
    nearest = dt * np.round(times / dt)
    spacing = np.median(np.diff(times)) if len(times) > 1 else dt
    moved = np.where(np.abs(times - nearest) <= JITTER * min(dt, spacing), nearest, times)
    return moved if (np.diff(moved) > 0).all() else times


def step_means(times: Array, values: Array, dt: float, steps: int) -> Array:
    """Return the mean over each step of values that hold from their time to the next."""
    edges = dt * np.arange(steps + 1)
    knots = np.append(times, max(times[-1], edges[-1]) + dt)
    first = np.searchsorted(knots, edges[:-1], side="right") - 1
    last = np.searchsorted(knots, edges[1:], side="left") - 1
    means = np.empty((steps, values.shape[1]))
    for column, mean in zip(values.T, means.T, strict=True):
        area = np.append(0, np.cumsum((column - column[0]) * np.diff(knots)))
        changes = np.append(0, np.cumsum(np.diff(column) != 0))
        mixed = column[0] + np.diff(np.interp(edges, knots, area)) / dt
        # What does not change within a step keeps its digits, and a mean stays within the range.
        mixed = np.clip(mixed, column.min(), column.max())
        mean[:] = np.where(changes[first] == changes[last], column[first], mixed)
    return means


def spacing_text(times: Array, dt: float) -> str:
    """Describe how far apart the rows are."""
    steps = np.diff(times)
    if np.ptp(steps) <= 2 * JITTER * np.median(steps) and abs(np.median(steps) / dt - 1) > JITTER:
        return f"{np.median(steps):.3g} apart"
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (steps.min(), steps.max()))) + " apart"
