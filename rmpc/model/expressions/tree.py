"""A formula as a tree of frozen nodes, which compare and hash by their meaning's structure.

A number is the double nearest to its text, as every number of a problem is. Nothing is simplified.
"""

import math
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from rmpc.model.expressions.grammar import Place
from rmpc.support.arrays import assign

OPERATORS: dict[str, Callable[..., float]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "^": math.pow, "neg": operator.neg,
}  # fmt: skip
FUNCTIONS: dict[str, Callable[..., float]] = {
    "sqrt": math.sqrt, "exp": math.exp, "log": math.log,
    "sin": math.sin, "cos": math.cos, "tan": math.tan,
    "asin": math.asin, "acos": math.acos, "atan": math.atan,
    "sinh": math.sinh, "cosh": math.cosh, "tanh": math.tanh,
    "abs": abs, "min": min, "max": max,
}  # fmt: skip
"""min and max take two arguments, and the others one."""

IN_DOUBLES = OPERATORS | FUNCTIONS
_NOWHERE = Place("", 0, 0)


@dataclass(frozen=True)
class _Node:
    """What every node knows of itself.

    Attributes:
        place: Where it was written; `place.error(message)` points there.
        names: The variables beneath it.
        depth, size: Of the tree beneath it, with shared parts counted each time.
        constant: Its value if it has no variable, and NaN if it has one or no value.
    """

    place: Place = field(default=_NOWHERE, compare=False, repr=False, kw_only=True)
    names: frozenset[str] = field(default=frozenset(), compare=False, repr=False, init=False)
    depth: int = field(default=1, compare=False, repr=False, init=False)
    size: int = field(default=1, compare=False, repr=False, init=False)
    constant: float = field(default=math.nan, compare=False, repr=False, init=False)

    def __str__(self) -> str:
        return self.place.text[self.place.start : self.place.stop] or repr(self)


@dataclass(frozen=True)
class Number(_Node):
    value: float

    def __post_init__(self) -> None:
        assign(self, constant=self.value)


@dataclass(frozen=True)
class Name(_Node):
    name: str

    def __post_init__(self) -> None:
        assign(self, names=frozenset([self.name]))


@dataclass(frozen=True)
class Apply(_Node):
    """One of `OPERATORS` or `FUNCTIONS`, applied to its arguments."""

    function: str
    arguments: "tuple[Node, ...]"

    def __post_init__(self) -> None:
        assign(
            self,
            names=frozenset().union(*(each.names for each in self.arguments)),
            depth=1 + max(each.depth for each in self.arguments),
            size=1 + sum(each.size for each in self.arguments),
        )
        if not self.names and self.function in IN_DOUBLES:
            with suppress(ArithmeticError, ValueError):
                values = [each.constant for each in self.arguments]
                assign(self, constant=IN_DOUBLES[self.function](*values))


Node = Number | Name | Apply


def evaluate(
    node: Node,
    values: Mapping[str, Any],
    functions: Mapping[str, Callable[..., Any]] = IN_DOUBLES,
    number: Callable[[float], Any] = float,
) -> Any:
    """Return a formula's value: in doubles, or in the arithmetic of `functions` and `number`."""
    if isinstance(node, Number):
        return number(node.value)
    if isinstance(node, Name):
        return values[node.name]
    arguments = [evaluate(each, values, functions, number) for each in node.arguments]
    return functions[node.function](*arguments)
