"""The numbers among the cells of a CSV file or a sheet, without titles, headers and row labels.

pandas and R label rows and columns with 0, 1, 2, … or 1, 2, 3, …, which look like data. Where the
file marks them as labels they are dropped. Elsewhere the shape decides, or else the user.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rmpc.io.expressions.matlab_text import read_number
from rmpc.io.tables.cell_range import Range, Row, column_name
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError, RmpcWarning

Fits = Callable[[int, int], bool]
"""Says whether the matrix that is wanted can have so many rows and columns."""

_MISSING = re.compile(r"n/?a|nan?|null|none|true|false|#[\w/]+[!?]|#+|#n/?[av]", re.I)
_GROUPED = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[+\-−]?[1-9]\d{0,2}(?:[ \u00a0\u2009\u202f'’]\d{3})++(?:[.,]\d*+)?")
_INDEX_NAME = re.compile(r"|index|unnamed: \d+|\.\.\.1|row(\.?names?)?", re.I)
_COUNTER_NAME = re.compile(r"k|t|i|id|n[or]\.?|#|(step|time|hour|sample)s?\b.*", re.I)


class Wanted(NamedTuple):
    """What is known of the matrix that is to be read: its shape, and the names of its columns."""

    fits: Fits
    columns: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    """A rectangle of cells that should be numbers.

    Attributes:
        names: The cells above the columns, or none. R leaves out that of its row names.
        left: The column of the file at which the rectangle starts, from zero.
        trimmed: The file has marked a row or column of numbers as labels.
        gap: The first empty line between the header and the last row, if some lines are.
    """

    rows: list[Row]
    names: list[str]
    left: int
    trimmed: bool = False
    gap: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.rows), len(self.rows[0][1])

    @property
    def first_column(self) -> list[str]:
        """Its cells."""
        return [cells[0] for _, cells in self.rows]

    @property
    def corner(self) -> str:
        """The name of the first cell, such as B2."""
        return f"{column_name(self.left)}{self.rows[0][0]}"

    def without_first_row(self) -> Self:
        """Return the rest."""
        return replace(self, rows=self.rows[1:], names=self.rows[0][1])

    def without_first_column(self) -> Self:
        """Return the rest."""
        rows = [(line, cells[1:]) for line, cells in self.rows]
        return replace(self, rows=rows, names=self.names[1:], left=self.left + 1)


def find_table(rows: list[Row], within: Range | None, *, printed: bool = False) -> Table:
    """Return the cells without whatever is surely a label. In a range, no number is one.

    Args:
        printed: Spaces separate the cells, so an empty corner does not show.
    """
    rows = within.crop(rows) if within else rows
    empty = {line for line, cells in rows if not any(cells)}
    rows = [row for row in rows if row[0] not in empty]
    start = next((i for i, row in enumerate(rows) if not all(map(is_label, row[1]))), None)
    if start is None:
        raise InputError(f"The {'range' if within else 'file'} holds no numbers.")
    numbered = not within and _is_numbered_header(rows[start:], printed)
    start += numbered
    lines = [line for line, _ in rows[max(start - 1, 0) :]]
    gaps = [line + 1 for line in lines[:-1] if line + 1 in empty]
    gap = gaps[0] if 0 < len(gaps) < len(lines) - 1 else None  # else the file is double-spaced
    header, rows = rows[start - 1][1] if start else [], rows[start:]
    used = {i for _, cells in rows for i, cell in enumerate(cells) if not is_label(cell)}
    if not used:
        raise InputError("The file holds no numbers below its header.")
    if len(header) > max(used) and all(header[i] for i in used):  # a named column may not be blank
        filled = {i for _, cells in rows for i, cell in enumerate(cells) if cell}
        used |= {i for i, name in enumerate(header) if name and i not in filled}
    first, width = min(used), max(used) + 1
    for line, cells in rows:
        if len(cells) < width:
            raise InputError(f"Line {line} has {len(cells)} cell(s), but other lines have {width}.")
    if numbered and len(header) < width:
        header = ["", *header]
    rows = [(line, cells[first:width]) for line, cells in rows]
    table = Table(rows, header[first:width], first + (within.left if within else 0), numbered, gap)
    if within:
        within.check_filled(table.shape)
        return table
    while _has_index(table):
        table = replace(table.without_first_column(), trimmed=True)
    return table


def settle_counting(table: Table, fits: Fits, source: str) -> Table:
    """Decide on a first row or column that may be labels, though the file does not say so.

    Args:
        source: What goes in front of a range to name it, such as "A.csv:".
    """
    for find in (_doubtful_row, _doubtful_column):
        if not (doubt := find(table)):
            continue
        rest, likely, what = doubt
        if not fits(*rest.shape):
            continue
        if (
            likely
            and not fits(*table.shape)
            and (rest.left == table.left or counts(table.first_column))
        ):
            return rest
        remedy = (
            f'Write "{source}{rest.corner}" to leave it out, or "{source}{table.corner}" to read '
            "it as data."
        )
        if likely or not fits(*table.shape):
            raise InputError(f"{what} {remedy}")
        warnings.warn(f"{what} It was read as data. {remedy}", RmpcWarning, stacklevel=2)
    return table


def read_numbers(table: Table, wanted: Wanted, foreign_mark: str) -> Array:
    """Return the matrix. `foreign_mark` is the one that could also separate thousands."""
    (height, width), names, order = table.shape, table.names, list(wanted.columns)
    if table.gap and width == 1 and wanted.fits(height, 1) and wanted.fits(height + 1, 1):
        raise InputError(
            f"Line {table.gap} is empty, so a number may be missing. Fill or remove it."
        )
    if names != order and sorted(names) == sorted(order):
        raise InputError(
            f"The columns are named {', '.join(names):.200}, but they count by position: put them "
            f"in the order {', '.join(order):.200}."
        )
    cells = [(line, cell) for line, row in table.rows for cell in row]
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    if marked["."] and marked[","]:
        raise InputError(
            "Line {} has {!r:.60} and line {} has {!r:.60}: use one decimal mark, and no thousands "
            "separators.".format(*marked["."][0], *marked[","][0])
        )
    unusual = marked[foreign_mark]
    if unusual and all(_GROUPED.fullmatch(cell) for _, cell in unusual):
        raise InputError(
            "Line {}: {!r} could hold a decimal mark or a thousands separator. Save the numbers "
            "without separators, or with another number of decimals.".format(*unusual[0])
        )
    return np.reshape([_number(line, cell) for line, cell in cells], table.shape)


def is_label(cell: str) -> bool:
    """Tell a name from a number, a mistyped number, and a spreadsheet's word for a missing one."""
    named = re.match(r"[^\W\d]|[#%(\[]\s*[^\W\d]|[#%]$|\.\.\.1$", cell) is not None
    return not cell or (named and read_number(cell) is None and not _MISSING.fullmatch(cell))


def counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Say whether the cells are 0, 1, 2, … from one of `starts`."""
    return bool(cells) and any(
        all(cell == str(i) for i, cell in enumerate(cells, start)) for start in starts
    )


def _is_numbered_header(rows: list[Row], printed: bool) -> bool:
    """Recognise the line ",0,1" above rows that each start with their label."""
    header, labels = rows[0][1], [cells[0] for _, cells in rows[1:]]
    if not labels or not all(labels):
        return False
    if printed and all(len(cells) == len(header) + 1 for _, cells in rows[1:]):
        return counts(header, (0,)) and counts(labels, (0,))
    if not is_label(header[0]):
        return False
    if all(map(is_label, labels)):
        return bool(_INDEX_NAME.fullmatch(header[0])) and counts(header[1:])
    return counts(labels) and counts(header[1:], (0, int(labels[0])))


def _has_index(table: Table) -> bool:
    """Recognise row numbers, or dates, by the cell above them."""
    names, labels = table.names, table.first_column
    if not 1 < len(names) == table.shape[1] or not all(names[1:]):
        return False
    if not _INDEX_NAME.fullmatch(names[0]):
        return False
    return counts(labels) or all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels)


class _Doubt(NamedTuple):
    rest: Table
    likely: bool
    what: str


def _has_fractions(table: Table) -> bool:
    """pandas gives every float a decimal mark or an exponent, and no label."""
    return not any(cell.lstrip("+-−").isdigit() for _, cells in table.rows for cell in cells)


def _doubtful_row(table: Table) -> _Doubt | None:
    line, cells = table.rows[0]
    if table.names or len(table.rows) < 2 or not counts(cells, (0,)):
        return None
    rest = table.without_first_row()
    what = f"Line {line} ({', '.join(cells):.40}) could be data, or a header as pandas writes it."
    return _Doubt(rest, _has_fractions(rest), what)


def _doubtful_column(table: Table) -> _Doubt | None:
    (height, width), names, labels = table.shape, table.names, table.first_column
    if width < 2:
        return None
    rest = table.without_first_column()
    what = f"The first column ({', '.join(labels[:3]):.40}) could be data, or label the rows."
    if len(names) == width and any(names[1:]):
        if not names[0] or _INDEX_NAME.fullmatch(names[0]):
            return _Doubt(rest, True, what)
        if len({name.rstrip("0123456789") for name in names}) == 1:  # u1, u2, …
            return None
        if _COUNTER_NAME.fullmatch(names[0]) and counts(labels):
            return _Doubt(rest, True, what)
    if not counts(labels, (0, 1) if names or height > 2 else (0,)):
        return None
    fractions = _has_fractions(rest)
    whole = any(re.search(r"[.,]0$", cell) for _, cells in rest.rows for cell in cells)
    return _Doubt(rest, fractions and (height > 2 or (whole and height > 1) or bool(names)), what)


def _number(line: int, cell: str) -> float:
    digits = re.sub(r"[\s'’]", "", cell) if _SPACED.fullmatch(cell) else cell
    if (number := read_number(digits.replace(",", "."))) is None:
        fault = f"{cell!r:.60} is not a number" if cell else "a cell is empty; write 0 for zero"
        raise InputError(f"Line {line}: {fault}.")
    return number
