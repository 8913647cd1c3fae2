"""A column of measured numbers, in any locale, with the words and codes for a missing one."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MAGNITUDE

_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,'’\s]*+|[.,]\d++)(?:e[-+−]?\d++)?", re.I)
_MISSING = re.compile(
    r"|[-–—?.]+|n[/.]?a\.?|<na>|-?nan?|nat|null|none|nil|#[\w/]+[!?]|#+|#n/?[av]|missing|unknown"
    r"|unavailable|undefined|invalid|error|bad( input| value)?|no data|i/o timeout|k\.a\.",
    re.I,
)
_SWITCHES = {"true": 1.0, "on": 1.0, "wahr": 1.0, "false": 0.0, "off": 0.0, "falsch": 0.0}
_GROUPED = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = {
    point: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}\s'’]\d{{3}})++(?:[{point}]\d*+)?")
    for point, other in (".,", ",.")
}
_CODES = (-99.9, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32768.0, 9999.0, 9999.9)
_FAR = 5  # a code counts as one if it lies so many ranges of the other readings away from them


def is_reading(cell: str) -> bool:
    """Say whether a cell is meant as a number."""
    return _NUMBER.fullmatch(cell) is not None or cell.lower() in _SWITCHES


def is_missing(cell: str) -> bool:
    """Say whether a cell stands for a missing number."""
    return _MISSING.fullmatch(cell) is not None


def read_column(cells: Sequence[str], lines: Sequence[int], name: str, foreign_mark: str) -> Array:
    """Return the numbers, with NaN for the missing ones.

    Args:
        foreign_mark: The decimal mark that could also separate thousands.
    """
    text = "\n".join(cells)
    if foreign_mark in text:
        unusual = [i for i, cell in enumerate(cells) if foreign_mark in cell]
        if all(_GROUPED.fullmatch(cells[i]) for i in unusual):
            raise InputError(
                f"Line {lines[unusual[0]]}: {cells[unusual[0]]!r} could hold a decimal mark or a "
                "thousands separator. Save the numbers without separators, or with another number "
                "of decimals."
            )
    point, values = _decimal_mark(cells) if "," in text else ".", None
    if "_" not in text and (point == "." or "." not in text):
        with suppress(ValueError):
            values = np.array(cells if point == "." else text.replace(",", ".").split("\n"), float)
    if values is None or len(values) != len(cells):
        values = np.array([_number(*at, name, point) for at in zip(cells, lines, strict=True)])
    if (huge := np.abs(values) > MAX_MAGNITUDE).any():
        at = int(huge.argmax())
        raise InputError(f"Line {lines[at]}: {cells[at]!r:.60} under {name:.60} is too large.")
    return without_codes(values)


def without_codes(values: Array) -> Array:
    """Put NaN for a logger's code such as −9999, if it lies far from all other readings."""
    coded = np.isin(values, _CODES)
    others = values[~coded & ~np.isnan(values)]
    if not coded.any() or len(others) < 2 or not np.ptp(others):
        return values
    return np.where(
        coded & (np.abs(values - others.mean()) > _FAR * np.ptp(others)), np.nan, values
    )


def _decimal_mark(cells: Sequence[str]) -> str:
    """The later of two marks in one number is the decimal one, and a repeated one is not."""
    for cell in cells:
        if "," in cell and not is_missing(cell):
            if "." in cell:
                return "." if cell.rfind(".") > cell.rfind(",") else ","
            if not _GROUPED.fullmatch(cell):
                return "." if cell.count(",") > 1 else ","
    return "." if any("." in cell and not _GROUPED.fullmatch(cell) for cell in cells) else ","


def _number(cell: str, line: int, name: str, point: str) -> float:
    if is_missing(cell):
        return np.nan
    if cell.lower() in _SWITCHES:
        return _SWITCHES[cell.lower()]
    digits, other = cell.replace("−", "-"), "," if point == "." else "."
    if _THOUSANDS[point].fullmatch(digits):
        digits = re.sub(rf"[{other}\s'’]", "", digits)
    if _NUMBER.fullmatch(digits) and other not in digits:
        with suppress(ValueError):
            return float(digits.replace(",", "."))
    advice = " Use one decimal mark throughout." * (other in digits and is_reading(cell))
    raise InputError(f"Line {line}: {cell!r:.60} under {name:.60} is not a number.{advice}")
