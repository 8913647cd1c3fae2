"""Matrices that vary over one sample, enclosed by broken lines on a grid of equal cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rmpc.standard.sampling.balls import (
    Balls,
    are_narrow,
    as_matrix,
    contracts,
    exact,
    exponential,
    from_matrix,
    identity,
    inverse,
    larger,
    largest,
    loop_sum,
    nearest,
    norms,
    times,
    zeros,
)

_FEWEST_CELLS = 32  # a broken line is then off by under 1% of what a straight one is
_CELLS_PER_TIME_CONSTANT = 8  # a broken line then follows the fastest mode to 0.2%
_MOST_CELLS = 1024  # a mode that is faster still costs the others little
_CELLS_IF_NEEDED = 8192  # for a fast oscillation, which otherwise has no bound
_STRIDE = 64  # cells, over which the radii of balls stay narrow
_LARGE = 20  # columns, from which the work of an integral shows
_MOST_ENTRIES = 2**17  # in all points of a curve, which then takes about a second


@dataclass(frozen=True, eq=False)
class Curve:
    """A matrix function of s = t/dt, within `slack` of the broken line through `points`.

    Attributes:
        points: The values at the ends of the cells, as (cells + 1, rows, columns).
        slack: For each cell, a bound on the distance from the line, entry by entry.
    """

    points: Balls
    slack: Balls

    def __sub__(self, line: Balls) -> Self:
        """Subtract a constant, or the broken line through other points."""
        return type(self)(self.points - line, self.slack)

    @property
    def reversed(self) -> Self:
        """The function of 1 − s."""
        return type(self)(self.points[::-1], self.slack[::-1])

    @property
    def transposed(self) -> Self:
        """The curve of the transposed matrices."""
        return type(self)(self.points.swapaxes(1, 2), self.slack.swapaxes(1, 2))

    @property
    def row_norms(self) -> Self:
        """A curve of one column, whose `means` and `peaks` bound the norm of each row."""
        return type(self)(norms(self.points)[..., None], norms(self.slack)[..., None])

    @property
    def s(self) -> Balls:
        """The ends of the cells, shaped to multiply a matrix."""
        return exact(np.arange(len(self.points)))[:, None, None] / len(self.slack)

    @cached_property
    def means(self) -> Balls:
        """For each cell, a bound on the mean of the absolute value."""
        return midpoints(np.abs(self.points)) + self.slack

    @cached_property
    def peaks(self) -> Balls:
        """For each cell, a bound on the absolute value."""
        size = np.abs(self.points)
        return larger(size[:-1], size[1:]) + self.slack

    def average(self) -> Balls:
        """Return the mean of the broken line."""
        return mean(midpoints(self.points))

    def straight_fit(self) -> tuple[Balls, Balls]:
        """Return the two ends of the straight line that fits best."""
        lever = midpoints(self.s) - 0.5
        half_rise = mean(midpoints(self.points) * lever) / mean(lever * lever) / 2
        return self.average() - half_rise, self.average() + half_rise

    def line(self, start: Balls, end: Balls) -> Balls:
        """Return the points of a straight line."""
        return start + self.s * (end - start)

    def steepest(self) -> Balls:
        """Return R such that the absolute value integrates to at most s·R from 0 to any s."""
        return largest(self.peaks.cumsum(axis=0) / (self.s[1:] * len(self.slack)))


class Response:
    """The curves C exp(A s) B of one matrix A, which is in units of the sample time."""

    def __init__(self, A: Balls, cells: int) -> None:
        self.cells = cells
        self._A, self._step = as_matrix(A), as_matrix(exponential(A / cells))

    @cached_property
    def _growth(self) -> Balls:
        """At least |exp(A s)| within a cell."""
        return loop_sum(_drive(from_matrix(self._A), self.cells))

    def __call__(self, C: Balls, B: Balls) -> Curve:
        """Return C exp(A s) B."""
        if not (len(C) and B.size):
            return Curve(*(zeros(self.cells + more, len(C), B.shape[1]) for more in (1, 0)))
        states, seen, stride = [as_matrix(B)], as_matrix(C), self._step
        while len(states) < min(_STRIDE, self.cells):
            states.append(stride * states[-1])
        # The radii of a fast oscillation grow with each product, so the strides double.
        stride = stride ** len(states) if self.cells > _STRIDE else stride
        while len(states) < self.cells:
            states += [stride * each for each in states]
            stride = stride * stride
        states.append(self._step * states[-1])
        bent = np.hstack([from_matrix(self._A * (self._A * each)) for each in states[:-1]])
        starts = np.hstack([from_matrix(each) for each in states[:-1]])
        reach = times(np.abs(C), self._growth)
        # A chord is off by at most cell²/8 times the second derivative, and by twice the function.
        smooth, stiff = (
            times(reach, np.abs(bent)) / (8 * self.cells**2),
            2 * times(reach, np.abs(starts)),
        )
        slack = (smooth + stiff - larger(smooth, stiff)).reshape(len(C), self.cells, B.shape[1])
        points = np.stack([from_matrix(seen * each) for each in states])
        return Curve(points, slack.swapaxes(0, 1))


def cell_count(A: Balls, width: int) -> int:
    """Return a number of cells that resolves the fastest mode, for curves of `width` columns."""
    power = as_matrix(identity(len(A)) + np.abs(A)) ** 16
    # The trace of a high power tells the spectral radius, whatever the units of the states.
    rate = nearest((power.trace() / len(A)).root(16)) - 1
    cells = _FEWEST_CELLS
    wanted = min(_CELLS_PER_TIME_CONSTANT * rate, _MOST_CELLS)
    while cells < wanted and 2 * cells * len(A) * width <= _MOST_ENTRIES:
        cells *= 2
    while cells < _CELLS_IF_NEEDED and not contracts(_drive(A, cells)):
        cells *= 2
    return cells


def _drive(A: Balls, cells: int) -> Balls:
    """Each state integrates what drives it for one cell, or for its own time constant if less."""
    decay = larger(-A.diagonal(), zeros(len(A)))
    return np.abs(A + np.diag(decay)) / larger(decay, zeros(len(A)) + cells)[:, None]


def integrated(A: Balls, B: Balls) -> Balls:
    """Return the integral of exp(A s) B from 0 to 1."""
    n, m = B.shape
    # Where A has a good inverse, that saves an exponential of up to twice the size.
    if m > _LARGE and (solver := inverse(A)) is not None:
        found = times(solver, exponential(A) - identity(n), B)
        if are_narrow(found):
            return found
    return exponential(np.block([[A, B], [zeros(m, n + m)]]))[:n, n:] if m else B


def midpoints(points: Balls) -> Balls:
    """Return the values of a broken line in the middle of its cells."""
    return (points[:-1] + points[1:]) / 2


def mean(cells: Balls) -> Balls:
    """Return the integral over the sample of a function that is constant in each cell."""
    return cells.sum(axis=0) / len(cells)


def mean_product(left: Balls, right: Balls) -> Balls:
    """Return the integral of a product of matrices that are constant in each cell."""
    return times(np.hstack(list(left)), np.vstack(list(right))) / len(left)
