"""The half-widths of the tube along a plan, and the history that the controller carries.

Every table has a row per step k = 0 … T + J, one for k = ∞, and one for the steady state itself.
"""

from typing import NamedTuple

import numpy as np

from rmpc.certify.records.design import SignalBound, extend
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

_MOST_ENTRIES = 2e8  # of `linear`: 1.6 GB


class History(NamedTuple):
    """What the past still does to each signal.

    Attributes:
        total: D.
        disturbed: The part of D that stems from disturbance, noise and initial error.
        energy: E, for the `conic` tube.
    """

    total: Array
    disturbed: Array
    energy: Array | None


class Widths:
    """half-width = margin + ν D + linear·t + √(ν² E + squares·b²), with t = (|a|, |q_s|, α).

    The first `limited` signals have limits. The others are only watched, so `linear` and `squares`,
    whose rows are (step, signal), leave them out.

    Attributes:
        last: T + J, the last finite step.
        margin: m; `by_disturbance` is its part without the plan's q.
        growth, own_growth: What each of those two gains from a step to the next.
        impulse: f, by lag, signal and channel of q; `whole` is its sum over all lags.
    """

    def __init__(
        self,
        bounds: list[SignalBound],
        limited: int,
        support: Array,
        steps: int,
        conic: bool,
        q_max: Array | None,
    ) -> None:
        """`support` is κ, with a row per limited signal and then per channel of q."""
        T, nq, constant = steps, bounds[0].impulse.shape[1], q_max is not None
        self.conic = conic and nq > 0
        heads = [len(b.initial) for b in bounds if b.initial.any()]
        heads += [max(len(b.impulse), len(b.energy)) for b in bounds if nq and not constant]
        self.last = last = T + max(heads, default=1) - 1
        rows, finite = last + 3, slice(last + 1)
        if rows * limited * (T + 1) * max(nq, 1) > _MOST_ENTRIES:
            raise InputError(
                f"A plan of {T} steps with {limited} limited signals and {nq} channels of q is too "
                "large to solve online: shorten horizon or terminal_steps."
            )
        self.later = np.r_[1 : last + 1, last, last + 1, last + 2]
        self.margin = self.by_disturbance = np.column_stack([_margins(b, T, rows) for b in bounds])
        f = np.stack([extend(b.impulse, b.rate, rows) for b in bounds], axis=1)
        if q_max is not None:  # the plan's q counts as one more disturbance
            totals = np.array([bound.total for bound in bounds])
            self.margin = np.minimum(self.margin + f.cumsum(axis=0) @ q_max, totals)
            self.margin[T:] = totals
            self.by_disturbance, f = np.minimum(self.by_disturbance, self.margin), 0 * f
        self.growth = self.margin[self.later] - self.margin
        self.own_growth = self.by_disturbance[self.later] - self.by_disturbance
        rates = np.array([bound.rate for bound in bounds])
        self.impulse, self._decay = f, self._shrinking(rates)
        self._f_next = np.concatenate([f[1 : last + 2], 0 * f[:2]])

        sums = f[finite].cumsum(axis=0)
        whole = sums[-1] + f[last + 1] / (1 - rates[:, None])
        self.whole, self.support = whole, support
        settled = np.concatenate([np.zeros((T, *whole.shape)), sums[: last + 1 - T], [whole] * 2])
        by_alpha = settled[:, :limited] @ support[len(support) - nq :]
        by_alpha[T:] += support[:limited]
        early = _convolution(f[:, :limited], T)
        early[-2:], by_alpha[-1] = 0, 0
        linear = np.concatenate([early, settled[:, :limited], by_alpha], axis=2)
        self.linear = linear.reshape(-1, linear.shape[2])

        initial = np.column_stack([extend(b.initial, b.rate, rows) for b in bounds])
        initial[-2:] = 0
        self.start = History(initial, initial, 0 * initial if self.conic else None)
        if self.conic:
            h = np.stack([extend(b.energy, b.energy_rate, rows) for b in bounds], axis=1)
            squares = _convolution(h[:, :limited], T)
            squares[-2], squares[-1] = squares[last], 0  # the row ∞ has the root of the last step
            self.squares = squares.reshape(-1, T * nq)
            self._h_next = np.concatenate([h[1 : last + 2], h[last + 1, None], 0 * h[:1]])
            self._energy_decay = self._shrinking(np.array([b.energy_rate for b in bounds]))
            self._energy_decay[-2] = self._energy_decay[last]

    def advance(self, past: History, nu: float, a: Array, b: Array | None) -> History:
        """Return the history one step later, given this step's |a| and b."""
        decay = nu * self._decay
        total = past.total.take(self.later, 0) * decay + self.growth
        if not a.size:
            return History(total, total, None)
        disturbed = past.disturbed.take(self.later, 0) * decay + self.own_growth
        energy = None
        if past.energy is not None and b is not None:
            energy = past.energy.take(self.later, 0) * (nu * nu * self._energy_decay)
            energy += self._h_next @ (b * b)
        return History(total + self._f_next @ a, disturbed, energy)

    def _shrinking(self, rates: Array) -> Array:
        """Return the factors on the rows `later`: the step after the last is a geometric one."""
        factors = np.ones(self.margin.shape)
        factors[self.last] = rates
        return factors


def _margins(bound: SignalBound, steps: int, length: int) -> Array:
    growth = bound.growth[:steps]
    return np.r_[growth, np.full(length - len(growth), bound.margin)]


def _convolution(kernel: Array, steps: int) -> Array:
    """Return kernel(k − j) with the axes k, signal, (j, channel), for j below `steps`."""
    length, signals, channels = kernel.shape
    result = np.zeros((length, signals, steps, channels))
    for j in range(steps):
        result[j:, :, j] = kernel[: length - j]
    return result.reshape(length, signals, steps * channels)
