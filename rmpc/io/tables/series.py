"""Forecasts, prices and set-points from files, as a row per step. See time-series.md."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rmpc.io.tables.names import find_column, is_counter
from rmpc.io.tables.readings import is_reading
from rmpc.io.tables.records import (
    JITTER,
    Record,
    as_time_unit,
    elapsed,
    guessed_times,
    in_order,
    on_grid,
    read_record,
    snapped,
    spacing_text,
    step_means,
    time_columns,
)
from rmpc.io.tables.sheet import Sheet, open_sheet
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError, RmpcWarning
from rmpc.support.limits import MAX_MATRIX_ENTRIES, MAX_PROBLEM_BYTES

_GAP = 1.5  # rows that lie so many usual spacings apart have lost one between them


class Series(NamedTuple):
    """What a file is read for.

    Attributes:
        key: "d", "price", or "value" for a set-point.
        names: Those of the signals.
        time_unit: The unit of dt, if the user has named it.
    """

    key: str
    names: Sequence[str]
    dt: float | None = None
    time_unit: str | None = None


def read_series(path: Path, part: str | None, series: Series) -> Array | None:
    """Return a row per step and a column per signal, or None if the file is a bare matrix.

    Whatever had to be resampled, assumed or left out is said in a warning.
    """
    unit = as_time_unit(series.time_unit)
    sheet = open_sheet(path, part, series.names, MAX_PROBLEM_BYTES, series.key)
    if sheet is None:
        return None
    notes: list[str] = []
    named = {name: find_column(name, sheet.names) for name in series.names}
    found = [at for at in named.values() if at is not None]
    times = time_columns(sheet, found)
    if not times and not found:
        if (rows := _by_row_labels(sheet, series.names)) is not None:
            return rows
        if not sheet.names or _is_one_vector(sheet, len(named)):
            return None
    if not times and None not in named.values():
        times = guessed_times(sheet, found, notes)
    columns = _columns(sheet, series, named, times, notes)
    record = read_record(sheet, columns, times, notes)
    if np.isnan(record.values).any():
        row, column = np.argwhere(np.isnan(record.values))[0]
        raise InputError(
            f"Line {record.lines[row]}: {series.names[column]} is missing. Fill it in, with 0 for "
            "zero."
        )
    if record.clock is None:
        _doubt_total(record, notes)
        rows = record.values
    else:
        rows = _per_step(record, series, unit, notes)
    for note in notes:
        warnings.warn(f"{path.name}: {note}", RmpcWarning, stacklevel=2)
    return rows


def _numeric(sheet: Sheet) -> list[int]:
    return [at for at in range(sheet.width) if sheet.holds(at, is_reading)]


def _by_row_labels(sheet: Sheet, names: Sequence[str]) -> Array | None:
    """Read a table that has a row for each signal, with its name in front."""
    labels = [cells[0] for _, cells in sheet.sample]
    if len(labels) != len(names) or sheet.holds(0, is_reading):
        return None
    order = [at for name in names if (at := find_column(name, labels)) is not None]
    if len(set(order)) < len(names):
        return None
    values = read_record(sheet, range(1, max(_numeric(sheet), default=1) + 1), [], []).values
    return None if np.isnan(values).any() else values[order].T


def _is_one_vector(sheet: Sheet, signals: int) -> bool:
    """One step may stand in a column, and one signal in a row."""
    shape = len(sheet.sample), len(_numeric(sheet))
    return shape == (signals, 1) if signals > 1 else shape[0] == 1 < shape[1]


def _columns(
    sheet: Sheet, series: Series, named: dict[str, int | None], times: list[int], notes: list[str]
) -> list[int]:
    """Match by name. Signals without a column of their name take the others, if that is all."""
    found = [at for at in named.values() if at is not None]
    if len(set(found)) < len(found):
        raise InputError(f"One column fits two of {', '.join(named):.200}: use their exact names.")
    lacking = [name for name, at in named.items() if at is None]
    names = sheet.names or [""] * sheet.width
    spare = [
        i
        for i, name in enumerate(names)
        if i not in (*found, *times)
        and (sheet.holds(i, is_reading) or (name and not sheet.first_cells(i)))
        and not (sheet.names and times and is_counter(name) and i < max(times))
    ]
    if len(spare) > len(lacking):  # words in a column make it a remark, unless it is needed
        spare = [i for i in spare if sheet.first_cells(i)]
    if lacking and len(spare) != len(lacking):
        has = f"It has {', '.join(filter(None, names)):.200}." if sheet.names else ""
        raise InputError(
            f"No column is named {', '.join(lacking):.200}. {has or 'It has no header.'} Name a "
            "column for each signal."
        )
    unnamed = all(re.fullmatch(r"[durxz]\d+", name) for name in lacking)
    # A price is headed "price" rather than by the input that it is paid for.
    lone = len(named) == 1 and series.key != "d"
    if lacking and sheet.names and not lone and (found or not unnamed):
        pairs = ", ".join(f"{names[i]} as {name}" for i, name in zip(spare, lacking, strict=True))
        notes.append(f"For want of the signals' names, columns count by position: {pairs:.200}.")
    return [spare.pop(0) if at is None else at for at in named.values()]


def _doubt_total(record: Record, notes: list[str]) -> None:
    *above, last = record.values
    if len(above) > 3 and np.ptp(above, axis=0).any() and last.any():
        for word, value in (("sum", np.sum(above, axis=0)), ("mean", np.mean(above, axis=0))):
            if np.allclose(last, value, rtol=1e-4, atol=0):
                notes.append(
                    f"Line {record.lines[-1]} is the {word} of the rows above it, and was read as "
                    "data. Remove it if it is not."
                )


def _per_step(record: Record, series: Series, unit: str | None, notes: list[str]) -> Array:
    record = in_order(record, notes)
    clock, lines = record.clock, record.lines
    assert clock
    steps = np.diff(clock.values)
    if (steps == 0).any():
        at = int((steps == 0).argmax())
        raise InputError(f"Lines {lines[at]} and {lines[at + 1]} have the same time: remove one.")
    if series.key != "value" and (gap := _gap(steps, clock.unit == "step")) is not None:
        raise InputError(
            f"Rows are missing between lines {min(lines[gap : gap + 2])} and "
            f"{max(lines[gap : gap + 2])}, which are {steps[gap] / steps.min():.3g} times as far "
            "apart as others. Fill them in; repeat a row if its values hold."
        )
    if not clock.dated and clock.values[0] not in ((0, 1) if clock.unit == "step" else (0,)):
        notes.append(f"The first row, at time {clock.values[0]:g}, is taken for the first step.")
    if not len(steps):
        return record.values
    dt = series.dt
    if dt is None and clock.unit != "step":
        if np.ptp(steps) > JITTER * steps.min():
            raise InputError("The rows are unevenly spaced. Give dt in [plant] to resample them.")
        notes.append("The plant has no dt, so each row is taken for one step.")
        return record.values
    dt = dt or 1.0
    times = elapsed(clock, dt, unit, "time_unit in [simulation]", notes)
    if on_grid(times, dt):
        return record.values
    times = snapped(times, dt)
    count = int(np.ceil(times[-1] / dt - 1e-9)) + 1
    if series.key != "value":  # the last row lasts as long as the one before
        count = max(int(np.ceil((2 * times[-1] - times[-2]) / dt - JITTER)), 1)
    if count * len(series.names) > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"At dt = {dt:g} the rows span {count:.3g} steps. Are the times in the unit of dt?"
        )
    how = "each holds until the next"
    if series.key == "value":
        rows = record.values[np.searchsorted(times, dt * (np.arange(count) + 1e-9), "right") - 1]
    else:
        rows = step_means(times, record.values, dt, count)
        how += ", and a step takes the mean" * bool(np.diff(times).min() < dt)
    notes.append(
        f"The rows are {spacing_text(times, dt)}, and were resampled to dt = {dt:g}: {how}."
    )
    return rows


def _gap(steps: Array, counted: bool) -> int | None:
    """Return the first long step among rows that are evenly spaced on the whole."""
    if len(steps) < 2:
        return None
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    even = counted or 2 * (np.abs(steps - usual) <= JITTER * usual).sum() >= len(steps)
    long = steps > _GAP * usual
    return int(long.argmax()) if even and long.any() else None
