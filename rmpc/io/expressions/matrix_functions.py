"""The constants, operators and functions that a matrix written as text may use.

They mean what they do in MATLAB, and with the prefix `np.` what they do in NumPy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmpc.support.arrays import Array, as_count
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_ENTRIES, MAX_MATRIX_ENTRIES

CONSTANTS = {"pi": math.pi, "inf": math.inf, "infinity": math.inf, "nan": math.nan}
_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "abs": np.abs, "deg2rad": np.deg2rad,
}  # fmt: skip
_FILLED = ("eye", "zeros", "ones", "inf")
WRAPPERS = ("array", "matrix", "float64", "float32", "int64", "int32")
"""What NumPy prints around its numbers."""
FUNCTIONS = (*_FILLED, "diag", "blkdiag", *_ENTRYWISE)
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
}  # fmt: skip
_ENTRIES_PER_TERM = 256  # what one turn of a product's loop costs, however small its matrices
_PRODUCTS_PER_ENTRY = 64  # so that the budget allows a few products of the largest plants


@dataclass
class Arithmetic:
    """Computes within a budget, so that a short text cannot exhaust memory or time.

    Attributes:
        entries: The count of numbers computed or read so far.
    """

    entries: int = 0

    def spend(self, entries: int) -> None:
        """Count a matrix before it is made."""
        self.entries += entries
        if self.entries > MAX_ENTRIES:
            raise InputError(f"The matrices hold over {MAX_ENTRIES} entries in all, the limit.")

    def combine(self, operator: str, left: Any, right: Any) -> Any:
        """Apply +, -, *, /, ^, one of these with a dot in front, or @."""
        scalars = np.size(left) == 1, np.size(right) == 1
        if operator == "@" or (operator == "*" and not any(scalars)):
            return self._product(np.atleast_2d(left), np.atleast_2d(right))
        if (operator == "/" and not scalars[1]) or (operator == "^" and not all(scalars)):
            raise InputError(f"{operator} is not for matrices. Entry by entry, it is .{operator}")
        if not any(scalars) and np.shape(left) != np.shape(right):
            raise InputError(f"{operator} cannot join {_size(left)} and {_size(right)}.")
        self.spend(max(np.size(left), np.size(right)))
        return _OPERATORS[operator[-1]](left, right)

    def join(self, rows: list[list[Any]]) -> Array:
        """Return the block matrix [a b; c d]."""
        self.spend(sum(getattr(block, "size", 1) for row in rows for block in row))
        bands = [band for row in rows if (band := _side_by_side(row)).size]
        if len({band.shape[1] for band in bands}) > 1:
            lengths = ", ".join(str(band.shape[1]) for band in bands[:20])
            raise InputError(f"The rows have different lengths: {lengths}.")
        return np.vstack(bands) if bands else np.zeros((0, 0))

    def nest(self, items: list[Any]) -> Array:
        """Return the array for a Python list."""
        self.spend(sum(getattr(item, "size", 1) for item in items))
        if len({getattr(item, "shape", ()) for item in items}) > 1:
            raise InputError("The rows have different lengths.")
        return np.array(items, dtype=float)

    def call(self, name: str, arguments: list[Any], numpy: bool) -> Any:
        """Apply one of `FUNCTIONS` or `WRAPPERS`."""
        if name in _FILLED:
            return self._filled(name, arguments, numpy)
        if name == "blkdiag":
            return self._block_diagonal([np.atleast_2d(block) for block in arguments])
        if len(arguments) != 1:
            raise InputError(f"{name} takes one argument, as in {name}([1 2]).")
        value = np.asarray(arguments[0])
        self.spend(value.size)
        if name in WRAPPERS:
            return value
        if name != "diag":
            return _ENTRYWISE[name](value)
        if value.ndim == 2 and (numpy or min(value.shape) > 1):
            return np.diag(value) if numpy else np.diag(value)[:, None]
        if value.ndim > 2:
            raise InputError("diag takes a row, a column or a matrix.")
        self._allow(value.size, value.size)
        return np.diag(value.ravel())

    def _allow(self, *shape: int) -> None:
        if max(math.prod(shape), *shape) > MAX_MATRIX_ENTRIES:
            raise InputError(f"The matrix has more than {MAX_MATRIX_ENTRIES} entries, the limit.")
        self.spend(math.prod(shape))

    def _filled(self, name: str, arguments: list[Any], numpy: bool) -> Array:
        if not 1 <= sum(map(np.size, arguments)) <= 2:
            raise InputError(f"{name} takes one or two sizes, as in {name}(2, 3).")
        sizes = np.concatenate([np.ravel(argument) for argument in arguments])
        shape = [as_count(f"A size in {name}", size, 0, MAX_MATRIX_ENTRIES) for size in sizes]
        if len(shape) == 1 and (name == "eye" or not numpy):
            shape *= 2
        self._allow(*shape)
        if name == "eye":
            return np.eye(shape[0], shape[1])
        return np.full(shape, {"zeros": 0.0, "ones": 1.0, "inf": math.inf}[name])

    def _block_diagonal(self, blocks: list[Array]) -> Array:
        from scipy.linalg import block_diag

        if any(block.ndim > 2 for block in blocks):
            raise InputError("blkdiag takes matrices.")
        self._allow(*(sum(block.shape[axis] for block in blocks) for axis in (0, 1)))
        return block_diag(*blocks)

    def _product(self, left: Array, right: Array) -> Array:
        if left.ndim > 2 or right.ndim > 2 or left.shape[1] != len(right):
            raise InputError(f"{_size(left)} cannot be multiplied by {_size(right)}.")
        self._allow(len(left), right.shape[1])
        self.spend(_ENTRIES_PER_TERM * len(right))
        self.spend(left.size * right.shape[1] // _PRODUCTS_PER_ENTRY)
        # Without BLAS, a file means the same numbers on every processor.
        product = np.zeros((len(left), right.shape[1]))
        for column, row in zip(left.T, right, strict=True):
            product += np.outer(column, row)
        return product


def _side_by_side(blocks: list[Any]) -> Array:
    if all(isinstance(block, float) for block in blocks):
        return np.array([blocks])
    filled = [np.atleast_2d(block) for block in blocks if np.size(block)]
    if len({len(block) for block in filled}) > 1 or any(block.ndim > 2 for block in filled):
        sizes = ", ".join(_size(block) for block in filled[:20])
        raise InputError(f"Blocks side by side must have as many rows each, not {sizes}.")
    return np.hstack(filled) if filled else np.zeros((0, 0))


def _size(value: Any) -> str:
    return "×".join(map(str, np.atleast_2d(value).shape))
