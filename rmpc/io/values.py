"""The values of a problem file: lists as they are, and text as a matrix or the name of a file."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from rmpc.io.disk import read_bytes, read_text
from rmpc.io.expressions.matlab_text import read_literal, read_number
from rmpc.io.expressions.matrix_functions import Arithmetic
from rmpc.io.shapes import SERIES, WEIGHTS, column_signal, fits, learn
from rmpc.io.syntax import check_keys
from rmpc.io.tables.cells import Fits, Wanted
from rmpc.io.tables.csv_file import read_csv
from rmpc.io.tables.mat_file import read_mat
from rmpc.io.tables.numpy_file import read_npy, read_npz
from rmpc.io.tables.series import Series, read_series
from rmpc.io.tables.xlsx_file import read_xlsx
from rmpc.model.messages import located
from rmpc.model.tracking import are_names
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_PROBLEM_BYTES

_NOT_NUMBERS = {
    "kind", "name", "names", "inputs", "states", "tube", "constant_bound", "soft",
    "x_names", "u_names", "w_names", "z_names", "d_names",
    "time_varying", "continuous", "discretised", "pointwise", "linear", "between_samples",
    "offset_free", "priced", "transfer", "equations", "outputs", "time_unit",
}  # fmt: skip
_FILE = re.compile(r"(.+?\.(mat|npz|npy|csv|tsv|txt|xlsx|xlsm|xls|ods))(?::(.+))?", re.I)
_PRINTED = re.compile(r"\s*+(?:(?:np\.)?(?:array|matrix)\()?\[[\s\[]*+[-+−]?\.?\d")
_LONG_LINES = re.compile(r"\[[-+\d.e ]{50,75}+(?:\n [-+\d.e ]++)++]")


@dataclass
class Values:
    """Reads the values of one problem file.

    Attributes:
        folder: The start of relative paths.
        sizes: The number of entries of each signal once it is known, which settles some
            ambiguous files.
        names: The names of those entries, where the file gives them.
        series: What the keys with a row per step stand for, once that is known.
        arithmetic: Counts the numbers that have been computed, or read from other files.
    """

    folder: Path
    sizes: dict[str, int] = field(default_factory=dict)
    names: dict[str, list[str]] = field(default_factory=dict)
    series: dict[str, Series] = field(default_factory=dict)
    arithmetic: Arithmetic = field(default_factory=Arithmetic)

    def table(
        self, table: Any, known: Collection[str], required: Collection[str] = ()
    ) -> dict[str, Any]:
        """Check a table's keys and read its values. JSON's null is the same as no key."""
        check_keys(table, known)
        given = {key: value for key, value in table.items() if value is not None}
        check_keys(given, known, required)
        for key, names in given.items():
            if key.endswith("_names") and isinstance(names, list):
                self.names[key[0]] = list(map(str, names))
        # What is plain comes first, and fixes the sizes for the rest.
        for key in sorted(given, key=lambda k: (k != "A", isinstance(given[k], str), k)):
            if key not in _NOT_NUMBERS and not self._names_signals(key, given[key]):
                with located(key):
                    given[key] = self.read(key, given[key])
                learn(self.sizes, key, given[key])
        return given

    def read(self, key: str, value: Any) -> Any:
        """Return `value` with numbers in place of text. A stack has its matrices along axis 0."""
        if not isinstance(value, str):
            return self._spelled_out(value)
        if (number := read_number(value)) is not None:
            return number
        fitting = partial(fits, self.sizes, key)
        if named := _FILE.fullmatch(value.strip()):
            with located(named[1]):
                if (rows := self._read_series(key, *named.groups())) is not None:
                    return rows
                matrix = self._read_file(key, fitting, *named.groups())
        else:
            matrix = self._read_text(value, fitting)
        # MATLAB has no flat lists: one row or column is a weight's diagonal, or a lone signal.
        if key in WEIGHTS:
            return matrix.squeeze()
        if key in SERIES and self.sizes.get(SERIES[key]) == 1 and matrix.shape[:1] == (1,):
            return matrix[0]
        return matrix if matrix.ndim else matrix.item()

    def _names_signals(self, key: str, value: Any) -> bool:
        """Tell names in `tracked` from numbers, formulas and files, which may be quoted too."""
        if key != "tracked" or not are_names(value):
            return False
        first = value if isinstance(value, str) else next(x for x in value if isinstance(x, str))
        if first in (*self.names.get("x", ()), *self.names.get("z", ())):
            return True
        return first != "pi" and re.fullmatch(r"(?!\d)\w[\w ]*", first) is not None

    def _read_text(self, text: str, fitting: Fits) -> Array:
        if _is_wrapped(text, fitting):
            text = text.replace("\n", " ")
        try:
            matrix = read_literal(text, self.arithmetic)
        except InputError as error:
            if re.search(r"[\[(]", text):
                raise
            raise InputError(
                f'{text!r:.60} is not a number with a decimal point, a matrix such as "[1 2; 3 4]"'
                ', or a file such as "model.mat:A" or "A.csv".'
                + f" {error}"
                * bool(re.search(r"[*^]|/\s*\d", text))
            ) from None
        is_row = matrix.ndim == 2 and len(matrix) == 1
        # NumPy prints a flat array as MATLAB writes a row.
        return matrix[0] if is_row and not fitting(*matrix.shape) else matrix

    def _read_series(self, key: str, name: str, suffix: str, part: str | None) -> Array | None:
        """Return the rows of a table with a header or with times, and None for any other file."""
        if key not in self.series or suffix.lower() not in ("csv", "tsv", "txt", "xlsx", "xlsm"):
            return None
        if (rows := read_series(self._path(name), part, self.series[key])) is not None:
            self.arithmetic.spend(rows.size)
        return rows

    def _path(self, name: str) -> Path:
        if (name := name.replace("\\", "/")).startswith("//"):
            raise InputError("Network paths are not opened. Copy the file beside the problem.")
        return self.folder / name

    def _read_file(
        self, key: str, fitting: Fits, name: str, suffix: str, part: str | None
    ) -> Array:
        path, signal, suffix = self._path(name), column_signal(key), suffix.lower()
        if suffix in ("xls", "ods"):
            raise InputError(f".{suffix} files are not read. Save the sheet as .xlsx or .csv.")
        numbered = [f"{signal}{i + 1}" for i in range(self.sizes.get(signal, 0))]
        wanted = Wanted(fitting, self.names.get(signal, numbered))
        if suffix in ("mat", "npz"):
            reader = read_mat if suffix == "mat" else read_npz
            matrix = reader(read_bytes(path, MAX_PROBLEM_BYTES), part, key)
        elif suffix in ("xlsx", "xlsm"):
            matrix = read_xlsx(read_bytes(path, MAX_PROBLEM_BYTES), wanted, name, part, key)
        elif suffix == "npy":
            if part:
                raise InputError(f"A .npy file holds one matrix: remove :{part}.")
            matrix = read_npy(read_bytes(path, MAX_PROBLEM_BYTES))
        elif _PRINTED.match(text := read_text(path, MAX_PROBLEM_BYTES).content) and not part:
            return self._read_text(text, fitting)
        else:
            matrix = read_csv(text, wanted, name, part)
        self.arithmetic.spend(matrix.size)
        return matrix

    def _spelled_out(self, value: Any) -> Any:
        """Read quoted numbers in lists, such as "inf" or "1/3"; other text is refused later."""
        if isinstance(value, list):
            return [self._spelled_out(x) if isinstance(x, list | str) else x for x in value]
        if isinstance(value, str):
            with suppress(InputError):
                if (number := read_literal(value, self.arithmetic)).ndim == 0:
                    return number.item()
        return value


def _is_wrapped(text: str, fitting: Fits) -> bool:
    """NumPy breaks a flat array into lines of up to 75 characters, which are no rows."""
    if not _LONG_LINES.fullmatch(text := text.strip()) or "..." in text:
        return False
    *full, last = (len(line.split()) for line in text[1:-1].split("\n"))
    if len(set(full)) > 1 or last > full[0] or (last == full[0] and fitting(len(full) + 1, last)):
        return False
    # Where a list of any length would do, a short last line may as well be a slip in a matrix.
    total = sum(full) + last
    return any(fitting(*at) and not fitting(*past) for at, past in (
        ((1, total), (1, total + 1)), ((total, 1), (total + 1, 1))
    ))  # fmt: skip
