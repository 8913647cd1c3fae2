"""A column of times: numbers, dates in any order of day and month, times of day and durations."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Self

import numpy as np

from rmpc.io.tables.names import SECONDS, clock_unit
from rmpc.io.tables.readings import read_column
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2,
    "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8,
    "pdt": -7,
}  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*+\.?"
_TIME = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*+,? )?"
    rf"(?:(?P<date>\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(?:\d{{4}}|\d\d)"
    rf"|\d\d?\.?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}|\d{{8}}(?=T))"
    r"|(?P<days>\d+) days?)?"
    r"(?:(?:^|T|,? ++|_)(?P<h>\d++):(?P<m>\d\d)(?::(?P<s>\d\d++(?:[.,]\d++)?))?"
    rf"\s?(?P<half>[ap]\.?m\.?)? ?(?P<zone>{'|'.join(_ZONES)})?(?P<offset>[-+]\d\d?(?::?\d\d)?)?)?",
    re.I,
)
_DAY, _HOUR = SECONDS["d"], SECONDS["h"]
_EPOCH = datetime(1970, 1, 1)
_EXCEL_DAYS = (25569, 73051)  # the years 1970 to 2100, as spreadsheets count them
_UNIX_SECONDS = (6e8, 4.2e9)  # about 1990 to 2100


@dataclass(frozen=True)
class Clock:
    """The time of each row.

    Attributes:
        unit: A key of `SECONDS`, or "" if the file names none, or "step" if it counts rows.
        dated: The file has dates or times of day, which say nothing of the unit of dt.
        local: Those have no zone, and the values count from 1970.
    """

    values: Array
    lines: Array
    unit: str
    dated: bool = False
    local: bool = False

    def pick(self, rows: Array | slice) -> Self:
        """Return some of the rows."""
        return replace(self, values=self.values[rows], lines=self.lines[rows])


def is_time(cell: str) -> bool:
    """Say whether a cell is a date, a time of day or a duration."""
    if len(cell) < 4 or len(cell) > 60:
        return False
    return bool(_TIME.fullmatch(cell) or re.fullmatch(r"\d{8}T\d{4,6}Z?", cell))


def read_clock(
    cells: Sequence[str], lines: Sequence[int], name: str, foreign_mark: str, notes: list[str]
) -> Clock:
    """Return the times that a column spells."""
    if not is_time(next(filter(None, cells), "")):
        values = read_column(cells, lines, name, foreign_mark)
        return numeric_clock(values, np.array(lines), name, notes)
    with suppress(ValueError, TypeError):  # the common case, at ten times the speed
        stamps = list(map(datetime.fromisoformat, cells))
        local = stamps[0].tzinfo is None
        origin = _EPOCH if local else _EPOCH.replace(tzinfo=UTC)
        seconds = np.array([(stamp - origin).total_seconds() for stamp in stamps])
        return Clock(seconds, np.array(lines), "s", True, local)
    parts = [_parts(cell, line) for cell, line in zip(cells, lines, strict=True)]
    for i, (day, _, zoned) in enumerate(parts):
        if (bool(day), zoned) != (bool(parts[0][0]), parts[0][2]):
            raise InputError(
                f"Line {lines[i]} has {cells[i]!r}, and line {lines[0]} has {cells[0]!r}: give "
                "every time a date and a zone, or none."
            )
    seconds = np.array([second for _, second, _ in parts])
    if not parts[0][0]:
        midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2)
        return Clock(seconds + _DAY * midnights, np.array(lines), "s", True)
    seconds = _with_dates([day for day, _, _ in parts], seconds, lines, notes)
    return Clock(seconds, np.array(lines), "s", True, not parts[0][2])


def numeric_clock(values: Array, lines: Array, name: str, notes: list[str]) -> Clock:
    """Return times that are numbers, which may be dates as Unix or a spreadsheet counts them."""
    if np.isnan(values).any():
        raise InputError(
            f"Line {lines[np.isnan(values).argmax()]} has no time. Give it one, or remove it."
        )
    unit, low, high = clock_unit(name) or "", values.min(), values.max()
    with suppress(ValueError):
        if form := {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(
            len(f"{low:.0f}") if re.match("19[7-9]|20", f"{low:.0f}") and not unit else 0
        ):
            stamps = [datetime.strptime(f"{value:.15g}", form) for value in values]
            seconds = np.array([(stamp - _EPOCH).total_seconds() for stamp in stamps])
            return Clock(seconds, lines, "s", True, True)
    for each in ("s", "ms", "us", "ns"):
        if unit in ("", each) and _UNIX_SECONDS[0] < low * SECONDS[each] < _UNIX_SECONDS[1]:
            return Clock(values * SECONDS[each], lines, "s", True)
    if unit in ("", "d") and _EXCEL_DAYS[0] < low < high < _EXCEL_DAYS[1]:
        step = float(np.median(np.abs(np.diff(values))))
        round_step = np.isclose(step, float(f"{step:.2g}"), rtol=1e-3, atol=0)
        if re.search("dat[eu]", name, re.I) or (step < 1 and not round_step):
            notes.append(f"The times under {name:.60} were read as a spreadsheet's dates.")
            seconds = np.round((values - _EXCEL_DAYS[0]) * _DAY, 3)
            return Clock(seconds, lines, "s", True, True)
    return Clock(values, lines, unit)


def refuse_clock_change(clock: Clock) -> None:
    """Refuse local times that jump by an hour early on a Sunday in spring or autumn."""
    steps = np.diff(clock.values)
    if not clock.local or len(steps) < 2:
        return
    usual = np.median(steps)
    for i in np.flatnonzero(np.abs(np.abs(steps - usual) - _HOUR) <= min(usual / 2, 60)):
        before = _EPOCH + timedelta(seconds=clock.values[i])
        if before.weekday() == 6 and before.hour < 4 and before.month in (3, 4, 9, 10, 11):
            raise InputError(
                f"Line {clock.lines[i + 1]}: the time jumps by an hour after {before}, as when "
                "the clocks change. Save the times in UTC, or with their zones."
            )


def _parts(cell: str, line: int) -> tuple[str, float, bool]:
    """Return the date as text, the seconds into it, and whether those are of UTC."""
    found = _TIME.fullmatch(cell) if cell and len(cell) <= 60 else None
    if not found or int(found["m"] or 0) > 59 or (found["date"] and int(found["h"] or 0) > 24):
        fault = f"{cell!r:.60} is not a time" if cell else "the time is missing"
        raise InputError(f"Line {line}: {fault}. Correct it, or remove the line.")
    hours = int(found["h"] or 0)
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"][0] in "pP")
    minutes = 60 * (hours + 24 * int(found["days"] or 0)) + int(found["m"] or 0)
    minutes -= 60 * _ZONES[(found["zone"] or "z").lower()]
    if offset := found["offset"]:
        digits = offset[1:].replace(":", "")
        east = 60 * int(digits) if len(digits) < 3 else 60 * int(digits[:-2]) + int(digits[-2:])
        minutes -= east if offset[0] == "+" else -east
    seconds = 60.0 * minutes + float((found["s"] or "0").replace(",", "."))
    return found["date"] or "", seconds, bool(found["zone"] or offset)


def _with_dates(days: list[str], seconds: Array, lines: Sequence[int], notes: list[str]) -> Array:
    """Add the dates. Day or month first is settled by the calendar, or else by even spacing."""
    readings = {}
    for order in ("day", "month"):
        readings[order] = seconds + _DAY * np.array([_ordinal(day, order) for day in days])
    valid = {order: times for order, times in readings.items() if not np.isnan(times).any()}
    if not valid:
        at = max(int(np.isnan(times).argmax()) for times in readings.values())
        raise InputError(f"Line {lines[at]}: {days[at]!r} is no date, or not in the others' order.")
    first, *other = valid.values()
    if not other or np.array_equal(np.diff(first), np.diff(other[0])) or "." in days[0]:
        return first
    # One reading has a jump of a month wherever the other has one of a day.
    order = min(valid, key=lambda each: np.ptp(valid[each]))
    steps = np.abs(np.diff(valid[order]))
    if steps.min() >= _DAY:
        notes.append(f"Dates such as {days[-1]} were read with the {order} first.")
    if steps.max() > 7 * _DAY:
        raise InputError(
            f"Line {lines[-1]}: {days[-1]!r} could have the day or the month first. Write dates "
            "as 2024-12-31."
        )
    return valid[order]


@lru_cache(maxsize=4096)
def _ordinal(text: str, first: str) -> float:
    """Return the days since 1970, or NaN if there is no such date."""
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    if word := re.search("[a-z]{3}", text.lower()):
        (day, year), month = numbers, _MONTHS.index(word[0]) + 1
    elif len(numbers) == 1:
        year, month, day = numbers[0] // 10000, numbers[0] // 100 % 100, numbers[0] % 100
    elif numbers[0] > 99:
        year, month, day = numbers
    else:
        day, month, year = numbers if first == "day" else (numbers[1], numbers[0], numbers[2])
    try:
        return (date(year + 2000 * (year < 100), month, day) - _EPOCH.date()).days
    except ValueError:
        return np.nan
