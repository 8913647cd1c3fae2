"""The sections of a problem file that describe the plant and its uncertainty."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from rmpc.io.codec import required_fields
from rmpc.io.foreign_keys import refuse_foreign_keys
from rmpc.io.values import Values
from rmpc.model.expressions.formulas import as_formulas
from rmpc.model.kinds import KINDS
from rmpc.model.messages import located
from rmpc.model.plant import MATRICES, Plant
from rmpc.model.uncertainty import Block, as_blocks
from rmpc.modelling.actuators import add_input_delay, add_input_dynamics, add_input_gain
from rmpc.modelling.discretisation import zero_order_hold
from rmpc.modelling.equations.builder import plant_from_equations
from rmpc.modelling.parameters import Parameter, add_parameters
from rmpc.modelling.transfer import plant_from_transfer
from rmpc.modelling.vertex_models import check_vertex_count, plant_from_vertices
from rmpc.modelling.weights import transfer_function, tustin
from rmpc.support.arrays import as_array, as_choice, as_flag
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_VERTICES

Model = tuple[Plant, tuple[Block, ...]]

_ACTUATORS: dict[str, tuple[Any, list[str], list[str]]] = {  # builder, required keys, other keys
    "gain": (add_input_gain, ["bounds"], ["time_varying"]),
    "delay": (add_input_delay, ["max_steps"], ["min_steps", "states", "time_varying"]),
    "dynamic": (add_input_dynamics, ["weight", "decay"], []),
}


def field_names(record: Any) -> list[str]:
    """Return the keys of the table for a dataclass."""
    return [field.name for field in fields(record)]


PLANT_KEYS = (
    *MATRICES, "dt", "continuous", "discretised", "dead_time", "vertex", "time_varying",
    "x_op", "u_op", "d_op", "x_names", "u_names", "w_names", "z_names", "d_names",
    "transfer", "z_op", "equations", "outputs",
)  # fmt: skip
_TRANSFER_KEYS = (
    "transfer", "dt", "continuous", "dead_time", "u_op", "d_op", "z_op",
    "u_names", "d_names", "w_names", "z_names",
)  # fmt: skip
_EQUATION_KEYS = (
    "equations", "outputs", "dt", "continuous", "dead_time", "x_op", "u_op", "d_op",
    "u_names", "d_names", "w_names",
)  # fmt: skip


def read_plant(data: dict[str, Any], values: Values) -> Model:
    """Return the discrete-time plant of [plant], [[uncertainty]] and [[parameter]]."""
    for form, read in (("transfer", _read_transfer), ("equations", _read_equations)):
        if isinstance(data["plant"], dict) and data["plant"].get(form) is not None:
            plant, blocks = read(data, values)
            values.sizes |= {signal: getattr(plant, f"n{signal}") for signal in "xuwdpqz"}
            values.names |= {signal: list(getattr(plant, f"{signal}_names")) for signal in "xz"}
            return plant, blocks
    if "definitions" in data:
        raise InputError("[definitions] is for transfer functions and equations, not for matrices.")
    with located("[plant]"):
        table = values.table(data["plant"], PLANT_KEYS)
        if "outputs" in table:
            raise InputError("outputs goes with equations. With matrices, the outputs are Cz.")
        stacks = {key: table.pop(key) for key in MATRICES if _is_stack(table.get(key))}
        if stacks and "vertex" in table:
            raise InputError(f"{min(stacks)} is a stack of matrices: give it in [[plant.vertex]].")
        continuous = as_flag("continuous", table.pop("continuous", False))
        if continuous and "dt" not in table:
            raise InputError("continuous = true needs dt, the sample time.")
        if "time_varying" in table and "vertex" not in table and not stacks:
            raise InputError(
                "time_varying belongs to [[plant.vertex]] entries, and there are none."
            )
        dt = table.pop("dt") if continuous else None
        time_varying = as_flag("time_varying", table.pop("time_varying", True))
    vertices = _read_vertices(table, stacks, values)
    values.sizes |= {signal: getattr(vertices[0], f"n{signal}") for signal in "xuwdpqz"}
    given = []
    for where, entry in entries(data, "uncertainty"):
        with located(where):
            given.append(read_record(KINDS[_kind(entry, list(KINDS))], entry, values, "kind"))
    with located("[[uncertainty]]"):
        plant, blocks = vertices[0], as_blocks(given, vertices[0])
    if len(vertices) > 1:
        with located("[[plant.vertex]]"):
            plant, blocks = plant_from_vertices(
                vertices, time_varying=time_varying, uncertainty=blocks
            )
    if parameters := _read_parameters(data, values):
        with located("[[parameter]]"):
            plant, blocks = add_parameters(plant, parameters, uncertainty=blocks)
    with located("[plant]"):
        return plant if dt is None else zero_order_hold(plant, dt), blocks


def read_actuators(data: dict[str, Any], values: Values, model: Model) -> Model:
    """Return the model with the effects of [[actuator]] in front of its inputs."""
    for where, entry in entries(data, "actuator"):
        with located(where):
            build, required, optional = _ACTUATORS[_kind(entry, list(_ACTUATORS))]
            table = values.table(entry, ["kind", "inputs", *required, *optional], required)
            del table["kind"]
            if isinstance(table.get("weight"), dict | list):
                with located("weight"):
                    table["weight"] = _read_weight(table["weight"], values, model[0])
            model = build(model[0], uncertainty=model[1], **table)
    return model


def read_record(record: Any, table: Any, values: Values, *ignored: str) -> Any:
    """Build a dataclass from the table of its fields."""
    keys = [*ignored, *field_names(record)]
    if record is Parameter:
        refuse_foreign_keys("plant", table, keys)
    given = values.table(table, keys, required_fields(record))
    if _is_stack(corners := given.get("vertices", [])) and 1 in np.shape(corners)[1:]:
        given["vertices"] = np.reshape(corners, (len(corners), -1))  # a cell array of vectors
    return record(**{key: value for key, value in given.items() if key not in ignored})


def entries(data: dict[str, Any], key: str, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each table of a repeated section, or its lone table, with a name for messages."""
    found = data.get(key, [])
    for number, entry in enumerate(found if isinstance(found, list) else [found], 1):
        yield f"[[{prefix}{key}]] {number}", entry


