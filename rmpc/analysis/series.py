"""Exact impulse bounds for a scalar output without uncertainty: Markov parameters and a tail."""

import numpy as np

from rmpc.analysis.coordinates import signal_sizes
from rmpc.analysis.loop import Loop, gramian, spectral_radius
from rmpc.certify.records.design import Series
from rmpc.support.arrays import Array
from rmpc.support.digits import OUTWARD

_TAIL = 1e-5  # the share of the sum that may be left to the tail
_LONGEST = 20_000
_CHUNK = 64  # lags that are treated at once
_FASTEST = 12.0  # rateⁿ ≥ e^−12 for n states, or a shift register's storage would overflow
MOST_STATES = 40
"""Past this size small gain bounds the responses sooner, and needs no n×n storage for each."""


def impulse_series(loop: Loop) -> Series:
    """Bound the response of a stable loop's single output to an impulse on each block."""
    A, radius = loop.A, spectral_radius(loop.A)
    radius = max(radius, np.exp(-_FASTEST / len(A)) * (len(A) > _FASTEST))
    rate = radius + 0.1 * (1 - radius)
    rho = (radius + 0.2 * (1 - radius)) ** 2
    size = signal_sizes(loop, rate**2)[2]
    # Any g with gᵀg ⪯ c·shape has its future bounded by c·shape too.
    shape = gramian(A.T / rate, np.diag(size**-2))
    inverse = np.linalg.inv(shape * np.outer(size, size)) * np.outer(size, size)
    reach = np.array(
        [np.linalg.norm(loop.Bv[:, b].T @ shape @ loop.Bv[:, b], 2) for b in loop.blocks]
    )

    g, rows = loop.Cz, [_block_norms(loop, loop.Dzv)]
    total, rounding, fading = (
        rows[0].sum(),
        np.zeros((1, len(A))),
        rate ** np.arange(_CHUNK)[:, None],
    )
    while True:
        steps = [g]
        while len(steps) <= _CHUNK:
            steps.append(steps[-1] @ A)
        G, g = np.vstack(steps[:-1]), steps[-1]
        # `rounding` is a generous estimate of the error that the recurrence has left in each g.
        fresh = 1e-13 * len(A) * np.abs(G) / (1 - radius)
        before, fresh[0] = rounding[-1:], np.maximum(fresh[0], rate * rounding[-1])
        rounding = np.maximum.accumulate(fresh / fading) * fading
        left = np.vstack([before, rounding[:-1]])
        roots = np.sum(G @ inverse * G, axis=1), np.sum(left @ np.abs(inverse) * left, axis=1)
        level = 1.01 * np.sqrt(np.abs(roots)).sum(axis=0) ** 2
        tails = np.sqrt(1.01 * np.maximum(level, 1e-100)[:, None] * reach)
        heads = _block_norms(loop, G @ loop.Bv) + _block_norms(loop, rounding @ np.abs(loop.Bv))
        totals = total + np.r_[0, heads.sum(axis=1).cumsum()]
        done = (tails.sum(axis=1) <= _TAIL * (1 - np.sqrt(rho)) * totals[:-1]) | (level < 1e-100)
        if done.any() or len(rows) * _CHUNK >= _LONGEST:
            break
        total = totals[-1]
        rows.append(heads)
    last, inputs = int(done.argmax()), tuple(range(len(loop.sizes)))
    bounds = OUTWARD * np.vstack([*rows, heads[:last], tails[last]])
    return Series(rho, inputs, max(level[last], 1e-100) * shape, bounds)


def series_sum(head: Array, rate: float) -> Array:
    """Return the sum of a sequence that shrinks by `rate` past its `head`."""
    return head[:-1].sum(axis=0) + head[-1] / (1 - rate)


def _block_norms(loop: Loop, rows: Array) -> Array:
    return np.column_stack([np.linalg.norm(rows[:, block], axis=1) for block in loop.blocks])
