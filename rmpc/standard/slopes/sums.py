"""A formula multiplied out into a sum of products, with exact rational coefficients."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from flint import arb

from rmpc.model.expressions.tree import FUNCTIONS, OPERATORS, Apply, Name, Node, Number, evaluate
from rmpc.standard.sampling.balls import narrow_balls
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MAGNITUDE

Monomial = tuple[tuple[Node, Fraction], ...]
"""Factors, each a base and its power, in one fixed order. The empty one is 1."""

Sum = dict[Monomial, Fraction]
"""The coefficient of each monomial. None of them is zero."""

ONE = Fraction(1)

_MOST_PRODUCTS = 64  # a longer product of two sums stays as it is
_IN_BALLS: dict[str, Any] = (
    OPERATORS
    | {name: getattr(arb, name) for name in FUNCTIONS if name != "abs"}
    | {"abs": abs, "^": pow}
)
_RANKS = {"+": 0, "-": 0, "neg": 1, "*": 1, "/": 1, "^": 2}


class Expander:
    """Multiplies out formulas in the `signals` x and u, and in other names.

    Attributes:
        arguments: The multiples of the signals that each argument is made of. Each signal is one,
            and with `gathering` so is each combination such as x1 − x2 inside a nonlinear term.
    """

    def __init__(
        self, signals: Sequence[str], fixed: Mapping[str, float], *, gathering: bool = True
    ) -> None:
        self.arguments = {name: {name: ONE} for name in signals}
        self._order = {name: i for i, name in enumerate(signals)}
        self._fixed, self._gathering = fixed, gathering

    def moves(self, monomials: Iterable[Monomial]) -> bool:
        """Tell whether any factor depends on x or u."""
        names = (name for each in monomials for base, _ in each for name in base.names)
        return any(name in self.arguments for name in names)

    def __call__(self, node: Node) -> Sum:
        """Return the sum that equals the formula wherever that is defined."""
        if node.names <= self._fixed.keys():
            return scaled({(): ONE}, Fraction(value_at(node, self._fixed)))
        if not isinstance(node, Apply):
            return single(node)
        parts = [self(each) for each in node.arguments]
        a, b = parts[0], parts[-1]
        match node.function:
            case "+" | "-":
                return total([a, b if node.function == "+" else scaled(b, -ONE)])
            case "neg":
                return scaled(a, -ONE)
            case "*":
                return self._product(a, b)
            case "/":
                return self._product(a, self._power(b, -ONE))
            case "sqrt":
                return self._power(a, ONE / 2)
            case "^" if b.keys() <= {()}:
                return self._power(a, b.get((), 0 * ONE))
        inner = Apply(node.function, tuple(tree_of(self._gathered(each)) for each in parts))
        return single(inner) if inner.names else self(inner)

    def _product(self, a: Sum, b: Sum) -> Sum:
        if self.moves(a) and self.moves(b):
            a, b = self._gathered(a), self._gathered(b)
        if min(len(a), len(b)) > 1 and len(a) * len(b) > _MOST_PRODUCTS:
            a, b = single(tree_of(a)), single(tree_of(b))
        return total({monomial(m + n): k * c} for m, k in a.items() for n, c in b.items())

    def _power(self, a: Sum, power: Fraction) -> Sum:
        if power in (0, 1):
            return a if power else {(): ONE}
        if a.keys() <= {()} and not (a and power == -1):
            return self(Apply("^", (tree_of(a), Number(float(power)))))
        a = self._gathered(a)
        (factors, k), *others = a.items()
        if not others and (power.denominator == 1 or (k == 1 and _is_plain(factors))):
            scale: Sum = {(): 1 / k} if power == -1 else self._power({(): k}, power)
            return self._product(scale, {monomial((base, p * power) for base, p in factors): ONE})
        return {((tree_of(a), power),): ONE}

    def _gathered(self, a: Sum) -> Sum:
        """Make one argument of the multiples of several signals."""
        found = {m: name for m in a if (name := bare_name(m)) in self._order}
        if len(found) <= 1 or not self._gathering:
            return a
        ordered = sorted(found, key=lambda m: self._order[found[m]])
        lead = a[ordered[0]]
        row = {found[m]: a[m] / lead for m in ordered}
        name = spelled(tree_of({m: a[m] / lead for m in ordered}))
        while self.arguments.setdefault(name, row) != row:  # the name has rounded its numbers
            name += " "
        rest = {m: k for m, k in a.items() if m not in found}
        return total([scaled(single(Name(name)), lead), rest])


def single(base: Node) -> Sum:
    """Return the sum of one factor."""
    return {((base, ONE),): ONE}


def scaled(a: Sum, factor: Fraction) -> Sum:
    """Return a multiple of a sum."""
    return {m: k * factor for m, k in a.items() if factor}


def total(parts: Iterable[dict[Any, Fraction]]) -> dict[Any, Fraction]:
    """Add up the coefficients of equal keys."""
    found: dict[Any, Fraction] = {}
    for part in parts:
        for key, k in part.items():
            found[key] = found.get(key, 0) + k
    return {key: k for key, k in found.items() if k}


def monomial(factors: Iterable[tuple[Node, Fraction]]) -> Monomial:
    """Return the product of these factors."""
    powers = total({base: power} for base, power in factors)
    return tuple(sorted(powers.items(), key=lambda factor: repr(factor[0])))


def bare_name(factors: Monomial) -> str | None:
    """Return the name that a monomial is, if it is no more than that."""
    return factors[0][0].name if _is_plain(factors) and isinstance(factors[0][0], Name) else None


def tree_of(a: Sum) -> Node:
    """Return a sum as a formula, with the double nearest to each coefficient."""
    terms = []
    for factors, k in a.items():
        parts = [base if p == 1 else Apply("^", (base, Number(double(p)))) for base, p in factors]
        terms.append(_joined("*", [Number(double(k))] * (k != 1 or not parts) + parts))
    return _joined("+", terms) if terms else Number(0.0)


def double(value: Fraction) -> float:
    """Return the nearest double."""
    if abs(value) > MAX_MAGNITUDE:
        raise InputError(f"The equations hold a factor beyond {MAX_MAGNITUDE:g}: check the units.")
    return float(value)


def value_at(node: Node, values: Mapping[str, float]) -> float:
    """Return the double nearest to a formula's exact value, which no C library can change."""
    with narrow_balls():
        ball = evaluate(node, {name: arb(values[name]) for name in node.names}, _IN_BALLS, arb)
        if not abs(ball) < MAX_MAGNITUDE:
            at = ", ".join(f"{name} = {values[name]:g}" for name in sorted(node.names))
            raise InputError(f"{spelled(node)} has no usable value{' at ' * bool(at)}{at}.")
        return 0.0 if 0 in ball else float(ball.mid())


