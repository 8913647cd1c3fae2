"""From TOML or JSON text to plain tables, with errors that show the line and the likely cause."""

import json
import re
import tomllib
from collections.abc import Collection
from typing import Any

from rmpc.model.messages import suggest
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_NESTING

_TOO_DEEP = f"Lists or tables are nested more than {MAX_NESTING} deep."
_DOTTED_KEY = re.compile(rf"^[ \t\[]*+(?:[^\s.=#]++[ \t]*\.){{{MAX_NESTING}}}[^=\n]*+=", re.M)
_SLIPS = {
    "[“”„‘’]": 'Use straight quotes (").',
    "[\u00a0\u2007\u202f\u200b\ufeff]": "The line holds an invisible character: retype its spaces.",
    "[−–]": "Use the plain minus sign (-).",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r'"[^"]*\\': "Write paths with / in place of \\.",
    r"=\s*\[[^\"']*(;|\d\s+[-.\d])": 'Put a MATLAB matrix in quotes, as in "[1 2; 3 4]".',
    r"(?<![\w.])\.\d|\d\.(?!\w)": "Numbers need a digit on each side of the point, as in 0.5.",
    r"[=:]\s*-?\d+,\d": "Write decimals with a point, as in 0.5.",
    r"\b(Inf|INF)\b": "Infinity is inf in TOML; in JSON, null means no limit.",
}


def parse_json(text: str) -> Any:
    """Parse JSON, refusing a key that is given twice."""
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        if error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated"):
            raise InputError("The JSON ends too early: the file is cut short.") from None
        where = f"line {error.lineno}, column {error.colno}"
        shown = _show(text, error.lineno, error.colno)
        if re.match(r"\s*[\]}]", text[error.pos :]) and text[: error.pos].rstrip().endswith(","):
            shown += "\nJSON allows no comma after the last entry."
        elif text.startswith(("//", "/*", "#"), error.pos):
            shown += "\nJSON allows no comments; TOML does."
        raise InputError(f"Not valid JSON: {error.msg} (at {where}).{shown}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except InputError:
        raise
    except ValueError:
        raise InputError("A number has too many digits.") from None


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML."""
    if _DOTTED_KEY.search(text):  # tomllib needs memory quadratic in the parts of a key
        raise InputError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+), column (\d+)", str(error))
        shown = _show(text, int(at[1]), int(at[2])) if at else ""
        raise InputError(f"Not valid TOML: {error}.{shown}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError("A number has too many digits.") from None


def check_nesting(data: Any) -> None:
    """Refuse data so deep that walking it could exhaust the stack."""
    level = [data]
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    if level:
        raise InputError(_TOO_DEEP)


def check_keys(table: Any, known: Collection[str], required: Collection[str] = ()) -> None:
    """Refuse anything but a table with all `required` keys and none beyond `known`."""
    if not isinstance(table, dict):
        raise InputError(f"Expected a table of keys and values, not {table!r:.60}.")
    for key in table:
        if key not in known:
            raise InputError(f"Unknown key {key!r:.60}. {suggest(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f"{key} is missing.")


def choose_variable(name: str | None, default: str, stored: Collection[str]) -> str:
    """Return which of a file's variables to read: `name`, else the only one, else `default`."""
    if name is None:
        name = next(iter(stored)) if len(stored) == 1 else default
    if name not in stored:
        hint = suggest(name, stored) if stored else "It is empty."
        raise InputError(f"It holds no variable {name!r:.60}. {hint}")
    return name


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"The key {key!r:.60} is given twice.")
        table[key] = value
    return table


def _show(text: str, line: int, column: int) -> str:
    excerpt = text.split("\n", line)[line - 1][max(column - 60, 0) : column + 40]
    code = excerpt.partition("#")[0]
    hint = next((f"\n{hint}" for slip, hint in _SLIPS.items() if re.search(slip, code)), "")
    return f"\n    {excerpt.strip()}{hint}"
