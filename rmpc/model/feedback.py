"""What is measured, and linear controllers that act on it."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from rmpc.model.sets import Box, Set, unit_balls
from rmpc.support.arrays import (
    ABSENT,
    Array,
    as_array,
    as_matrix,
    as_names,
    as_number,
    as_square,
    assign,
)
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_SIGNALS, MAX_STATES


@dataclass(frozen=True, eq=False)
class Measurement:
    """The controller sees y = C x + v in place of the state.

    Attributes:
        C: Left out for transfer functions, whose outputs are measured.
        noise: The set of v, centred on zero.
        initial_error: The set of x₀ minus the controller's first estimate, centred on zero.
        L: The gain of the observer, x̂ = x̂⁻ + L (y − C x̂⁻). Designed if absent.
        names: Used in messages and plots; y1, y2, … by default.
    """

    C: Array = ABSENT
    _: KW_ONLY
    noise: Set = ABSENT
    initial_error: Set = ABSENT
    L: Array | None = None
    names: tuple[str, ...] = ABSENT

    def __post_init__(self) -> None:
        if self.C is None:  # the problem gives it, and then checks the rest
            return
        C = as_matrix("measurement.C", self.C)
        if not C.size or len(C) > MAX_SIGNALS:
            raise InputError(f"measurement.C must have from 1 to {MAX_SIGNALS} rows.")
        assign(self, C=C, names=as_names("measurement.names", self.names, "y", len(C)))
        for key, size in (("noise", C.shape[0]), ("initial_error", C.shape[1])):
            region = Box(np.zeros(size)) if getattr(self, key) is None else getattr(self, key)
            if unit_balls(region, size, f"measurement.{key}").center.any():
                raise InputError(f"measurement.{key} must be centred on zero: subtract the bias.")
            assign(self, **{key: region})
        if self.L is not None:
            assign(self, L=as_matrix("measurement.L", self.L, C.shape[1], C.shape[0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearController:
    """ξ+ = A ξ + B y, u = C ξ + D y, from ξ = 0. With D alone it is a static gain.

    y is the measurement if the problem has one, and the state otherwise. `dt` is its sample time,
    if known, which must be the plant's.
    """

    A: Array = ABSENT
    B: Array = ABSENT
    C: Array = ABSENT
    D: Array = ABSENT
    dt: float | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            assign(self, dt=as_number("feedback.dt", self.dt))
            if self.dt <= 0:
                raise InputError(f"feedback.dt must be positive, not {self.dt:g}.")
        A = as_square("feedback.A", self.A)
        if len(A) > MAX_STATES:
            raise InputError(f"feedback.A must have at most {MAX_STATES} states.")
        if len(A):
            if self.B is None or self.C is None:
                raise InputError("feedback.A needs feedback.B and feedback.C.")
            ny = as_matrix("feedback.B", self.B, rows=len(A)).shape[1]
            nu = as_matrix("feedback.C", self.C, columns=len(A)).shape[0]
        elif self.D is None:
            raise InputError("feedback needs D, or A, B and C.")
        elif any(m is not None and as_array("feedback", m).size for m in (self.B, self.C)):
            raise InputError("feedback.B and feedback.C need feedback.A.")
        else:
            nu, ny = as_matrix("feedback.D", self.D).shape
        assign(
            self,
            A=A,
            B=as_matrix("feedback.B", self.B, len(A), ny),
            C=as_matrix("feedback.C", self.C, nu, len(A)),
            D=as_matrix("feedback.D", self.D, nu, ny),
        )


def check_sample_time(what: str, own: float | None, wanted: float | None) -> None:
    """Refuse two sample times that are both known and differ."""
    if own and wanted is not None and not np.isclose(own, wanted, rtol=1e-9, atol=0):
        raise InputError(f"{what} has the sample time {own:g}, not {wanted:g}.")


def observer_feedback(A: Array, Bu: Array, C: Array, K: Array, L: Array) -> LinearController:
    """Return u = K x̂ with x̂ = ξ + L (y − C ξ) and ξ+ = (A + Bu K) x̂."""
    keep, closed = np.eye(len(A)) - L @ C, A + Bu @ K
    return LinearController(A=closed @ keep, B=closed @ L, C=K @ keep, D=K @ L)
