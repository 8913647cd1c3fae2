"""Check that a record speaks of a given problem."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from rmpc.certify.fields import ensure
from rmpc.model.constraints import mixed_rows
from rmpc.model.problem import Problem
from rmpc.model.sets import Ellipsoid, Set, set_factors, unit_balls

CERTIFICATE = ("plant", "uncertainty", "disturbance")
SAFETY = (*CERTIFICATE, "constraints", "measurement", "feedback", "K", "initial_set")
DESIGN = tuple(
    field.name
    for field in fields(Problem)
    if field.name not in ("x0", "steps", "references", "initial_set")
)
"""For each kind of record, the parts of a problem that it depends on."""


def check_ownership(own: Problem, given: Problem, parts: tuple[str, ...]) -> None:
    """Refuse unless these parts mean the same in both problems. Names do not count."""
    for part in parts:
        where = _difference(_meaning(own, part), _meaning(given, part), part)
        ensure(where is None, f"It belongs to another problem: {where} differs.")


def _meaning(problem: Problem, part: str) -> Any:
    """Return a part in a form that does not depend on how it was written."""
    plant, value = problem.plant, getattr(problem, part)
    if part == "constraints":
        limits = [(*limit.signal, limit.sign, limit.bound) for limit in problem.limits]
        return {"limits": limits, "mixed rows": mixed_rows(value, plant)}
    if part in ("disturbance", "initial_set") and value is not None:
        return _set(value, plant.nw if part == "disturbance" else plant.nx)
    if part == "measurement" and value is not None:
        noise, error = _set(value.noise, len(value.C)), _set(value.initial_error, plant.nx)
        return {"C": value.C, "noise": noise, "initial_error": error, "L": value.L}
    return value


def _set(region: Set, size: int) -> list[Any]:
    balls = unit_balls(region, size)
    shapes = [part.Q for part, _ in set_factors(region, size, "set") if isinstance(part, Ellipsoid)]
    return [balls.center, balls.factor, balls.sizes, shapes]


def _difference(a: Any, b: Any, where: str) -> str | None:
    """Return the name of the first place where two values differ."""
    if type(a) is not type(b):
        return where
    if is_dataclass(a):
        names = [field.name for field in fields(a) if not field.name.endswith("_names")]
        a, b = ({name: getattr(each, name) for name in names} for each in (a, b))
    if isinstance(a, dict):
        return next(filter(None, (_difference(a[k], b[k], f"{where}.{k}") for k in a)), None)
    if isinstance(a, tuple | list):
        found = (_difference(x, y, where) for x, y in zip(a, b, strict=False))
        return next(filter(None, found), None) if len(a) == len(b) else where
    return None if np.array_equal(a, b) else where
