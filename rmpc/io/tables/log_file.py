"""Logs of a rig, from files, frames or arrays, on one grid of steps."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rmpc.io.tables.log_sources import Column, read_columns
from rmpc.io.tables.log_steps import own_step, stretches
from rmpc.io.tables.names import SECONDS, find_column
from rmpc.io.tables.records import Record, as_time_unit, elapsed, in_order
from rmpc.model.messages import located
from rmpc.modelling.identification.log import Log, Names
from rmpc.support.arrays import Array, as_number
from rmpc.support.errors import InputError

_FINER = 1.5  # rows may lie so many steps apart before a model of those steps is guesswork


class Choice(NamedTuple):
    """The columns of each kind, and that of the times if it is not to be found by itself."""

    inputs: Sequence[Column]
    measured: Sequence[Column]
    outputs: Sequence[Column]
    time: Column | None = None


class Logs(NamedTuple):
    """What was read.

    Attributes:
        unit: That of dt, or "" if the logs name none.
        notes: What had to be resampled, assumed or left out.
    """

    stretches: list[Log]
    names: Names
    dt: float
    unit: str
    notes: list[str]


def as_columns(key: str, value: Any) -> list[Column]:
    """Return columns from one, from a list, or from text with commas outside brackets."""
    if isinstance(value, str):
        parts, depth = [""], 0
        for letter in value:
            depth += (letter in "([") - (letter in ")]")
            parts[-1:] = [parts[-1], ""] if letter == "," and not depth else [parts[-1] + letter]
        return [part.strip() for part in parts if part.strip()]
    columns = list(value) if np.iterable(value) else [] if value is None else [value]
    if not all(isinstance(column, str | int | np.integer) for column in columns):
        raise InputError(f"{key} must name columns of the log, or number them from 1.")
    return columns


def read_logs(
    logs: Any, choice: Choice, dt: Any, time_unit: Any, *, fitting: bool, spare: int = 0
) -> Logs:
    """Read one log or a list of them.

    Args:
        dt: By default, the spacing of the rows in the log that has the widest.
        fitting: The outputs must have been read about once a step.
        spare: So many of the last outputs may be absent, though not all.
    """
    unit, columns = as_time_unit(time_unit), [*choice.inputs, *choice.measured, *choice.outputs]
    if dt is not None and (dt := as_number("dt", dt)) <= 0:
        raise InputError(f"dt must be positive, not {dt:g}.")
    drivers, sources = len(columns) - len(choice.outputs), _sources(logs)
    notes: dict[str, list[str]] = {label: [] for label in sources}
    records = {}
    names: list[str] = []
    for label, source in sources.items():
        with located(label):
            record, own = read_columns(source, columns, choice.time, notes[label], spare)
            records[label], names = in_order(record, notes[label]), names or own
            _refuse_reordered(names, own)
            if np.isnan(record.values[:, drivers:]).all():
                wanted = ", ".join(map(str, choice.outputs))
                raise InputError(
                    f"It has no readings of {wanted:.200}. Give outputs, if named otherwise."
                )
    clocks = [r.clock for r in records.values() if r.clock and r.clock.unit != "step"]
    if dt is None:
        unit = unit or next((clock.unit for clock in clocks if clock.unit), None)
        spacings = [
            own_step(elapsed(clock, 1, unit, "", [])) for clock in clocks if np.ptp(clock.values)
        ]
        dt = max(spacings, default=1.0)
        if fitting and not spacings:
            notes[next(iter(notes))].append("There are no times and no dt, so time counts in rows.")
    found = []
    for label, record in records.items():
        with located(label):
            times = _times(record, dt, unit, notes[label])
            if fitting and times[-1] and (spacing := own_step(times)) > _FINER * dt:
                raise InputError(
                    f"The rows are {spacing:g} apart, so dt cannot be {dt:g}. Give dt in the unit "
                    "of the times, or leave it out."
                )
            found += stretches(label, record, times, names, drivers, dt, notes[label])
    inputs = len(choice.inputs)
    kinds = Names(tuple(names[:inputs]), tuple(names[inputs:drivers]), tuple(names[drivers:]))
    said = [f"{label}: {note}" for label in notes for note in notes[label]]
    return Logs(found, kinds, dt, unit if unit in SECONDS else "", said)


def _sources(logs: Any) -> dict[str, Any]:
    """Return each log under a name of its own. A list of rows is one log."""

    def is_log(item: Any) -> bool:
        return isinstance(item, str | PathLike | Mapping) or np.ndim(item) == 2

    several = isinstance(logs, list | tuple) and (not logs or is_log(logs[0]))
    sources: dict[str, Any] = {}
    for i, source in enumerate(logs if several else [logs], 1):
        label = f"log {i}"
        if isinstance(source, str | PathLike):
            label = (
                str(source) if Path(source).name in sources else Path(source).name or str(source)
            )
            if any(
                isinstance(s, str | PathLike) and Path(s) == Path(source) for s in sources.values()
            ):
                raise InputError(f"{source} is given twice.")
        sources[label] = source
    if not sources:
        raise InputError("Give at least one log.")
    return sources


def _refuse_reordered(first: list[str], own: list[str]) -> None:
    for at, name in enumerate(own):
        if find_column(name, first) not in (at, None):
            raise InputError(
                "Its columns are in another order than the first log's: give them by name."
            )


def _times(record: Record, dt: float, unit: str | None, notes: list[str]) -> Array:
    if record.clock is None:
        return dt * np.arange(len(record.lines))
    return elapsed(record.clock, dt, unit, "the unit of time (--time-unit)", notes)
