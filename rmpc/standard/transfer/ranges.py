"""The range of a coefficient over the box of the parameters, in ball arithmetic."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from rmpc.model.expressions.tree import FUNCTIONS, OPERATORS, Name, Node, evaluate
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MAGNITUDE

Cell = Mapping[str, arb]

_CELLS = 64  # into which a box is cut: a range then exceeds the truth by a few percent
_FORMULA_CELLS = 1024  # likewise for a single formula, which is cheap
_MOST_WORK = 5_000_000  # operations on balls: some seconds
_KNOWN = 1e-15  # of its size: no narrower range holds a second double
_ZERO = 1e-30  # what is left of an exact zero
_GRID = 2.0**-9  # of a range's width: ends move out to it, and so hang on no version of FLINT

_IN_BALLS: dict[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: operator.methodcaller(name) for name in FUNCTIONS},
    "^": operator.pow,
    "abs": abs,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
}


class Coefficient(NamedTuple):
    """centre + radius·δ with |δ| ≤ 1. Those with one `key` have one δ."""

    centre: float
    radius: float = 0.0
    key: Hashable = None


@dataclass
class ParameterBox:
    """The lowest and highest value of each parameter, and the work that their cells have cost."""

    bounds: Mapping[str, tuple[float, float]]
    work: int = 0

    def cells(self, nodes: Sequence[Node], most: int = _CELLS, work: int = 0) -> Iterator[Cell]:
        """Yield boxes that cover all values of the parameters which these nodes name.

        Each costs `work` beside the nodes' values, so that no text can take long.
        """
        names = sorted({name for node in nodes for name in node.names})
        pieces = int(most ** (1 / max(len(names), 1)) + 1e-9)
        self.work += pieces ** len(names) * (work + sum(node.size for node in nodes))
        if self.work > _MOST_WORK:
            raise InputError(
                "Sampling all this is too much work. Use fewer terms, or lower orders where a "
                "parameter enters."
            )
        for balls in product(*(_pieces(*self.bounds[name], pieces) for name in names)):
            yield dict(zip(names, balls, strict=True))

    def values(self, node: Node) -> list[arb]:
        """Return balls that cover all values of a node."""
        if isinstance(node, Name):
            return _pieces(*self.bounds[node.name], _CELLS)
        return [in_balls(node, cell) for cell in self.cells([node], _FORMULA_CELLS)]

    def avoids_zero(self, node: Node) -> bool:
        """Tell whether a node is proved to keep one sign."""
        values = self.values(node)
        return all(value > 0 for value in values) or all(value < 0 for value in values)


def in_balls(node: Node, cell: Cell) -> arb:
    """Return a ball around a node's values. A number is read as it was typed."""
    return evaluate(node, cell, _IN_BALLS, lambda number: arb(repr(number)))


def hull(balls: Iterable[arb], key: Hashable = None) -> Coefficient:
    """Return a coefficient that covers these balls."""
    ends = [(float(ball.lower()), float(ball.upper())) for ball in balls]
    if not (np.abs(ends) < MAX_MAGNITUDE).all():
        raise InputError(
            "Sampled, this has no finite bound. Check the units of dt, or narrow the parameters."
        )
    low, high = float(np.min(ends)), float(np.max(ends))
    if (size := max(-low, high)) < _ZERO:
        return Coefficient(0.0)
    if high - low <= _KNOWN * size:
        return Coefficient((low + high) / 2)
    step = max(_GRID * 2.0 ** math.frexp(high - low)[1], 4 * math.ulp(size))
    # The offset keeps short fractions, which are common, off the ties.
    low, high = math.floor(low / step - 0.01) * step, math.ceil(high / step + 0.01) * step
    return Coefficient((low + high) / 2, (high - low) / 2, key)


def _pieces(low: float, high: float, count: int) -> list[arb]:
    # A time constant is divided by, so its pieces keep their relative width.
    cuts = (np.geomspace if np.sign(low) * np.sign(high) > 0 else np.linspace)(low, high, count + 1)
    return [arb(a).union(arb(b)) for a, b in pairwise(cuts.tolist())]
