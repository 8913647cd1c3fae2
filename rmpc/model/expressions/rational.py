"""A formula in s or z as a sum of terms, each a gain, a dead time and polynomial factors.

The factors stay as they were written, since a time constant is known best within its own factor.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from itertools import product, zip_longest
from typing import TypeVar

from rmpc.model.expressions.tree import IN_DOUBLES, Apply, Name, Node, Number
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_DEAD_TIME

Polynomial = tuple[Node, ...]
"""Coefficients in rising powers, which do not hold the variable."""

Key = TypeVar("Key")

ZERO: Node = Number(0.0)
ONE: Node = Number(1.0)
VARIABLE: Polynomial = (ZERO, ONE)

_MOST_TERMS = 32
_HIGHEST_ORDER = {"s": 24, "z": MAX_DEAD_TIME + 24}  # a dead time is a power of z
_LARGEST_COEFFICIENT = 2000  # nodes: multiplying out uncertain factors grows exponentially
_DEEPEST_COEFFICIENT = 200


@dataclass(frozen=True)
class Term:
    """Π gainᵖ · e^(−delay·s) · Π factorᵖ. Each table holds the powers, none of which is zero."""

    gains: Mapping[Node, int] = field(default_factory=dict)
    factors: Mapping[Polynomial, int] = field(default_factory=dict)
    delay: Node = ZERO

    def __mul__(self, other: "Term") -> "Term":
        gains, factors = _merged(self.gains, other.gains), _merged(self.factors, other.factors)
        return Term(gains, factors, applied("+", self.delay, other.delay))

    def __pow__(self, power: int) -> "Term":
        gains, factors = _merged({}, self.gains, power), _merged({}, self.factors, power)
        return Term(gains, factors, applied("*", Number(float(power)), self.delay))

    @property
    def gain(self) -> Node:
        """The product of the gains."""
        parts = (applied("^", node, Number(float(power))) for node, power in self.gains.items())
        return reduce(lambda *pair: applied("*", *pair), parts, ONE)

    def order(self, side: int) -> int:
        """Return the degree of the numerator for the side 1, and of the denominator for −1."""
        return sum((len(each) - 1) * max(side * power, 0) for each, power in self.factors.items())


def decimal(number: float) -> Fraction:
    """Return a number as it was typed, so that 0.3 / 0.1 is three samples and no less."""
    return Fraction(repr(number))


def applied(function: str, *arguments: Node) -> Node:
    """Return a node, with numbers worked out."""
    if function == "*" and ZERO in arguments:
        return ZERO
    if function in ("+", "*") and arguments[0] == (ZERO if function == "+" else ONE):
        return arguments[1]
    if arguments[1:] == ({"+": ZERO, "*": ONE, "^": ONE}.get(function),):
        return arguments[0]
    numbers = [each.value for each in arguments if isinstance(each, Number)]
    if len(numbers) == len(arguments):
        exact = function in ("+", "-", "*", "/")
        try:
            return Number(float(IN_DOUBLES[function](*map(decimal if exact else float, numbers))))
        except (ArithmeticError, ValueError):
            raise InputError("A coefficient has no finite real value.") from None
    node = Apply(function, arguments)
    if node.size > _LARGEST_COEFFICIENT or node.depth > _DEEPEST_COEFFICIENT:
        raise InputError("The coefficients grow too long. Write the function as a product.")
    return node


def constant(node: Node) -> Term:
    """Return the term of a node without the variable, split so that equal gains cancel."""
    if isinstance(node, Apply):
        first, last = node.arguments[0], node.arguments[-1]
        if node.function in ("*", "/"):
            return constant(first) * constant(last) ** (1 if node.function == "*" else -1)
        if node.function == "neg":
            return constant(Number(-1.0)) * constant(first)
        if node.function == "^" and isinstance(last, Number) and last.value.is_integer():
            return constant(first) ** int(last.value)
    return Term({} if node == ONE else {node: 1})


def terms_of(node: Node, variable: str) -> list[Term]:
    """Return a formula as a sum. Zero has no terms.

    Raises:
        InputError: It is no such sum, with the place at fault.
    """
    if variable not in node.names:
        return [] if (worked := _worked_out(node)) == ZERO else [constant(worked)]
    if not isinstance(node, Apply):
        return [Term(factors={VARIABLE: 1})]
    left, right = terms_of(node.arguments[0], variable), node.arguments[-1]
    if node.function == "neg":
        terms = _negated(left)
    elif node.function in ("+", "-"):
        other = terms_of(right, variable)
        terms = _collected(left + (other if node.function == "+" else _negated(other)), variable)
    elif node.function in ("*", "/"):
        other = terms_of(right, variable)
        terms = _product(left, other if node.function == "*" else [_whole(other, right) ** -1])
    elif node.function == "^":
        terms = _power(left, node, variable)
    elif node.function == "exp" and variable == "s":
        terms = [_dead_time(left, node)]
    else:
        late = "exp(-3*s)" if variable == "s" else "z^-3"
        raise node.place.error(
            f"A transfer function is a ratio of polynomials in {variable}, with dead times such "
            f"as {late}. It cannot hold {node.function} of {variable}."
        )
    return _bounded(terms, node, variable)


def _bounded(terms: list[Term], node: Node, variable: str) -> list[Term]:
    highest = _HIGHEST_ORDER[variable]
    if len(terms) > _MOST_TERMS:
        raise node.place.error(f"This is a sum of more than {_MOST_TERMS} terms, the limit.")
    if any(term.order(side) > highest for term in terms for side in (1, -1)):
        raise node.place.error(f"The order is above {highest}, the limit.")
    return terms


def _worked_out(node: Node) -> Node:
    if isinstance(node, Number | Name):
        return node
    return applied(node.function, *map(_worked_out, node.arguments))


def _merged(first: Mapping[Key, int], second: Mapping[Key, int], times: int = 1) -> dict[Key, int]:
    powers = {key: first.get(key, 0) + times * second.get(key, 0) for key in (*first, *second)}
    return {key: power for key, power in powers.items() if power}


def _negated(terms: list[Term]) -> list[Term]:
    return _product(terms, [constant(Number(-1.0))])


def _product(left: list[Term], right: list[Term]) -> list[Term]:
    return [a * b for a, b in product(left, right)]


def _power(base: list[Term], node: Apply, variable: str) -> list[Term]:
    exponent = _worked_out(node.arguments[1])
    if not isinstance(exponent, Number) or not exponent.value.is_integer():
        hint = "Write a dead time as exp(-3*s)."
        if variable == "z":
            hint = "For a fractional or uncertain dead time, write the function in s."
        raise node.place.error(f"A power of {variable} must be a known whole number. {hint}")
    power = int(exponent.value)
    if len(base) == 1 or power < 0:
        return [_whole(base, node.arguments[0]) ** power]
    terms = [Term()]
    for _ in range(power):
        terms = _bounded(_product(terms, base), node, variable)
    return terms


def _dead_time(exponent: list[Term], node: Node) -> Term:
    plain = all(each.delay == ZERO and not each.order(-1) for each in exponent)
    if not plain or any(each.order(1) > 1 for each in exponent):
        raise node.place.error("The exponent must be a dead time times -s, as in exp(-3*s).")
    offset, slope = (*_expanded(exponent), ZERO, ZERO)[:2]
    return constant(applied("exp", offset)) * Term(delay=applied("*", Number(-1.0), slope))


def _collected(terms: list[Term], variable: str) -> list[Term]:
    """Add up the polynomials of each dead time. In z, they may have negative powers."""
    groups: dict[Node, list[Term]] = {}
    others = []
    for term in terms:
        below = {factor for factor, power in term.factors.items() if power < 0}
        if below <= ({VARIABLE} if variable == "z" else set()):
            groups.setdefault(term.delay, []).append(term)
        else:
            others.append(term)
    return [term for group in groups.values() for term in _over_one_line(group)] + others


def _whole(terms: list[Term], node: Node) -> Term:
    """Return a divisor as one term."""
    if len({term.delay for term in terms}) > 1:
        raise node.place.error(
            "A denominator cannot add terms with different dead times. A dead time may multiply "
            "a whole fraction, and such fractions may be added."
        )
    if not (joined := _over_one_line(terms)):
        raise node.place.error("This divides by zero.")
    return joined[0]


def _over_one_line(terms: list[Term]) -> list[Term]:
    """Return the sum of terms with one dead time as one term, or as none if it is zero."""
    if len(terms) < 2:
        return terms
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    least = {each: min(term.factors.get(each, 0) for term in terms) for each in factors}
    common = Term({}, _merged({}, least), terms[0].delay)
    numerator = _expanded([term * common**-1 for term in terms])
    if not (used := [i for i, each in enumerate(numerator) if each != ZERO]):
        return []
    rest = numerator[used[0] : used[-1] + 1]
    last = constant(rest[0]) if len(rest) == 1 else Term(factors={rest: 1})
    return [common * Term(factors={VARIABLE: 1}) ** used[0] * last]


def _expanded(terms: list[Term]) -> Polynomial:
    """Return the sum of terms without a denominator."""
    total: Polynomial = ()
    for term in terms:
        if term.order(1) > max(_HIGHEST_ORDER.values()):
            raise InputError("Over a common denominator, the order is above the limit.")
        factors = [factor for factor, power in term.factors.items() for _ in range(power)]
        start: Polynomial = (term.gain,)
        part = reduce(_convolved, factors, start)
        total = tuple(applied("+", *pair) for pair in zip_longest(total, part, fillvalue=ZERO))
    return total


def _convolved(left: Polynomial, right: Polynomial) -> Polynomial:
    if right == VARIABLE:
        return (ZERO, *left)
    result: list[Node] = [ZERO] * (len(left) + len(right) - 1)
    for (i, a), (j, b) in product(enumerate(left), enumerate(right)):
        result[i + j] = applied("+", result[i + j], applied("*", a, b))
    return tuple(result)
