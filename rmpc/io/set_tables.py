"""Sets in problem files."""

from fractions import Fraction
from typing import Any

import numpy as np

from rmpc.io.values import Values
from rmpc.model.messages import located
from rmpc.model.sets import Ball, Box, Ellipsoid, Product, Set
from rmpc.support.arrays import Array, as_vector
from rmpc.support.errors import InputError

SET_KEYS = ("box", "min", "max", "radius", "ellipsoid", "center", "size", "product")


def read_set(data: Any, values: Values, size: int | None) -> Set:
    """Return the set for a table, a list of tables (a product) or half-widths (a box).

    Where `size` is known, a single number serves for every entry.
    """
    if isinstance(data, list) and any(isinstance(item, dict) for item in data):
        if len(data) == 1:
            return read_set(data[0], values, size)
        factors: Any = []
        for number, item in enumerate(data, 1):
            with located(f"factor {number}"):
                factors.append(read_set(item, values, None))
        return Product(factors)
    table = values.table(data if isinstance(data, dict) else {"box": data}, SET_KEYS)
    forms = [key for key in ("box", "min", "radius", "ellipsoid", "product") if key in table]
    if ("min" in table) != ("max" in table):
        raise InputError("min and max go together.")
    if len(forms) > 1:
        raise InputError(f"{forms[0]} and {forms[1]} each describe the whole set: give only one.")
    form = forms[0] if forms else "radius"
    if "size" in table and form != "radius":
        raise InputError("size goes with radius only.")
    if "center" in table and form in ("min", "product"):
        raise InputError(f"center cannot be combined with {form}.")
    if form == "product":
        return read_set(table["product"], values, size)
    if form == "min":
        return _box_between(*(_for_each(key, table[key], size) for key in ("min", "max")))
    center = _for_each("center", table["center"], size) if "center" in table else None
    if form == "box":
        return Box(table["box"], center)
    if form == "ellipsoid":
        return Ellipsoid(table["ellipsoid"], center)
    return Ball(table.get("radius", 1), center, table.get("size"))


def _for_each(key: str, value: Any, size: int | None) -> Array:
    vector = as_vector(key, value)
    return np.repeat(vector, size) if size and vector.size == 1 else as_vector(key, vector, size)


def _box_between(low: Array, high: Array) -> Box:
    high = as_vector("max", high, low.size)
    if (low > high).any():
        raise InputError(f"min is above max in entry {np.argmax(low > high) + 1}.")
    center = (low + high) / 2
    half = np.maximum(high - center, center - low)
    for i, middle in enumerate(map(Fraction, center)):  # rounding must not shrink the box
        if Fraction(half[i]) < max(Fraction(high[i]) - middle, middle - Fraction(low[i])):
            half[i] = np.nextafter(half[i], np.inf)
    return Box(half, center if center.any() else None)
