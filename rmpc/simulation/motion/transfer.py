"""Run transfer functions as they are written, with true parameters and true dead times.

Each term has a state of its own. With inputs held, a dead time that ends within a sample parts it
into two stretches, on each of which the flow is one matrix exponential.
"""

from typing import Any, NamedTuple

import numpy as np

from rmpc.support.arrays import Array

_WHOLE = 1e-9  # of a sample: a dead time this near to whole steps is whole, as 0.3 / 0.1 is


class Term(NamedTuple):
    """ξ+ = A ξ + B (v(k − lag), v(k − lag − 1)), and its share C ξ + D (likewise) of an output."""

    A: Array
    B: Array
    C: Array
    D: Array
    lag: int


class TransferRun:
    """One run from rest. Inputs v = (u, d, w) and outputs count from the operating point."""

    def __init__(
        self, transfer: Any, dt: float | None, values: dict[str, float], steps: int
    ) -> None:
        from scipy.linalg import block_diag

        table = transfer.terms(values)
        placed = [
            (output, column, _term(top, bottom, delay, None if transfer.discrete else dt))
            for output, entries in enumerate(table)
            for column, terms in enumerate(entries)
            for top, bottom, delay in terms
        ]
        outputs, columns, terms = zip(*placed, strict=True)
        self._A, self._B, C, D = (block_diag(*(term[i] for term in terms)) for i in range(4))
        total = np.eye(len(table))[:, outputs]
        self._C, self._D, self._xi = total @ C, total @ D, np.zeros(len(self._A))
        lags = np.ravel([(term.lag, term.lag + 1) for term in terms])
        self._first = int(lags.max())
        self._past = np.zeros((self._first + steps, len(table[0])))
        self._rows, self._columns = self._first - lags, np.repeat(columns, 2)

    def outputs(self, k: int, v: Array) -> Array:
        """Return the outputs at step k, if the inputs from then on are v."""
        self._past[self._first + k] = v
        return self._C @ self._xi + self._D @ self._past[self._rows + k, self._columns]

    def advance(self, k: int) -> None:
        """Move over sample k, with the inputs that `outputs` was last given."""
        self._xi = self._A @ self._xi + self._B @ self._past[self._rows + k, self._columns]


def _term(numerator: Array, denominator: Array, delay: float, dt: float | None) -> Term:
    """Realise one term in companion form, and sample it unless it is in z, with `dt` None."""
    a, n = np.divide(denominator[1:], denominator[0]), len(denominator) - 1
    b = np.pad(numerator, (n + 1 - len(numerator), 0)) / denominator[0]
    A, B, C = np.eye(n, k=-1) - np.eye(n, 1) * a, np.eye(n, 1), (b[1:] - b[0] * a)[None]
    if dt is None:
        return Term(A, np.c_[B, 0 * B], C, np.array([[b[0], 0]]), 0)
    lag = int(delay / dt + _WHOLE)
    late = share if (share := delay / dt - lag) > _WHOLE else 0.0
    (early, old), (rest, new) = (_flow(A, B, part * dt) for part in (late, 1 - late))
    D = np.array([[0, b[0]] if late else [b[0], 0]])
    return Term(rest @ early, np.c_[new, rest @ old], C, D, lag)


def _flow(A: Array, B: Array, span: float) -> tuple[Array, Array]:
    from scipy.linalg import expm

    both = expm(span * np.block([[A, B], [np.zeros((1, len(A) + 1))]]))
    return both[:-1, :-1], both[:-1, -1:]
