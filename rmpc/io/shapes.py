"""The shape that each key of a problem file needs, to choose between two readings of a file."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rmpc.model.plant import MATRICES
from rmpc.support.arrays import as_array, as_matrix
from rmpc.support.errors import InputError

WEIGHTS = {"Q": "x", "R": "u", "R_rate": "u", "Qz": "z", "offset_weight": "r", "ellipsoid": "?"}
"""Square matrices that may be given by their diagonal. r is a set-point, and ? of any size."""

SERIES = {"d": "d", "value": "r", "price": "u"}
"""Signals with a row per step."""

_VECTORS = {
    **{f"{signal}_{end}": signal[-1] for signal in ("x", "u", "z", "du") for end in ("min", "max")},
    **{f"{signal}_op": signal for signal in "xudz"},
    **dict.fromkeys(("h", "q_max", "box", "min", "max", "center"), "?"),
    "x0": "x",
    "u0": "u",
}
_MATRICES: dict[str, Sequence[str]] = {
    **MATRICES,
    **{key: "?" + signal for key, signal in SERIES.items()},
    "Hx": "?x", "Hu": "?u", "K": "ux", "tracked": "?x", "C": "?x", "L": "x?",
}  # fmt: skip


def fits(sizes: dict[str, int], key: str, rows: int, columns: int) -> bool:
    """Say whether `key` can have this shape, as far as the `sizes` of the signals are known."""

    def can_count(signal: str, count: int) -> bool:
        return sizes.get(signal, count) == count

    def is_vector(signal: str) -> bool:
        return min(rows, columns) == 1 and can_count(signal, rows * columns)

    if key in _VECTORS:
        return is_vector(_VECTORS[key])
    if key in WEIGHTS:
        square = rows == columns and (rows == 1 or can_count(WEIGHTS[key], rows))
        return square or is_vector(WEIGHTS[key])
    if key in SERIES and is_vector(SERIES[key]):
        return True
    row, column = _MATRICES.get(key, "??")
    return can_count(row, rows) and can_count(column, columns) and (key != "A" or rows == columns)


def column_signal(key: str) -> str:
    """Return the signal whose entries the columns of `key` stand for, or ?."""
    return _VECTORS.get(key) or WEIGHTS.get(key) or _MATRICES.get(key, "??")[1]


def learn(sizes: dict[str, int], key: str, value: Any) -> None:
    """Add the sizes that a matrix of the plant fixes. Its faults are for the plant to name."""
    if key not in MATRICES or set(MATRICES[key]) <= sizes.keys():
        return
    row, column = MATRICES[key]
    with suppress(InputError, IndexError):
        array = as_array(key, value)
        array = array[0] if array.ndim == 3 else array
        if array.ndim == 2 or array.size == 1 or {row, column} & sizes.keys():
            sizes[row], sizes[column] = as_matrix(
                key, array, sizes.get(row), sizes.get(column)
            ).shape
