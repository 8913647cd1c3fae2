"""What gains that act within a sample add to the next state (sampling.md, "The gains").

The base run holds p of each constant block at Δ times the mean of its q, and leaves out the
varying blocks and ω. Along it q(s) = q(0) + S(s) f, where f is dx/ds at the start. Every bound
here is a matrix that multiplies the sizes m = (|f|, |mean q of the varying blocks|, 1).
"""

from functools import cached_property

import numpy as np

from rmpc.model.uncertainty import Block, Placed
from rmpc.standard.sampling.balls import Balls, identity, largest, loop_sum, norms, times, zeros
from rmpc.standard.sampling.curves import Curve, Response, integrated, mean_product
from rmpc.standard.sampling.flow import Flow, channels


class Remainder:
    """The expansion of the moving channels, those of constant blocks first.

    Attributes:
        mean_q: The mean of q over the base run is q(0) + mean_q·f.
        q_ends: Likewise the ends of the straight line that fits q.
        kernel: exp(A (1 − s)) Bp, by which p(s) reaches the next state.
        kernel_ends: The ends of the straight line that fits it.
    """

    def __init__(self, flow: Flow) -> None:
        self._flow, A, Cq = flow, flow["A"], flow["Cq"][flow.q]
        n, nq = len(A), len(Cq)
        self._fixed_p, self._fixed_q = (len(channels(flow.constant, side)) for side in "pq")
        self.width = n + nq - self._fixed_q + 1
        # The transpose of S solves dSᵀ/ds = Aᵀ Sᵀ + Cqᵀ.
        driven = np.block([[A.T, Cq.T], [zeros(nq, n + nq)]])
        top, bottom = np.split(identity(n + nq), [n])
        self._S = Response(driven, flow.response.cells)(top, bottom.T).transposed
        self.mean_q, self.q_ends = integrated(driven, bottom.T)[:n].T, self._S.straight_fit()
        self.kernel = flow.response(identity(n), flow["Bp"][:, flow.p]).reversed
        self.kernel_ends = self.kernel.straight_fit()

    def next_state(self) -> Balls:
        """Bound what the discrete channels leave out of the next state."""
        kernel, S, gains = self.kernel, self._S, self._flow.gains
        fixed, (k0, k1), (S0, S1) = self._fixed_p, self.kernel_ends, self.q_ends
        # A constant block's part has the mean zero, so any constant may be taken off its kernel.
        fit = kernel.line(k0, k1)
        fit[..., :fixed] = kernel.average()[:, :fixed]
        total = mean_product((kernel - fit).means, _each(gains, self._base))
        total += self._fed_back()

        varying = gains[fixed:]
        bent = _each(varying, (S - S.line(S0, S1)).peaks)
        straight = Curve(np.abs(fit[..., fixed:]), 0 * kernel.slack[..., fixed:])
        total[:, : len(k0)] += mean_product(straight.means, bent)
        total[:, : len(k0)] += times(np.abs(k1 - k0)[:, fixed:], varying, np.abs(S1 - S0)) / 6
        return total

    def at_end(self, at: Placed, end: int) -> Block:
        """Return the class of a varying block's mean gain at the sample's start (0) or end (1)."""
        return at.block._relaxed()

    def folded(self, bounds: Balls) -> Balls:
        """Return bounds with the same product with m, which may read fewer of its entries."""
        return bounds

    def drift(self, C: Balls) -> Balls:
        """Return R such that C x(s) is within s·R m of the base run."""
        flow = self._flow
        bound = times(flow.response(C, flow["Bp"][:, flow.p]).steepest(), self._peak_p)
        for curve in flow.pushed(C):
            bound[:, -1:] += curve.row_norms.steepest()
        return bound

    def _fed_back(self) -> Balls:
        """Bound what the distance of q from the base run adds to the next state."""
        return mean_product(self.kernel.means, _each(self._flow.gains, self._feedback))

    @cached_property
    def _base(self) -> Balls:
        """For each cell, a bound on q of the base run, less its mean for a constant block."""
        moved = (self._S - self.mean_q).peaks
        cells, nq, n = moved.shape
        bound = zeros(cells, nq, self.width)
        bound[..., :n], bound[:, self._fixed_q :, n:-1] = moved, identity(nq - self._fixed_q)
        return bound

    @cached_property
    def _echo(self) -> tuple[Balls, Balls]:
        """For each cell, the gain from the peak of p to q, and a bound on what ω adds to q."""
        flow = self._flow
        Cq, Dqp, cells = flow["Cq"][flow.q], flow["Dqp"][flow.q], flow.response.cells
        gain = flow.response(Cq, flow["Bp"][:, flow.p]).means.cumsum(axis=0) / cells
        pushed = zeros(cells, len(Cq), self.width)
        for curve in flow.pushed(Cq):
            pushed[..., -1:] += curve.row_norms.means.cumsum(axis=0) / cells
        for column in flow.passed_on:
            pushed[..., -1] += norms(times(Dqp, column))
        return gain + np.abs(Dqp[:, flow.p]), pushed

    @cached_property
    def _peak_p(self) -> Balls:
        """A bound on the distance of p from the base run, at all times."""
        gains, (echo, pushed) = self._flow.gains, self._echo
        return times(loop_sum(times(gains, echo[-1])), gains, largest(self._base + pushed))

    @property
    def _feedback(self) -> Balls:
        """For each cell, a bound on the distance of q from the base run."""
        echo, pushed = self._echo
        return np.stack([times(gain, self._peak_p) for gain in echo]) + pushed


def _each(matrix: Balls, cells: Balls) -> Balls:
    return np.stack([times(matrix, cell) for cell in cells])
