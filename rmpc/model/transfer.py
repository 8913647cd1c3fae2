"""A plant as the text of its transfer functions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from rmpc.model.expressions.formulas import Definitions, Scope, as_formula, as_formulas, as_symbol
from rmpc.model.expressions.rational import Term, terms_of
from rmpc.model.expressions.tree import Node, evaluate
from rmpc.model.messages import located
from rmpc.support.arrays import Array, as_count, as_range, assign
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_SIGNALS

_MOST_ENTRIES = 2500
_MOST_PARTS = 100_000  # of all formulas, with their definitions put in


class Tolerance(NamedTuple):
    """A parameter that is constant, and lies from `low` to `high`."""

    name: str
    low: float
    high: float


class Ratio(NamedTuple):
    """numerator / denominator · e^(−delay·s), with coefficients in falling powers of s or z."""

    numerator: Array
    denominator: Array
    delay: float


@dataclass(frozen=True)
class Transfer:
    """z − z_op = G (u − u_op, d − d_op, w), from rest, with each input held over a sample.

    Attributes:
        entries: The formulas of G in s or in z: a row per output, a column per u, d and w.
        definitions: Pairs of a name and its formula.
        blocks: So many of the first blocks of the uncertainty cover the parameters.
    """

    entries: tuple[tuple[str, ...], ...]
    definitions: Definitions = ()
    parameters: tuple[Tolerance, ...] = ()
    blocks: int = 0

    def __post_init__(self) -> None:
        parameters = tuple(
            Tolerance(as_symbol("parameter", name), *as_range("bounds", bounds))
            for name, *bounds in self.parameters
        )
        assign(
            self,
            entries=_as_entries(self.entries),
            definitions=as_formulas("definitions", self.definitions),
            parameters=parameters,
            blocks=as_count("blocks", self.blocks, 0, MAX_SIGNALS),
        )

    @cached_property
    def discrete(self) -> bool:
        """Whether the formulas are in z."""
        used = {name for row in self._trees for node in row for name in node.names}
        used -= {each.name for each in self.parameters}
        if len(used) > 1:
            raise InputError("transfer has both s and z: write every entry in one of them.")
        if used != {"z"} and "s" in [name for name, *_ in self.parameters + self.definitions]:
            raise InputError("s is the variable of the transfer functions: use another name.")
        return used == {"z"}

    @cached_property
    def sums(self) -> list[list[list[Term]]]:
        """The terms of each entry, all of them proper."""
        variable = "z" if self.discrete else "s"
        sums: list[list[list[Term]]] = [[] for _ in self.entries]
        for i, j in self.places():
            node = self._trees[i][j]
            with located(place_name(i, j)):
                sums[i].append(terms_of(node, variable))
                if any(term.order(1) > term.order(-1) for term in sums[i][j]):
                    raise node.place.error(
                        f"This is improper: a numerator has a higher power of {variable} than its "
                        "denominator, so the output would have to foresee the input."
                    )
            if sum(len(entry) for row in sums for entry in row) > _MOST_ENTRIES:
                raise InputError(f"transfer has more than {_MOST_ENTRIES} terms, the limit.")
        return sums

    def places(self) -> Iterator[tuple[int, int]]:
        """Yield the row and column of each entry."""
        return np.ndindex(len(self.entries), len(self.entries[0]))  # type: ignore[return-value]

    def terms(self, values: Mapping[str, float]) -> list[list[list[Ratio]]]:
        """Return the terms of each entry for these values of the parameters."""
        return [[[_ratio(term, values) for term in entry] for entry in row] for row in self.sums]

    @cached_property
    def _trees(self) -> list[list[Node]]:
        fixed = tuple((name, repr(low)) for name, low, high in self.parameters if low == high)
        free = [name for name, low, high in self.parameters if low < high]
        taken = {*free, *dict(fixed), *dict(self.definitions)}
        scope = Scope([*free, *sorted({"s", "z"} - taken)], fixed + self.definitions)
        trees: list[list[Node]] = [[] for _ in self.entries]
        for i, j in self.places():
            with located(place_name(i, j)):
                trees[i].append(scope.parse(self.entries[i][j]))
        if sum(node.size for row in trees for node in row) > _MOST_PARTS:
            raise InputError(f"transfer has over {_MOST_PARTS} numbers and signs, the limit.")
        for name in free:
            if not any(name in node.names for row in trees for node in row):
                raise InputError(f"No transfer function names the parameter {name!r}.")
        return trees


def place_name(row: int, column: int) -> str:
    """Name an entry for messages."""
    return f"transfer, row {row + 1}, column {column + 1}"


def _as_entries(given: Any) -> tuple[tuple[str, ...], ...]:
    rows = given.tolist() if isinstance(given, np.ndarray) else given
    rows = rows if isinstance(rows, list | tuple) else [rows]
    if len(rows) == 1 and not isinstance(rows[0], list | tuple):
        rows = [rows]
    if not rows or not all(isinstance(row, list | tuple) and row for row in rows):
        raise InputError(
            'transfer must be a list of rows, one per output, as in [["1/(s + 1)", "2/s"]].'
        )
    if len({len(row) for row in rows}) > 1:
        raise InputError('The rows of transfer have different lengths. Write "0" for no effect.')
    if len(rows) * len(rows[0]) > _MOST_ENTRIES:
        raise InputError(f"transfer has more than {_MOST_ENTRIES} entries, the limit.")
    return tuple(
        tuple(as_formula(place_name(i, j), entry) for j, entry in enumerate(row))
        for i, row in enumerate(rows)
    )


def _ratio(term: Term, values: Mapping[str, float]) -> Ratio:
    def side(sign: int) -> Array:
        factors = (
            [evaluate(coefficient, values) for coefficient in reversed(factor)]
            for factor, power in term.factors.items()
            for _ in range(sign * power)
        )
        return reduce(np.convolve, factors, np.ones(1))

    return Ratio(evaluate(term.gain, values) * side(1), side(-1), evaluate(term.delay, values))
