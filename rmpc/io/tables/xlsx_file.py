"""Matrices from Excel's .xlsx files. Formulas are not computed: their saved results are read."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import islice
from operator import itemgetter
from typing import Any

from rmpc.io.tables.cell_range import Range, Row, column_name
from rmpc.io.tables.cells import Wanted, find_table, is_label, read_numbers, settle_counting
from rmpc.model.messages import suggest
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MATRIX_ENTRIES, MAX_PROBLEM_BYTES


def read_xlsx(data: bytes, wanted: Wanted, name: str, part: str | None, default: str) -> Array:
    """Return the numbers of a sheet or a range.

    Args:
        name: The file's, for messages.
        part: "Sheet", "Sheet!B2:C3", "B2:C3" or a named range. Without it, the only sheet that
            holds numbers, or else the sheet or range named `default`.
    """
    sheet, rows, within = sheet_cells(data, part, default)
    table = find_table(rows, within)
    if not within:
        table = settle_counting(table, wanted.fits, f"{name}:{sheet}!")
    return read_numbers(table, wanted, ",")


def sheet_cells(data: bytes, part: str | None, default: str) -> tuple[str, list[Row], Range | None]:
    """Return the name of the sheet that `part` means, its cells as text, and the range in it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
            plain = _unpacked(data)
            results, formulas = _open(plain)
            sheet, within = _choose(formulas, part, default)
            rows = list(_rows(results[sheet], formulas[sheet], within, _never_computed(plain)))
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever a damaged part makes its parsers raise
        raise InputError(
            "This is no .xlsx file, or it is damaged or has a password. Save it again as an Excel "
            "workbook."
        ) from None
    width = max((len(cells) for _, cells in rows), default=0)
    _check_size(len(rows) * width)
    return sheet, [(n, cells + [""] * (width - len(cells))) for n, cells in rows], within


def _never_computed(plain: bytes) -> bool:
    """XlsxWriter saves 0 for each formula, and asks whoever opens the file to compute them all."""
    return (
        re.search(rb'<(?:\w+:)?calcPr [^<>]{0,500}fullCalcOnLoad="(?:1|true)"', plain) is not None
    )


def _unpacked(data: bytes) -> bytes:
    """Return the archive without compression, having trusted none of the sizes that it claims."""
    room, buffer = MAX_PROBLEM_BYTES, io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(buffer, "w") as plain:
        for entry in packed.infolist():
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile  # zipfile unpacks the other methods without a bound
            with packed.open(entry) as file:
                content = file.read(room + 1)
            if (room := room - len(content)) < 0:
                raise InputError(f"It unpacks to over {MAX_PROBLEM_BYTES >> 20} MiB, the limit.")
            plain.writestr(entry.filename, content)
    return buffer.getvalue()


def _open(data: bytes) -> list[Any]:
    """Return the workbook with the results of its formulas, and with the formulas themselves."""
    from openpyxl import load_workbook  # it parses with defusedxml, which refuses entities

    books = [
        load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
        for results in (True, False)
    ]
    for book in books:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
    return books


def _choose(book: Any, part: str | None, default: str) -> tuple[str, Range | None]:
    sheets = [sheet.title for sheet in book.worksheets]
    known = [*sheets, *book.defined_names]
    if part is None or (part not in known and Range.parse(part)):
        filled = [title for title in sheets if _has_numbers(book[title])]
        if part is None and default in known:
            return _choose(book, default, default)
        if len(filled) > 1:
            raise InputError(
                f"It has the sheets {', '.join(filled):.200}: name one, as in "
                f'":{filled[0]}" or ":{filled[0]}!B2:C3" behind the name of the file.'
            )
        return (filled or sheets)[0], Range.parse(part or "")
    if part in sheets:
        return part, None
    if named := book.defined_names.get(part):
        part = named.attr_text if ":" in named.attr_text else _lone_cell(named.attr_text)
    sheet, _, cells = part.rpartition("!")
    if sheet not in sheets:
        sheet = sheet.removeprefix("'").removesuffix("'").replace("''", "'") or part
    if sheet not in sheets:
        raise InputError(f"It holds no sheet or range {sheet!r:.60}. {suggest(sheet, known)}")
    if not (within := Range.parse(cells)):
        raise InputError(f"{cells!r:.60} is no range of cells such as B2:C3.")
    return sheet, within


def _lone_cell(reference: str) -> str:
    return f"{reference}:{reference.rpartition('!')[2]}"


def _has_numbers(sheet: Any) -> bool:
    values = (value for _, row in _values(sheet) for value in row if value is not None)
    return any(not is_label(str(value)) for value in values)


def _values(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Yield the rows that the file stores, by number. A million others may lie between them."""
    rows, cells = sheet.iter_rows(values_only=True), 0
    for number, row in filter(itemgetter(1), enumerate(islice(rows, MAX_MATRIX_ENTRIES), 1)):
        _check_size(cells := cells + len(row))
        yield number, row
    if next(rows, None) is not None:
        _check_size(MAX_MATRIX_ENTRIES + 1)


def _check_size(cells: int) -> None:
    if cells > MAX_MATRIX_ENTRIES:
        raise InputError(f"The sheet has more than {MAX_MATRIX_ENTRIES} cells, the limit.")


def _rows(results: Any, formulas: Any, within: Range | None, stale: bool) -> Iterator[Row]:
    """Yield the cells as text, with one empty row in place of those that are not stored."""
    last = 0
    for (number, row), (_, typed) in zip(_values(results), _values(formulas), strict=True):
        unsaved = [
            column_name(i) if value != formula and (value is None or (stale and not value)) else ""
            for i, (value, formula) in enumerate(zip(row, typed, strict=True))
        ]
        for _, columns in within.crop([(number, unsaved)]) if within else [(number, unsaved)]:
            if column := next(filter(None, columns), None):
                raise InputError(
                    f"The formula in {column}{number} has no saved result. Open the file in a "
                    "spreadsheet program, recalculate it, and save it again."
                )
        if number > last + 1:
            yield last + 1, []
        yield number, ["" if value is None else _text(value) for value in row]
        last = number


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    return str(value).strip()
