"""Real matrices from NumPy's .npy and .npz files. Sizes are checked first; no pickles."""

import io
import math
import tokenize
import zipfile
import zlib

import numpy as np
from numpy.lib import format as npy

from rmpc.io.syntax import choose_variable
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MATRIX_ENTRIES, MAX_PROBLEM_BYTES


def read_npz(data: bytes, name: str | None, default: str) -> Array:
    """Return one array of an archive."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            stored = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            entry = stored[choose_variable(name, default, stored)]
            if entry.file_size > MAX_PROBLEM_BYTES:
                raise InputError(f"The array is over {MAX_PROBLEM_BYTES >> 20} MiB, the limit.")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile  # zipfile unpacks the other methods without a bound
            with archive.open(entry) as file:
                return read_npy(file.read(MAX_PROBLEM_BYTES))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OverflowError, RuntimeError, ValueError):
        raise InputError("This is no .npz file from numpy.savez, or it is damaged.") from None


def read_npy(data: bytes) -> Array:
    """Return the array of a .npy file."""
    file = io.BytesIO(data)
    try:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        if dtype.kind not in "fiu":
            raise InputError(f"The array must hold real numbers, not {dtype.name}.")
        if len(shape) > 3:
            raise InputError("The array has more than three dimensions.")
        if max([math.prod(shape), *shape]) > MAX_MATRIX_ENTRIES:
            raise InputError(f"The array has more than {MAX_MATRIX_ENTRIES} entries, the limit.")
        return np.load(io.BytesIO(data), allow_pickle=False).astype(float)
    except InputError:
        raise
    except (tokenize.TokenError, OverflowError, RecursionError, SyntaxError, TypeError, ValueError):
        raise InputError("This is no array from numpy.save, or it is damaged.") from None
