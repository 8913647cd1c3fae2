"""Real matrices from MATLAB's .mat files of versions 5 to 7.

scipy.io.loadmat is not used: one damaged byte can crash the interpreter, and it unpacks and
allocates whatever sizes a file claims.
"""

import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rmpc.io.syntax import choose_variable
from rmpc.model.messages import located
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError, RmpcWarning
from rmpc.support.limits import MAX_ENTRIES, MAX_MATRIX_ENTRIES, MAX_PROBLEM_BYTES, MAX_VERTICES

_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_UTF16_TYPES = (4, 17)
_COMPRESSED = 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, range(6, 16), 17
_COMPLEX = 0x800
_HEADER_BYTES = 128
_NAME_BYTES = 1024  # a variable's flags, shape and name fit in this
_SSDATA = "For a MATLAB system such as ss or tf, save the matrices from [A, B, C, D] = ssdata(sys)."


class _Element(NamedTuple):
    type: int
    data: memoryview
    order: str

    def numbers(self) -> Any:
        return np.frombuffer(self.data, self.order + _NUMBER_TYPES[self.type])


class _Variable(NamedTuple):
    name: str
    kind: int
    complex: bool
    shape: list[int]
    contents: Iterator[_Element]


def read_mat(data: bytes, name: str | None, default: str) -> Array:
    """Return the variable `name`, which may be a field of a struct, as in "model.A".

    A cell array, a 3-D array or a field of a struct array is returned as a stack of matrices.
    """
    head, *fields = (name or "").split(".")
    with _undamaged():
        found = [_choose(_by_name(data), head or None, default)]
        for field in fields:
            found = [each for variable in found for each in _field(variable, field)]
            _check_count(len(found))
        if len(found) > 1:
            return _stack(found)
        if found[0].kind == _CELL:
            return _stack(_cells(found[0]))
        matrix = _matrix(found[0])
    if matrix.ndim < 3:
        return matrix
    _doubt_the_axis(data, matrix)
    return np.moveaxis(matrix, 2, 0)


def read_variables(data: bytes) -> dict[str, Any]:
    """Return every variable of a file that holds matrices, text and cell arrays of text."""
    found: dict[str, Any] = {}
    entries = 0
    with _undamaged():
        for name, element in _by_name(data).items():
            variable = _variable(element := _unpack(element))
            entries += max(math.prod(variable.shape), len(element.data) // 8)
            if entries > max(len(data), MAX_ENTRIES):
                raise InputError(f"It unpacks to over {MAX_ENTRIES} entries, the limit.")
            with located(name):
                if variable.kind == _CELL:
                    found[name] = [_text(_variable(cell)) for cell in variable.contents]
                else:
                    found[name] = _text(variable) if variable.kind == _CHAR else _matrix(variable)
    return found


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        struct.error,
        zlib.error,
        LookupError,
        StopIteration,
        TypeError,
        ValueError,
        OverflowError,
    ):
        raise InputError("The .mat file is damaged or cut short.") from None


def _text(variable: _Variable) -> str:
    if variable.kind != _CHAR:
        raise InputError("The cell array must hold text.")
    letters = next(variable.contents)
    wide = "utf-16-le" if letters.order == "<" else "utf-16-be"
    return bytes(letters.data).decode(wide if letters.type in _UTF16_TYPES else "utf-8")


def _by_name(data: bytes) -> dict[str, _Element]:
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        what = "of version 7.3" if data.startswith(b"MATLAB 7.3") else "of no known version"
        raise InputError(f"This .mat file is {what}. Save it with save(..., '-v7').")
    elements = _elements(memoryview(data)[_HEADER_BYTES:], order)
    stored = {_variable(_unpack(element, _NAME_BYTES)).name: element for element in elements}
    stored.pop("", None)  # MATLAB's own data on objects
    return stored


def _choose(stored: dict[str, _Element], name: str | None, default: str) -> _Variable:
    try:
        return _variable(_unpack(stored[choose_variable(name, default, stored)]))
    except InputError as error:
        kinds = {_variable(_unpack(element, _NAME_BYTES)).kind for element in stored.values()}
        raise InputError(f"{error}" + f" {_SSDATA}" * bool(kinds & {_OBJECT, _OPAQUE})) from None


