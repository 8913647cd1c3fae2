import datetime
import io
import zipfile

import pytest
import xlsxwriter
from openpyxl import Workbook
from openpyxl.workbook.defined_name import DefinedName

import rmpc
from rmpc.io.tables.xlsx_file import sheet_cells

MATRIX = [[1.5, -0.25], [1200, 0.001]]


def workbook(names=(), **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title.replace("_", " "))
        for row in rows:
            sheet.append(row)
    for name in names:
        book.defined_names[name] = DefinedName(name, attr_text=names[name])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def edited(data, old, new):
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as source,
        zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, content.replace(old, new) if "sheet2" in name else content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        MATRIX,
        [["Outputs"], [], [None, "x1", "x2"], ["z1", *MATRIX[0], "a note"], ["z2", *MATRIX[1]]],
        [[None, 0, 1], [0, *MATRIX[0]], [1, *MATRIX[1]]],
        [[], [None, None, "1,5", "-0,25"], [None, None, 1200, "0,001"]],
    ],
)
def test_the_only_sheet(read, rows):
    assert read("m.xlsx", workbook(notes=[["Read me"]], model=rows)) == MATRIX


def test_sheets_and_ranges(read):
    padded = [[9] * 4, *([9, *row, 9] for row in MATRIX), [9] * 4]
    data = workbook({"outputs": "'my rig'!$B$2:$C$3"}, Cz=MATRIX, my_rig=padded)
    for part in ("", ":Cz", ":my rig!B2:C3", ":'my rig'!$B$2:$C$3", ":outputs"):
        assert read("m.xlsx" + part, data) == MATRIX
    assert read("m.xlsx:B2:C3", workbook(rig=padded)) == MATRIX
    for part, message in {
        "": "sheets Cz, my rig: name one",
        ":my rog!A1": "Did you mean 'my rig'",
        ":Cz!A1:B3": "3×2 cells, but holds 2×2",
    }.items():
        with pytest.raises(rmpc.InputError, match=message):
            read("m.xlsx" + part, data, "Bu")


def test_a_formula_counts_by_its_saved_result(read):
    data = workbook(model=[[1, 2], ["=1+2", "=1+2"]])
    with pytest.raises(rmpc.InputError, match="formula in A2 has no saved result"):
        read("m.xlsx", data)
    assert read("m.xlsx:A1:B1") == [[1, 2]]
    for empty in (b"<v />", b"<v/>", b"<v></v>"):
        data = edited(data, empty, b"<v>3</v>")
    assert read("m.xlsx", data) == [[1, 2], [3, 3]]


@pytest.mark.parametrize("cell", [None, True, "#DIV/0!", datetime.date(2026, 5, 1)])
def test_cells_that_are_no_numbers(read, cell):
    with pytest.raises(rmpc.InputError, match=r"Line 2: .*(empty|not a number)"):
        read("m.xlsx", workbook(model=[[1, 2], [cell, 4]]))


def test_workbooks_that_would_exhaust_memory(read, monkeypatch):
    data = workbook(model=MATRIX)
    with pytest.raises(rmpc.InputError, match="unpacks to over 32 MiB"):
        read("m.xlsx", edited(data, b"<sheetData>", b"<sheetData>" + b" " * 33 * 2**20))
    with pytest.raises(rmpc.InputError, match="damaged"):
        read("m.xlsx", edited(data, b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'))
    monkeypatch.setattr("rmpc.io.tables.xlsx_file.MAX_MATRIX_ENTRIES", 1000)
    with pytest.raises(rmpc.InputError, match="cells, the limit"):
        read("m.xlsx", edited(data, b'<row r="2"', b'<row r="999999999"'))


def test_the_zeros_that_xlsxwriter_saves_for_formulas(read):
    def written(result):
        with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
            sheet = book.add_worksheet()
            sheet.write(0, 0, 0)
            sheet.write_formula(0, 1, "=1-0.2", None, result)
        return buffer.getvalue()

    with pytest.raises(rmpc.InputError, match="formula in B1 has no saved result"):
        read("m.xlsx", written(0))
    assert read("m.xlsx", written(0.8)) == [[0, 0.8]]


def test_a_formatted_cell_in_the_last_row_adds_no_rows():
    far = b'<row r="1048576"><c r="A1048576" s="0"/></row></sheetData>'
    rows = sheet_cells(edited(workbook(model=MATRIX), b"</sheetData>", far), None, "A")[1]
    assert [line for line, _ in rows] == [1, 2, 3, 1048576]
