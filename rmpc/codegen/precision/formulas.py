"""A bound on the rounding in the known input a of nonlinear terms, over the box of anchors."""

import math
from collections.abc import Mapping

import numpy as np

from rmpc.model.expressions.tree import Apply, Name, Node, Number
from rmpc.standard.slopes.spans import Span
from rmpc.standard.slopes.tape import Tape
from rmpc.standard.slopes.terms import Terms
from rmpc.support.arrays import Array

_ROUNDINGS = {"neg": 0, "abs": 0, "min": 0, "max": 0, "+": 1, "-": 1, "*": 1, "/": 1, "sqrt": 1}
_IN_LIBRARY = 8  # roundings: any other function is taken to be within four units in the last place
_HALVINGS = 8  # of a box on which plain intervals give no bound
_NONE = (-math.inf, math.inf), math.inf


def known_input(terms: Terms) -> tuple[Array, Array]:
    """Return the size of each entry of a, and its error in units of one rounding."""
    box = dict(zip(terms.arguments, zip(terms.low, terms.high, strict=True), strict=True))
    found = [_over(node, box, _HALVINGS) for node in terms.functions]
    found += [_bounded(Name(name), box) for name in box]
    origin = np.r_[terms.at_origin, terms.offset]
    sizes = np.abs(np.reshape([span for span, _ in found], (-1, 2)).T - origin).max(
        axis=0, initial=0
    )
    return sizes, np.array([error for _, error in found]) + np.abs(origin) + sizes


def _over(node: Node, box: Mapping[str, Span], halvings: int) -> tuple[Span, float]:
    found = _bounded(node, box)
    if math.isfinite(found[1]) or not halvings:
        return found
    name = sorted(node.names)[halvings % len(node.names)]
    low, high = box[name]
    halves = (low, (low + high) / 2), ((low + high) / 2, high)
    spans, errors = zip(*(_over(node, {**box, name: h}, halvings - 1) for h in halves), strict=True)
    return (np.min(spans), np.max(spans)), max(errors)


def _bounded(node: Node, box: Mapping[str, Span]) -> tuple[Span, float]:
    """Return a formula's span and error. A name has one too, as the box's ends are rounded."""
    if not node.names or not isinstance(node, Apply):
        span = box[node.name] if isinstance(node, Name) else (node.constant, node.constant)
        return span, max(map(abs, span))
    spans, errors = zip(*(_bounded(each, box) for each in node.arguments), strict=True)
    if not math.isfinite(sum(errors)):
        return _NONE
    names = "ab"[: len(spans)]
    arguments: list[Node] = [Name(name) for name in names]
    if fixed_power := node.function == "^" and not node.arguments[1].names:
        arguments[1] = Number(node.arguments[1].constant)
    tape = Tape(list(names))
    value = tape.record(Apply(node.function, tuple(arguments)))
    found = tape.function([value, *(tape.slope(value, name) for name in names)])(spans)
    if found[0] is None or None in found:
        return _NONE
    size, *slopes = np.abs(np.array(found)).max(axis=1)
    own = _ROUNDINGS.get(node.function, _IN_LIBRARY) * size
    if fixed_power:  # the rounding of p moves aᵖ by aᵖ log aᵖ
        own += size * abs(math.log(size or 1)) + min(size, 1)
    return found[0], own + float(np.dot(slopes, errors))
