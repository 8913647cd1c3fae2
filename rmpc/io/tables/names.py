"""The names of columns: their units, and which signal or clock they mean."""

import re
import unicodedata
from collections.abc import Sequence

from rmpc.support.errors import InputError

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
"""The units of time."""

_SPELLINGS = {
    "ns": "ns", "us": "us|μs|micros", "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?|sekunden?", "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden?", "d": "d|days?|tage?",
}  # fmt: skip
_UNIT = re.compile(
    r"[\[(].*[\])]|.{0,8}[°%‰€$£/²³^].{0,10}|deg(rees?)?[ _]?[CFK]?|celsius|fahrenheit|kelvin"
    r"|[kMGmμunhc]?(W|Wh|V|A|Pa|bar[ag]?|Hz|J|N|Nm|g|m|m2|m3|l|s|rad|mol)|[CFKh]|min|sec|rpm|ppm"
    r"|psi[ag]?|pct|percent|lux|mph|kph|[gl]pm|eur|usd|gbp|ct|units?|volts?|watts?|hours?|seconds",
    re.I,
)
_BRACKETED = re.compile(r"(.*\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*")
_SUFFIXED = re.compile(r"(.*?\S)(?:\s+in\s+|\s*[/,]\s*|[\s_]+)([^\s_]+)")
_CLOCK = re.compile(
    r"(date|time|datetime|timestamp|zeit|zeitstempel|uhrzeit|datum|temps|heure|tiempo|fecha|hora"
    r"|tempo|tijd|elapsed|epoch|unix|utc)(time|stamp|utc|local|gmt|elapsed)?|ts"
)
_COUNTER = re.compile(r"|k|i|id|idx|n[or]?|index|unnamed\d+|rows?(names?)?|steps?|samples?|scan")


def is_unit(cell: str) -> bool:
    """Say whether a cell looks like a unit."""
    return len(cell) < 40 and _UNIT.fullmatch(cell) is not None and cell.lower() != "n/a"


def split_unit(name: str) -> tuple[str, str]:
    """Return a name and its unit.

    >>> split_unit("wind [m/s]"), split_unit("T_in_degC"), split_unit("Heater 1")
    (('wind', 'm/s'), ('T_in', 'degC'), ('Heater 1', ''))
    """
    if len(name) > 200:
        return name, ""
    if found := _BRACKETED.fullmatch(name):
        return found[1], found[2] or found[3] or ""
    if (found := _SUFFIXED.fullmatch(name)) and (is_unit(found[2]) or time_unit(found[2])):
        return found[1], found[2]
    return name, ""


def plain_name(name: str) -> str:
    """Return a name without a unit in brackets."""
    found = _BRACKETED.fullmatch(name[:200])
    return found[1] if found else name


def find_column(name: str, names: Sequence[str]) -> int | None:
    """Return the column of that name: as it is, or else whatever its unit, case and spacing."""
    bare, folded = plain_name(name), _folded(plain_name(name))
    for same in (
        lambda other: other == name,
        lambda other: plain_name(other) == bare,
        lambda other: _folded(other) == _folded(name),
        lambda other: _folded(plain_name(other)) == folded,
        lambda other: _folded(split_unit(plain_name(other))[0]) == folded,
    ):
        found = [i for i, other in enumerate(names) if other and same(other)]
        if len(found) > 1:
            raise InputError(
                f"Columns {found[0] + 1} and {found[1] + 1} could both be {name!r:.60}: rename one."
            )
        if found:
            return found[0]
    return None


def time_unit(text: str) -> str | None:
    """Return the key of `SECONDS` that a word spells."""
    word = _folded(text)
    return next((unit for unit, words in _SPELLINGS.items() if re.fullmatch(words, word)), None)


def clock_unit(name: str) -> str | None:
    """Return the unit of a column of times: "" if it names none, and None if it is no clock."""
    bare, unit = split_unit(name)
    if unit and not time_unit(unit) and not _CLOCK.fullmatch(_folded(bare)):
        return None
    if bare == "t" or (bare == "T" and time_unit(unit)) or _CLOCK.fullmatch(_folded(bare)):
        return time_unit(unit) or ""
    return time_unit(bare) if len(bare) > 1 else None


def is_counter(name: str) -> bool:
    """Say whether a column of this name numbers the rows."""
    return _COUNTER.fullmatch(_folded(name)) is not None or name == "...1"


def _folded(name: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())
