"""Read the fields of a record that nobody vouches for, and refuse it by name."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np

from rmpc.certify.arithmetic.exact import Matrix
from rmpc.support.arrays import Array
from rmpc.support.errors import InvalidCertificateError


def ensure(condition: object, failure: str) -> None:
    """Refuse the record unless the condition holds."""
    if not condition:
        raise InvalidCertificateError(failure)


@contextmanager
def within(part: str) -> Iterator[None]:
    """Put the name of the part in front of any refusal."""
    try:
        yield
    except InvalidCertificateError as error:
        raise InvalidCertificateError(f"{part}: {error}") from None


def instance(name: str, value: Any, kind: Any) -> Any:
    """Return a value of the given class."""
    ensure(isinstance(value, kind), f"{name} cannot be a {type(value).__name__}.")
    return value


def floats(name: str, value: Any, *shape: int | None) -> Array:
    """Return finite floats of this shape, in which None stands for any length."""
    array = np.asarray(value) if isinstance(value, np.ndarray | float | int) else np.array(None)
    ensure(array.dtype.kind in "fi" and np.isfinite(array).all(), f"{name} must be finite numbers.")
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        expected = "×".join("any" if n is None else str(n) for n in shape) or "one number"
        given = "×".join(map(str, array.shape)) or "one number"
        raise InvalidCertificateError(f"{name} must be {expected}, not {given}.")
    return array.astype(float)


def magnitudes(name: str, value: Any, *shape: int | None) -> Array:
    """Return floats that are not negative."""
    array = floats(name, value, *shape)
    ensure((array >= 0).all(), f"{name} cannot be negative.")
    return array


def decay_rate(name: str, value: Any) -> float:
    """Return a number in [0, 1)."""
    rate = float(magnitudes(name, value))
    ensure(rate < 1, f"{name} must be below 1, not {rate:g}.")
    return rate


def symmetric(name: str, value: Any, size: int) -> Matrix:
    """Return the exact value of a symmetric matrix."""
    array = floats(name, value, size, size)
    ensure((array == array.T).all(), f"{name} must be symmetric.")
    return Matrix.of(array)


def indices(name: str, value: Any, count: int) -> list[int]:
    """Return whole numbers from 0 to count − 1."""
    fit = all(isinstance(i, Integral) and 0 <= int(i) < count for i in sequence(name, value))
    ensure(fit, f"{name} must be whole numbers from 0 to {count - 1}.")
    return [int(i) for i in value]


def sequence(name: str, value: Any) -> list[Any]:
    """Return the items of a tuple or list."""
    return list(instance(name, value, tuple | list))
