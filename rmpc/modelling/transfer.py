"""From transfer functions, as text or as systems of other libraries, to a plant."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.expressions.formulas import as_formulas
from rmpc.model.feedback import check_sample_time
from rmpc.model.plant import Plant
from rmpc.model.transfer import Tolerance, Transfer
from rmpc.model.uncertainty import Block
from rmpc.modelling.held_disturbance import warn_if_holding_hides_w
from rmpc.modelling.parameters import Parameter, as_named_parameters
from rmpc.support.arrays import Array, as_array, as_matrix, as_number
from rmpc.support.errors import InputError
from rmpc.support.threads import one_thread

Names = Sequence[str] | None


@one_thread
def plant_from_transfer(
    transfer: Any,
    *,
    dt: float | None = None,
    delays: Any = None,
    parameters: Parameter | Sequence[Parameter] = (),
    definitions: Mapping[str, str | float] | None = None,
    u_names: Names = None,
    d_names: Names = None,
    w_names: Names = None,
    z_names: Names = None,
    u_op: Any = None,
    d_op: Any = None,
    z_op: Any = None,
) -> tuple[Plant, tuple[Block, ...]]:
    """Return the exactly sampled plant, and the uncertainty that covers its parameters.

    Its outputs are what is measured, tracked and weighted, and it starts at rest.

    Args:
        transfer: A row per output, and a column per u, then per d, then per w. An entry is a
            formula in s or z, a number, or a system of python-control or scipy.signal. One such
            system may also stand for the whole matrix.
        dt: The sample time, unless the systems have one.
        delays: A dead time for each entry, or one for all, in the unit of dt.
        parameters: The constant, uncertain numbers that the formulas name.
        definitions: Constants and shared terms, by name.
        u_names, d_names, w_names, z_names: Columns that `d_names` and `w_names` leave over are u.
        u_op, d_op, z_op: The operating point, zero by default.

    >>> plant, blocks = plant_from_transfer("2 exp(-1.5s) / (10s + 1)", dt=1, z_op=80)
    >>> plant, blocks
    (Plant(nx=3, nu=1, nw=0, np=0, nq=0, nz=1), ())
    """
    from rmpc.standard.transfer.plant import realised_plant  # other plants need no FLINT

    texts, dt = _as_texts(transfer, dt)
    if isinstance(texts, list) and not any(isinstance(row, list) for row in texts):
        named = sum(map(_count, (u_names, d_names, w_names)))
        if named or z_names is not None:  # the names tell a row from a column
            as_column = _count(z_names) == len(texts) or (named == 1 and u_names is not None)
            texts = [[entry] for entry in texts] if as_column else [texts]
    stated = Transfer(texts, as_formulas("definitions", definitions), _tolerances(parameters))
    dt = 1.0 if dt is None and stated.discrete else dt
    if dt is None:
        raise InputError("Transfer functions in s need dt, the sample time.")
    if (dt := as_number("dt", dt)) <= 0:
        raise InputError(f"dt must be positive, not {dt:g}.")
    if delays is not None:
        stated = replace(stated, entries=_delayed(stated, delays, dt))
    columns, (nu, nd, nw) = len(stated.entries[0]), map(_count, (u_names, d_names, w_names))
    if nd + nw > columns or (u_names is not None and nu + nd + nw != columns):
        raise InputError(
            f"transfer has {columns} column{'s' * (columns != 1)}, but there are {nu} u_names, "
            f"{nd} d_names and {nw} w_names. It takes a column per u, then per d, then per w."
        )
    plant, blocks = realised_plant(stated, dt, columns - nd - nw, nd)
    if u_names is None:
        u_names = (_labels(transfer, "input") or [])[: plant.nu] or None
    names: dict[str, Any] = {"u_names": u_names, "d_names": d_names, "w_names": w_names}
    names["z_names"] = _labels(transfer, "output") if z_names is None else z_names
    z_op = np.zeros(plant.nz) if z_op is None else z_op
    plant = replace(plant, **names, u_op=u_op, d_op=d_op, z_op=z_op)
    if len(set(plant.z_names)) < plant.nz:
        raise InputError("z_names must differ from each other.")
    warn_if_holding_hides_w(plant)
    return plant, blocks


def _tolerances(parameters: Any) -> tuple[Tolerance, ...]:
    found = as_named_parameters(parameters)
    for each in found:
        if each.time_varying:
            raise InputError(
                f"{each.name!r} is time_varying, but a transfer function has constant "
                "coefficients. Leave time_varying out. What varies in time is covered by "
                "equations, or on an input by an actuator's gain or delay."
            )
    return tuple(Tolerance(each.name, *each.bounds) for each in found)


def _count(names: Any) -> int:
    return len(names) if isinstance(names, list | tuple) else int(names is not None)


def _labels(system: Any, side: str) -> list[str] | None:
    labels = getattr(system, f"{side}_labels", None)
    return None if not labels or any(re.fullmatch(r"[uy]\[\d+]", s) for s in labels) else labels


def _delayed(stated: Transfer, delays: Any, dt: float) -> Any:
    shape = len(stated.entries), len(stated.entries[0])
    times = as_array("delays", delays)
    times = np.full(shape, times.item()) if times.size == 1 else as_matrix("delays", times, *shape)
    if (times < 0).any():
        raise InputError("delays must not be negative.")
    steps = np.round(times / dt)
    if stated.discrete and not np.allclose(times / dt, steps, rtol=1e-9, atol=0):
        raise InputError("In discrete time, delays must be whole multiples of dt.")
    texts = [list(row) for row in stated.entries]
    for i, j in zip(*np.nonzero(times), strict=True):
        late = f"z^-{steps[i, j]:.0f}" if stated.discrete else f"exp(-{times[i, j].item()!r}*s)"
        texts[i][j] = f"({texts[i][j]}) * {late}"
    return texts


def _as_texts(given: Any, dt: float | None) -> tuple[Any, float | None]:
    """Write systems as formulas, and return the sample time, which is theirs if they have one."""

    def converted(item: Any, depth: int) -> Any:
        nonlocal dt
        item = item.tolist() if isinstance(item, np.ndarray) else item
        if isinstance(item, list | tuple) and depth < 2:
            return [converted(each, depth + 1) for each in item]
        if (found := _polynomials(item)) is None:
            return item
        ratios, own = found
        if own and own is not True:
            check_sample_time("The system", own, None if dt is None else as_number("dt", dt))
            dt = own
        rows = [[_ratio_text(*pair, "z" if own else "s") for pair in row] for row in ratios]
        if depth and np.shape(rows) != (1, 1):
            raise InputError("A system within transfer must have one input and one output.")
        return rows[0][0] if depth else rows

    return converted(given, 0), dt


def _polynomials(system: Any) -> tuple[list[list[tuple[Array, Array]]], Any] | None:
    """Return the numerator and denominator of each entry, and dt; None for anything else."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(system).__mro__}
    if not libraries & {"control", "scipy"} or not hasattr(
        system, "poles" if "control" in libraries else "to_tf"
    ):
        return None
    if hasattr(system, "A"):
        from scipy.signal import ss2tf

        matrices = [as_array(f"The system's {key}", getattr(system, key)) for key in "ABCD"]
        columns = [ss2tf(*matrices, input=j) for j in range(matrices[3].shape[1])]
        rows = range(len(matrices[3]))
        return [[(np.atleast_2d(num)[i], den) for num, den in columns] for i in rows], system.dt
    if "control" in libraries:
        pairs = zip(system.num, system.den, strict=True)
        return [list(zip(*pair, strict=True)) for pair in pairs], system.dt
    ratio = system.to_tf()
    return [[(numerator, ratio.den)] for numerator in np.atleast_2d(ratio.num)], system.dt


def _ratio_text(numerator: Array, denominator: Array, variable: str) -> str:
    def text(falling: Array) -> str:
        rising = as_array("The system", falling).ravel().tolist()[::-1]
        terms = [f"{c!r}*{variable}^{i}" if i else repr(c) for i, c in enumerate(rising) if c]
        return " + ".join(reversed(terms)) or "0"

    return f"({text(numerator)}) / ({text(denominator)})"
