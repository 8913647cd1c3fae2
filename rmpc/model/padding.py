"""Carrying settings over to a plant with further states, which come last.

Those states start at zero, cost nothing, have no limits, and are neither measured nor fed back.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.constraints import Constraints
from rmpc.model.feedback import LinearController, Measurement
from rmpc.model.sets import Box, Product, Set, sized
from rmpc.model.tracking import are_names
from rmpc.support.arrays import Array, as_array, as_weight
from rmpc.support.errors import InputError


def padded(problem: Any, n: int, extra: int) -> dict[str, Any]:
    """Return a problem's settings on the states, where they are sized for `n`, with `extra` more.

    A setting of any other size stays as it is, for the problem to accept or refuse.
    """

    def pad(key: str, value: Any, rows: int | None = None, fill: float = 0.0) -> Any:
        if value is None:
            return None
        array = as_array(key, value, infinite=True)
        if rows is None:
            rows = len(array) if array.ndim == 2 else 1
        if (
            array.size != rows * n
            or not rows
            or (array.ndim == 2 and rows > 1 and len(array) != rows)
        ):
            return value
        return np.pad(array.reshape(rows, n), [(0, 0), (0, extra)], constant_values=fill)

    def pad_set(region: Any) -> Any:
        try:
            fitted = sized(region, n)
        except InputError:
            return region
        return Product((*fitted, Box(np.zeros(extra)))) if not _fits(region, n + extra) else region

    found: dict[str, Any] = {
        "K": pad("K", problem.K, problem.plant.nu),
        "tracked": problem.tracked
        if are_names(problem.tracked)
        else pad("tracked", problem.tracked),
        "x0": pad("x0", problem.x0, 1),
        "initial_set": problem.initial_set and pad_set(problem.initial_set),
    }
    if problem.Q is not None and as_array("Q", problem.Q).shape[:1] == (n,):
        found["Q"] = np.pad(as_weight("Q", problem.Q, n, definite=False), (0, extra))
    if problem.tracked is None and _has_set_points_of(problem.references, n, n + extra):
        found["tracked"] = np.eye(n, n + extra)
    if isinstance(limits := problem.constraints, Constraints):
        found["constraints"] = replace(
            limits,
            x_min=pad("x_min", limits.x_min, 1, -np.inf),
            x_max=pad("x_max", limits.x_max, 1, np.inf),
            Hx=pad("Hx", limits.Hx, None if limits.h is None else limits.h.size),
        )
    seen, feedback = problem.measurement, problem.feedback
    if isinstance(seen, Measurement) and seen.C.shape[1] == n:
        found["measurement"] = replace(
            seen,
            C=pad("C", seen.C),
            L=None if seen.L is None else np.pad(seen.L, [(0, extra), (0, 0)]),
            initial_error=Product((*sized(seen.initial_error, n), Box(np.zeros(extra)))),
        )
    elif seen is None and isinstance(feedback, LinearController) and feedback.D.shape[1] == n:
        B: Array = np.pad(feedback.B, [(0, 0), (0, extra)])
        found["feedback"] = replace(feedback, B=B, D=pad("D", feedback.D))
    return found


def _fits(region: Set, size: int) -> bool:
    try:
        sized(region, size)
    except InputError:
        return False
    return True


def _has_set_points_of(references: Any, n: int, whole: int) -> bool:
    try:
        value = np.atleast_1d(as_array("reference.value", references[0][1]))
    except (IndexError, KeyError, TypeError):
        return False
    return value.size == n or (
        value.size != whole and (value.shape[-1] == n or value.ndim == n == 1)
    )
