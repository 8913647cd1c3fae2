"""Validation at the door: turn what users pass into read-only arrays and plain numbers."""

import difflib
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MAGNITUDE, MAX_SIGNALS

Array = NDArray[Any]
"""Of doubles. NumPy's own annotations lose the precision in most operations."""

ABSENT: Any = None
"""The default of a field that validation fills in."""


def assign(instance: object, **fields: Any) -> None:
    """Store validated fields on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def as_array(key: str, value: Any, *, infinite: bool = False) -> Array:
    """Return a read-only copy of real numbers, refusing NaN, text, truth values and ragged rows."""
    try:
        raw = value if isinstance(value, np.ndarray) else np.array(value, dtype=object)
    except ValueError:
        raise InputError(f"{key} has rows of different lengths.") from None
    if raw.dtype.kind not in "fiu":
        for entry in raw.ravel():
            if isinstance(entry, list | tuple | np.ndarray):
                raise InputError(f"{key} has rows of different lengths.")
            if isinstance(entry, bool | np.bool_) or not isinstance(entry, Real):
                raise InputError(f"{key} must hold real numbers, not {entry!r:.60}.")
    try:
        array = np.array(raw, dtype=float)
    except OverflowError:
        raise InputError(f"{key} holds a number beyond {MAX_MAGNITUDE:g}.") from None
    if np.isnan(array).any():
        raise InputError(f"{key} holds NaN.")
    if not infinite and np.isinf(array).any():
        raise InputError(f"{key} must be finite.")
    if (np.abs(array[np.isfinite(array)]) > MAX_MAGNITUDE).any():
        raise InputError(f"{key} holds a number beyond {MAX_MAGNITUDE:g}.")
    array.flags.writeable = False
    return array


def as_matrix(key: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """Return a matrix of the given shape; None is zero.

    A scalar or flat list is accepted where only one shape can be meant.

    >>> as_matrix("Bu", [0.5, 1], rows=2).shape
    (2, 1)
    """
    array = as_array(key, np.zeros((rows or 0, columns or 0)) if value is None else value)
    if array.size == 0 and not (rows and columns):
        known = array.shape if array.ndim == 2 else (0, 0)
        shape = (known[0] if rows is None else rows, known[1] if columns is None else columns)
        if 0 in shape:
            return array.reshape(shape)
    candidates = [array.shape] if array.ndim >= 2 else [(1, array.size), (array.size, 1)]
    for found in candidates:
        if len(found) == 2 and rows in (None, found[0]) and columns in (None, found[1]):
            return array.reshape(found)
    wanted = [f"{n} {what}{'s' * (n != 1)}" for n, what in ((rows, "row"), (columns, "column"))
              if n is not None]  # fmt: skip
    given = "×".join(map(str, array.shape)) if array.ndim >= 2 else f"{array.size} number(s)"
    raise InputError(f"{key} must be a matrix with {' and '.join(wanted) or 'rows'}, not {given}.")


def as_square(key: str, value: Any) -> Array:
    """Return a square matrix of any size."""
    matrix = as_matrix(key, value)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{key} must be square, not {matrix.shape[0]}×{matrix.shape[1]}.")
    return matrix


def as_vector(key: str, value: Any, size: int | None = None, *, infinite: bool = False) -> Array:
    """Return a flat array, from a scalar, a list, a row or a column."""
    array = as_array(key, value, infinite=infinite)
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        raise InputError(f"{key} must be a flat list of numbers, not a matrix.")
    if size is not None and array.size != size:
        raise InputError(f"{key} must have {size} entries, not {array.size}.")
    return array.reshape(-1)


def as_rows(key: str, value: Any, size: int) -> Array:
    """Return a row of `size` entries per step, from one value or from several."""
    array = as_array(key, value)
    if array.size == size or (array.ndim < 2 and size > 1) or not array.size:
        return as_vector(key, array, size)[None]
    return as_matrix(f"{key}, with a row per step,", array, columns=size)


def as_weight(key: str, value: Any, size: int, *, definite: bool) -> Array:
    """Return a symmetric (semi)definite matrix; a flat list is its diagonal, a scalar times I."""
    array = as_array(key, value)
    if array.ndim == 0:
        array = array * np.eye(size)
    elif array.ndim == 1:
        array = np.diag(as_vector(f"{key}, read as a diagonal,", array, size))
    array = as_matrix(key, array, size, size)
    scale = np.sqrt(np.where(np.diag(array) > 0, np.diag(array), 1.0))
    unit = array / np.outer(scale, scale)
    if not np.allclose(unit, unit.T, rtol=0, atol=1e-9):
        raise InputError(f"{key} must be symmetric.")
    least = 1e-12 if definite else -1e-9
    if size and (np.diag(array).min() < 0 or np.linalg.eigvalsh(unit)[0] < least):
        raise InputError(f"{key} must be positive {'definite' if definite else 'semidefinite'}.")
    return as_array(key, (array + array.T) / 2)


def as_number(key: str, value: Any, low: float = -np.inf) -> float:
    """Return a finite number that is at least `low`."""
    array = as_array(key, value)
    if array.size != 1:
        raise InputError(f"{key} must be a single number.")
    if array.item() < low:
        raise InputError(f"{key} must be at least {low:g}, not {array.item():g}.")
    return float(array.item())


def as_count(key: str, value: Any, low: int, high: int) -> int:
    """Return a whole number from `low` to `high`."""
    number = as_number(key, value)
    if number != int(number) or not low <= number <= high:
        raise InputError(f"{key} must be a whole number from {low} to {high}, not {number:g}.")
    return int(number)


def as_flag(key: str, value: Any) -> bool:
    """Return a truth value, refusing look-alikes such as "false"."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key} must be true or false, not {value!r:.60}.")
    return bool(value)


def as_shape(value: Any) -> tuple[int, int]:
    """Return (np, nq)."""
    rows, columns = (as_count("shape", n, 1, MAX_SIGNALS) for n in as_vector("shape", value, 2))
    return rows, columns


def as_range(key: str, value: Any) -> tuple[float, float]:
    """Return (low, high)."""
    low, high = as_vector(key, value, 2).tolist()
    if low > high:
        raise InputError(f"{key} must be [low, high], but {low:g} is above {high:g}.")
    return low, high


def as_choice(key: str, value: Any, choices: Sequence[str]) -> str:
    """Return one of `choices`, suggesting the nearest otherwise."""
    if isinstance(value, str) and value in choices:
        return value
    near = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r:.60}.{hint}")


def as_names(key: str, value: Any, prefix: str, size: int) -> tuple[str, ...]:
    """Return one name per signal; the default is x1, x2, … for the prefix "x"."""
    if value is None:
        return tuple(f"{prefix}{i + 1}" for i in range(size))
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        raise InputError(f"{key} must be a list of names.")
    for name in names:
        if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
            raise InputError(f"{key} holds {name!r:.60}, which cannot be printed on one line.")
    if len(names) != size:
        raise InputError(f"{key} must have {size} names, not {len(names)}.")
    return tuple(names)


def require(key: str, value: Any, kind: Any, what: str) -> None:
    """Refuse a value that is not an instance of `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{key} must be {what}, not {type(value).__name__}.")


def held(rows: Array, count: int) -> Array:
    """Return so many rows: the first ones, or all of them and then the last again."""
    if len(rows) == 1:
        return rows.repeat(count, axis=0)
    return rows[np.minimum(np.arange(count), len(rows) - 1)]
