"""Bounds on the magnitudes of an impulse response, in floats (theory.md, "Rounding").

Each sequence is a guess, whose residual bounds its error. What follows only adds and multiplies
floats that are not negative, so that enlarging each result by a fixed share covers its rounding.
Any matrix may be a stack of them, one for each cell.
"""

from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from rmpc.certify.arithmetic.exact import Matrix
from rmpc.certify.records.fields import ensure
from rmpc.support.arrays import Array
from rmpc.support.errors import InvalidCertificateError

MAX_SPAN = 2**16
MAX_EXACT_POLES = 40  # their characteristic polynomial takes about a second
_EPSILON = 2.0**-52
_ROUNDING = 1 + 1e-10  # covers a sum of 400,000 products
LEAST = 1e-90  # no bound lies between zero and this, so that no product underflows
_FLUSHED = 1e-100  # nor does a guess lie between zero and this
_WEAKEST_LINK = 1e-60  # far enough above LEAST for that floor to play no part in a geometric sum
_STRIDES = (31, 31, 31)  # with the first, they reach a power at which even a slow loop has decayed


class Enclosure(NamedTuple):
    """A matrix that lies within `radius` of `middle`, entry by entry."""

    middle: Array
    radius: Array

    @classmethod
    def of(cls, exact: Matrix) -> Self:
        """Enclose an exact matrix. Its zeros stay exact."""
        middle = _flushed(exact.rounded)
        ensure(np.isfinite(middle).all(), "The loop overflows.")
        return cls(middle, exact.present * np.maximum(_EPSILON * np.abs(middle), LEAST))

    def part(self, rows: slice, columns: slice, divisor: float = 1.0) -> "Enclosure":
        """Return a submatrix, divided by a number in (0, 1]."""
        middle, radius = (each[..., rows, columns] / divisor for each in self)
        return Enclosure(middle, up(radius + _EPSILON * abs(middle)))

    @property
    def slip(self) -> Array:
        """Times |x|, this bounds the distance of the computed middle·x from the true product."""
        return up(self.radius + (self.middle.shape[-1] + 2) * _EPSILON * np.abs(self.middle))


def up(array: Array) -> Array:
    """Enlarge each entry that is not exactly zero. NaN stays."""
    return np.maximum(array * _ROUNDING, LEAST) * (array != 0)


def geometric_sum(M: Array) -> Array | None:
    """Return N ≥ Σ Mᵏ for M ≥ 0, which I + M N ≤ N proves; None if there is none."""
    linked, identity = (M != 0).astype(float), np.eye(M.shape[-1])
    for _ in range(len(identity).bit_length()):
        linked = np.minimum(linked + linked @ linked, 1.0)
    N, power = identity + 0 * linked, np.maximum(M, _WEAKEST_LINK * linked)
    with np.errstate(all="ignore"):
        for _ in range(30):
            if not power.any():
                break
            N, power = N + N @ power, _flushed(power @ power)
        N = up(N + 1e-8 * N @ N)
        return N if np.isfinite(N).all() and (up(identity + M @ N) <= N).all() else None


def is_stable(A: Matrix) -> bool:
    """Tell whether the powers of A are proved to decay. Up to some size, a no is a proof too."""
    with suppress(InvalidCertificateError), np.errstate(all="ignore"):
        _power_bounds(Enclosure.of(A), 1.0)
        return True
    if len(A) > MAX_EXACT_POLES:
        return False
    poles = A.numerator.charpoly().complex_roots()
    return all(abs(pole) < A.denominator for pole, _ in poles)


def guessed_orbit(A: Array, B: Array, count: int) -> Array:
    """Return about Aʲ B for j < count, indexed by row, j and column."""
    steps, n, columns = [B], *B.shape[-2:]
    while len(steps) < min(count, _first_stride(n)):  # squaring magnifies a transient's errors
        steps.append(A @ steps[-1] if len(steps) % 8 else _flushed(A @ steps[-1]))
    X, wanted, power = _flushed(np.concatenate(steps, axis=-1)), count * columns, None
    while X.shape[-1] < wanted:
        power = np.linalg.matrix_power(A, len(steps)) if power is None else power @ power
        power = _flushed(power)
        X = np.concatenate([X, _flushed(power @ X[..., : wanted - X.shape[-1]])], axis=-1)
    return X.reshape(*X.shape[:-1], count, columns)