def _read_parameters(data: dict[str, Any], values: Values) -> list[Parameter]:
    parameters = []
    for where, entry in entries(data, "parameter"):
        with located(where):
            parameters.append(read_record(Parameter, entry, values))
    return parameters


def _read_transfer(data: dict[str, Any], values: Values) -> Model:
    table, settings = _formula_tables(data, values, "transfer", _TRANSFER_KEYS)
    with located("[plant]"):
        late = table.pop("dead_time", ())
        continuous = table.pop("continuous", None)
        plant, blocks = plant_from_transfer(**table, **settings)
        if continuous is not None and as_flag("continuous", continuous) != plant.discretised:
            raise InputError("Leave out continuous: a function of s is continuous, one of z not.")
        return replace(plant, dead_time=late), blocks


def _read_equations(data: dict[str, Any], values: Values) -> Model:
    table, settings = _formula_tables(data, values, "equations", _EQUATION_KEYS)
    with located("[plant]"):
        return plant_from_equations(**table, **settings)


def _formula_tables(
    data: dict[str, Any], values: Values, form: str, keys: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return [plant] for a plant of formulas, and the arguments that other sections give."""
    if "uncertainty" in data:
        raise InputError(
            f"[[uncertainty]] needs matrices. With {form}, name each uncertain number in a "
            "[[parameter]], or use an [[actuator]]."
        )
    with located("[plant]"):
        table = values.table(data["plant"], PLANT_KEYS)
        if other := next((key for key in table if key not in keys), None):
            raise InputError(f"{other} does not go with {form}, which takes {', '.join(keys[1:])}.")
    with located("[definitions]"):
        definitions = dict(as_formulas("The section", data.get("definitions")))
    return table, {"parameters": _read_parameters(data, values), "definitions": definitions}


def _kind(entry: Any, kinds: list[str]) -> str:
    if not isinstance(entry, dict) or "kind" not in entry:
        raise InputError(f"Each entry is a table with a kind: {', '.join(kinds)}.")
    return as_choice("kind", entry["kind"], kinds)


def _is_stack(value: Any) -> bool:
    depth = 0
    while isinstance(value, list) and value:
        value, depth = value[0], depth + 1
    return depth + getattr(value, "ndim", 0) == 3


def _unstacked(table: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a table per matrix of the stacks in `table`, each with the other matrices too."""
    stacks = {key: as_array(key, value) for key, value in table.items() if _is_stack(value)}
    counts = {len(stack) for stack in stacks.values()}
    square = "A" not in stacks or stacks["A"].shape[1] == stacks["A"].shape[2]
    if len(counts) > 1 or 0 in counts or not square:
        found = ", ".join("{} has {} of {}×{}".format(key, *v.shape) for key, v in stacks.items())
        raise InputError(
            f"Each stack needs one matrix per vertex, but {found}. Vertex k is A(:, :, k) or "
            "A{k} in a .mat file, and A[k] in NumPy's files and in lists."
        )
    if (count := max(counts, default=1)) > MAX_VERTICES:
        raise InputError(f"There are {count} vertices; the limit is {MAX_VERTICES}.")
    return [table | {key: stack[k] for key, stack in stacks.items()} for k in range(count)]


def _read_vertices(table: dict[str, Any], stacks: dict[str, Any], values: Values) -> list[Plant]:
    listed = list(entries(table, "vertex", "plant."))
    shared = {key: value for key, value in table.items() if key != "vertex"}
    vertices: list[Plant] = []
    for number, (where, entry) in enumerate(listed or [("[plant]", stacks)], 1):
        with located(where):
            refuse_foreign_keys("plant", entry, MATRICES)
            own = values.table(entry, MATRICES)
            if "A" not in shared | own:
                raise InputError("A is missing.")
            if twice := own.keys() & shared.keys():
                raise InputError(
                    f"{min(twice)} is in [plant] too: give it there or in each vertex."
                )
            corners = _unstacked(own)
            if not vertices:
                varying, first = own.keys(), Plant(**shared, **corners[0])
            elif odd := own.keys() ^ varying:
                raise InputError(f"{min(odd)} is in some vertices only: give it in each.")
            check_vertex_count(len(vertices) + len(corners) + len(listed[number:]), first)
            vertices += [replace(first, **corner) for corner in corners]
    return vertices


def _read_weight(data: Any, values: Values, plant: Plant) -> Any:
    parts = ["numerator", "denominator"]
    table = values.table(data, [*parts, "continuous"], parts)
    if plant.discretised and "continuous" not in table:
        raise InputError("Add continuous = true for powers of s, or false for powers of z.")
    weight = transfer_function(table["numerator"], table["denominator"])
    continuous = as_flag("continuous", table.get("continuous", False))
    return tustin(weight, plant.dt) if continuous else weight
