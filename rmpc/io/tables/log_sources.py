"""The chosen columns of a log, from a file, a pandas frame, a table of arrays or an array."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from rmpc.io.disk import read_bytes
from rmpc.io.tables.mat_file import read_mat
from rmpc.io.tables.names import clock_unit, find_column, plain_name
from rmpc.io.tables.numpy_file import read_npy, read_npz
from rmpc.io.tables.readings import read_column, without_codes
from rmpc.io.tables.records import Record, guessed_times, read_record, time_columns
from rmpc.io.tables.sheet import open_sheet
from rmpc.io.tables.times import Clock, is_time, numeric_clock, read_clock
from rmpc.model.messages import suggest
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MAGNITUDE

Column = str | int
"""A name, or a number from 1."""

_MAX_LOG_BYTES = 2**30
_PART = re.compile(r"(.+\.(?:xlsx|xlsm|csv|tsv|txt|dat|mat|npz)):([^/\\]+)", re.I)


def read_columns(
    source: Any, columns: Sequence[Column], time: Column | None, notes: list[str], spare: int = 0
) -> tuple[Record, list[str]]:
    """Return the columns with their times, and their names.

    Args:
        spare: So many of the last columns may be absent. They are then NaN.
    """
    if isinstance(source, str | PathLike):
        path, part = _path_and_part(source)
        suffix = path.suffix.lower()
        if suffix in (".xls", ".ods"):
            raise InputError(f"{suffix} files are not read. Save the sheet as .xlsx or .csv.")
        if suffix not in (".mat", ".npz", ".npy"):
            return _from_sheet(path, part, columns, time, notes, spare)
        data, reader = read_bytes(path, _MAX_LOG_BYTES), read_mat if suffix == ".mat" else read_npz
        source = read_npy(data) if suffix == ".npy" else reader(data, part, "log")
    return _from_arrays(source, columns, time, notes, spare)


def _path_and_part(source: str | PathLike[str]) -> tuple[Path, str | None]:
    found = _PART.fullmatch(str(source))
    return (Path(found[1]), found[2]) if found else (Path(source), None)


def _from_sheet(
    path: Path,
    part: str | None,
    columns: Sequence[Column],
    time: Column | None,
    notes: list[str],
    spare: int,
) -> tuple[Record, list[str]]:
    sheet = open_sheet(path, part, [str(column) for column in columns], _MAX_LOG_BYTES)
    if sheet is None:
        raise InputError("The file holds no rows of numbers.")
    header = sheet.names or [""] * sheet.width
    places = _places(columns, header, spare)
    found = [at for at in places if at is not None]
    times = time_columns(sheet, found)
    if time is not None and (named := _place(time, header)) not in times:
        times = [named]
    times = times or guessed_times(sheet, found, notes)
    return _completed(read_record(sheet, found, times, notes), places, columns, header)


def _from_arrays(
    source: Any, columns: Sequence[Column], time: Column | None, notes: list[str], spare: int
) -> tuple[Record, list[str]]:
    header, arrays, index = _named_arrays(source)
    if len({len(array) for array in arrays}) != 1 or not len(arrays[0]):
        raise InputError("The columns must have rows, and equally many.")
    places = _places(columns, header, spare)
    found, lines = [at for at in places if at is not None], np.arange(1, len(arrays[0]) + 1)
    values = np.column_stack([_numbers(arrays[at], header[at] or f"{at + 1}") for at in found])
    clocks = [] if index is None else [index]
    if time is None:
        clocks += [(header[at], arrays[at]) for at in range(len(header)) if at not in found]
        named = [clock for clock in clocks if clock_unit(clock[0]) is not None]
        fractions = [index] if index and index[1].dtype.kind == "f" else []
        clocks = [clock for clock in clocks if _are_dates(clock[1])] or named or fractions
    elif not clocks or time != clocks[0][0]:
        clocks = [(header[at := _place(time, header)], arrays[at])]
    clock = _clock(*clocks[0], lines, notes) if clocks else None
    return _completed(Record(values, lines, clock), places, columns, header)


def _named_arrays(source: Any) -> tuple[list[str], list[Any], tuple[str, Any] | None]:
    """Return the names, the columns, and a frame's index."""
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        names = [name if isinstance(name, str) else "" for name in source.columns]
        arrays = [_plain(source.iloc[:, at]) for at in range(len(names))]
        return names, arrays, (str(source.index.name or ""), _plain(source.index))
    try:
        if isinstance(source, Mapping):
            names, arrays = list(map(str, source)), [_plain(column) for column in source.values()]
        elif (table := np.asarray(source)).dtype.names:
            names, arrays = list(table.dtype.names), [table[name] for name in table.dtype.names]
        else:
            names, arrays = [""] * table.shape[1], list(table.T)
    except (IndexError, TypeError, ValueError):
        arrays = []
    if not arrays or any(array.ndim != 1 for array in arrays):
        raise InputError(
            "A log is a path, a pandas frame, a dict of columns, or an array with a row per sample."
        )
    return names, arrays, None


