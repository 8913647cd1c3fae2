"""From matrices that are affine in a few uncertain parameters to a plant with its uncertainty."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rmpc.model.plant import MATRICES, Plant, require_matrices
from rmpc.model.uncertainty import Block, Interval, Uncertainty, as_blocks
from rmpc.modelling.channels import (
    add_channels,
    check_channel_count,
    layout,
    rank_factors,
    received_input,
    system_matrix,
)
from rmpc.support.arrays import (
    ABSENT,
    Array,
    as_array,
    as_flag,
    as_matrix,
    as_range,
    assign,
    require,
)
from rmpc.support.errors import InputError

_MULTIPLIED = ("A", "Bu", "Bw", "Cz", "Dzu", "Dzw", "Bd", "Dzd")


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number θ within `bounds` that adds θ·A to the plant's A, θ·Bu to its Bu, and so on.

    Without matrices, it is one that transfer functions or equations name.

    Attributes:
        time_varying: True by default, except in transfer functions, where it is constant.
    """

    name: str
    bounds: tuple[float, float]
    _: KW_ONLY
    time_varying: bool = ABSENT
    A: Array | None = None
    Bu: Array | None = None
    Bw: Array | None = None
    Cz: Array | None = None
    Dzu: Array | None = None
    Dzw: Array | None = None
    Bd: Array | None = None
    Dzd: Array | None = None

    def __post_init__(self) -> None:
        require("name", self.name, str, "text")
        given = {k: as_array(k, v) for k in _MULTIPLIED if (v := getattr(self, k)) is not None}
        if given and not any(matrix.any() for matrix in given.values()):
            raise InputError(f"{self.name!r} multiplies nothing: give a non-zero A, Bu or Bw.")
        assign(self, bounds=as_range("bounds", self.bounds), **given)
        if given or self.time_varying is not None:
            varying = True if self.time_varying is None else self.time_varying
            assign(self, time_varying=as_flag("time_varying", varying))


def as_named_parameters(parameters: Parameter | Sequence[Parameter]) -> list[Parameter]:
    """Return the parameters of a text. `time_varying` is None where it was left out."""
    found: list[Any] = list(parameters) if isinstance(parameters, list | tuple) else [parameters]
    for each in found:
        require("Each parameter", each, Parameter, 'a Parameter, such as Parameter("k", (1, 2))')
        if key := next((key for key in _MULTIPLIED if getattr(each, key) is not None), None):
            raise InputError(f"{each.name!r} takes no {key}: the formulas say where it enters.")
    return found


def add_parameters(
    plant: Plant, parameters: Parameter | Sequence[Parameter], *, uncertainty: Uncertainty = None
) -> tuple[Plant, tuple[Block, ...]]:
    """Return the plant with the parameters' terms added, and its uncertainty.

    The middle of each range goes into the nominal matrices. The rest is an `Interval` from −1 to 1,
    repeated as often as the rank of the parameter's matrices. It follows `uncertainty`, the blocks
    that the plant has already. A range of no width adds no block. A term in u acts on the input
    that the plant receives, behind any actuator effects.

    >>> plant, blocks = add_parameters(Plant(A=0, Bu=1), Parameter("pole", (0.5, 1), A=1))
    >>> plant.A.item(), plant.Bp.item(), plant.Cq.item()
    (0.75, 1.0, 0.25)
    """
    require_matrices(plant, "add_parameters")
    blocks = list(as_blocks(uncertainty, plant))
    nominal = system_matrix(plant)
    left, right = nominal[:, :0], nominal[:0]
    names = set()
    for parameter in parameters if isinstance(parameters, Sequence) else [parameters]:
        require("Each parameter", parameter, Parameter, "a Parameter")
        if all(getattr(parameter, key) is None for key in _MULTIPLIED):
            raise InputError(f"{parameter.name!r} multiplies nothing: give a non-zero A, Bu or Bw.")
        if parameter.name in names:
            raise InputError(f"Two parameters are named {parameter.name!r}: names must differ.")
        names.add(parameter.name)
        physical = plant.nx - plant.carried_states
        if parameter.Bu is not None and plant.A[:physical, physical:].any():
            raise InputError(f"Add {parameter.name!r} before the delay with `states`.")
        direction = _direction(parameter, plant, np.zeros_like(nominal))
        low, high = parameter.bounds
        nominal = nominal + (low + high) / 2 * direction
        if low < high:
            into, out_of = rank_factors(direction)
            left, right = np.hstack([left, into]), np.vstack([right, (high - low) / 2 * out_of])
            check_channel_count(len(right))
            blocks += [Interval((-1, 1), repeat=len(out_of), time_varying=parameter.time_varying)]
    return add_channels(plant, nominal, left, right), tuple(blocks)


def _direction(parameter: Parameter, plant: Plant, matrix: Array) -> Array:
    """Fill `matrix` with the derivative of the system matrix by the parameter."""
    rows, columns = layout(plant)
    for key in _MULTIPLIED:
        if (given := getattr(parameter, key)) is not None:
            shape, (row, column) = getattr(plant, key).shape, MATRICES[key]
            name = f"{key} of {parameter.name!r}"
            if given.size and 0 in shape:
                raise InputError(f"{name} needs a {key} in the plant too, if only of zeros.")
            matrix[rows[row], columns[column]] = as_matrix(name, given, *shape)
    if plant.received is not None:
        matrix[:, columns["u"].start :] = matrix[:, columns["u"]] @ received_input(plant)
    return matrix
