"""The exact zero-order hold of a shape, as coefficients with their ranges.

With ∇ = 1 − z⁻¹, the sampled shape is a short filter on the input, and then a section per pole:

    v' = (rest + Σⱼ cⱼ z⁻ʲ ∇) z^−first v,        ∇ⁿx = b v' − z⁻¹ Σᵢ βᵢ ∇ⁱx.

A normalised section has b = β₀. So each uncertain coefficient but the gain multiplies a signal
that vanishes at rest.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import reduce
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple

from flint import arb, arb_mat, arb_poly, fmpq

from rmpc.standard.transfer.factors import Domain, Factor, Shape
from rmpc.standard.transfer.ranges import Cell, Coefficient, hull, in_balls

_PIECES = 8  # into which each sample of an uncertain dead time is cut


class Section(NamedTuple):
    """β₀, β₁, … and b."""

    feedback: list[Coefficient]
    weight: Coefficient


class Taps(NamedTuple):
    """The filter of a shape that has its feed-through `direct` split off, so `first` ≥ 1."""

    first: int
    rest: Coefficient
    increments: list[Coefficient]
    direct: Coefficient


class _Sampled(NamedTuple):
    """A pole within one cell: the companion matrix, χ(z − 1) of its hold, ψ, and b."""

    companion: arb_mat
    characteristic: list[arb]
    scale: arb
    weight: arb


def section(pole: Factor, domain: Domain) -> Section:
    """Return the coefficients of a pole's section."""
    rows = []
    for cell in domain.box.cells(pole.polynomial, work=_exponential_work(2 * len(pole.polynomial))):
        sampled = _sampled(pole, domain, cell)
        n = len(sampled.characteristic) - 1
        # z⁻ⁿ (z − 1)ⁱ = z⁻¹ ∇ⁱ (1 − ∇)ⁿ⁻ⁱ⁻¹
        feedback = _total(
            sampled.characteristic[i] * arb_poly([0, 1]) ** i * arb_poly([1, -1]) ** (n - i - 1)
            for i in range(n)
        )
        rows.append([*(feedback[i] for i in range(n)), sampled.weight])
    *feedback, weight = (hull(each, (pole, i)) for i, each in enumerate(zip(*rows, strict=True)))
    return Section(feedback, weight)


def taps(shape: Shape, domain: Domain, *, remembered: bool) -> Taps:
    """Return the filter. A `remembered` feed-through acts in it a sample late, else not at all."""
    order = sum(len(pole.polynomial) - 1 for pole in shape.poles)
    excess = order - sum(len(zero.polynomial) - 1 for zero in shape.zeros)
    low, high = shape.delay
    if domain.discrete:
        first = int(low) + excess
    else:
        first = math.floor(low) + 1 if excess else math.ceil(low)
    last = math.ceil(high) + order
    if not first:
        last = max(last, order + remembered, 1)
    increments: list[list[arb]] = [[] for _ in range(max(first, 1), last)]
    rests, directs, pieces = [], [], _PIECES * 3 if low < high else 1
    work = pieces * _exponential_work(order + 1) + len(increments)
    for cell in domain.box.cells(shape.coefficients, work=work):
        response = _Response(shape, domain, cell)
        now = reduce(arb.union, response.partial_sums(0)) if not first else arb(0)
        # Without the feed-through D, the numerator loses D·a(z⁻¹), or D·∇·a(z⁻¹).
        lost = response.denominator if remembered else list(accumulate(response.denominator))
        lost = [now * each for each in (*lost, arb(0) if remembered else lost[-1])]
        rests.append(rest := response.rest - lost[-1])
        directs.append(now * response.weight)
        for j, found in enumerate(increments, max(first, 1)):
            found += [each - lost[min(j, order + 1)] - rest for each in response.partial_sums(j)]
    keys = (shape, remembered)
    return Taps(
        max(first, 1),
        hull(rests, (keys, "rest")),
        [hull(each, (keys, j)) for j, each in enumerate(increments)],
        hull(directs, (keys, "direct")),
    )


