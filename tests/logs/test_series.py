"""Forecasts, prices and set-points from files."""

import datetime
import re
import warnings

import numpy as np
import pytest
from openpyxl import Workbook

import rmpc

PLANT = """
[plant]
A = [[0.9, 0], [0, 0.8]]
Bu = [[1, 0], [0, 1]]
Bd = [[1, 0], [0, 1]]
x_names = ["level", "heat"]
u_names = ["pump", "burner"]
d_names = ["outdoor", "wind"]
dt = 0.25
"""
USES = {
    "d": "[simulation]\nd = '{}'\n",
    "price": "[controller]\npriced = true\n[simulation]\nprice = '{}'\n",
    "value": "[[reference]]\nvalue = '{}'\n[simulation]\n",
}
ROWS = [[4.5, 10], [3.5, 11], [2.5, 12.5]]


@pytest.fixture
def read(tmp_path):
    """Return the rows and the warnings."""

    def read(text, key="d", unit="h", name="s.csv"):
        if text is not None:
            (tmp_path / name.partition(":")[0]).write_text(text, encoding="utf-8")
        more = f"time_unit = '{unit}'" * bool(unit)
        (tmp_path / "p.toml").write_text(PLANT + USES[key].format(name) + more)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = rmpc.load(tmp_path / "p.toml")
        rows = problem.references[0][1] if key == "value" else getattr(problem, key)
        return rows.tolist(), " ".join(str(each.message) for each in caught)

    return read


def timed(*times, head="time"):
    rows = zip(times, ROWS, strict=True)
    return f"{head},outdoor,wind\n" + "".join(f"{t},{a},{b}\n" for t, (a, b) in rows)


@pytest.mark.parametrize(
    "text",
    [
        "Wind,OUTDOOR\n10,4.5\n11,3.5\n12.5,2.5\n",
        "wind (m/s),sun,outdoor_degC\n10,0,4.5\n11,x,3.5\n12.5,,2.5\n",
        "wind,outdoor\nm/s,°C\n10,4.5\n11,3.5\n12.5,2.5\n",
        "Station 12\nHeight;35\n\nwind;outdoor\n10;4,5\n11;3,5\n12,5;2,5\n",
        "wind,10,11,12.5\noutdoor,4.5,3.5,2.5\n",
        "# wind outdoor\n10 4.5\n11 3.5\n12.5 2.5\n",
        ",wind,outdoor\n0,10,4.5\n1,11,3.5\n2,12.5,2.5\n",
        '"wind","outdoor"\n"1",10,4.5\n"2",11,3.5\n"3",12.5,2.5\n',
        'wind,outdoor,note\n10,4.5,"two\nlines"\n11,3.5,\n12.5,2.5,\n',
        "time,wind,outdoor\n,-,-\n0,10,4.5\n0.25,11,3.5\n0.5,12.5,2.5\n",
        "time wind outdoor\n2024-01-01 00:00 10 4.5\n2024-01-01 00:15 11 3.5\n"
        "2024-01-01 00:30 12.5 2.5\n",
        timed(0, 0.25, 0.5),
        timed(0, 15, 30, head="t [min]"),
        timed(1, 2, 3, head="step"),
        timed("23:45", "00:00", "00:15"),
        timed("0 days 00:00:00", "0 days 00:15:00", "0 days 00:30:00"),
        timed("2024-03-31T01:45+01:00", "2024-03-31T03:00+02:00", "2024-03-31T01:15Z"),
        timed("27.10.2024 02:45 CEST", "27.10.2024 02:00 CET", "27.10.2024 02:15 CET"),
        timed("01/02/2024 23:45", "02/02/2024 00:00", "02/02/2024 00:15"),
        timed("2/1/24 11:45 PM", "2/2/24 12:00 AM", "2/2/24 12:15 AM"),
        timed("31-Jan-2024 23:30", "31-Jan-2024 23:45", "01-Feb-2024 00:00"),
        timed("2024-01-01,23:45", "2024-01-02,00:00", "2024-01-02,00:15", head="date,time"),
        timed(1704067200, 1704068100, 1704069000, head="timestamp"),
        timed(1704067200000, 1704068100000, 1704069000000, head="timestamp"),
        timed(202401012345, 202401020000, 202401020015, head="date"),
    ],
)
def test_forms_that_need_no_comment(read, text):
    assert read(text) == (ROWS, "")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (timed(45292, 45292.01041667, 45292.02083333), "spreadsheet's dates"),
        (timed(6, 6.25, 6.5), "at time 6, is taken for the first step"),
        (timed(0, 0.25, 0.5, head="Run time"), "taken for the time"),
        (timed(0, 2, 4, head="Uhr"), "each row is one step"),
        (timed("Mon", "Tue", "Wed", head="day") + "Average,3.5,11.2\n", "Line 5 .* closes"),
        (timed(0, 0.25, 0.5) + "Total,10.5,33.5\nSource: the roof\n", "Line 5 .* closes"),
        ("time,outdoor,wind\n0.5,2.5,12.5\n0.25,3.5,11\n0,4.5,10\n", "newest row comes first"),
        ("air,wind\n4.5,10\n3.5,11\n2.5,12.5\n", "air as outdoor"),
    ],
)
def test_forms_that_are_read_with_a_warning(read, text, said):
    rows, warned = read(text)
    assert rows == ROWS
    assert re.search(said, warned)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("outdoor,wind\n4.5,10\n,\n2.5,12\n1,1\n", "Line 3 is empty"),
        ("outdoor,wind\nmissing,10\n2.5,12\n", "Line 2: outdoor is missing"),
        ("outdoor,wind\nbroken,broken\n2.5,12\n", "Line 2: 'broken'"),
        ("outdoor,wind\n4.5,10\n3.5,-9999\n2.5,12\n", "Line 3: wind is missing"),
        ("outdoor,wind\n4,5,10\n3,5,11\n", "Line 2 has 3 cell"),
        ("outdoor;wind\n1.234;1\n2.345;2\n", "thousands separator"),
        ("time,outdoor\n0,4.5\n0.25,3.5\n", "No column is named wind"),
        ("outdoor (C),outdoor (F),wind\n1,2,3\n4,5,6\n", "could both be 'outdoor'"),
        (timed(0, 0.25, 1), "missing between lines 3 and 4"),
        (timed(1, 0.25, 0), "missing between lines 2 and 3"),
        (timed(0, 0.5, 0.25), "Line 4 is out of order"),
        (timed(0, 0.25, 0.25), "Lines 3 and 4 have the same time"),
        (timed(0, 0.25, 0.5) + ",10.5,33.5\n", "Line 5 has no time"),
        (timed(0, 0.25, 0.5) + timed(0.75, 1, 1.25), "Line 5 .* is no row of data"),
        (timed("2024-01-01 00:00Z", "2024-01-01 00:15", "2024-01-01 00:30"), "a zone, or none"),
        (timed("30/01/2024", "01/31/2024", "01/02/2024"), "Line 3: .* no date"),
        (timed(*(f"2024-03-31 {t}" for t in ("01:30", "01:45", "03:00"))) + "2024-03-31 03:15,1,1",
         "Line 4: .* clocks change"),
        (timed(*(f"2024-10-27 {t}" for t in ("02:30", "02:45", "02:00"))) + "2024-10-27 02:15,1,1",
         "Line 4: .* clocks change"),
    ],
)  # fmt: skip
def test_faults_are_refused_with_their_line(read, text, said):
    with pytest.raises(rmpc.InputError, match=said):
        read(text)


