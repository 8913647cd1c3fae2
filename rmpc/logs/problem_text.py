"""An identified rig as a commented problem file."""

import json
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from rmpc.logs import settings
from rmpc.logs.basis import CAVEAT, rests_on, sources
from rmpc.modelling.identification.rig import Rig
from rmpc.support.arrays import Array
from rmpc.support.digits import exact, up

OPENING = "# Identified by rmpc from "

_WIDTH = 98
_RESOLUTION = 6  # digits of a signal's range to which its values are written
_INPUT_WEIGHT = 1.0  # a move across an input's range costs as much as an error across an output's


def problem_text(rig: Rig, unit: str, soft: Sequence[str], notes: Sequence[str]) -> str:
    """Return the file.

    Args:
        unit: That of dt, if it is known.
        soft: The outputs whose limits cannot be guaranteed.
    """
    fits = ", ".join(
        f"{n} {m.fit:.1f}%" for n, m in zip(rig.names.outputs, rig.models, strict=True)
    )
    head = [
        _comment(f"{OPENING[2:]}{sources(rig)}."),
        _comment(f"The fit of a free run, on rows that the fit has not seen: {fits}."),
        "#",
        _comment(CAVEAT),
        *(f"#\n{_comment(note)}" for note in notes),
    ]
    parts = [
        head,
        _plant(rig, unit),
        _sets(rig),
        _constraints(rig, soft),
        _controller(rig),
        _trial(rig),
    ]
    return "\n\n".join("\n".join(part) for part in parts) + "\n"


def _plant(rig: Rig, unit: str) -> list[str]:
    names, inputs = rig.names, len(rig.names.inputs)
    drifting = np.flatnonzero(rig.integrating)
    w_names = [f"{name} mismatch" for name in names.outputs]
    w_names += [f"{names.outputs[i]} drift" for i in drifting]
    point = _values(rig.driver_point, rig.driver_range)
    rows = []
    for i, model in enumerate(rig.models):
        own = [str(int(i == j)) for j in range(len(rig.models))]
        drift = ["1/s" if i == j else "0" for j in drifting]
        rows.append(f"  {_texts([*map(str, model.channels), *own, *drift])},")
    return [
        "[plant]",
        f"dt = {exact(rig.dt)}" + f"  # {unit}, as all times below" * bool(unit),
        f"u_names = {_texts(names.inputs)}",
        *[f"d_names = {_texts(names.measured)}"] * bool(names.measured),
        f"w_names = {_texts(w_names)}",
        f"z_names = {_texts(names.outputs)}",
        "# The model's steady state nearest to the middle of the logs.",
        f"u_op = {_list(point[:inputs])}",
        *[f"d_op = {_list(point[inputs:])}"] * bool(names.measured),
        f"z_op = {_list(_values(rig.output_point, rig.output_range))}",
        f"# A row per output; a column per u, {'then per d, ' * bool(names.measured)}then per w.",
        "transfer = [",
        *rows,
        "]",
    ]


def _sets(rig: Rig) -> list[str]:
    bounds = [model.bound for model in rig.models] + [m.drift for m in rig.models if m.integrates]
    lines = [
        "# All that the model misses: noise, drift and nonlinearity. What the bounds rest on:",
        *map(_comment, rests_on(rig)),
        "[disturbance]",
        f"box = {_list(up(bound, 3) for bound in bounds)}",
    ]
    if rig.integrating.any():
        centres = [0.0] * len(rig.models) + list(rig.steady[rig.integrating])
        lines.append(f"center = {_list(f'{centre:.5g}' for centre in centres)}")
    if rig.names.measured:
        low, high = (end[len(rig.names.inputs) :] for end in rig.driver_range)
        lines += ["", "# The range that the logs cover.", "[measured_disturbance]"]
        lines += [f"min = {_list(map(exact, low))}", f"max = {_list(map(exact, high))}"]
    return lines


def _constraints(rig: Rig, soft: Sequence[str]) -> list[str]:
    lines = [
        "# The ranges that the logs cover. Put in the rig's own limits where they are narrower:",
        "# beyond these ranges the logs say nothing.",
        "[constraints]",
    ]
    for signal, size, ends in (
        ("u", len(rig.names.inputs), rig.driver_range),
        ("z", len(rig.models), rig.output_range),
    ):
        for side, end in zip(("min", "max"), ends, strict=True):
            lines.append(f"{signal}_{side} = {_list(_values(end, ends)[:size])}")
    if soft:
        lines += [
            "# These limits cannot be guaranteed, so they may give way. Widen them to the rig's",
            "# own, and then remove this line.",
            f"soft = {_texts(f'{name}.{side}' for name in soft for side in ('min', 'max'))}",
        ]
    return lines


def _controller(rig: Rig) -> list[str]:
    on_outputs = np.ptp(rig.output_range, axis=0) ** -2.0
    on_moves = _INPUT_WEIGHT * np.ptp(rig.driver_range, axis=0)[: len(rig.names.inputs)] ** -2.0
    return [
        "# Each weight is 1 over the square of its signal's range. Raise R_rate for calmer inputs.",
        "[controller]",
        f"horizon = {settings.horizon(rig)}",
        f"Qz = {_list(f'{weight:.3g}' for weight in on_outputs)}",
        f"offset_weight = {_list(f'{weight:.3g}' for weight in on_outputs)}",
        "R = 0",
        f"R_rate = {_list(f'{weight:.3g}' for weight in on_moves)}",
        "offset_free = true",
    ]


def _trial(rig: Rig) -> list[str]:
    hold, lines = settings.hold(rig), ["# A trial for `rmpc run`: one set-point on either side."]
    for i, value in enumerate(settings.set_points(rig)):
        shown = _list(_values(value, rig.output_range, digits=3))
        lines += ["[[reference]]", f"step = {i * hold}", f"value = {shown}", ""]
    return [*lines, "[simulation]", f"steps = {2 * hold}"]


def _values(values: Array, ends: tuple[Array, Array], digits: int = _RESOLUTION) -> list[str]:
    places = digits - 1 - np.floor(np.log10(ends[1] - ends[0])).astype(int)
    return [exact(round(float(v), int(n))) for v, n in zip(values, places, strict=True)]


def _list(entries: Iterable[str]) -> str:
    return f"[{', '.join(entries)}]"


def _texts(entries: Iterable[str]) -> str:
    return _list(json.dumps(entry, ensure_ascii=False) for entry in entries)


def _comment(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else "?" for letter in text)
    return textwrap.fill(printable, _WIDTH, initial_indent="# ", subsequent_indent="# ")