class _Response:
    """The partial sums of the sampled numerator, within one cell.

    They are the samples of the step response, filtered by the sampled denominator a(z⁻¹).
    """

    def __init__(self, shape: Shape, domain: Domain, cell: Cell) -> None:
        poles = [_sampled(pole, domain, cell) for pole in shape.poles]
        self._delay, self._discrete = shape.delay, domain.discrete
        self._order = sum(pole.companion.nrows() for pole in poles)
        self.weight = reduce(mul, (pole.weight for pole in poles), arb(1))
        factors = (_backward(pole.characteristic) for pole in poles)
        denominator = reduce(mul, factors, arb_poly([1]))
        self.denominator = [denominator[i] for i in range(self._order + 1)]
        zeros, rests = zip(*(_zero(zero, domain, cell) for zero in shape.zeros), strict=True)
        numerator, self.rest = reduce(mul, zeros), reduce(mul, rests)
        degree = sum(len(zero.polynomial) - 1 for zero in shape.zeros)
        if domain.discrete:
            self._sums = list(accumulate(numerator[degree - i] for i in range(degree + 1)))
            return
        self._flow = _cascade([pole.companion for pole in poles])
        size, scale = self._order + 1, reduce(mul, (pole.scale for pole in poles), arb(1))
        power = arb_mat(1, size, [1] + [0] * self._order)
        self._output = power * (numerator[0] / scale)
        for i in range(1, degree + 1):
            power = power * self._flow
            self._output += power * (numerator[i] / scale)
        step, held = self._flow.exp(), arb_mat(size, 1, [0] * self._order + [1])
        self._filtered = list(
            accumulate((held * a for a in self.denominator), lambda x, new: step * x + new)
        )
        self._within: dict[tuple[Fraction, Fraction], list[arb_mat]] = {}

    def partial_sums(self, tap: int) -> list[arb]:
        """Return balls that cover the sum up to a tap, for every dead time."""
        early, late = tap - self._delay[1], tap - self._delay[0]
        if self._discrete:
            place = int(late) - self._order + len(self._sums) - 1
            return [self.rest if late >= self._order else self._sums[place]]
        found = [arb(0)] * (early < 0) + [self.rest] * (late >= self._order)
        for sample in range(max(math.floor(early), 0), min(math.floor(late) + 1, self._order)):
            ends = max(early - sample, Fraction(0)), min(late - sample, Fraction(1))
            found += [(row * self._filtered[sample])[0, 0] for row in self._outputs(ends)]
        return found

    def _outputs(self, ends: tuple[Fraction, Fraction]) -> list[arb_mat]:
        """Return rows that cover C·e^(A t) between these two times within a sample."""
        if ends not in self._within:
            count = _PIECES if ends[0] < ends[1] else 1
            cuts = (ends[0] + (ends[1] - ends[0]) * i / count for i in range(count + 1))
            times = [arb(fmpq(*cut.as_integer_ratio())) for cut in cuts]
            flows = ((self._flow * a.union(b)).exp() for a, b in pairwise(times))
            self._within[ends] = [self._output * flow for flow in flows]
        return self._within[ends]


def _sampled(pole: Factor, domain: Domain, cell: Cell) -> _Sampled:
    *lower, highest = domain.in_xi(pole.polynomial, cell)
    monic, n = [each / highest for each in lower], len(lower)
    companion = arb_mat(
        n,
        n,
        [int(j == i + 1) for i in range(n - 1) for j in range(n)] + [-c for c in monic],
    )
    characteristic, scale = [*monic, arb(1)], arb(1)
    if not domain.discrete:
        flow = arb_mat(2 * n, 2 * n)
        for i in range(n):
            flow[i, n + i] = 1
            for j in range(n):
                flow[i, j] = companion[i, j]
        rows = flow.exp().tolist()[:n]
        change = arb_mat([[row[j] - int(i == j) for j in range(n)] for i, row in enumerate(rows)])
        characteristic = change.charpoly().coeffs()
        scale = arb_mat([row[n:] for row in rows]).det()
    return _Sampled(
        companion, characteristic, scale, characteristic[0] if pole.normalised else scale
    )


def _zero(zero: Factor, domain: Domain, cell: Cell) -> tuple[arb_poly, arb]:
    """Return a factor of the numerator, in powers of ξ or of z, and its value at rest."""
    if domain.discrete:
        values = [in_balls(each, cell) for each in zero.polynomial]
        at_rest = sum(values, arb(0))
    else:
        values = domain.in_xi(zero.polynomial, cell)
        at_rest = values[0]
    if not zero.normalised:
        return arb_poly(values), at_rest
    return arb_poly([each / at_rest for each in values]), arb(1)


def _exponential_work(size: int) -> int:
    return 10 + size**3


def _backward(coefficients: list[arb]) -> arb_poly:
    """Return z⁻ⁿ times a polynomial of degree n in z − 1, in rising powers of z⁻¹."""
    order = len(coefficients) - 1
    return _total(
        c * arb_poly([1, -1]) ** i * arb_poly([0, 1]) ** (order - i)
        for i, c in enumerate(coefficients)
    )


def _total(polynomials: Iterator[arb_poly]) -> arb_poly:
    return sum(polynomials, arb_poly())


def _cascade(companions: list[arb_mat]) -> arb_mat:
    """Return the flow of sections that each drive the one before, and last of a held input."""
    size = sum(each.nrows() for each in companions) + 1
    flow, at = arb_mat(size, size), 0
    for each in companions:
        n = each.nrows()
        for i in range(n):
            for j in range(n):
                flow[at + i, at + j] = each[i, j]
        at += n
        flow[at - 1, at] = 1
    return flow
