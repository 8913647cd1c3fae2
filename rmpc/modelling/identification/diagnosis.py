"""Why logs cannot support a model."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rmpc.modelling.identification.log import Log, Names, ranges
from rmpc.modelling.identification.outputs import OutputModel
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_DEAD_TIME

_ROWS, _ROWS_PER_DRIVER = 20, 15  # a third is hidden, and the rest must fit a lag and a dead time
_STILL = 1e-9  # of a signal's size: a range below it is rounding
_TOGETHER = 0.005  # a driver must have this share of its variance to itself
_OWN_PAST, _OUTPUT_PAST = 12, 4  # the steps from which an input is predicted
_FEEDBACK_ROWS = 20_000  # of each log, for that prediction
_SMOOTH = 1e-6  # an input that its own past predicts to this share of its variance is a signal
_FOLLOWS, _REACTS = 0.02, 0.8  # the share of its surprise that the outputs leave unexplained
_SMOOTHS = 1.5  # a rig's input is so much rougher than its output, and a PI controller's is not
_POOR_FIT = 15.0  # percent; below it the model is hardly better than the mean
_POOR_SHAPE = 60.0  # with a better fit within each log, it is the logs that differ or drift
_LONG_DEAD_TIME = 40  # steps, each of which is a state of the design
_LONG_LAG = 1000  # steps; no plan looks that far


def check_logs(logs: Sequence[Log], names: Names) -> None:
    """Refuse logs that are too short, or whose signals do not move by themselves."""
    needed = _ROWS + _ROWS_PER_DRIVER * len(names.drivers)
    readings = np.sum([np.isfinite(log.outputs).sum(axis=0) for log in logs], axis=0)
    if readings.min() < needed or max(map(len, logs)) < _ROWS:
        raise InputError(
            f"There are too few rows: {readings.min()} steps with a reading of "
            f"{names.outputs[readings.argmin()]}, at most {max(map(len, logs))} of them without a "
            f"gap, where a model needs {needed}. Log for longer, or choose a shorter dt."
        )
    for kind, listed, values in (
        ("driver", names.drivers, [log.drivers[:-1] for log in logs]),
        ("output", names.outputs, [log.outputs for log in logs]),
    ):
        for name, low, high in zip(listed, *ranges(values), strict=True):
            if high - low <= _STILL * abs(high):
                advice = (
                    "Its effect cannot be told from an offset. Leave it out, or add a log in which "
                    "it moves; a step must lie within the log, after some rows at the old value."
                    if kind == "driver"
                    else "Check the sensor, or move the inputs further."
                )
                raise InputError(f"{name} never moves: it is {high:g} throughout. {advice}")
    _refuse_collinear(np.vstack([log.drivers for log in logs]), names.drivers)
    # A rig whose outputs are logged just after its inputs act ties them as closely, but it smooths.
    smoothed = _roughness([log.drivers for log in logs])[: len(names.inputs)] > (
        _SMOOTHS * _roughness([log.outputs for log in logs]).max()
    )
    for at, share in enumerate(unexplained(logs, len(names.inputs))):
        if share < _FOLLOWS and not smoothed[at]:
            name = names.inputs[at]
            raise InputError(
                f"Feedback hides the plant: {name} follows from {', '.join(names.outputs)}, as "
                "under a controller with a fixed set-point, so a fit would show that controller. "
                f"Log again with steps of the set-point, or with a test signal added to {name}."
            )


def check_models(
    logs: Sequence[Log], names: Names, models: list[OutputModel], dt: float
) -> list[str]:
    """Refuse models that explain nothing, and return doubts about the others."""
    inputs = len(names.inputs)
    shares = zip(names.inputs, unexplained(logs, inputs), strict=True)
    reacting = ", ".join(name for name, share in shares if share < _REACTS)
    feedback = f"The outputs foretell {reacting}, as under feedback, which hides the plant. "
    widths = np.ptp(ranges([log.outputs for log in logs]), axis=0)
    for name, model, width in zip(names.outputs, models, widths, strict=True):
        useless = model.fit < _POOR_FIT or 2 * model.bound > width
        if not any(channel.gain for channel in model.channels[:inputs]):
            fault = f"No effect of {', '.join(names.inputs)} on {name} shows in unseen rows"
        elif (useless or reacting) and model.shape_fit < _POOR_SHAPE:
            fault = (
                f"The best model fits {name} to only {model.fit:.0f}% on rows that it has not seen"
            )
        else:
            continue
        raise InputError(
            f"{fault}. {feedback * bool(reacting)}Log for longer, with larger steps of the inputs "
            "that do not depend on the outputs, and give what else moves them as measured. "
            "A rig that runs away by itself cannot be identified."
        )
    notes = [
        f"No effect of {name} shows in the logs, so the model gives it none."
        for i, name in enumerate(names.drivers)
        if not any(model.channels[i].gain for model in models)
    ]
    if reacting:
        notes.append(
            f"The outputs foretell {reacting}. Either feedback was on, which can bias the model, "
            "or each row's outputs were read after its inputs had begun to act."
        )
    delay = max(channel.delay for model in models for channel in model.channels)
    lag = min(max(channel.lag for channel in model.channels) for model in models)
    if delay > (MAX_DEAD_TIME - 1) * dt:
        raise InputError(
            f"The dead time of {delay:.3g} is more than {MAX_DEAD_TIME} steps, the limit. Choose a "
            f"dt of about {_round(2 * delay / _LONG_DEAD_TIME)}."
        )
    if delay > _LONG_DEAD_TIME * dt or lag > _LONG_LAG * dt:
        better = 2 * max(delay / _LONG_DEAD_TIME, 10 * lag / _LONG_LAG)
        notes.append(
            f"dt is short for this rig. One of about {_round(better)} makes designs faster."
        )
    return notes


def unexplained(logs: Sequence[Log], inputs: int) -> Array:
    """Return the share of each input's surprise that stays, once the outputs so far are known.

    It is about one for a test signal, and zero under a linear controller with a fixed set-point.
    """
    rows = [np.hstack([log.drivers, log.outputs])[:_FEEDBACK_ROWS] for log in logs]
    windows = [sliding_window_view(r, _OWN_PAST + 1, axis=0) for r in rows if len(r) > _OWN_PAST]
    past = np.concatenate(windows)
    past, drivers = past[np.isfinite(past).all(axis=(1, 2))], logs[0].drivers.shape[1]
    shares = np.ones(inputs)
    if len(past) < 3 * (drivers * _OWN_PAST + (past.shape[1] - drivers) * _OUTPUT_PAST):
        return shares
    past = (past - past.mean(axis=(0, 2))[:, None]) / (past.std(axis=(0, 2))[:, None] + 1e-300)
    own = np.hstack([past[:, :drivers, :-1].reshape(len(past), -1), past[:, inputs:drivers, -1]])
    both = np.hstack([own, past[:, drivers:, -_OUTPUT_PAST:].reshape(len(past), -1)])
    before, after = (_residual(past[:, :inputs, -1], known) for known in (own, both))
    return np.where(before > _SMOOTH, after / np.maximum(before, _SMOOTH), shares)


def _round(value: float) -> str:
    return f"{float(f'{value:.1g}'):g}"


def _roughness(values: list[Array]) -> Array:
    """Return the variance of each column's changes over that of its values."""
    changes = np.vstack([np.diff(part, axis=0) for part in values])
    return np.nansum(changes**2, axis=0) / len(changes) / np.nanvar(np.vstack(values), axis=0)


def _residual(wanted: Array, known: Array) -> Array:
    """Return the variance that a linear fit leaves of each column."""
    known = np.column_stack([known, np.ones(len(known))])
    misses = wanted - known @ np.linalg.lstsq(known, wanted)[0]
    return (misses**2).sum(axis=0) / (len(known) - known.shape[1])


def _refuse_collinear(drivers: Array, names: Sequence[str]) -> None:
    if len(names) < 2:
        return
    variances, directions = np.linalg.eigh(np.corrcoef(drivers.T))
    if variances[0] < _TOGETHER:
        weights = np.abs(directions[:, 0])
        tied = [name for name, w in zip(names, weights, strict=True) if w > weights.max() / 10]
        raise InputError(
            f"{' and '.join(tied)} move together, so their effects cannot be told apart. Leave one "
            "out, or add a log in which they move separately."
        )
