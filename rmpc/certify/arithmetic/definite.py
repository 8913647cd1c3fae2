"""Decide whether an exact symmetric matrix is positive. A yes is always a proof."""

from collections.abc import Sequence

import numpy as np

from rmpc.certify.arithmetic.exact import Matrix, form
from rmpc.support.arrays import Array

_SMALL = 4  # up to this size the exact test is also the fastest
_EPSILON = 2.0**-52


def is_positive(N: Matrix, *, strict: bool = True, on: Sequence[int] | None = None) -> bool:
    """Tell whether N ≻ 0, or N ⪰ 0 unless `strict`; with `on`, for those rows and columns alone."""
    if not N.is_symmetric:
        N = N + N.T
    part = ... if on is None else np.ix_(on, on)
    if len(N if on is None else on) <= _SMALL:
        return _by_signs(N if on is None else N[part], strict)
    return _by_dominance(N.rounded[part]) or _by_congruence(N[part], strict)


def _by_signs(N: Matrix, strict: bool) -> bool:
    """Decide exactly: the real eigenvalues are positive iff the coefficients of det(tI + N) are."""
    return all(c > 0 if strict else c >= 0 for c in (-N.numerator).charpoly().coeffs())


def _by_congruence(N: Matrix, strict: bool) -> bool:
    """Decide a nearly singular N: if TᵀNT ≻ 0 for any square T, such as a guess, then N ≻ 0."""
    if (scale := _equilibration(N.rounded)) is not None:
        values, vectors = np.linalg.eigh(N.rounded * np.outer(scale, scale))
        if values[0] < -1e-9:
            return False
        T = np.round(vectors / np.sqrt(np.abs(values) + 1e-18) * 2.0**40) * scale[:, None]
        if _by_dominance(form(N, Matrix.of(T)).rounded):
            return True
    elif (np.diag(N.rounded) < 0).any():
        return False
    return _by_signs(N, strict)


def _by_dominance(nearest: Array) -> bool:
    """Try to prove N ≻ 0 from its nearest floats: N − LLᵀ is diagonally dominant for a guessed L.

    In any order of summation, the computed LLᵀ is off by less than n ε |L||L|ᵀ (Higham, Accuracy
    and Stability of Numerical Algorithms, section 3.5). The other roundings are below ε times their
    result, which is why `error` has n + 4, and underflow adds far less than 1e-100.
    """
    if (scale := _equilibration(nearest)) is None:
        return False
    A, n = nearest * np.outer(scale, scale), len(nearest)
    try:
        L = np.linalg.cholesky(A - 16 * n * (n + 4) * _EPSILON * np.eye(n))
    except np.linalg.LinAlgError:
        return False
    rest = A - L @ L.T
    error = (n + 4) * _EPSILON * (np.abs(L) @ np.abs(L).T + np.abs(A)) + 1e-100
    others = (np.abs(rest - np.diag(np.diag(rest))) + error).sum(axis=1)
    return bool((np.diag(rest) > 1.5 * others).all())


def _equilibration(nearest: Array) -> Array | None:
    """Return powers of two, which scale without rounding, that bring the diagonal near one."""
    middle = np.diag(nearest)
    if not (middle.min() > 1e-150 and np.abs(nearest).max() < 1e150):
        return None
    return np.ldexp(1.0, -(np.frexp(middle)[1] // 2))
