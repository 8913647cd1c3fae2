"""The settings of a problem whose plant has outputs, and no states that the user sees."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rmpc.model.constraints import Constraints
from rmpc.model.feedback import Measurement
from rmpc.model.plant import operating_point
from rmpc.model.sets import Box, bounding_box
from rmpc.support.arrays import as_array, as_vector, require
from rmpc.support.errors import InputError

if TYPE_CHECKING:
    from rmpc.model.problem import Problem

_AT_REST = "a run starts at rest at the operating point: give z_op, u_op and d_op"


def output_settings(problem: "Problem") -> dict[str, Any]:
    """Return the fields that make the outputs what is measured, tracked and weighted."""
    plant, seen = problem.plant, problem.measurement
    require("measurement", seen, Measurement | None, "a Measurement")
    if plant.Cy is None:
        if seen is not None and seen.C is None:
            raise InputError("measurement.C is missing.")
        return {}
    _refuse_states(problem)
    if seen is None or seen.C is None:
        seen = seen or Measurement()
        seen = replace(seen, C=plant.Cy, names=seen.names or plant.z_names)
    elif not np.array_equal(seen.C, plant.Cy[:, : seen.C.shape[1]]):
        raise _no_states("measurement.C", "its outputs are measured: give only their noise")
    return {
        "measurement": seen,
        "tracked": plant.z_names if problem.tracked is None else problem.tracked,
        "Q": 0,
        "Qz": 1 if problem.Qz is None else problem.Qz,
        "x0": np.zeros(plant.nx),
        "initial_set": Box(np.zeros(1)),
    }


def _refuse_states(problem: "Problem") -> None:
    plant, limits = problem.plant, problem.constraints
    given = {
        "Q": (problem.Q, "the weight on its outputs is Qz"),
        "x0": (problem.x0, _AT_REST),
        "Hx": (getattr(limits, "Hx", None), "limit a sum of outputs as one more output"),
    }
    for key, (value, instead) in given.items():
        if value is not None and as_array(key, value).any():
            raise _no_states(key, instead)
    for key in ("x_min", "x_max") if isinstance(limits, Constraints) else ():
        if getattr(limits, key) is not None and np.isfinite(getattr(limits, key)).any():
            raise _no_states(key, "the limits on its outputs are z_min and z_max")
    if problem.initial_set is not None and np.any(bounding_box(problem.initial_set, plant.nx)):
        raise _no_states("initial_set", _AT_REST)
    if problem.tracked is not None and not isinstance(problem.tracked, tuple):
        raise _no_states("A matrix in tracked", f"name outputs, as in [{plant.z_names[0]!r}]")
    u0 = problem.u0
    if u0 is not None and (as_vector("u0", u0, plant.nu) != operating_point(plant, "u")).any():
        raise InputError(f"u0 differs from u_op, but with transfer functions {_AT_REST}.")
    if getattr(limits, "between_samples", False):
        raise InputError(
            "between_samples is not proved for transfer functions, whose limits hold at the "
            "samples. Give the plant as continuous matrices or equations, or shorten dt."
        )


def _no_states(key: str, instead: str) -> InputError:
    return InputError(
        f"{key} is about states, and a plant of transfer functions shows none; {instead}."
    )
