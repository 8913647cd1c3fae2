"""The linear-quadratic regulator, and the Kalman filter as its dual."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from rmpc.analysis.loop import flushed, spectral_radius
from rmpc.support.arrays import Array
from rmpc.support.errors import NotCertifiableError

_PROBE = 1e-12  # a weight on all states that moves no pole which the cost really sets
_OVERLOOKED = 1e-6  # the weight that stands in for none on a mode on the unit circle
_SAME_DECAY = 1.5  # the probe moves a pole that only rounding has kept inside by far more than this
_LEAST_DECAY = 1e-7  # per step; the verifier follows no slower loop
_DOUBLINGS = 32  # enough for that decay
_RESIDUAL = 1e-9  # of the cost, in the Riccati equation: past this, doubling has lost its digits
_HIDDEN = 1e-11  # of a balanced plant's size: a mode that is reached less than this is out of reach


def riccati_gain(
    A: Array, B: Array, Q: Array, R: Array, cross: Array | None = None
) -> tuple[Array, Array] | None:
    """Return the stabilising gain K, for u = K x, and the cost of an LQ problem, or None."""
    cross = np.zeros(B.shape) if cross is None else cross
    for P in _solutions(A, B, Q, R, cross):
        with suppress(np.linalg.LinAlgError):
            K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T)
            if _decay(A + B @ K) > _LEAST_DECAY:
                return K, P
    return None


def lqr(A: Array, B: Array, W: Array) -> tuple[Array, Array]:
    """Return the gain and the cost for the stage cost (x, u)ᵀ W (x, u).

    If W overlooks a mode on the unit circle, every state gets a slight weight, in units of how far
    an input of unit cost moves it.
    """
    n = len(A)
    Q, cross, R = W[:n, :n], W[:n, n:], W[n:, n:]
    found = riccati_gain(A, B, Q, R, cross)
    if found and (decay := _decay(A + B @ found[0])) >= 0.01:
        return found
    slight = np.diag(_reach(A, B @ np.linalg.inv(np.linalg.cholesky(R)).T) ** -2)
    probed = found and riccati_gain(A, B, Q + _PROBE * slight, R, cross)
    if probed and _decay(A + B @ probed[0]) > _SAME_DECAY * decay:
        found = None
    if found := found or riccati_gain(A, B, Q + _OVERLOOKED * slight, R, cross):
        return found
    raise _failure(A, B, "Bu cannot move", "no controller can stabilise it", "Q and R")


def kalman_gain(A: Array, C: Array, process: Array, noise: Array) -> Array:
    """Return L of x̂ = x̂⁻ + L (y − C x̂⁻), for these covariances."""
    found = riccati_gain(A.T, C.T, process, noise)
    if found is None:  # as in `lqr`: the process noise may miss a mode on the unit circle
        slight = np.diag(_reach(A.T, C.T / np.sqrt(np.diag(noise))) ** -2)
        found = riccati_gain(A.T, C.T, process + _OVERLOOKED * slight, noise)
    if found is None:
        words = "measurement.C does not see", "no observer can follow it", "noise and disturbance"
        raise _failure(A.T, C.T, *words)
    return np.linalg.solve(C @ found[1] @ C.T + noise, C @ found[1]).T


def _solutions(A: Array, B: Array, Q: Array, R: Array, cross: Array) -> Iterator[Array]:
    """Yield solutions of the Riccati equation: by doubling, then by SciPy's QZ method.

    Doubling is many times faster, and does not mind the repeated poles of a dead time, which QZ
    may fail to reorder. It misses the solution if the cost overlooks an unstable mode.
    """
    with suppress(np.linalg.LinAlgError):
        yield _doubled(A, B, Q, R, cross)
    for balanced in (True, False):
        try:
            with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
                P = solve_discrete_are(
                    A, B, Q, R, s=cross if cross.any() else None, balanced=balanced
                )
        except (np.linalg.LinAlgError, ValueError):
            continue
        yield P


@np.errstate(all="ignore")
def _doubled(A: Array, B: Array, Q: Array, R: Array, cross: Array) -> Array:
    """Double the horizon until the cost settles (Chu, Fan, Lin and Wang, 2004)."""
    n, (by_B, by_cross) = len(A), np.hsplit(np.linalg.solve(R, np.vstack([B, cross]).T), 2)
    F, G, P = A - B @ by_cross, B @ by_B, Q - cross @ by_cross
    for doubling in range(_DOUBLINGS):
        both = flushed(np.linalg.solve(np.eye(n) + G @ P, np.hstack([F, G])))
        more = F.T @ P @ both[:, :n]
        F, G, P = flushed(F @ both[:, :n]), G + F @ both[:, n:] @ F.T, P + (more + more.T) / 2
        if doubling >= n.bit_length() and not (more.diagonal() > 1e-16 * P.diagonal()).any():
            break
    pull = B.T @ P @ A + cross.T
    residual = A.T @ P @ A + Q - P - pull.T @ np.linalg.solve(R + B.T @ P @ B, pull)
    size = np.sqrt(np.abs(P.diagonal()) + Q.diagonal()) + 1e-50
    if not (np.abs(residual) <= _RESIDUAL * np.outer(size, size)).all():
        raise np.linalg.LinAlgError
    return P


def _reach(A: Array, B: Array) -> Array:
    """Return a positive measure of how far the columns of B move each state."""
    calmed, moved = A / max(1.0, spectral_radius(A)), np.zeros(len(A))
    for _ in range(len(A)):
        moved, B = moved + np.sum(B**2, axis=1), calmed @ B
    return np.sqrt(np.where(moved > 1e-20 * moved.max(), moved, moved.max() or 1.0))


def _failure(A: Array, B: Array, hidden: str, hence: str, weights: str) -> NotCertifiableError:
    """Blame the plant only for a mode that fails Hautus's test, in balanced units."""
    size, poles = _reach(A, B), np.linalg.eigvals(A)
    A, B = A * size / size[:, None], B / size[:, None]
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    for pole in sorted(poles[np.abs(poles) >= 1 - _LEAST_DECAY], key=abs, reverse=True):
        gains = np.linalg.svd(np.hstack([A - pole * np.eye(len(A)), B]), compute_uv=False)
        if gains[-1] > _HIDDEN * max(gains[0], 1.0):
            continue
        if abs(pole) >= 1:
            message = f"The plant is unstable in a mode that {hidden}, so {hence}."
            return NotCertifiableError(f"{message} Its pole has size {abs(pole):.6g}.", "unstable")
        return NotCertifiableError(
            f"A mode that {hidden} decays by only {1 - abs(pole):.2g} per step, which is too "
            "slow to prove. Leave that state out, or take a longer sample time."
        )
    return NotCertifiableError(
        "The solver failed: it found no accurate solution of a Riccati equation. Bring "
        f"{weights} nearer to each other in size, or state the plant in units of like size."
    )


def _decay(A: Array) -> float:
    return 1 - spectral_radius(A)
