"""Frequency weights: stable discrete-time filters with one input and one output."""

from typing import Any

import numpy as np

from rmpc.model.feedback import LinearController, check_sample_time
from rmpc.modelling.interop import state_space
from rmpc.support.arrays import as_number, as_vector
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_FILTER_ORDER


def as_weight_filter(weight: Any, dt: float | None) -> LinearController:
    """Return the matrices of a number, a (numerator, denominator) pair or a library's system."""
    if isinstance(weight, LinearController):
        matrices = weight
        check_sample_time("weight", weight.dt, dt)
    elif isinstance(weight, list | tuple) and len(weight) == 2:
        matrices = transfer_function(*weight)
    elif hasattr(weight, "dt"):
        matrices, own_dt = state_space(weight)
        check_sample_time("weight", own_dt, dt)
        if own_dt == 0:
            matrices = tustin(matrices, dt)
    else:
        matrices = LinearController(D=np.array([[as_number("weight", weight)]]))
    if matrices.D.shape != (1, 1) or len(matrices.A) > MAX_FILTER_ORDER:
        raise InputError(
            f"weight must have one input, one output and at most {MAX_FILTER_ORDER} states."
        )
    if (np.abs(np.linalg.eigvals(matrices.A)) >= 1).any():
        raise InputError("weight must be stable.")
    return matrices


def transfer_function(numerator: Any, denominator: Any) -> LinearController:
    """Return the companion form of a ratio of polynomials in falling powers.

    scipy.signal has one too, but it imports optimisers, which reading a file must not.
    """
    top = np.trim_zeros(as_vector("The weight's numerator", numerator), "f")
    bottom = np.trim_zeros(as_vector("The weight's denominator", denominator), "f")
    order = len(bottom) - 1
    if not 1 <= len(top) <= len(bottom) <= MAX_FILTER_ORDER + 1:
        raise InputError(
            f"weight must be non-zero, proper and of order {MAX_FILTER_ORDER} or less."
        )
    with np.errstate(over="ignore"):
        top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    top, bottom = as_vector("weight", top), as_vector("weight", bottom)
    A = np.eye(order, k=-1)
    A[:1] = -bottom[1:]
    C = top[1:] - top[0] * bottom[1:]
    return LinearController(A=A, B=np.eye(order, 1), C=C[None], D=top[None, :1])


def tustin(weight: LinearController, dt: float | None) -> LinearController:
    """Sample a continuous-time weight by the bilinear map, which keeps its range of gains."""
    if not len(weight.A):
        return weight
    if dt is None:
        raise InputError("A continuous-time weight needs a plant with a sample time dt.")
    if (np.linalg.eigvals(weight.A).real >= 0).any():
        raise InputError("weight must be stable.")
    identity = np.eye(len(weight.A))
    back = np.linalg.inv(identity - dt / 2 * weight.A)
    B = dt * back @ weight.B
    return LinearController(
        A=2 * back - identity, B=B, C=weight.C @ back, D=weight.D + weight.C @ B / 2
    )