def substituted(node: Node, values: Mapping[str, float]) -> Node:
    """Return the formula with numbers in place of some names."""
    if node.names <= values.keys():
        return Number(value_at(node, values))
    if not isinstance(node, Apply):
        return node
    return Apply(node.function, tuple(substituted(each, values) for each in node.arguments))


def spelled(node: Node, rank: int = 0) -> str:
    """Return a formula as text for messages, in brackets if it binds less tightly than `rank`."""
    if isinstance(node, Number):
        text, own = f"{node.value:g}", 1 if node.value < 0 else 3
    elif isinstance(node, Name):
        text, own = node.name, 0 if " " in node.name else 3
    elif (own := _RANKS.get(node.function, 3)) > max(_RANKS.values()):
        text = f"{node.function}({', '.join(map(spelled, node.arguments))})"
    elif node.function == "neg":
        text = "-" + spelled(node.arguments[0], 1)
    elif node.function == "^" and node.arguments[1] == Number(-1):
        text, own = f"1/{spelled(node.arguments[0], 2)}", 1
    elif node.function == "^" and node.arguments[1] == Number(0.5):
        text, own = f"sqrt({spelled(node.arguments[0])})", 3
    else:
        left, right = node.arguments
        sign = f" {node.function} " if own == 0 else node.function
        first = spelled(left, own + (node.function == "^"))
        text = first + sign + spelled(right, own + (node.function in "-/^"))
        text = text.replace("*1/", "/").replace("+ -", "- ").replace("- 1*", "- ")
        text = "-" + text[3:] if text.startswith("-1*") else text
    return f"({text})" if own < rank else text


def _is_plain(factors: Monomial) -> bool:
    return len(factors) == 1 and factors[0][1] == 1


def _joined(operator: str, parts: Sequence[Node]) -> Node:
    """Return a balanced tree, whose depth stays small."""
    half = len(parts) // 2
    if not half:
        return parts[0]
    return Apply(operator, (_joined(operator, parts[:half]), _joined(operator, parts[half:])))
