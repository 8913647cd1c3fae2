"""A problem against logs."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from rmpc.io.problem_file import load
from rmpc.io.tables.log_file import Choice, as_columns, read_logs
from rmpc.model.constraints import ends
from rmpc.model.problem import Problem
from rmpc.model.sets import bounding_box
from rmpc.modelling.identification.log import Log, ranges
from rmpc.support.arrays import require
from rmpc.support.digits import count, down, up
from rmpc.support.errors import InputError, RmpcWarning
from rmpc.support.threads import one_thread
from rmpc.validation.judgement import ENOUGH, Judgement, judge
from rmpc.validation.traces import output_names

_BEYOND = 1e-3  # of a signal's range in the logs: a limit that is passed by less was only rounded


@dataclass(frozen=True)
class Validation:
    """Whether a problem can explain logs within its stated sets.

    Attributes:
        verdict: "consistent" if a run within the sets reproduces the logs, "refuted" if it is
            proved that none does, and else "undecided".
        scale: The least factor on the sets with which such a run was found; infinite if none was.
        least_scale: It is proved that no smaller factor can do.
        log, line, signal: Where the logs are refuted: the first reading that cannot be explained.
            The lines of arrays and frames are their rows, from 1.
        signals: The outputs that the logs have, which are those that were checked.
        basis: What the verdict rests on.
    """

    verdict: str
    scale: float
    least_scale: float
    log: str | None
    line: int | None
    signal: str | None
    signals: tuple[str, ...]
    basis: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.verdict == "consistent"

    def __str__(self) -> str:
        found = np.isfinite(self.scale)
        if self:
            head = f"Consistent: {up(self.scale, 3)} times the stated sets explain the logs."
        elif self.verdict == "refuted":
            head = (
                f"Refuted: {self.signal} cannot be explained from line {self.line} of {self.log}."
            )
            head += f" The sets would have to be {up(self.scale, 3)} times as large." * bool(found)
        else:
            head = "Undecided: no run within the sets was found, and no proof that there is none."
            head += f" {up(self.scale, 3)} times the sets explain the logs." * bool(found)
        return "\n".join([head, *(f"  {line}" for line in self.basis)])


@one_thread
def validate(
    problem: Any,
    logs: Any,
    *,
    inputs: Any = None,
    measured: Any = None,
    outputs: Any = None,
    time: str | int | None = None,
    time_unit: str | None = None,
) -> Validation:
    """Tell whether some start, disturbance, noise and Δ within the sets reproduce the logs.

    Args:
        problem: A `Problem`, or the path of a problem file.
        logs: A path, a pandas frame, a dict of columns or an array; or a list of them.
        inputs, measured, outputs: Columns for the problem's signals, in its order. By default
            they are found by name. The outputs are those measured, or else the states and z.
        time: The column of times, if its name or its dates do not give it away.
        time_unit: The unit of the problem's dt, such as "min", for logs with dates.
    """
    problem = load(problem) if isinstance(problem, str | PathLike) else problem
    require("problem", problem, Problem, "a Problem, or the path of a problem file")
    plant, names = problem.plant, output_names(problem)
    choice = Choice(
        _columns("inputs", inputs, plant.u_names),
        _columns("measured", measured, plant.d_names),
        _columns("outputs", outputs, names),
        time,
    )
    spare = len(names) - len(as_columns("outputs", outputs))
    read = read_logs(logs, choice, plant.dt, time_unit, fitting=False, spare=spare)
    shown = np.isfinite(ranges([log.outputs for log in read.stretches])[0])
    signals = tuple(name for name, seen in zip(names, shown, strict=True) if seen)
    optional = () if problem.measurement else plant.z_names
    absent = [name for name in names if name not in (*signals, *optional)]
    unchecked = [f"The logs have no {', '.join(absent):.200}: that was not checked."] * bool(absent)
    for note in (*read.notes, *unchecked, *_beyond_limits(problem, read.stretches)):
        warnings.warn(note, RmpcWarning, stacklevel=3)

    found = judge(problem, read.stretches)
    verdict = (
        "consistent" if found.reached <= ENOUGH else "refuted" if found.conflict else "undecided"
    )
    log, line, output = found.conflict or (None, None, None)
    return Validation(
        verdict,
        float(min(found.reached, 1) if verdict == "consistent" else found.reached),
        float(min(found.proved, 1) if verdict == "consistent" else found.proved),
        log,
        line,
        None if output is None else names[output],
        signals,
        _basis(verdict, found, signals, bool(read.notes)),
    )


def _columns(key: str, given: Any, names: Sequence[str]) -> list[Any]:
    columns = list(names) if given is None else as_columns(key, given)
    if len(columns) != len(names) and not (key == "outputs" and 0 < len(columns) < len(names)):
        raise InputError(
            f"{key} must give a column for each of: {', '.join(names) or 'none':.200}."
        )
    return columns + list(names[len(columns) :])


def _beyond_limits(problem: Problem, logs: Sequence[Log]) -> list[str]:
    plant, known = problem.plant, problem.measured_disturbance
    centre, half = bounding_box(known.range, plant.nd) if known else (np.zeros(plant.nd), np.inf)
    u_min, u_max = ends(problem.constraints, plant, "u")
    if not plant.nu + plant.nd:
        return []
    low, high = ranges([log.drivers for log in logs])
    room = _BEYOND * (high - low)
    beyond = (low + room < np.append(u_min, centre - half)) | (
        high - room > np.append(u_max, centre + half)
    )
    return [
        f"{name} runs from {low[i]:g} to {high[i]:g} in the logs, which is beyond its stated range."
        for i, name in enumerate(plant.u_names + plant.d_names)
        if beyond[i]
    ]


def _basis(
    verdict: str, found: Judgement, signals: Sequence[str], changed: bool
) -> tuple[str, ...]:
    lines = [
        f"Checked: {count(found.steps, 'step')} of {', '.join(signals)}, from any start, with the "
        f"inputs held over each step{' and the logs read as the warnings say' * changed}."
    ]
    if verdict == "consistent":
        lines.append(
            "A log proves no bound: it can only fail to refute one. The guarantee holds while the "
            "rig stays within the stated sets."
        )
    elif verdict == "refuted":
        lines.append(
            "The guarantee does not cover this rig until the model or the sets are changed."
        )
        if found.assumes_past:
            lines.append(
                "The proof assumes that before the logs the rig ran with inputs within their "
                "limits, or their range in the logs."
            )
    elif found.proved:
        lines.append(f"No factor below {down(found.proved, 3)} can do.")
    return tuple(lines)
