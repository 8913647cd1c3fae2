"""From logs to a problem file."""

import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rmpc.io.disk import AnyPath, write_atomically
from rmpc.io.problem_file import load
from rmpc.io.tables.log_file import Choice, as_columns, read_logs
from rmpc.logs import settings
from rmpc.logs.basis import CAVEAT, rests_on
from rmpc.logs.problem_text import problem_text
from rmpc.model.problem import Problem
from rmpc.modelling.identification.rig import Rig, fit_rig
from rmpc.support import outputs as seam
from rmpc.support.arrays import as_names
from rmpc.support.digits import up
from rmpc.support.errors import InfeasibleError, InputError, NotCertifiableError, RmpcWarning
from rmpc.support.threads import one_thread


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """A model of a rig, with bounds on what it misses.

    Attributes:
        problem: What `rmpc.load` makes of `text`.
        text: The commented problem file.
        order: The number of poles in all.
        fit: For each output, 100 (1 − ‖y − ŷ‖ / ‖y − mean‖) of a free run, on unseen rows.
        bound: For each output, the bound on the mismatch in its own units.
        basis: What those bounds rest on.
        notes: What was resampled, assumed or doubted. Each was a warning too.
    """

    problem: Problem
    text: str
    order: int
    fit: dict[str, float]
    bound: dict[str, float]
    basis: tuple[str, ...]
    notes: tuple[str, ...]
    rig: Rig = field(kw_only=True)

    def save(self, path: AnyPath) -> None:
        """Write the problem file."""
        write_atomically(path, self.text)

    def plot(self, ax: Any = None) -> Any:
        """Draw the model against the logs, with its band. On given axes, the first output."""
        return seam.plot("identification", self, ax)

    def __repr__(self) -> str:
        outputs = [f"{n}: fit {self.fit[n]:.1f}%, bound {self.bound[n]:g}" for n in self.fit]
        return f"Identification(order {self.order}; {'; '.join(outputs)})"


@one_thread
def identify(
    logs: Any = None,
    inputs: Any = None,
    outputs: Any = None,
    *,
    measured: Any = None,
    time: str | int | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
) -> Identification:
    """Fit transfer functions to logs, and bound what they miss.

    Args:
        logs: A path, a pandas frame, a dict of columns or an array; or a list of them.
        inputs, outputs, measured: Columns, by name or by number from 1. Without `logs`, the arrays
            themselves, with a row per step.
        time: The column of times, if its name or its dates do not give it away.
        dt: The sample time of the model; by default that of the logs.
        time_unit: The unit of dt, such as "min", for logs with dates.

    Raises:
        InputError: The logs cannot be read, or cannot support a model. The message says why.
    """
    if inputs is None or outputs is None:
        raise InputError("Give inputs and outputs: the columns of the logs, or the arrays.")
    if logs is None:
        logs, inputs, measured, outputs = _as_log(u=inputs, d=measured, y=outputs)
    given = {"inputs": inputs, "measured": measured, "outputs": outputs}
    choice = Choice(**{key: as_columns(key, value) for key, value in given.items()}, time=time)
    if not choice.inputs or not choice.outputs:
        raise InputError("Give at least one input and one output.")
    read = read_logs(logs, choice, dt, time_unit, fitting=True)
    for names in read.names:
        as_names("The header", names, "", len(names))
    _warn(read.notes)
    rig = fit_rig(read.stretches, read.names, read.dt)
    notes = [*read.notes, *rig.notes]
    soft, reasons = _soft_outputs(rig, read.unit)
    _warn([*rig.notes, *reasons])
    text = problem_text(rig, read.unit, soft, notes + reasons)
    models = dict(zip(rig.names.outputs, rig.models, strict=True))
    return Identification(
        _loaded(text),
        text,
        sum(model.order for model in rig.models),
        {name: model.fit for name, model in models.items()},
        {name: float(up(model.bound, 3)) for name, model in models.items()},
        (*rests_on(rig), CAVEAT),
        (*notes, *reasons),
        rig=rig,
    )


def _as_log(**signals: Any) -> tuple[Any, ...]:
    """Return one table of all signals, then the names of each kind in it."""
    table: dict[str, Any] = {}
    kinds: list[list[str]] = []
    for prefix, given in signals.items():
        try:
            array = np.empty((1, 0)) if given is None else np.asarray(given, float)
            columns = array.reshape(len(array), array[0].size).T
        except (IndexError, TypeError, ValueError):
            raise InputError(
                "Without logs, inputs and outputs must be arrays of numbers."
            ) from None
        named = [
            n for n in getattr(given, "columns", [getattr(given, "name", 0)]) if isinstance(n, str)
        ]
        numbered = [f"{prefix}{i + 1}" for i in range(len(columns))]
        kinds.append(named if len(named) == len(columns) else numbered)
        table |= zip(kinds[-1], columns, strict=True)
    return table, *kinds


def _soft_outputs(rig: Rig, unit: str) -> tuple[list[str], list[str]]:
    """Return the outputs whose logged range no controller can promise to keep, and why."""
    names, cramped = np.array(rig.names.outputs), settings.cramped(rig)
    soft = names[cramped].tolist()
    reasons = [
        f"The bound on {name} leaves no room within the range of the logs, so its limits are soft: "
        "they are outside the guarantee. A log closer to one operating point gives a smaller bound."
        for name in soft
    ]
    if doubtful := names[settings.needs_feedback(rig) & ~cramped].tolist():
        from rmpc.synthesis.designer import design

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RmpcWarning)
                design(_loaded(problem_text(rig, unit, soft, [])), effort="low")
        except (InfeasibleError, NotCertifiableError):
            soft += doubtful
            reasons.append(
                f"No design was found that keeps {', '.join(doubtful)} within the range of the "
                "logs against all that disturbs it, so its limits are soft: they are outside the "
                "guarantee."
            )
    return soft, reasons


def _loaded(text: str) -> Problem:
    with tempfile.TemporaryDirectory() as folder:
        write_atomically(path := Path(folder, "identified.toml"), text)
        return load(path)


def _warn(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, RmpcWarning, stacklevel=4)
