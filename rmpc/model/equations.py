"""A plant as its user wrote it: a formula for each state and output."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from rmpc.model.expressions.formulas import Definitions, Scope, as_formulas, as_symbol
from rmpc.model.expressions.tree import Name, Node, Number, evaluate
from rmpc.model.messages import located
from rmpc.support.arrays import Array, as_flag, as_range, assign, require
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_SIGNALS, MAX_STATES

if TYPE_CHECKING:
    from rmpc.model.plant import Plant

_UNUSED = ("A", "Bp", "Bw", "Bu", "Bd", "Cq", "Dqw", "Dqd")


class Unknown(NamedTuple):
    """An uncertain parameter that formulas name."""

    name: str
    bounds: tuple[float, float]
    time_varying: bool = True


@dataclass(frozen=True, eq=False)
class Equations:
    """x+ = f(x, u, w, d, θ), or dx/dt if `continuous`, and z = g(x, u, w, d, θ), in absolute units.

    Attributes:
        states, outputs, definitions: Pairs of a name and a formula.
        inputs, disturbances, measured: The names of u, w and d.
        parameters: θ.
    """

    states: Definitions
    _: KW_ONLY
    outputs: Definitions = ()
    definitions: Definitions = ()
    inputs: tuple[str, ...] = ()
    disturbances: tuple[str, ...] = ()
    measured: tuple[str, ...] = ()
    parameters: tuple[Unknown, ...] = ()
    continuous: bool = False

    def __post_init__(self) -> None:
        assign(
            self,
            states=as_formulas("equations", self.states),
            outputs=as_formulas("outputs", self.outputs),
            definitions=as_formulas("definitions", self.definitions),
            inputs=_as_symbols("u_names", self.inputs),
            disturbances=_as_symbols("w_names", self.disturbances),
            measured=_as_symbols("d_names", self.measured),
            parameters=tuple(
                Unknown(
                    as_symbol("parameter", name),
                    as_range("bounds", bounds),
                    as_flag("time_varying", varies),
                )
                for name, bounds, varies in self.parameters
            ),
            continuous=as_flag("continuous", self.continuous),
        )
        if not 1 <= len(self.states) <= MAX_STATES:
            raise InputError(f"equations needs a formula for each of 1 to {MAX_STATES} states.")
        if max(len(self.outputs), len(self.parameters)) > MAX_SIGNALS:
            raise InputError(f"There are more than {MAX_SIGNALS} outputs or parameters, the limit.")
        named = frozenset().union(*(tree.names for trees in self.trees for tree in trees))
        for name in (*self.inputs, *(each.name for each in self.parameters)):
            if name not in named:
                raise InputError(f"No equation depends on {name}: use it, or leave it out.")

    @cached_property
    def names(self) -> dict[str, tuple[str, ...]]:
        """The names of x, u, w, d and z."""
        x, z = (tuple(name for name, _ in pairs) for pairs in (self.states, self.outputs))
        return {"x": x, "u": self.inputs, "w": self.disturbances, "d": self.measured, "z": z}

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The names of x, u, w and d, in a row."""
        return tuple(name for signal in "xuwd" for name in self.names[signal])

    @cached_property
    def trees(self) -> tuple[tuple[Node, ...], tuple[Node, ...]]:
        """f and g. A formula may name an output, as it may a definition."""
        free = [*self.variables, *(each.name for each in self.parameters)]
        taken = {*free, *dict(self.definitions)}
        usable = tuple(pair for pair in self.outputs if pair[0] not in taken)
        scope = Scope(free, self.definitions + usable)

        def parsed(name: str, text: str) -> Node:
            with located(f"The equation of {name}"):
                return scope.parse(text)

        f, g = (tuple(parsed(*pair) for pair in pairs) for pairs in (self.states, self.outputs))
        return f, g

    @cached_property
    def output_rows(self) -> dict[str, Array]:
        """For each output that is a plain sum of multiples of `variables`, those multiples."""
        unit = dict(zip(self.variables, np.eye(len(self.variables)), strict=True))
        rows = zip(self.names["z"], (_row(tree, unit) for tree in self.trees[1]), strict=True)
        return {name: row for name, row in rows if row is not None}

    @property
    def curved_outputs(self) -> tuple[str, ...]:
        """The other outputs, which can be limited, but neither tracked nor weighted."""
        return tuple(name for name in self.names["z"] if name not in self.output_rows)

    def scaled(self, factor: float) -> Self:
        """Return the equations with the range of each parameter scaled about its centre."""

        def scale(each: Unknown) -> Unknown:
            center, half = sum(each.bounds) / 2, factor * (each.bounds[1] - each.bounds[0]) / 2
            return each._replace(bounds=(center - half, center + half))

        return replace(self, parameters=tuple(map(scale, self.parameters)))

    def check_fit(self, plant: "Plant") -> None:
        """Refuse a plant that says anything beside these equations, its actuators aside."""
        for signal, names in self.names.items():
            if getattr(plant, f"{signal}_names")[: len(names) + (signal != "x")] != names:
                raise InputError(f"{signal}_names must be those that the equations use.")
        if plant.nx > len(self.states):
            raise InputError(
                "A plant with equations cannot have a `dynamic` actuator, or a delay with "
                "`states`. Write a lag as one more equation, with an uncertain parameter."
            )
        changed = [key for key in _UNUSED if getattr(plant, key).any()]
        if changed := changed + ["source"] * (plant.source is not None):
            raise InputError(f"A plant with equations takes no {changed[0]}: change them instead.")
        if self.continuous and plant.dt is None:
            raise InputError("continuous = true needs dt, the sample time.")


def refuse_equations(plant: "Plant", what: str) -> None:
    """Refuse a plant with equations where matrices are needed."""
    if getattr(plant, "equations", None) is not None:
        raise InputError(f"{what} needs a linear plant, and this one has nonlinear equations.")


def _as_symbols(key: str, value: object) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else () if value is None else value
    require(key, names, list | tuple, "a list of names")
    if len(names) > MAX_SIGNALS:  # type: ignore[arg-type]
        raise InputError(f"{key} has more than {MAX_SIGNALS} names, the limit.")
    return tuple(as_symbol(key, name) for name in names)  # type: ignore[attr-defined]


def _row(node: Node, unit: dict[str, Array]) -> Array | None:
    if isinstance(node, Name):
        return unit.get(node.name)
    if isinstance(node, Number) or not node.names:
        return None if evaluate(node, {}) else 0 * next(iter(unit.values()))
    first, last = node.arguments[0], node.arguments[-1]
    if node.function == "*" and not first.names:
        first, last = last, first
    if (row := _row(first, unit)) is None:
        return None
    if node.function in ("*", "/") and not last.names:
        return row * evaluate(last, {}) if node.function == "*" else row / evaluate(last, {})
    if node.function in ("+", "-") and (other := _row(last, unit)) is not None:
        return row + other if node.function == "+" else row - other
    return -row if node.function == "neg" else None