def _plain(column: Any) -> Any:
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        return np.array([str(stamp) for stamp in column])  # NumPy's dates have no zone
    array = np.asarray(column)
    return array[:, 0] if array.shape[1:] == (1,) else array


def _are_dates(column: Any) -> bool:
    return column.dtype.kind in "mM" or (column.dtype.kind in "OUT" and is_time(str(column[0])))


def _clock(name: str, column: Any, lines: Array, notes: list[str]) -> Clock:
    if column.dtype.kind not in "mM":
        if _are_dates(column):
            return read_clock(list(map(str, column)), lines.tolist(), name, ",", notes)
        return numeric_clock(_numbers(column, name), lines, name, notes)
    dated = column.dtype.kind == "M"
    seconds = (column - np.datetime64(0, "s") if dated else column) / np.timedelta64(1, "s")
    if np.isnan(seconds).any():
        raise InputError(f"Line {np.isnan(seconds).argmax() + 1} has no time.")
    return Clock(seconds, lines, "s", True, dated)


def _numbers(column: Any, name: str) -> Array:
    if column.dtype.kind not in "fiub":
        return read_column([str(cell) for cell in column], range(1, len(column) + 1), name, ",")
    if (huge := np.abs(values := column.astype(float)) > MAX_MAGNITUDE).any():
        raise InputError(f"Line {huge.argmax() + 1}: the number under {name:.60} is too large.")
    return without_codes(values)


def _places(columns: Sequence[Column], header: list[str], spare: int) -> list[int | None]:
    needed = len(columns) - spare
    places: list[int | None] = [_place(column, header) for column in columns[:needed]]
    places += [_find(column, header) for column in columns[needed:]]
    found = [at for at in places if at is not None]
    if not found:
        _place(columns[0], header)
    if twice := [at for at in found if found.count(at) > 1]:
        raise InputError(f"Column {header[twice[0]] or twice[0] + 1} is given for two signals.")
    return places


def _find(column: Column, header: list[str]) -> int | None:
    text = str(column).strip()
    if isinstance(column, str) and (named := find_column(text, header)) is not None:
        return named
    numbered = re.fullmatch(r"(?:column)?([1-9][0-9]{0,5})", text)
    return int(numbered[1]) - 1 if numbered and int(numbered[1]) <= len(header) else None


def _place(column: Column, header: list[str]) -> int:
    if (at := _find(column, header)) is not None:
        return at
    names, hint = list(filter(None, header)), f"Give a number from 1 to {len(header)}."
    if not names:
        hint = f"The columns have no names. {hint}"
    elif not str(column).isdigit():
        hint = suggest(str(column), names)
    raise InputError(f"There is no column {column!r:.60}. {hint}")


def _completed(
    record: Record, places: list[int | None], columns: Sequence[Column], header: list[str]
) -> tuple[Record, list[str]]:
    values = np.full((len(record.lines), len(places)), np.nan)
    values[:, [at is not None for at in places]] = record.values
    full = [
        str(column) if at is None else header[at] or f"column{at + 1}"
        for column, at in zip(columns, places, strict=True)
    ]
    bare = list(map(plain_name, full))
    return Record(values, record.lines, record.clock), bare if len(set(bare)) == len(bare) else full
