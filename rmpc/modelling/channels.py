"""Adding channels of p and q to a plant, as few as a change of its matrices needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.plant import MATRICES, Plant
from rmpc.model.sets import slices
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_SIGNALS

ROUNDING = 1e-13
"""A difference below this share of the terms that made it counts as rounding error."""


def layout(plant: Plant) -> tuple[dict[str, slice], dict[str, slice]]:
    """Return where the signals lie in the rows and the columns of `system_matrix`."""
    rows, columns = (
        dict(zip(signals, slices(getattr(plant, f"n{s}") for s in signals), strict=True))
        for signals in ("xzq", "xwdup")
    )
    return rows, columns


def system_matrix(plant: Plant) -> Array:
    """Return S with (x+, z, q) = S (x, w, d, u, p)."""
    named = {signals: getattr(plant, key) for key, signals in MATRICES.items()}
    return np.block([[named[row + column] for column in "xwdup"] for row in "xzq"])


def received_input(plant: Plant) -> Array:
    """Return R such that the plant, behind its actuators, receives R (u, p)."""
    known = np.eye(plant.nu) if plant.received is None else plant.received
    later = plant.nu + plant.np - known.shape[1]
    if len(known) != plant.nu or later < 0:
        raise InputError(
            "The plant's inputs or channels were changed after an actuator effect was added: add "
            "actuator effects last."
        )
    return np.pad(known, [(0, 0), (0, later)])


def add_channels(plant: Plant, nominal: Array, left: Array, right: Array) -> Plant:
    """Return the plant whose system matrix is nominal + left·Δ·right, with Δ on new channels."""
    check_channel_count(max(plant.np + left.shape[1], plant.nq + len(right)))
    whole = np.block([[nominal, left], [right, np.zeros((len(right), left.shape[1]))]])
    rows, columns = layout(plant)
    rows["q"], columns["p"] = slice(rows["q"].start, None), slice(columns["p"].start, None)
    parts: dict[str, Any] = {key: whole[rows[r], columns[c]] for key, (r, c) in MATRICES.items()}
    return replace(plant, **parts)


def check_channel_count(count: int) -> None:
    """Refuse an uncertainty that has outgrown the limit."""
    if count > MAX_SIGNALS:
        raise InputError(f"The uncertainty needs more than {MAX_SIGNALS} channels, the limit.")


def rank_factors(matrix: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """Return (left, right) with left·right = matrix and the least inner size.

    Elimination keeps the factors sparse, so that each channel stays a physical signal. Each entry
    is judged against its own rounding error, plus `noise`, so units cannot change the rank.

    >>> rank_factors(np.array([[1e9, 0], [0, 1e-9]]))[0].shape
    (2, 2)
    """
    rows, columns = (np.flatnonzero(matrix.any(axis=axis)) for axis in (1, 0))
    used = np.ix_(rows, columns)
    rest = matrix[used]
    floor = ROUNDING * np.abs(rest) + np.broadcast_to(noise, matrix.shape)[used]
    row_size = np.abs(rest).max(axis=1, keepdims=True, initial=0)
    column_size = np.abs(rest / row_size).max(axis=0, initial=np.finfo(float).tiny)
    most = min(rest.shape)
    left, right = np.zeros((len(matrix), most)), np.zeros((most, matrix.shape[1]))
    rank = 0
    while rank < most and rest.any():
        i, j = np.unravel_index(np.argmax(np.abs(rest) / row_size / column_size), rest.shape)
        left[rows, rank], right[rank, columns] = rest[:, j] / rest[i, j], rest[i]
        term = np.outer(left[rows, rank], rest[i])
        rest, floor = rest - term, floor + ROUNDING * np.abs(term)
        rest[np.abs(rest) <= floor] = 0
        rank += 1
    return left[:, :rank], right[:rank]
