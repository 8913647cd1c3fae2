"""Arrays of FLINT's balls, and floats from them that are the same on every machine.

The balls stay hundreds of bits narrower than a float's spacing. So a float that is taken from one
depends on the exact value alone, and not on how a version of FLINT came by it.
"""

import math
from contextlib import AbstractContextManager
from functools import reduce
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx

from rmpc.support.arrays import Array
from rmpc.support.effort import repeat_progress
from rmpc.support.errors import NotCertifiableError
from rmpc.support.limits import MAX_MAGNITUDE

Balls = np.ndarray

_BITS = 448  # leaves the radius of a product of large entries far below `_ZERO`
_ZERO = 2.0**-200  # smaller values count as zero, which a ball can never show a value to be
_NUDGE = 2.0**-90  # moves short binary fractions, which are common, off the ties of rounding
_OUTWARD = 1 + 2.0**-50  # more than the rounding that follows it


def narrow_balls() -> AbstractContextManager[None]:
    """Work at the precision that `nearest` needs."""
    return ctx.workprec(_BITS)


def exact(floats: Any) -> Balls:
    """Return balls of radius zero."""
    array = np.asarray(floats, dtype=float)
    return _array(map(arb, array.ravel().tolist()), array.shape)


def zeros(*shape: int) -> Balls:
    """Return an array of exact zeros."""
    return np.full(shape, arb(0), dtype=object)


def identity(size: int) -> Balls:
    """Return the identity matrix."""
    return exact(np.eye(size))


def nearest(balls: Any) -> Array:
    """Return the floats nearest to the exact values."""
    array, nudge = np.asarray(balls, dtype=object), 1 + arb(_NUDGE) / 3
    return np.reshape([_float(nudge * ball) for ball in array.ravel()], array.shape)


def above(balls: Any) -> Array:
    """Return floats at or above values that are not negative."""
    return nearest(balls * _OUTWARD)


def larger(a: Balls, b: Balls) -> Balls:
    """Return the larger of two values, entry by entry."""
    return (a + b + np.abs(a - b)) / 2


def largest(stack: Balls) -> Balls:
    """Return the largest values along the first axis."""
    return reduce(larger, stack)


def norms(balls: Balls) -> Balls:
    """Return upper bounds on the Euclidean norms along the last axis."""
    if balls.shape[-1] == 1:
        return np.abs(balls[..., 0])
    # The root needs a ball that is clear of zero.
    return np.sqrt((balls * balls).sum(axis=-1, initial=arb(_ZERO**2.5)))


def times(*factors: Balls) -> Balls:
    """Return the product of matrices."""
    return from_matrix(reduce(arb_mat.__mul__, map(as_matrix, factors)))


def inverse(matrix: Balls) -> Balls | None:
    """Return the inverse, or None if the matrix may be singular."""
    try:
        return from_matrix(as_matrix(matrix).inv()) if len(matrix) else matrix
    except ZeroDivisionError:
        return None


def loop_sum(gain: Balls) -> Balls:
    """Return I + G + G² + … for a G without negative entries, which bounds y ≤ G y + r."""
    if (total := _geometric_sum(gain)) is None:
        raise too_coarse()
    return total


def contracts(gain: Balls) -> bool:
    """Tell whether `loop_sum` has a result."""
    return _geometric_sum(gain) is not None


def is_positive(ball: arb) -> bool:
    """Tell whether a value is large enough not to count as zero."""
    return ball > _ZERO


def are_narrow(balls: Balls) -> bool:
    """Tell whether so few bits are lost that no later float depends on them."""
    return all(ball.rad() < _ZERO**1.75 for ball in balls.ravel())


def exponential(matrix: Balls) -> Balls:
    """Return the matrix exponential."""
    repeat_progress()
    return from_matrix(as_matrix(matrix).exp())


def as_matrix(balls: Balls) -> arb_mat:
    """Return FLINT's own matrix."""
    return arb_mat(*balls.shape, balls.ravel().tolist())


def from_matrix(matrix: arb_mat) -> Balls:
    """Return the entries of FLINT's own matrix."""
    return _array(matrix.entries(), (matrix.nrows(), matrix.ncols()))


def too_coarse() -> NotCertifiableError:
    """Return the error for a plant that moves too far within a sample."""
    return NotCertifiableError(
        "The sampling error cannot be bounded: the plant or its uncertainty changes the state too "
        "much within one sample. Shorten dt, or reduce the uncertainty.",
        "uncertainty too large",
    )


def _geometric_sum(gain: Balls) -> Balls | None:
    total = inverse(identity(len(gain)) - gain)
    # (I − G) y = 1 has a positive solution only if the spectral radius of G is below one.
    return total if total is not None and (nearest(total.sum(axis=1)) > 0).all() else None


def _array(entries: Any, shape: tuple[int, ...]) -> Balls:
    return np.fromiter(entries, object, math.prod(shape)).reshape(shape)


def _float(ball: arb) -> float:
    if abs(ball) < _ZERO:
        return 0.0
    if not (abs(ball) < MAX_MAGNITUDE and ball.rad() < abs(ball) * _NUDGE):
        raise too_coarse()
    mantissa, exponent = ball.mid().man_exp()
    return math.ldexp(int(mantissa), int(exponent))
