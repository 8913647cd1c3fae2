"""Records to and from JSON values, driven by the type hints of their dataclasses.

An array is nested lists, or {"shape": [...]} if it is empty. Infinity is "inf" or "-inf". Where a
hint allows several classes, the key "type" names the one that is meant.
"""

import dataclasses
import math
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from rmpc.io.syntax import check_keys
from rmpc.model.kinds import KINDS
from rmpc.model.messages import located
from rmpc.model.uncertainty import Block
from rmpc.support.arrays import Array, as_choice
from rmpc.support.errors import InputError

_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_PLAIN = {bool: "true or false", int: "a whole number", str: "text"}
_ROWS_OR_NAMES = [Array, tuple[str, ...]]
_LONGEST_EMPTY_SIDE = 10**6


def encode(value: Any, hint: Any) -> Any:
    """Return `value`, of the type `hint`, as plain JSON values."""
    if value is None:
        return None
    options = _options(hint)
    if options == _ROWS_OR_NAMES:
        return encode(value, options[isinstance(value, tuple)])
    if len(options) > 1:
        for option in options:
            if isinstance(value, option):
                return {"type": option.__name__} | encode(value, option)
        raise InputError(f"A {type(value).__name__} cannot be saved.")
    hint = options[0]
    origin = get_origin(hint)
    if origin is np.ndarray or hint is float:
        return _encode_array(np.asarray(value, dtype=float))
    if origin is tuple:
        return [encode(*pair) for pair in zip(value, _item_hints(hint, len(value)), strict=True)]
    if origin is dict:
        return {key: encode(item, get_args(hint)[1]) for key, item in value.items()}
    if origin is Literal:
        return value
    if hint in _PLAIN:
        return hint(value)
    return {key: encode(getattr(value, key), item) for key, item in _fields(hint).items()}


def decode(data: Any, hint: Any) -> Any:
    """Return the value of type `hint` that `data` encodes. Text is never taken for a file name."""
    if data is None and NoneType in get_args(hint):
        return None
    options = _options(hint)
    if options == _ROWS_OR_NAMES:
        named = isinstance(data, list) and any(isinstance(item, str) for item in data)
        return decode(data, options[named])
    if len(options) > 1:
        _expect(data, dict, "a table")
        classes = {option.__name__: option for option in options}
        chosen = classes[as_choice("type", data.get("type"), list(classes))]
        return decode({key: item for key, item in data.items() if key != "type"}, chosen)
    hint = options[0]
    origin = get_origin(hint)
    if origin is np.ndarray:
        return _decode_array(data)
    if hint is float:
        _expect(data, int | float | str, "a number")
        return _decode_array(data).item()
    if origin is tuple:
        _expect(data, list, "a list")
        hints = _item_hints(hint, len(data))
        if len(hints) != len(data):
            raise InputError(f"Expected {len(hints)} entries, not {len(data)}.")
        if set(hints) == set(map(type, data)) == {int}:  # the long index lists of sparse matrices
            return tuple(data)
        return tuple(_decode_at(f"entry {i + 1}", item, hints[i]) for i, item in enumerate(data))
    if origin is dict:
        _expect(data, dict, "a table")
        return {key: _decode_at(repr(key), item, get_args(hint)[1]) for key, item in data.items()}
    if origin is Literal:
        return as_choice("The value", data, get_args(hint))
    if hint in _PLAIN:
        _expect(data, hint, _PLAIN[hint])
        return data
    fields = _fields(hint)
    check_keys(data, fields, required_fields(hint))
    return hint(**{key: _decode_at(key, item, fields[key]) for key, item in data.items()})


def required_fields(record: Any) -> list[str]:
    """Return the fields of a dataclass or named tuple that have no default."""
    if not dataclasses.is_dataclass(record):
        return [name for name in record._fields if name not in record._field_defaults]
    return [
        field.name
        for field in dataclasses.fields(record)
        if field.init and field.default is field.default_factory is dataclasses.MISSING
    ]


@cache
def _fields(record: Any) -> dict[str, Any]:
    hints = get_type_hints(record)
    if dataclasses.is_dataclass(record):
        return {field.name: hints[field.name] for field in dataclasses.fields(record) if field.init}
    return hints


def _options(hint: Any) -> list[Any]:
    if hint is Block:
        return list(KINDS.values())
    if get_origin(hint) in (Union, UnionType):
        return [each for part in get_args(hint) if part is not NoneType for each in _options(part)]
    return [hint]


def _item_hints(hint: Any, length: int) -> tuple[Any, ...]:
    items = get_args(hint)
    return items[:1] * length if items[-1] is ... else items


def _decode_at(where: str, data: Any, hint: Any) -> Any:
    with located(where):
        return decode(data, hint)


def _expect(data: Any, kind: Any, what: str) -> None:
    if not isinstance(data, kind) or isinstance(data, bool) != (kind is bool):
        raise InputError(f"Expected {what}, not {data!r:.60}.")


def _encode_array(array: Array) -> Any:
    if not array.size:
        return {"shape": list(array.shape)}
    if np.isnan(array).any():
        raise InputError("NaN cannot be saved.")
    if np.isfinite(array).all():
        return array.tolist()
    entries = array.astype(object)
    for word, infinity in _INFINITIES.items():
        entries[array == infinity] = word
    return entries.tolist()


def _decode_array(data: Any) -> Array:
    if isinstance(data, dict):
        check_keys(data, ["shape"], ["shape"])
        shape = _decode_at("shape", data["shape"], tuple[int, ...])
        if not 1 <= len(shape) <= 3 or min(shape) != 0 or max(shape) > _LONGEST_EMPTY_SIDE:
            raise InputError(f"{list(shape)!r:.60} is not the shape of an empty array.")
        return np.zeros(shape)
    entries = np.array(data, dtype=object)
    for entry in entries.ravel():
        if type(entry) is list:
            raise InputError("The rows have different lengths.")
        if type(entry) not in (float, int) and entry not in ("inf", "-inf"):
            raise InputError(f"Expected a number, not {entry!r:.60}.")
    try:
        array = entries.astype(float)
    except OverflowError:
        raise InputError("A number is too large.") from None
    if np.isnan(array).any():
        raise InputError("Expected a number, not NaN.")
    array.flags.writeable = False
    return array