def _doubt_the_axis(data: bytes, array: Array) -> None:
    by_scipy = re.match(rb"MATLAB 5.0 MAT-file Platform: (posix|nt),", data)
    if by_scipy and len(array) > 1 and len(set(array.shape)) == 1:
        warnings.warn(
            f"A {'×'.join(map(str, array.shape))} array of a .mat file from SciPy was read as "
            "MATLAB stacks matrices, A(:, :, k). If they are A[k], save it with numpy.savez.",
            RmpcWarning,
            stacklevel=2,
        )


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share eight with their tag
            yield _Element(kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)], order)
            at += 8
        else:
            yield _Element(kind, data[at + 8 : at + 8 + size], order)
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _unpack(element: _Element, head: int | None = None) -> _Element:
    if element.type != _COMPRESSED:
        return element
    stream = zlib.decompressobj()
    data = stream.decompress(element.data, head or MAX_PROBLEM_BYTES)
    if not head and not stream.eof:
        if len(data) < MAX_PROBLEM_BYTES:
            raise zlib.error
        raise InputError(f"The variable unpacks to over {MAX_PROBLEM_BYTES >> 20} MiB, the limit.")
    return next(_elements(memoryview(data), element.order))


def _variable(element: _Element) -> _Variable:
    contents = _elements(element.data, element.order)
    flags = int(next(contents).numbers()[0])
    shape = [] if flags & 0xFF == _OPAQUE else next(contents).numbers()[:8].tolist()
    name = bytes(next(contents).data).decode("latin-1")
    return _Variable(name, flags & 0xFF, bool(flags & _COMPLEX), shape, contents)


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_VERTICES:
        raise InputError(f"The array must hold from 1 to {MAX_VERTICES} matrices, not {count}.")


def _field(variable: _Variable, name: str) -> list[_Variable]:
    """Return that field of each struct of an array."""
    if variable.kind != _STRUCT:
        raise InputError(
            f"Only a single struct, or an array of them, has fields such as {name!r:.60}. {_SSDATA}"
        )
    _check_count(count := math.prod(variable.shape))
    width = int(next(variable.contents).numbers()[0])
    packed = bytes(next(variable.contents).data)
    names = [
        packed[at : at + width].partition(b"\0")[0].decode("latin-1")
        for at in range(0, len(packed), width)
    ]
    at = names.index(choose_variable(name, name, names))
    fields = islice(variable.contents, at, None, len(names))
    return [_variable(next(fields)) for _ in range(count)]


def _cells(variable: _Variable) -> list[_Variable]:
    _check_count(count := math.prod(variable.shape))
    return [_variable(next(variable.contents)) for _ in range(count)]


def _stack(variables: list[_Variable]) -> Array:
    _check_size(len(variables), *variables[0].shape)
    matrices = []
    for number, variable in enumerate(variables, 1):
        if variable.shape != variables[0].shape or len(variable.shape) > 2:
            raise InputError(f"Entry {number} must be a matrix, of the same size as every other.")
        matrices.append(_matrix(variable))
    return np.array(matrices)


def _check_size(*shape: int) -> None:
    if max(math.prod(shape), *shape) > MAX_MATRIX_ENTRIES:
        raise InputError(f"The variable has more than {MAX_MATRIX_ENTRIES} entries, the limit.")


def _matrix(variable: _Variable) -> Array:
    if variable.kind == _STRUCT:
        raise InputError('The variable is a struct: name one field, as in "file.mat:model.A".')
    if variable.kind in (_OBJECT, _OPAQUE):
        raise InputError(f"The variable is an object, not a matrix. {_SSDATA}")
    if variable.complex or not (variable.kind == _SPARSE or variable.kind in _NUMERIC):
        raise InputError("The variable must be a matrix of real numbers.")
    if len(variable.shape) not in (2, 3):
        raise InputError("The variable has more than three dimensions.")
    _check_size(*variable.shape)
    matrix = np.zeros(variable.shape)
    if variable.kind != _SPARSE:
        return next(variable.contents).numbers().reshape(matrix.shape, order="F").astype(float)
    rows, starts = next(variable.contents).numbers(), next(variable.contents).numbers()
    values = next(variable.contents).numbers()[: starts[-1]]
    columns = np.searchsorted(starts, np.arange(len(values)), side="right") - 1
    matrix[rows[: starts[-1]], columns] = values
    return matrix