def test_slower_rows_hold_and_faster_ones_are_averaged(read):
    rows, warned = read(timed(0, 1, 2, head="hour"), unit=None)
    assert rows == np.repeat(ROWS, 4, axis=0).tolist()
    assert "resampled to dt = 0.25" in warned
    prices = "minute,burner,pump\n" + "".join(f"{5 * k},1,{k}\n" for k in range(6))
    assert np.allclose(read(prices, "price")[0], [[1, 1], [4, 1]])


def test_a_schedule_of_set_points_may_be_uneven(read):
    rows, _ = read("time,heat,level\n0,30,50\n0.25,31,50\n1,32,51\n", "value")
    assert rows == [[50, 30], [50, 31], [50, 31], [50, 31], [51, 32]]


def test_the_unit_of_dt_is_guessed_aloud(read):
    rows, warned = read(timed("00:00", "00:15", "00:30"), unit=None)
    assert (rows, "taken to be in h" in warned) == (ROWS, True)
    assert len(read(None, unit="min")[0]) == 45 * 4
    with pytest.raises(rmpc.InputError, match="time_unit must be one of"):
        read(None, unit="fortnight")


def test_one_set_point_may_stand_in_a_column(read):
    for text in ("value\n50\n30\n", "signal,value\nheat,30\nlevel,50\n"):
        assert read(text, "value") == ([50, 30], "")


def test_a_range_leaves_the_dates_out(read):
    text = timed("13/01/2024 00:00", "13/01/2024 00:15", "13/01/2024 00:30")
    assert read(text, name="s.csv:B2") == (ROWS, "")


def test_a_workbook_with_dates(read, tmp_path):
    book = Workbook()
    book.active.append(["When", "wind", "outdoor"])
    for k, (outdoor, wind) in enumerate(ROWS):
        book.active.append([datetime.datetime(2024, 1, 13, 0, 15 * k), wind, outdoor])
    book.save(tmp_path / "s.xlsx")
    assert read(None, name="s.xlsx") == (ROWS, "")
