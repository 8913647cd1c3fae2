"""Row and column labels that look like numbers, and thousands that look like columns."""

import re

import pytest

import rmpc

pytestmark = pytest.mark.filterwarnings("error")

COLUMN, ROW, SQUARE = [[0.005], [0.1]], [[1, 0]], [[0.9, 0.1], [0, 0.8]]

CLEAR = [
    # pandas
    ("Bw", ",w\n0,0.005\n1,0.1\n", COLUMN),
    ("Bw", ",0\n0,0.005\n1,0.1\n", COLUMN),
    ("Bw", ";w\n0;0,005\n1;0,1\n", COLUMN),
    ("Bw", "\tw\n0\t0.005\n1\t0.1\n", COLUMN),
    ("Bw", ",w\n0,5\n1,25\n", [[5], [25]]),
    ("Bw", "index,w\n0,0.005\n1,0.1\n", COLUMN),
    ("Bw", ",Unnamed: 0,w\n0,0,0.005\n1,1,0.1\n", COLUMN),
    ("Bw", ",w\n2026-01-05 00:00:00,0.005\n2026-01-05 01:00:00,0.1\n", COLUMN),
    ("Bw", "0\n0.005\n0.1\n", COLUMN),
    ("Cz", ",0,1\n0,1.0,0.0\n", ROW),
    ("Cz", ",0,1\nz1,1,0\n", ROW),
    ("Cz", "k,0,1\n0,1.0,0.0\n", ROW),
    ("Cz", "     0    1\n0  1.0  0.0\n", ROW),
    ("A", "0,1\n0.9,0.1\n0.0,0.8\n", SQUARE),
    ("A", "0,0.9,0.1\n1,0.0,0.8\n", SQUARE),
    # R
    ("Bu", '"","V1"\n"1",0.005\n"2",0.1\n', COLUMN),
    ("Bu", '"";"V1"\n"1";0,005\n"2";0,1\n', COLUMN),
    ("Bu", '"V1"\n"1" 0.005\n"2" 0.1\n', COLUMN),
    ("Bu", '"3",0.005\n"7",0.1\n', COLUMN),
    ("Bu", ",V1\n1,0.005\n2,0.1\n", COLUMN),
    # thousands
    ("Bu", "1 000,5\n2 500,25\n", [[1000.5], [2500.25]]),
    ("Bu", "1\u00a0200,5\n2\u202f500\n", [[1200.5], [2500]]),
    ("Bu", "1 200,5;1\n-2 500,25;2\n", [[1200.5, 1], [-2500.25, 2]]),
    # plain numbers
    ("A", "0,1\n-2.5,-0.3\n", [[0, 1], [-2.5, -0.3]]),
    ("A", "0,1\n1,0\n", [[0, 1], [1, 0]]),
    ("A", "1 200\n3 400\n", [[1, 200], [3, 400]]),
    ("Cz", "0,1\n", [[0, 1]]),
    ("Cz", "0.0,1.0\n1.0,0.0\n", [[0, 1], [1, 0]]),
    ("Bu", "0\n0.1\n", [[0], [0.1]]),
    ("Bu", "1,0.5\n2,0.25\n", [[1, 0.5], [2, 0.25]]),
    ("Bu", "u1,u2\n0,0.5\n1,0.25\n", [[0, 0.5], [1, 0.25]]),
    ("Bu", '"1","0.5"\n"2","0.25"\n', [[1, 0.5], [2, 0.25]]),
]


@pytest.mark.parametrize(("key", "text", "matrix"), CLEAR)
def test_files_with_one_reading(read, key, text, matrix):
    assert read("m.csv", text, key) == matrix


AMBIGUOUS = [
    ("Cz", "0,1\n1.0,0.0\n", ROW, [[0, 1], [1, 0]]),
    ("Bu", "0,1.0\n1,0.5\n", [[1], [0.5]], [[0, 1], [1, 0.5]]),
    ("Bu", "state,w\n1,0.005\n2,0.1\n", COLUMN, [[1, 0.005], [2, 0.1]]),
    ("Bu", ",w\n3,0.005\n7,0.1\n", COLUMN, [[3, 0.005], [7, 0.1]]),
    ("Bu", "V1\n1,0.005\n2,0.1\n", COLUMN, [[1, 0.005], [2, 0.1]]),
]


@pytest.mark.parametrize(("key", "text", "without", "whole"), AMBIGUOUS)
def test_an_ambiguity_is_named_with_both_remedies(read, key, text, without, whole):
    with pytest.raises(rmpc.InputError, match="could be data") as caught:
        read("m.csv", text, key)
    remedies = re.findall(r'"(m\.csv:\w+)"', str(caught.value))
    assert [read(remedy, key=key) for remedy in remedies] == [without, whole]


@pytest.mark.parametrize(
    ("key", "text", "matrix"),
    [
        ("Cz", "0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("Bu", "0,0.5\n1,0.1\n", [[0, 0.5], [1, 0.1]]),
        ("Bu", "0,-3\n1,2\n", [[0, -3], [1, 2]]),
    ],
)
def test_numbers_that_only_happen_to_count_are_data_with_a_warning(read, key, text, matrix):
    with pytest.warns(rmpc.RmpcWarning, match="read as data.*m.csv:A1"):
        assert read("m.csv", text, key) == matrix
    assert read("m.csv:A1", key=key) == matrix


def test_a_column_that_is_too_long_does_not_lose_its_zero(read):
    with pytest.raises(rmpc.InputError, match="header as pandas"):
        read("m.csv", "0\n0\n1\n", "Bu")


def test_spaces_between_thousands_or_between_columns(read):
    text = "1 200,5\n2 500,25\n"
    with pytest.raises(rmpc.InputError, match=r"thousands separator.*sep=space.*sep=;"):
        read("m.csv", text, "Bu")
    assert read("m.csv", "sep=;\n" + text, "Bu") == [[1200.5], [2500.25]]
    assert read("m.csv", "sep=space\n" + text, "Bu") == [[1, 200.5], [2, 500.25]]
    with pytest.raises(rmpc.InputError, match="thousands separator"):
        read("m.csv", "1 000,5 3\n2 500,25 4\n", "Bu")


def test_a_range_picks_cells(read):
    text = "t,a,b\n0,1,2\n1,3,4\n2,5,6\n"
    assert read("m.csv:B3:C3", text) == [[3, 4]]
    assert read("m.csv:A3:B") == [[1, 3], [2, 5]]
    with pytest.raises(rmpc.InputError, match="3×2 cells, but holds 2×2"):
        read("m.csv:B3:C5")


def test_a_series_neither_skips_a_gap_nor_takes_its_steps_for_digits(load_text, tmp_path):
    def read(text):
        (tmp_path / "d.csv").write_text(text)
        return load_text("[plant]\nA = 0\nBd = 1\n[simulation]\nd = 'd.csv'").d.ravel().tolist()

    assert read("4,5\n5,25") == [4.5, 5.25]
    with pytest.raises(rmpc.InputError, match="could be two numbers"):
        read("0,5\n1,7")
    assert read("T\n\n4\n\n5\n\n6\n\n") == read("T\n4\n# noon\n5\n6\n\n") == [4, 5, 6]
    for text in ("T\n4\n\n6\n7", 'T\n4\n""\n6\n7', "4\n5\n\n7"):
        with pytest.raises(rmpc.InputError, match="Line 3 is empty"):
            read(text)


def test_named_columns_in_another_order_are_refused(read):
    with pytest.raises(rmpc.InputError, match="in the order x1, x2"):
        read("m.csv", "x2,x1\n3.5,4")
