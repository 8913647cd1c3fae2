"""Ranges of cells, in a spreadsheet's notation."""

import re
from typing import NamedTuple, Self

from rmpc.support.errors import InputError

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""

_RANGE = re.compile(r"([A-Z]{1,3})([1-9]\d{0,7})(?::([A-Z]{1,3})([1-9]\d{0,7})?)?", re.I | re.A)


class Range(NamedTuple):
    """B2:C3, B2:C down to the end, or B2 and all beyond it."""

    top: int
    left: int
    bottom: int | None
    right: int | None

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """Return the range that `text` spells, or None."""
        if not (found := _RANGE.fullmatch(text.strip().replace("$", ""))):
            return None
        left, top, right, bottom = found.groups()
        return cls(
            int(top),
            _column_number(left),
            int(bottom) if bottom else None,
            _column_number(right) + 1 if right else None,
        )

    def crop(self, rows: list[Row]) -> list[Row]:
        """Return the rows and cells within."""
        return [
            (line, cells[self.left : self.right])
            for line, cells in rows
            if self.top <= line <= (self.bottom or line)
        ]

    def check_filled(self, shape: tuple[int, int]) -> None:
        """Refuse a range with both corners given, unless all of it is numbers."""
        if self.bottom and self.right:
            size = self.bottom - self.top + 1, self.right - self.left
            if shape != size:
                raise InputError(
                    "The range has {}×{} cells, but holds {}×{} numbers.".format(*size, *shape)
                )


def column_name(number: int) -> str:
    """Return A for 0, and AA for 26."""
    return (column_name(number // 26 - 1) if number >= 26 else "") + chr(ord("A") + number % 26)


def _column_number(name: str) -> int:
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(name.upper()[::-1])) - 1
