"""Exact impulse bounds for a scalar output without uncertainty: Markov parameters and a tail."""

import numpy as np

from rmpc.analysis.coordinates import signal_sizes
from rmpc.analysis.loop import Loop, gramian, spectral_radius
from rmpc.certify.records.design import Series
from rmpc.support.arrays import Array
from rmpc.support.digits import OUTWARD

_TAIL = 1e-5  # the share of the sum that may be left to the tail
_LONGEST = 20_000


def impulse_series(loop: Loop) -> Series:
    """Bound the response of a stable loop's single output to an impulse on each block."""
    A, radius = loop.A, spectral_radius(loop.A)
    rate = radius + 0.1 * (1 - radius)
    rho = (radius + 0.2 * (1 - radius)) ** 2
    size = signal_sizes(loop, rate**2)[2]
    # Any g with gᵀg ⪯ c·shape has its future bounded by c·shape too.
    shape = gramian(A.T / rate, np.diag(size**-2))
    inverse = np.linalg.inv(shape * np.outer(size, size)) * np.outer(size, size)
    reach = np.array(
        [np.linalg.norm(loop.Bv[:, b].T @ shape @ loop.Bv[:, b], 2) for b in loop.blocks]
    )

    g, rows = loop.Cz[0], [_block_norms(loop, loop.Dzv[0])]
    total, rounding = rows[0], np.zeros(len(A))
    while True:
        # `rounding` is a generous estimate of the error that the recurrence has left in g.
        level = (
            1.01 * (np.sqrt(g @ inverse @ g) + np.sqrt(rounding @ np.abs(inverse) @ rounding)) ** 2
        )
        tail = np.sqrt(1.01 * max(level, 1e-100) * reach)
        negligible = tail.sum() <= _TAIL * (1 - np.sqrt(rho)) * total.sum()
        if negligible or level < 1e-100 or len(rows) >= _LONGEST:
            break
        rounding = np.maximum(rate * rounding, 1e-13 * len(A) * np.abs(g) / (1 - radius))
        rows.append(
            _block_norms(loop, g @ loop.Bv) + _block_norms(loop, rounding @ np.abs(loop.Bv))
        )
        total, g = total + rows[-1], g @ A
    inputs = tuple(range(len(loop.sizes)))
    return Series(rho, inputs, max(level, 1e-100) * shape, OUTWARD * np.array([*rows, tail]))


def series_sum(head: Array, rate: float) -> Array:
    """Return the sum of a sequence that shrinks by `rate` past its `head`."""
    return head[:-1].sum(axis=0) + head[-1] / (1 - rate)


def _block_norms(loop: Loop, row: Array) -> Array:
    return np.array([np.linalg.norm(row[block]) for block in loop.blocks])
