"""Logs from files, frames and arrays, on a grid of steps."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import rmpc
from rmpc.io.tables.log_file import Choice, read_logs
from rmpc.io.tables.series import Series, read_series

K = np.arange(40)
U, Y = (K // 3 % 4) * 2.5, 20 + K / 8
BY_NAME = Choice(["u"], [], ["y"])


def read(source, dt=None, choice=BY_NAME, unit=None, fitting=True):
    return read_logs(source, choice, dt, unit, fitting=fitting)


@pytest.fixture
def file(tmp_path):
    def write(times=K, u=U, y=Y, head="time,u,y"):
        rows = "".join(f"{a},{b},{c}\r\r\n" for a, b, c in zip(times, u, y, strict=True))
        (tmp_path / "log.csv").write_text(f"{head}\n{rows}", newline="")
        return tmp_path / "log.csv"

    return write


def test_every_kind_of_source_gives_the_same_steps(file, tmp_path):
    frame = pd.DataFrame({"Y (degC)": Y, "u": U})
    stamps = pd.date_range("2024-10-27 01:59", periods=40, freq="2s", tz="Europe/Berlin")
    np.save(tmp_path / "log.npy", np.c_[2 * K, U, Y])
    frame.assign(when=stamps.tz_localize(None)).to_excel(tmp_path / "log.xlsx")
    numbered = Choice([2], [], ["3"], time=1)
    for source, choice in [
        (file(2 * K + 0.01 * (K % 3)), BY_NAME),
        (frame.set_index(stamps), BY_NAME),
        (frame.set_index(2.0 * K), BY_NAME),
        (frame.set_index(stamps - stamps[0]), BY_NAME),
        (frame.assign(stamp=stamps.astype(str)), BY_NAME),
        ({"time": 2 * K, "u": U, "y": Y}, BY_NAME),
        (tmp_path / "log.xlsx", BY_NAME),
        (tmp_path / "log.npy", numbered),
        (np.c_[2 * K, U, Y].tolist(), numbered),
    ]:
        found = read(source, choice=choice)
        (log,) = found.stretches
        assert (found.dt, found.notes) == (2, [])
        assert (log.drivers[:, 0] == U).all()
        assert (log.outputs[:, 0] == Y).all()


def test_inputs_are_averaged_and_outputs_sampled(file):
    found = read(file(), dt=4)
    (log,) = found.stretches
    assert np.allclose(log.drivers[:, 0], U.reshape(-1, 4).mean(axis=1))
    assert np.allclose(log.outputs[:, 0], Y[::4])
    assert log.lines.tolist() == list(range(2, 42, 4))
    assert "resampled to dt = 4" in found.notes[0]


def test_a_lost_row_shifts_nothing_and_invents_no_reading(file):
    (log,) = read(file(*(np.delete(each, 7) for each in (K, U, Y)))).stretches
    assert (log.drivers[:, 0] == U).all()
    assert np.array_equal(log.outputs[:, 0], np.where(K == 7, np.nan, Y), equal_nan=True)


def test_missing_cells_are_held_or_skipped(file):
    found = read(file(u=np.where(K == 4, "", U.astype(str)), y=np.where(K == 9, -9999, Y)))
    (log,) = found.stretches
    assert (log.drivers[:, 0] == U).all()
    assert np.flatnonzero(np.isnan(log.outputs)).tolist() == [9]
    assert ["line 6" in found.notes[0], "line 11" in found.notes[1]] == [True, True]


def test_a_long_gap_splits_the_log(file):
    found = read(file(K + 100 * (K >= 25)))
    assert [len(log) for log in found.stretches] == [25, 15]
    assert "after line 26" in found.notes[0]


def test_of_a_repeated_time_the_later_row_counts(file):
    found = read(file(np.r_[0, K[:-1]]))
    assert (found.stretches[0].outputs[:, 0] == Y[1:]).all()
    assert "Lines 2 and 3" in found.notes[0]


def test_rows_slower_than_dt_can_be_checked_but_not_fitted(file):
    (log,) = read(file(2 * K), dt=1, fitting=False).stretches
    assert (log.outputs[::2, 0] == Y).all()
    assert np.isnan(log.outputs[1::2]).all()
    with pytest.raises(rmpc.InputError, match="2 apart, so dt cannot be 1"):
        read(file(2 * K), dt=1)


def test_dates_take_the_unit_that_is_given(file):
    path = file([f"2024-05-01 10:{k:02}" for k in K])
    assert (read(path).dt, read(path, unit="min").dt) == (60, 1)


def test_faults(file, tmp_path):
    for arguments, choice, said in [
        ({"times": K // 2}, BY_NAME, "as have many others"),
        ({"times": K % 30}, BY_NAME, "Line 32 is out of order"),
        ({"u": np.where(K == 5, "high", U.astype(str))}, BY_NAME, "Line 7: 'high' under u"),
        ({"u": [""] * 40}, BY_NAME, "u has no readings"),
        ({"head": "time,u,temperature"}, Choice(["u"], [], ["temprature"]), "Did you mean"),
        ({}, Choice([2], [], [4]), "from 1 to 3"),
        ({}, Choice([2], [], ["u"]), "given for two signals"),
    ]:
        with pytest.raises(rmpc.InputError, match=f"log.csv: .*{said}"):
            read(file(**arguments), choice=choice)
    for source, said in [
        ([{"u": U, "y": Y}, {"y": Y, "u": U}], "another order"),
        ([file(), tmp_path / "log.csv"], "given twice"),
        ({"u": U, "y": Y[1:]}, "equally many"),
        (3.5, "A log is a path"),
        ([], "at least one log"),
    ]:
        with pytest.raises(rmpc.InputError, match=said):
            read(source, choice=Choice([1], [], [2]))


def test_damaged_files_raise_only_input_errors(tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "log.csv"
    clocks = ["{}", "2024-03-31 01:{:02}:00+01:00", "1/2/24 3:{:02} PM", "45292.0{}"]
    pieces = [*',;\t "\n#-.:/e()', "", "nan", "Total", "1e999", "99999999999999", "time", "°C", "T"]
    for _ in range(400):
        clock = clocks[random.integers(len(clocks))]
        rows = [f"{clock.format(k)},{k % 3},{k / 2}" for k in range(random.integers(1, 7))]
        text = "\n".join(["time,u,y", *rows])
        for at in random.integers(len(text), size=random.integers(1, 5)):
            text = (
                text[:at] + pieces[random.integers(len(pieces))] + text[at + random.integers(6) :]
            )
        path.write_text(text, encoding="utf-8")
        with suppress(rmpc.InputError), warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", rmpc.RmpcWarning)
            with suppress(rmpc.InputError):
                rows = read_series(path, None, Series("d", ["u", "y"], 60))
                assert rows is None or np.isfinite(rows).all()
            found = read(path, choice=Choice([2], [], [3]), fitting=False)
            assert all(np.isfinite(log.drivers).all() for log in found.stretches)
