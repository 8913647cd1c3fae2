"""A term as a gain, a dead time, zeros, and poles in sections that are realised one by one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import reduce
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from flint import arb, arb_poly, fmpq, fmpq_poly

from rmpc.model.expressions.rational import (
    ONE,
    VARIABLE,
    Polynomial,
    Term,
    applied,
    constant,
    decimal,
)
from rmpc.model.expressions.tree import Node, Number, evaluate
from rmpc.standard.transfer.gains import value_range
from rmpc.standard.transfer.ranges import Cell, ParameterBox, in_balls
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_DEAD_TIME

_WHOLE = 10**12  # a dead time within the inverse of this of a whole sample differs by rounding
_SAME, _NOISE = 1e-13, 1e-15  # the relative and absolute rounding of a pole, per sample
_LASTING = 1e-9  # per sample: a pole that decays by less is taken as one that does not
_MOST_CORNERS = 64  # at which to look whether a pole decays; the answer only shapes the realisation
_MOST_POLES = 24


class Factor(NamedTuple):
    """A polynomial. A `normalised` one is divided by its value at rest, which is never zero."""

    polynomial: Polynomial
    normalised: bool


@dataclass(frozen=True)
class Shape:
    """A term without its gain. Poles that are not normalised are divided by their highest term.

    Attributes:
        delay: The least and the greatest dead time, in samples.
        delay_formula: Tells apart two dead times of one range.
    """

    zeros: tuple[Factor, ...]
    poles: tuple[Factor, ...]
    delay: tuple[Fraction, Fraction]
    delay_formula: Node

    @property
    def coefficients(self) -> list[Node]:
        """Those of all zeros and poles."""
        return [each for factor in self.zeros + self.poles for each in factor.polynomial]


@dataclass(frozen=True)
class Domain:
    """The variable ξ, which is s·dt or z − 1 and so is zero at rest, and the parameters."""

    dt: float
    discrete: bool
    box: ParameterBox
    _known_poles: list[list[float]] = field(default_factory=list)

    def in_xi(self, polynomial: Polynomial, cell: Cell) -> list[arb]:
        """Return the coefficients of the rising powers of ξ."""
        values = [in_balls(each, cell) for each in polynomial]
        if not self.discrete:
            return [value / arb(repr(self.dt)) ** i for i, value in enumerate(values)]
        shifted = reduce(lambda rest, c: rest * arb_poly([1, 1]) + c, values[::-1], arb_poly())
        return [shifted[i] for i in range(len(values))]

    def at_rest(self, polynomial: Polynomial) -> Node:
        """Return the value at ξ = 0."""
        if self.discrete:
            return reduce(lambda *pair: applied("+", *pair), polynomial)
        return polynomial[0]

    def lasts(self, pole: Factor) -> bool:
        """Tell whether a pole may fail to decay."""
        names = sorted({name for each in pole.polynomial for name in each.names})
        for corner in islice(product(*(self.box.bounds[name] for name in names)), _MOST_CORNERS):
            values = dict(zip(names, corner, strict=True))
            roots = np.roots([evaluate(each, values) for each in reversed(pole.polynomial)])
            if (np.abs(roots) - 1 if self.discrete else roots.real * self.dt).max() > -_LASTING:
                return True
        return False

    def split(self, term: Term) -> tuple[Term, Shape]:
        """Return a term's gain, as a term, and its shape."""
        factors = dict(term.factors)
        if self.discrete:
            steps = Fraction(-factors.pop(VARIABLE, 0))
            delay = steps, steps
        else:
            delay = self._in_samples(term.delay)
        if Term(factors=factors).order(-1) > _MOST_POLES:
            raise InputError(f"There are more than {_MOST_POLES} poles, the limit.")
        known = {f: power for f, power in factors.items() if not any(c.names for c in f)}
        zeros, poles = self._known_factors(known)
        for factor, power in factors.items():
            if factor not in known:
                (zeros if power > 0 else poles).extend([factor] * abs(power))
        shape = Shape((), (), delay, term.delay)
        return self.extended(Term(term.gains), shape, zeros, poles)

    def extended(
        self, gain: Term, shape: Shape, zeros: Sequence[Polynomial], poles: Sequence[Polynomial]
    ) -> tuple[Term, Shape]:
        """Multiply by zeros and divide by poles. The gain takes what they are normalised by."""
        above = [Factor(each, self._is_uncertain_at_rest(each)) for each in zeros]
        below = [self._pole(each) for each in poles]
        for zero in above:
            gain *= constant(self.at_rest(zero.polynomial) if zero.normalised else ONE)
        for polynomial, normalised in below:
            unit = constant(Number(1.0 if self.discrete else self.dt)) ** (1 - len(polynomial))
            highest = constant(polynomial[-1]) * unit
            gain *= (constant(self.at_rest(polynomial)) if normalised else highest) ** -1
        return gain, replace(shape, zeros=(*shape.zeros, *above), poles=(*shape.poles, *below))

    def _is_uncertain_at_rest(self, zero: Polynomial) -> bool:
        return bool((value := self.at_rest(zero)).names) and self.box.avoids_zero(value)

    def _pole(self, polynomial: Polynomial) -> Factor:
        if not self.box.avoids_zero(polynomial[-1]):
            raise InputError(
                "Within the parameters' bounds, the highest power of a denominator may vanish, "
                "so the order is unknown. Keep a time constant above zero, however small."
            )
        if any(each.names for each in polynomial):
            return Factor(polynomial, self.box.avoids_zero(self.at_rest(polynomial)))
        at_rest, *_, highest = self.in_xi(polynomial, {})
        return Factor(polynomial, bool(abs(at_rest / highest) > _LASTING ** (len(polynomial) - 1)))

    def _in_samples(self, delay: Node) -> tuple[Fraction, Fraction]:
        ends = [end / decimal(self.dt) for end in value_range(delay, self.box)]
        low, high = (Fraction(round(n)) if abs(n - round(n)) * _WHOLE < 1 else n for n in ends)
        if low < 0:
            verb = "is" if high < 0 else "may be"
            raise InputError(
                f"The exponent {verb} positive, so the output would have to foresee the input. "
                "A dead time of 3 is exp(-3*s), and none may be below zero."
            )
        if high > MAX_DEAD_TIME:
            raise InputError(
                f"The dead time is over {MAX_DEAD_TIME} samples, the limit. Take a longer dt."
            )
        return low, high

    def _known_factors(self, known: dict[Polynomial, int]) -> tuple[list[Polynomial], ...]:
        """Cancel exactly, and return one numerator, and the real poles and conjugate pairs."""
        sides = {1: fmpq_poly([1]), -1: fmpq_poly([1])}
        for factor, power in known.items():
            exact = [fmpq(*decimal(evaluate(each, {})).as_integer_ratio()) for each in factor]
            sides[1 if power > 0 else -1] *= fmpq_poly(exact) ** abs(power)
        common = sides[1].gcd(sides[-1])
        above, below = sides[1] // common, sides[-1] // common
        poles = []
        for root, count in below.complex_roots():
            if root.imag.is_zero():
                poles += [self._monic([-root.real])] * count
            elif root.imag > 0:
                poles += [self._monic([abs(root) ** 2, -2 * root.real])] * count
        numerator = tuple(
            Number(float(arb(each / below[below.degree()]))) for each in above.coeffs()
        )
        return [numerator], sorted(poles, key=lambda pole: [evaluate(each, {}) for each in pole])

    def _monic(self, lower: list[arb]) -> Polynomial:
        """Return a known pole, or an earlier one that differs from it by rounding alone."""
        values = [float(each) for each in lower]
        scales = (1.0 if self.discrete else self.dt) ** -np.arange(len(values), 0, -1.0)
        integrator = [-1.0 if self.discrete else 0.0]
        for seen in (integrator, *self._known_poles):
            if len(seen) == len(values) and np.allclose(values, seen, _SAME, _NOISE * scales):
                values = seen
                break
        else:
            self._known_poles.append(values)
        return (*map(Number, values), ONE)
