"""Matrices from CSV files, as spreadsheets of any locale, pandas and R save them."""

import csv
import re
from dataclasses import replace

from rmpc.io.tables.cell_range import Range, Row
from rmpc.io.tables.cells import (
    Fits,
    Table,
    Wanted,
    counts,
    find_table,
    read_numbers,
    settle_counting,
)
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

Lines = dict[int, str]
"""The lines that count, by their number."""

_THOUSANDS = re.compile(
    r"(?<![^\s\"])[+\-−]?[1-9]\d{0,2}(?:[ \u00a0\u2009\u202f]\d{3})+(?![^\s.,\"])"
)
_SURELY_THOUSANDS = re.compile(r" 0|[\u00a0\u2009\u202f]")
_QUOTED_ROW_NAME = re.compile(r'"\d++"(?=[,;\s][^"]*+$)')


def read_csv(text: str, wanted: Wanted, name: str, cells: str | None = None) -> Array:
    """Return the numbers of a table, without its titles, labels and empty rows and columns.

    Where the text has two readings, the wanted shape decides. If both fit, the file is refused.

    Args:
        name: The file's, for messages.
        cells: A range such as "B2:C3", whose rows are the lines of the file.
    """
    within = None if cells is None else Range.parse(cells)
    if cells is not None and within is None:
        raise InputError(
            f"The file holds one matrix: remove :{cells:.60}, or name cells as in :B2."
        )
    fits = wanted.fits
    every = text.split("\n")
    declared = re.fullmatch(r'"?sep=(space|.)"?[,; ]*', every[0], re.I)
    lines = {
        number: line
        for number, line in enumerate(every, 1)
        if not re.match(r"\s*[#%] ", line) and not (declared and number == 1)
    }
    if declared:
        delimiter = declared[1] if len(declared[1]) == 1 else " "
    elif (delimiter := _delimiter(list(lines.values()))) == " ":
        lines = _settle_spaces(lines, within, fits)
    rows = _split(lines if within else _mark_row_names(lines), delimiter)
    table = find_table(rows, within, printed=delimiter == " ")
    if not declared and delimiter == "," and not table.trimmed and table.left == 0:
        table, delimiter = _settle_commas(table, lines, fits)
    if not within:
        table = settle_counting(table, fits, f"{name}:")
    return read_numbers(table, wanted, "." if delimiter == ";" else ",")


def _delimiter(lines: list[str]) -> str:
    """Judge by the lines of numbers: titles and headers may hold any punctuation."""
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    first = next((line for line in lines if re.match(r"\s*[-+−]?[\d.]+\s*[,;]", line)), "")
    bare = re.sub('"[^"]*+"', "0", f"{first.strip()} x {last.strip()}")
    bare = re.sub(r"\d{1,4}[-./]\d\d?[-./]\d{1,4} \d\d?:", "", bare)
    for mark in ";\t|":
        if mark in bare:
            return mark
    return "," if "," in bare and not re.search(r"\d\s++[-+−]?\d", bare) else " "


def _split(lines: Lines, delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines.items():
        text = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=delimiter != " "))
        except (csv.Error, TypeError, ValueError) as error:
            raise InputError(f"Line {number}: {error}.") from None
        rows.append((number, [cell.strip() for cell in cells]))
    return rows


def _mark_row_names(lines: Lines) -> Lines:
    """R quotes the names of its rows, and not its numbers."""
    texts = [line for line in lines.values() if line.strip()]
    start = next((i for i, line in enumerate(texts) if _QUOTED_ROW_NAME.match(line)), None)
    if start is None or not all(map(_QUOTED_ROW_NAME.match, texts[start:])):
        return lines
    return {number: _QUOTED_ROW_NAME.sub("row", line, count=1) for number, line in lines.items()}


def _settle_spaces(lines: Lines, within: Range | None, fits: Fits) -> Lines:
    """Return the lines without the spaces that separate thousands, as in "1 000,5"."""
    numeric = {number: line for number, line in lines.items() if re.match(r'[-+−\s".]*+\d', line)}
    groups = [(n, found[0]) for n, line in numeric.items() for found in _THOUSANDS.finditer(line)]
    if not groups:
        return lines
    joined = lines | {
        number: _THOUSANDS.sub(lambda found: "".join(found[0].split()), line)
        for number, line in numeric.items()
    }
    if any(_SURELY_THOUSANDS.search(group) for _, group in groups):
        if all(len(joined[number].split()) == 1 for number in numeric):
            return joined
    elif not _can_be(joined, within, fits):
        return lines
    raise InputError(
        "Line {}: {!r:.60} could be two numbers, or one with a thousands separator. Start the file "
        'with the line "sep=space" if spaces separate the columns, or with "sep=;" if only '
        "semicolons do.".format(*groups[0])
    )


def _can_be(lines: Lines, within: Range | None, fits: Fits) -> bool:
    try:
        return fits(*find_table(_split(lines, " "), within).shape)
    except InputError:
        return False


def _settle_commas(table: Table, lines: Lines, fits: Fits) -> tuple[Table, str]:
    """Decide whether "0,5" on each line is two columns, or one with decimal commas."""
    texts = [(number, lines[number].strip()) for number, _ in table.rows]
    if not all(re.fullmatch(r"[+\-−]?\d+,\d+(e[+-]?\d+)?", text, re.I) for _, text in texts):
        return table, ","
    one, two = fits(len(texts), 1), fits(len(texts), 2)
    if two and not one:
        return table, ","
    # Steps beside whole numbers, as in "0,5" above "1,7", would pass for decimals.
    numbered = len(texts) > 1 and counts(table.first_column, (0, 1) if len(texts) > 2 else (0,))
    if one and not two and not numbered and len(table.names) < 2:
        return replace(table, rows=[(number, [text]) for number, text in texts], names=[""]), ";"
    raise InputError(
        f"Line {texts[0][0]}: {texts[0][1]!r:.60} could be two numbers, or one with a decimal "
        'comma. Start the file with the line "sep=," for two columns, or "sep=;" for one.'
    )
