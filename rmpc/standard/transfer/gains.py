"""An uncertain gain or dead time. One that is affine in its parameters is covered exactly."""

from fractions import Fraction

from rmpc.model.expressions.rational import Term, decimal
from rmpc.model.expressions.tree import Apply, Name, Node, Number
from rmpc.standard.transfer.ranges import Coefficient, ParameterBox, hull

_Affine = dict[str, Fraction]
"""The factor of each parameter, and under "" the constant."""


def gain_parts(term: Term, box: ParameterBox) -> list[Coefficient]:
    """Return coefficients whose sum covers a term's gain.

    Gains that name the same parameter share its δ, and so do multiples of one formula.
    """
    if (affine := _affine(term.gain)) is not None:
        centre, radii = _centred(affine, box)
        parts = [Coefficient(0.0, float(radius), name) for name, radius in radii.items() if radius]
        return [Coefficient(float(centre)), *parts]
    known, unknown = (
        Term({node: power for node, power in term.gains.items() if bool(node.names) == side})
        for side in (False, True)
    )
    scale = hull(box.values(known.gain)).centre
    middle, radius, key = hull(box.values(unknown.gain), frozenset(unknown.gains.items()))
    return [Coefficient(scale * middle, scale * radius, key)]


def value_range(node: Node, box: ParameterBox) -> tuple[Fraction, Fraction]:
    """Return the ends of a range that holds all values of a node."""
    if (affine := _affine(node)) is not None:
        centre, radii = _centred(affine, box)
        radius = sum(map(abs, radii.values()), Fraction(0))
    else:
        centre, radius = map(Fraction, hull(box.values(node))[:2])
    return centre - radius, centre + radius


def _centred(affine: _Affine, box: ParameterBox) -> tuple[Fraction, _Affine]:
    centre, radii = affine.get("", Fraction(0)), {}
    for name in filter(None, affine):
        low, high = map(decimal, box.bounds[name])
        centre += affine[name] * (low + high) / 2
        radii[name] = affine[name] * (high - low) / 2
    return centre, radii


def _affine(node: Node) -> _Affine | None:
    if isinstance(node, Number):
        return {"": decimal(node.value)}
    if isinstance(node, Name):
        return {node.name: Fraction(1)}
    parts = [part for each in node.arguments if (part := _affine(each)) is not None]
    if len(parts) < len(node.arguments) or (weights := _weights(node)) is None:
        return None
    pairs = list(zip(weights, parts, strict=True))
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: Fraction(sum(w * part.get(name, 0) for w, part in pairs)) for name in names}


def _weights(node: Apply) -> tuple[Fraction | int, ...] | None:
    """Return the factor on each argument, if the node is linear in them."""
    first, last = node.arguments[0], node.arguments[-1]
    if node.function == "*" and isinstance(first, Number):
        return 0, decimal(first.value)
    if node.function in ("*", "/") and isinstance(last, Number):
        return decimal(last.value) ** (1 if node.function == "*" else -1), 0
    return {"+": (1, 1), "-": (1, -1), "neg": (-1,)}.get(node.function)
