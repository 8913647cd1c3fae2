"""Intervals with doubles for ends, which hold every value of a function over an interval.

FLINT's balls enclose each function at single points, and the ends are rounded outwards from there.
Wide balls would do too, but their radii depend on the version of FLINT. None stands for a function
that may be undefined somewhere in the interval.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, partial
from math import inf, nextafter

from flint import arb, ctx

Span = tuple[float, float]
WHOLE: Span = (-inf, inf)

_BITS = 192  # far more than a double, so that the nearest one depends on the exact value alone
_SLACK = 1e-12  # far above the rounding of x/π


def of_fraction(value: Fraction) -> Span:
    """Return the narrowest span that holds the value."""
    near = float(value)
    return (near, near) if near == value else (nextafter(near, -inf), nextafter(near, inf))


def add(a: Span, b: Span) -> Span:
    """Return a + b."""
    return _sum(a[0], b[0], -inf), _sum(a[1], b[1], inf)


def multiply(a: Span, b: Span) -> Span:
    """Return a·b. Zero times an end at infinity is zero, since no value is infinite."""
    products = [x * y for x in a if x for y in b if y]
    if not products:
        return 0.0, 0.0
    low, high = nextafter(min(products), -inf), nextafter(max(products), inf)
    return (low, high) if len(products) == len(a + b) else (min(low, 0.0), max(high, 0.0))


def absolute(a: Span) -> Span:
    """Return |a|."""
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def power(a: Span, exponent: Fraction) -> Span | None:
    """Return a to a constant power."""
    whole = exponent.denominator == 1
    if (exponent < 0 and a[0] <= 0 <= a[1]) or (not whole and a[0] < 0):
        return None
    if whole and exponent.numerator % 2 == 0:
        a = absolute(a)
    ends = (*_power_at(a[0], exponent), *_power_at(a[1], exponent))
    return min(ends) if a[0] < 0 else max(min(ends), 0.0), max(ends)


def _sum(x: float, y: float, outwards: float) -> float:
    total = x + y
    return total if total - x == y and total - y == x else nextafter(total, outwards)


def _around(ball: arb) -> Span:
    near = float(ball.mid())
    if near in (0, 1) and ball == near:
        return near, near
    low, high = nextafter(near, -inf), nextafter(near, inf)
    return low if ball > low else -inf, high if ball < high else inf


@lru_cache(maxsize=2**14)  # the halves of a box share their ends
def _power_at(x: float, exponent: Fraction) -> Span:
    if x == 0 or math.isinf(x):
        value = 0.0 if (x == 0) == (exponent > 0) else x
        return value, value
    with ctx.workprec(_BITS):
        top, bottom = exponent.as_integer_ratio()
        return _around(arb(x) ** (top if bottom == 1 else arb(top) / bottom))


@lru_cache(maxsize=2**14)
def _at(function: str, x: float) -> Span:
    if math.isinf(x):
        limit = getattr(math, function)(x)
        return nextafter(limit, -inf), nextafter(limit, inf)
    with ctx.workprec(_BITS):
        return _around(getattr(arb(x), function)())


def _monotone(function: str, a: Span, domain: Span = WHOLE, values: Span = WHOLE) -> Span | None:
    if a[0] < domain[0] or a[1] > domain[1]:
        return None
    ends = (*_at(function, a[0]), *_at(function, a[1]))
    return max(min(ends), values[0]), min(max(ends), values[1])


def _half_turns(a: Span, phase: float) -> range:
    """Return at least one k of each parity for which (k + phase)·π may lie in a."""
    if max(-a[0], a[1]) * _SLACK > 1:
        return range(2)
    low, high = (end / math.pi - phase for end in a)
    slack = _SLACK * (1 + max(-low, high))
    return range(math.ceil(low - slack), math.floor(high + slack) + 1)[:2]


def _wave(function: str, phase: float, a: Span) -> Span:
    ends = [(-1.0) ** k for k in _half_turns(a, phase)]
    if len(ends) <= 1:
        ends += [*_at(function, a[0]), *_at(function, a[1])]
    return max(min(ends), -1.0), min(max(ends), 1.0)


OPERATIONS: dict[str, Callable[..., Span | None]] = {
    "+": add,
    "*": multiply,
    "neg": lambda a: (-a[1], -a[0]),
    "abs": absolute,
    "min": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "max": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "exp": partial(_monotone, "exp", values=(0.0, inf)),
    "log": partial(_monotone, "log", domain=(nextafter(0, 1), inf)),
    "sin": partial(_wave, "sin", 0.5),
    "cos": partial(_wave, "cos", 0.0),
    "tan": lambda a: None if _half_turns(a, 0.5) else _monotone("tan", a),
    "asin": partial(_monotone, "asin", domain=(-1.0, 1.0)),
    "acos": partial(_monotone, "acos", domain=(-1.0, 1.0)),
    "atan": partial(_monotone, "atan"),
    "sinh": partial(_monotone, "sinh"),
    "cosh": lambda a: _monotone("cosh", absolute(a)),
    "tanh": partial(_monotone, "tanh", values=(-1.0, 1.0)),
    # The slope of max(a, 0), which is anything from 0 to 1 at the kink, and the slope of that.
    "step": lambda a: (float(a[0] > 0), float(a[1] >= 0)),
    "jump": lambda a: None if a[0] <= 0 <= a[1] else (0.0, 0.0),
}
