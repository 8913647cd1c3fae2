"""Sequences with a geometric tail, in ball arithmetic.

A comparison of balls is true only if it holds for all their points, so rounding can refuse a true
claim but never accept a false one.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from flint import arb, ctx, fmpq

from rmpc.certify.arithmetic.exact import rational
from rmpc.support.arrays import Array

_BITS = 256


@contextmanager
def precise() -> Iterator[None]:
    """Work with small balls. The precision affects only how tight they are."""
    with ctx.workprec(_BITS):
        yield


def as_balls(floats: Array) -> np.ndarray:
    """Return an array of balls of radius zero."""
    array = np.asarray(floats, dtype=float)
    return np.fromiter(map(arb, array.ravel().tolist()), object, array.size).reshape(array.shape)


def float_above(ball: arb) -> float:
    """Return a float that no point of the ball exceeds."""
    if not ball.is_finite():
        return math.inf
    nearest = float(ball.upper())
    return nearest if arb(nearest) >= ball else math.nextafter(nearest, math.inf)


def least(balls: Sequence[arb]) -> arb:
    """Return the ball with the lowest upper end."""
    return balls[0] if len(balls) == 1 else min(balls, key=arb.upper)


def greatest(balls: Iterable[arb]) -> arb:
    """Return a point that none of the balls exceeds."""
    return max(ball.upper() if ball.is_finite() else arb.pos_inf() for ball in balls)


class Envelope(NamedTuple):
    """Balls that are not negative: `head`, and then a tail that shrinks by √rho at each step."""

    head: np.ndarray
    rho: fmpq

    @classmethod
    def of(cls, head: Array, rate: float) -> "Envelope":
        """Return the sequence that shrinks by `rate` past these floats."""
        return cls(as_balls(head), rational(rate) ** 2)

    def first(self, count: int) -> np.ndarray:
        """Return the first entries."""
        steps = np.full(max(count - len(self.head), 0), arb(self.rho).sqrt(), dtype=object)
        return np.concatenate([self.head[:count], steps.cumprod() * self.head[-1:]])

    def total(self) -> arb:
        """Return the sum of all entries."""
        return sum(self.head[:-1], self.head[-1] / (1 - arb(self.rho).sqrt()))

    def after(self, count: int) -> "Envelope":
        """Return the sequence without its first entries."""
        return Envelope(self.first(max(len(self.head), count + 1))[count:], self.rho)

    def covers(self, terms: Sequence[Sequence["Envelope"]]) -> bool:
        """Tell whether it is at least the sum of the terms, each the least of some envelopes."""
        count = max(len(each.head) for each in (self, *(e for term in terms for e in term)))
        needed = np.full(count, arb(0), dtype=object)
        for term in terms:
            tails = [e.first(count)[-1] for e in term if e.rho <= self.rho or e.head[-1] == 0]
            if not tails:
                return False
            needed += np.append(least_entries(term, count - 1), least(tails))
        return bool((needed <= self.first(count)).all())


def least_entries(options: Sequence[Envelope], count: int) -> np.ndarray:
    """Return the first entries of the lag-wise least of some envelopes."""
    if len(options) == 1:
        return options[0].first(count)
    columns = zip(*(option.first(count) for option in options), strict=True)
    return np.fromiter(map(least, columns), object, count)


def least_total(options: Sequence[Envelope]) -> arb:
    """Return a bound on the sum of the lag-wise least of some envelopes."""
    count = max(len(option.head) for option in options)
    tails = [Envelope(option.first(count)[-1:], option.rho).total() for option in options]
    lagwise = sum(least_entries(options, count - 1), least(tails))
    return least([lagwise, *(option.total() for option in options)])