def times_orbit(M: Array, X: Array) -> Array:
    """Return M Xⱼ for each j, indexed like X."""
    product = M @ X.reshape(*X.shape[:-2], X.shape[-2] * X.shape[-1])
    return product.reshape(*product.shape[:-1], *X.shape[-2:])


def block_norms(table: Array, sizes: tuple[int, ...]) -> Array:
    """Bound the norm of each block of the last axis."""
    if set(sizes) == {1}:
        return up(np.abs(table))
    return up(np.sqrt(table**2 @ _members(sizes)))


def absolute_responses(
    system: Enclosure, sizes: tuple[int, ...], rate: float, lags: int, span: int, caution: float
) -> tuple[Array, Array]:
    """Bound |response at lag j| / rateʲ of [[A, B], [C, D]], for j up to `lags`.

    The last row bounds every later lag too. The second result bounds the sum from that lag on.

    Args:
        sizes: The input is cut into blocks of these sizes, and the norm of each is bounded.
        span: The lags that are followed one by one, at least `lags`.
        caution: A factor on all rounding errors. They differ between processors, so a claim must
            leave room for them.
    """
    states = system.middle.shape[-1] - sum(sizes)
    x, rest = slice(states), slice(states, None)
    A, B, C, D = (
        system.part(x, x, rate), system.part(x, rest, rate),
        system.part(rest, x), system.part(rest, rest),
    )  # fmt: skip
    total, largest = _power_bounds(A, caution)
    X, size, residual = _orbit(A, B.middle, span, caution)
    G = np.abs(times_orbit(C.middle, X)[..., :-1, :]).swapaxes(-3, -2)
    G, tail = np.split(G, [lags - 1], axis=-3)
    seen, last = up(np.abs(C.middle) + C.radius), np.abs(X[..., -1, :])
    error = up(seen @ up(total @ up(residual + B.radius)) + caution * C.slip @ size)
    later = np.maximum(tail.max(axis=-3), seen @ up(largest @ last))
    direct, each, later = (M[..., None, :, :] for M in (np.abs(D.middle) + D.radius, error, later))
    head = np.concatenate([direct, G + each, later + each], axis=-3)
    # A sum of norms can exceed the norm of the sums, but not the sum of all entries.
    unfollowed = up(error + seen @ up(total @ last)) @ _members(sizes)
    followed = block_norms(tail, sizes).sum(axis=-3)
    return block_norms(up(head), sizes), up(followed + unfollowed)


def _orbit(A: Enclosure, B: Array, steps: int, caution: float) -> tuple[Array, Array, Array]:
    """Guess Xⱼ = Aʲ B up to this step. Bound Σ |Xⱼ| and Σ |A Xⱼ − Xⱼ₊₁| over the steps before."""
    X, ones = guessed_orbit(A.middle, B, steps + 1), np.ones(steps)
    size = up(ones @ np.abs(X[..., :-1, :]))
    missed = ones @ np.abs(times_orbit(A.middle, X)[..., :-1, :] - X[..., 1:, :])
    return X, size, up(caution * (missed + A.slip @ size))


def _power_bounds(A: Enclosure, caution: float) -> tuple[Array, Array]:
    """Bound the sum and the largest of |Aʲ| over all j, digit by digit of j."""
    total = largest = identity = np.eye(A.middle.shape[-1]) + np.zeros(A.middle.shape)
    for stride in (_first_stride(A.middle.shape[-1]) - 1, *_STRIDES):
        X, size, residual = _orbit(A, identity, stride, caution)
        error = up(up(size @ _converged(residual)) @ residual)
        total = up(total @ up(size + error))
        largest = up(largest @ up(np.abs(X[..., :-1, :]).max(axis=-2) + error))
        A = Enclosure(X[..., -1, :], error)
        if (np.abs(A.middle) <= A.radius).all():  # only rounding is left
            break
    beyond = _converged(up(np.abs(A.middle) + A.radius))
    return up(total @ beyond), up(largest @ beyond)


def _members(sizes: tuple[int, ...]) -> Array:
    return np.repeat(np.eye(len(sizes)), sizes, axis=0)


def _first_stride(states: int) -> int:
    """Return a number of single steps that is cheap, and outlasts most transients."""
    return min(max(2**15 // states**2, 32), 256)


def _converged(M: Array) -> Array:
    N = geometric_sum(M)
    ensure(N is not None, "The loop does not decay at this rate.")
    return np.asarray(N)


def _flushed(guess: Array) -> Array:
    return np.where(np.abs(guess) < _FLUSHED, 0.0, guess)
