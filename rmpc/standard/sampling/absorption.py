"""A sharper remainder for the slopes of equations (sampling.md, "Slopes").

Most of what a varying gain adds by moving its own q within the sample has the direction of one of
its channels, and is in proportion to that channel's q. A slightly wider interval covers that part.
"""

from functools import cached_property
from itertools import product

import numpy as np

from rmpc.model.plant import MATRICES, Plant
from rmpc.model.uncertainty import Block, Interval, Placed
from rmpc.standard.sampling.balls import (
    Balls,
    above,
    exact,
    larger,
    largest,
    loop_sum,
    times,
    zeros,
)
from rmpc.standard.sampling.curves import mean, mean_product
from rmpc.standard.sampling.flow import Flow
from rmpc.standard.sampling.remainder import Remainder

_PARTS = 32  # of the sample, in a convolution whose work grows with their square


class AbsorbingRemainder(Remainder):
    """Within this class, bounds also multiply |Q₀| and |Q₁| of the varying channels, after m."""

    def __init__(self, flow: Flow, plant: Plant) -> None:
        super().__init__(flow)
        self._count = len(flow.q) - self._fixed_q
        scalars = [
            at for at in flow.varying if isinstance(at.block, Interval) and at.block.repeat == 1
        ]
        self._places = {
            at.p.start: (flow.p.index(at.p.start), flow.q.index(at.q.start)) for at in scalars
        }
        columns = np.vstack([plant.Bp, plant.Dqp])
        rows = np.hstack([getattr(plant, key) for key, (row, _) in MATRICES.items() if row == "q"])
        self._alike = {
            (tuple(columns[:, at.p.start]), tuple(rows[at.q.start])): self._places[at.p.start]
            for at in scalars
        }
        self._columns, self._rows = columns[:, flow.p], rows[flow.q]

    def at_end(self, at: Placed, end: int) -> Block:
        """Return the wider interval of a scalar gain."""
        if at.p.start not in self._places or not isinstance(at.block, Interval):
            return super().at_end(at, end)
        (p, q), (low, high) = self._places[at.p.start], at.block.bounds
        more = above(2 * mean(self._split[1][:, p, self._column(q, end)])).item()
        if not more:
            return at.block
        return Interval((np.nextafter(low - more, -np.inf), np.nextafter(high + more, np.inf)))

    def folded(self, bounds: Balls) -> Balls:
        """Let the first of the channels with the same q stand for them all."""
        bounds = bounds.copy()
        first: dict[tuple[float, ...], int] = {}
        for column, row in enumerate(self._rows[self._fixed_q :], self.width - 1 - self._count):
            if (same := first.setdefault(tuple(row), column)) != column:
                bounds[:, same] += bounds[:, column]
                bounds[:, column] *= 0
        return bounds

    def _fed_back(self) -> Balls:
        rest, absorbed = self._split
        total = mean_product(self.kernel.means, rest)
        for end, k in enumerate(self.kernel_ends):
            own = slice(self._column(self._fixed_q, end), self._column(len(self._rows), end))
            total[:, own] += mean_product((self.kernel - k).means, absorbed[..., own])
        # Each Q is within |S − mean_q|·|f| of the mean.
        n, (bound, *by_end) = len(total), np.hsplit(total, [self.width, self.width + self._count])
        for part, S in zip(by_end, self.q_ends, strict=True):
            bound[:, :n] += times(part, np.abs(S - self.mean_q)[self._fixed_q :])
            bound[:, n:-1] += part
        return bound

    def _column(self, q: int, end: int) -> int:
        return self.width + end * self._count + q - self._fixed_q

    @cached_property
    def _split(self) -> tuple[Balls, Balls]:
        """For each cell, bounds on δ ε: what no channel can take, and what each one takes."""
        rest = self._echoed()
        absorbed = zeros(*rest.shape)
        for p, q in product(range(len(self._columns.T)), range(self._fixed_q, len(self._rows))):
            if taker := self._alike.get((tuple(self._columns[:, p]), tuple(self._rows[q]))):
                for end in (0, 1):
                    given = (slice(None), p, self._column(q, end))
                    absorbed[:, taker[0], self._column(taker[1], end)] += rest[given]
                    rest[given] *= 0
        repeats = self._flow.response.cells // _PARTS
        return np.repeat(rest, repeats, axis=0), np.repeat(absorbed, repeats, axis=0)

    def _echoed(self) -> Balls:
        """Bound δ ε in each part of the sample, from π in that part and in those before it."""
        flow, gains, (S0, S1) = self._flow, self._flow.gains, self.q_ends
        echo = flow.response(flow["Cq"][flow.q], flow["Bp"][:, flow.p])
        peaks = _by_part(echo.peaks) / _PARTS
        areas = np.stack([mean(part) for part in np.split(echo.means, _PARTS)]) / _PARTS
        # A part reaches a later one by lags that lie in two parts.
        high, wide = larger(peaks[:-1], peaks[1:]), areas[:-1] + areas[1:]
        later = high + wide - larger(high, wide)
        at_once = areas[0] + np.abs(flow["Dqp"][np.ix_(flow.q, flow.p)])
        loop = times(gains, loop_sum(times(at_once, gains)))

        n, fixed, unit = len(S0.T), self._fixed_q, exact(np.eye(self._count))
        base = zeros(_PARTS, len(S0), self.width + 2 * self._count)
        base[:, :fixed, :n] = _by_part(self._base[:, :fixed, :n])
        base[:, fixed:, :n] = _by_part((self._S - self._S.line(S0, S1)).peaks[:, fixed:])
        pushed = zeros(*base.shape)
        pushed[..., : self.width] = _by_part(self._echo[1])
        pi: list[Balls] = []
        found = []
        for k in range(_PARTS):
            base[k, fixed:, self.width :] = (
                np.hstack([unit * (_PARTS - k), unit * (k + 1)]) / _PARTS
            )
            first = times(gains, base[k])
            lags = np.hstack([*later[:k][::-1], at_once])
            found.append(times(loop, times(lags, np.vstack([*pi, first])) + pushed[k]))
            pi.append(first + found[-1])
        return np.stack(found)


def _by_part(cells: Balls) -> Balls:
    return np.stack([largest(part) for part in np.split(cells, _PARTS)])
