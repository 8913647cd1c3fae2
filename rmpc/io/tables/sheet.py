"""Find the header and the rows of a time series among titles, units, comments and totals."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from rmpc.io.disk import read_bytes, read_text
from rmpc.io.tables.cell_range import Range, Row
from rmpc.io.tables.cells import counts
from rmpc.io.tables.names import clock_unit, find_column, is_unit
from rmpc.io.tables.readings import is_missing, is_reading
from rmpc.io.tables.times import is_time
from rmpc.io.tables.xlsx_file import sheet_cells
from rmpc.support.errors import InputError

_SAMPLE = 300  # the layout is judged by so many lines, of which titles take less than half
_CELL_LINES = 20  # that one quoted cell may span
_DIGITS = frozenset("0123456789")
_COMMENT = re.compile(r"\s*[#%]+\s|\s*#(?![,;\t]|\s*$|N/?[AV]|\w+[/!?]|#)")
_STAMP = re.compile(r"(\d[-./]\d{1,4}|\bdays?),? +(?=\d\d?:\d\d)")
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|totale?|totaal|sum|summe|summa|suma|somme|gesamt|averages?|avg|mean"
    r"|median|mittel(wert)?|durchschnitt|moyenne|promedio|m[eé]dia|min(imum)?|max(imum)?|std|count)"
    r"\b[^\d]*",
    re.I,
)


class Cells(NamedTuple):
    """Some columns of a sheet, as text, with the line of each row."""

    lines: list[int]
    columns: list[list[str]]


@dataclass(frozen=True)
class Sheet:
    """A table whose rows are read only when its columns have been chosen.

    Attributes:
        names: A name for each column, with its unit if a row gives one. Empty without a header.
        sample: The first rows of data.
        start: The first line below the header.
        foreign_mark: The decimal mark that could also separate thousands.
    """

    rows: Callable[[], Iterable[Row]]
    names: list[str]
    sample: list[Row]
    start: int
    foreign_mark: str

    @property
    def width(self) -> int:
        """The number of columns."""
        return (
            len(self.names) or Counter(len(cells) for _, cells in self.sample).most_common()[0][0]
        )

    def first_cells(self, column: int) -> list[str]:
        """Return the cells of a column in the sample, but for the empty ones."""
        return [cells[column] for _, cells in self.sample if column < len(cells) and cells[column]]

    def holds(self, column: int, kind: Callable[[str], bool]) -> bool:
        """Say whether a column starts with cells of this kind, on the whole."""
        cells = [cell for cell in self.first_cells(column) if not is_missing(cell)]
        return bool(cells) and 2 * sum(map(kind, cells)) >= len(cells)

    def cells(self, columns: Sequence[int], timed: bool, notes: list[str]) -> Cells:
        """Return these columns, without what closes the table.

        Args:
            timed: The rows carry their times, so an empty one shifts nothing.
        """
        width, last = self.width, max(columns)
        found = Cells([], [[] for _ in columns])
        blank: list[int] = []
        closing: list[Row] = []
        for line, cells in self.rows():
            if line < self.start:
                continue
            if not any(cells):
                blank.append(line)
            elif closing or (cells[0][:1] not in _DIGITS and _closes(cells, columns, timed)):
                closing.append((line, cells))
                if not _closes(cells, columns, timed):
                    raise InputError(
                        f"Line {closing[0][0]} ({', '.join(closing[0][1]):.60}) is no row of "
                        f"data, but line {line} is one again. Remove it, or split the file there."
                    )
            else:
                if len(cells) <= last or (len(cells) > width and any(cells[width:])):
                    raise InputError(f"Line {line} has {len(cells)} cell(s), and not {width}.")
                found.lines.append(line)
                for column, at in zip(found.columns, columns, strict=True):
                    column.append(cells[at])
        if not found.lines:
            raise InputError("The file holds no numbers below its header.")
        if closing:
            text = ", ".join(filter(None, closing[0][1]))
            notes.append(f"Line {closing[0][0]} ({text:.60}) closes the table, and was left out.")
        if not timed:
            _refuse_blank(blank, found.lines, self.start)
        return found


def open_sheet(
    path: Path, part: str | None, wanted: Sequence[str], limit: int, default: str = ""
) -> Sheet | None:
    """Return the table of a text file or a workbook, or None if it shows no rows of numbers.

    Args:
        part: A sheet or a range, as behind the colon of a file's name.
        wanted: Names that the header may hold.
        default: The sheet to take among several.
    """
    rows: Callable[[], Iterable[Row]]
    comments: list[Row]
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        _, stored, within = sheet_cells(read_bytes(path, limit), part, default)
        rows, mark, comments = lambda: stored, ",", []
    else:
        within = None if part is None else Range.parse(part)
        if part is not None and within is None:
            raise InputError(f"A text file has no sheets: remove :{part:.60}, or write :B2.")
        rows, mark, comments = _text_rows(read_text(path, limit).content)
    if within:
        cropped = within.crop(list(rows()))
        return find_header(lambda: cropped, wanted, mark)
    return find_header(rows, wanted, mark, comments)


def find_header(
    rows: Callable[[], Iterable[Row]],
    wanted: Sequence[str],
    mark: str,
    comments: Sequence[Row] = (),
) -> Sheet | None:
    """Tell the names from what stands above and below them. Names may stand in `comments` too."""
    sample = list(islice((row for row in rows() if any(row[1])), _SAMPLE))
    filled = [[i for i, cell in enumerate(cells) if _is_value(cell)] for _, cells in sample]
    later = [row for row in filled if row]
    later = later[len(later) // 2 :]
    used = {i for i, n in Counter(i for row in later for i in row).items() if 2 * n >= len(later)}
    first = next((i for i, (_, cells) in enumerate(sample) if _is_data(cells, used)), None)
    if first is None:
        return None
    if _counts_columns(sample[first:]):
        first += 1
    above = sorted(sample[:first] + [row for row in comments if row[0] < sample[first][0]])
    headers = [row for row in above if _can_name(row[1], used)]
    if not headers:
        # A first row with a word in it is a row with a fault, and no title.
        while first and used.intersection(filled[first - 1]) and len(used) > 1:
            if len(sample[first - 1][1]) != len(sample[first][1]):
                break
            first -= 1
        return Sheet(rows, [], sample[first:], sample[first][0], mark)

    def merit(row: Row) -> tuple[int, bool, int]:
        named = sum(find_column(name, row[1]) is not None for name in wanted)
        return named, not _are_units(row[1]), row[0]

    line, names = max(headers, key=merit)
    data = [row for row in sample if row[0] > line]
    timed = any(map(is_time, sample[first][1])) or any(clock_unit(n) is not None for n in names)
    while data[0][0] < sample[first][0] and _explains(data[0][1], used, timed):
        (line, units), data = data[0], data[1:]
        units = ["" if is_missing(unit) else unit for unit in units] + [""] * len(names)
        names = [f"{n} ({u.strip('[]()')})" if u else n for n, u in zip(names, units, strict=False)]
    labelled = counts([cells[0] for _, cells in data]) or is_time(data[0][1][0])
    if labelled and all(len(cells) == len(names) + 1 for _, cells in data):
        names = ["", *names]  # R and pandas leave out the name above their row labels
    return Sheet(rows, names, data, line + 1, mark)


def _is_value(cell: str) -> bool:
    return is_reading(cell) or is_time(cell)


def _is_data(cells: list[str], used: set[int]) -> bool:
    own = [cells[i] for i in used if i < len(cells)]
    values = sum(map(_is_value, own))
    return 0 < len(used) <= 2 * values and values + sum(map(is_missing, own)) == len(used)


def _counts_columns(rows: list[Row]) -> bool:
    """Recognise the header 0,1,… of pandas, by its empty corner."""
    cells = rows[0][1]
    if len(rows) < 2 or len(cells) < 2:
        return False
    return not cells[0] and counts(cells[1:], (0,)) and counts([row[0] for _, row in rows[1:]])


def _can_name(cells: list[str], used: set[int]) -> bool:
    own = [cells[i] if i < len(cells) else "" for i in sorted(used)]
    if counts(cells[1:], (0,)) and not cells[0]:
        return True
    named = [cell for cell in own if not is_missing(cell)]
    return len(named) >= max(len(used) - 1, 1) and not any(map(_is_value, own))


def _are_units(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return 2 * sum(map(is_unit, filled)) > len(filled)


def _explains(cells: list[str], used: set[int], timed: bool) -> bool:
    """Say whether a row below the names gives units, rather than words in place of numbers."""
    if any(map(_is_value, cells)):
        return False
    if timed or all(map(is_missing, cells)):
        return timed  # a row without a time is no step
    return any(is_unit(cell) for cell in cells) or (
        len(used) > 1 and len({cells[i] for i in used if i < len(cells)}) > 1
    )


def _closes(cells: list[str], columns: Sequence[int], timed: bool) -> bool:
    """Recognise a total, or a closing remark."""
    if _TOTAL.fullmatch(next(filter(None, cells))) and not any(map(is_time, cells)):
        return True
    if any(map(_is_value, cells)) or all(map(is_missing, cells)):
        return False
    return timed or (max(columns) > 0 and not any(cells[1:]) and " " in cells[0])


def _refuse_blank(blank: list[int], lines: list[int], start: int) -> None:
    inner = [line for line in blank if start <= line < lines[-1]]
    if inner and not set(inner) >= {line + 1 for line in lines[:-1]}:  # else it is double-spaced
        raise InputError(f"Line {inner[0]} is empty, so a row may be missing. Fill or remove it.")


def _text_rows(text: str) -> tuple[Callable[[], Iterator[Row]], str, list[Row]]:
    """Return the rows of a text, the mark that may separate thousands, and its first comments."""
    lines = _joined(text.split("\n")) if '"' in text else text.split("\n")
    declared = re.fullmatch(r'"?sep=(space|.)"?[,; ]*', lines[0], re.I)
    head = list(islice(filter(str.strip, lines), _SAMPLE))
    if declared:
        delimiter = declared[1] if len(declared[1]) == 1 else " "
    else:
        delimiter = _delimiter([line for line in head if not _COMMENT.match(line)])

    def rows() -> Iterator[Row]:
        for number, line in islice(enumerate(lines, 1), bool(declared), None):
            if line[:1] in _DIGITS or not _COMMENT.match(line):
                yield number, _split(number, line, delimiter)

    comments = [
        (number, _split(number, line.lstrip("#% \t"), delimiter))
        for number, line in enumerate(lines[:_SAMPLE], 1)
        if _COMMENT.match(line)
    ]
    width = len(_split(0, head[len(head) // 2], delimiter))
    named = [row for row in comments[-2:] if len(row[1]) == width > 1]
    return rows, "." if delimiter == ";" else ",", named


def _joined(lines: list[str]) -> list[str]:
    """Put a quoted cell with line breaks on its first line, and comments on the others."""
    for at, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t|] ?)"(?:[^"]|"")*+$', line):
            following = lines[at + 1 : at + _CELL_LINES]
            last = next((i for i, other in enumerate(following) if other.count('"') % 2), None)
            # A line that opens a quote of its own is a row, and does not close this one.
            if last is not None and re.match(r'(?:[^"]|"")*+"\s*+(?:[,;\t|]|$)', following[last]):
                rest = following[: last + 1]
                lines[at : at + last + 2] = [" ".join([line, *rest]), *["# "] * len(rest)]
    return lines


def _delimiter(lines: list[str]) -> str:
    """Judge by the later lines of numbers: titles and headers may hold any punctuation."""
    bare = [_STAMP.sub(r"\1T", re.sub('"[^"]*+"', "0", line)) for line in lines]
    body = [line for line in bare if re.search(r"\d", line)]
    body = body[len(body) // 2 :]

    def usual(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in body) >= len(body)

    for mark in ";\t|":
        if usual(re.escape(mark)):
            return mark
    if not usual(",") or (usual(r"^[^,]*+(?:,\d[^,]*+)*+$") and usual(r"^[^,]*,\d+\s++[-+−]?\d")):
        return " " if usual(r"\S\s++[-+−]?\.?\d") else "\t"
    names = [line for line in bare if not re.match(r"\s*[-+−]?\d", line)]
    if names and not any("," in line for line in names) and usual(r"^\s*[-+−]?\d+,\d+\s*$"):
        return "\t"  # one column, with decimal commas
    return ","


def _split(number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _STAMP.sub("\\1\0", line) if ":" in line else line
        if '"' not in line and "(" not in line and "[" not in line and "\0" not in line:
            return line.split()
        cells = re.findall(r'"[^"]*+"|\S++(?: [(\[][^()\[\]]*+[)\]])?', line)
        return [cell.strip('"').replace("\0", " ").strip() for cell in cells]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, TypeError, ValueError) as error:
        raise InputError(f"Line {number}: {error}.") from None
    return [cell.strip() for cell in cells]
