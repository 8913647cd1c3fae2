"""What a set-point is for: states or outputs by name, and the default."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from rmpc.model.constraints import Signal
from rmpc.model.plant import Plant
from rmpc.support.arrays import as_array, as_choice
from rmpc.support.errors import InputError, RmpcWarning

if TYPE_CHECKING:
    from rmpc.model.problem import Problem


def are_names(tracked: Any) -> bool:
    """Tell names from the rows of a matrix."""
    if isinstance(tracked, list | tuple):
        return any(isinstance(entry, str) for entry in tracked)
    return isinstance(tracked, str)


def as_tracked(tracked: Any, plant: Plant, references: Any) -> Any:
    """Return names as a tuple, and anything else as it is, unless the default is the outputs."""
    if tracked is None and plant.Cy is None and _outputs_are_meant(plant, references):
        tracked = plant.z_names
        regulates = isinstance(references, list | tuple) and not references
        if regulates and (plant.Dzu.any() or plant.Dzd.any()):
            # This equals z at rest, and spares a regulator the state that a named z would add.
            at_rest = np.linalg.pinv(plant.Bu) @ (np.eye(plant.nx) - plant.A)
            return None if plant.Dzd.any() else plant.Cz + plant.Dzu @ at_rest
    if not are_names(tracked):
        return list(tracked) if isinstance(tracked, tuple) else tracked
    names = (tracked,) if isinstance(tracked, str) else tuple(tracked)
    for kind, entry in named_signals(plant, names):
        if (
            kind == "z"
            and plant.equations
            and plant.z_names[entry] in plant.equations.curved_outputs
        ):
            raise InputError(
                f"tracked cannot name {plant.z_names[entry]!r}, which is not a plain sum of "
                "multiples of the signals. Track a state instead."
            )
        if kind == "z" and plant.Cy is None and plant.Dzd[entry].any():
            raise InputError(
                f"tracked cannot name {plant.z_names[entry]!r}, which d enters directly. Track "
                "states, or let d pass through one."
            )
    if len(set(names)) < len(names):
        raise InputError("tracked names a signal twice.")
    return names


def named_signals(plant: Plant, names: tuple[str, ...]) -> list[Signal]:
    """Return the state or output of each name. A name that both have means the state."""
    states = () if plant.hidden_states else plant.x_names[: plant.nx - plant.carried_states]
    known = {name: Signal("z", i) for i, name in enumerate(plant.z_names)}
    known |= {name: Signal("x", i) for i, name in enumerate(states)}
    return [known[as_choice("Each name in tracked", name, list(known))] for name in names]


def outputs_hint(plant: Plant) -> str:
    """Say how to make set-points those of the outputs, if there are any."""
    names = ", ".join(f'"{name}"' for name in plant.z_names)
    hint = f"A set-point is for the states. For the outputs, give tracked = [{names:.200}]."
    return hint if plant.nz else ""


def warn_of_unmeant_states(problem: "Problem") -> None:
    """Warn where a limit or set-point falls on states, and the outputs were likely meant."""
    plant = problem.plant
    if plant.hidden_states and any(limit.signal.kind == "x" for limit in problem.limits):
        warnings.warn(
            "x_min and x_max limit the hidden states of a transfer function. The limits on its "
            "outputs are z_min and z_max.",
            RmpcWarning,
            stacklevel=1,
        )
    physical = plant.nx - plant.carried_states
    only_outputs = problem.Qz is not None and not problem.Q.any() and plant.nz == physical
    same = np.array_equal(plant.Cz, np.eye(physical, plant.nx))
    if only_outputs and not same and problem.tracked is None and problem.references:
        warnings.warn(
            f"Only the outputs are weighted. {outputs_hint(plant)}", RmpcWarning, stacklevel=1
        )


def _outputs_are_meant(plant: Plant, references: Any) -> bool:
    """A set-point is for hidden states only if it has their size, and not the outputs'."""
    if not (plant.hidden_states and plant.nz):
        return False
    states = (plant.nx, plant.nx - plant.carried_states)
    try:
        value = np.atleast_1d(as_array("reference.value", references[0][1]))
    except (IndexError, KeyError, TypeError):
        return plant.nz in states
    if plant.nz in (value.size, value.shape[-1]):
        return True
    return value.ndim == plant.nz == 1 and value.size not in states  # one output's trajectory
