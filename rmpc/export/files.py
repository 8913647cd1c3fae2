"""Named arrays as JSON or as a MATLAB file."""

import io
import json
import re
import sys
from typing import Any

import numpy as np

from rmpc.io.disk import AnyPath, as_path, read_bytes, read_text, write_atomically
from rmpc.io.syntax import check_nesting, parse_json
from rmpc.io.tables.mat_file import read_variables
from rmpc.model.messages import located
from rmpc.support.arrays import as_count
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_DESIGN_BYTES

_HEADER = {"format_version": 1, "kind": "tightening"}


def table_format(path: AnyPath) -> str:
    """Return "json" or "mat", by the name's ending."""
    ending = as_path(path).suffix.lower()
    if ending not in (".json", ".mat"):
        raise InputError(f"{path} must end in .json or .mat.")
    return ending[1:]


def write_table(path: AnyPath, data: dict[str, Any]) -> None:
    """Write arrays, numbers, tuples of names and tables, in full or not at all."""
    encode = _as_json if table_format(path) == "json" else _as_mat
    write_atomically(path, encode(_HEADER | data))


def is_export(path: AnyPath) -> bool:
    """Tell a file that `write_table` may have written from a certificate or design."""
    if _is_mat(path):
        return True
    with located(path):
        text = read_text(as_path(path), MAX_DESIGN_BYTES).content
    return re.search(r'"kind"\s*:\s*"tightening"', text) is not None


def read_table(path: AnyPath) -> dict[str, Any]:
    """Return what `write_table` was given. A .mat file has a matrix for each vector or number."""
    if _is_mat(path):
        data = read_variables(read_bytes(as_path(path), MAX_DESIGN_BYTES))
        if isinstance(data.get("proof"), str):
            data["proof"] = parse_json(data["proof"])
    else:
        data = parse_json(read_text(as_path(path), MAX_DESIGN_BYTES).content)
    check_nesting(data)
    if not isinstance(data, dict) or str(data.pop("kind", None)) != _HEADER["kind"]:
        raise InputError("This is no certificate, design or file from `rmpc export`.")
    version = as_count("format_version", data.pop("format_version", 0), 1, sys.maxsize)
    if version != _HEADER["format_version"]:
        raise InputError(f"format_version is {version}, which is too new: upgrade rmpc.")
    return data


def _is_mat(path: AnyPath) -> bool:
    return as_path(path).suffix.lower() == ".mat"


def _as_json(data: dict[str, Any]) -> bytes:
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, default=np.ndarray.tolist, allow_nan=False)}"
        for key, value in data.items()
    )
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _as_mat(data: dict[str, Any]) -> bytes:
    """Vectors become columns, names a cell array, counts doubles, and a table JSON text."""
    from scipy.io import savemat

    variables = {}
    for key, value in data.items():
        if isinstance(value, str | dict):
            variables[key] = np.array(value if isinstance(value, str) else json.dumps(value))
        else:
            array = np.array(value, object if isinstance(value, tuple) else float)
            variables[key] = array if array.ndim == 2 else array.reshape(-1, 1)
    savemat(buffer := io.BytesIO(), variables)
    return buffer.getvalue()
