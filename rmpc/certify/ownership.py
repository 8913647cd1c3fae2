"""Check that a record speaks of a given problem."""

from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from rmpc.certify.records.fields import ensure
from rmpc.model.constraints import mixed_rows
from rmpc.model.plant import MATRICES, operating_point
from rmpc.model.problem import Problem, first_estimate
from rmpc.model.sets import Ellipsoid, Set, set_factors, unit_balls
from rmpc.model.signals import tracked_signals
from rmpc.standard.sampling.source import continuous_model
from rmpc.support.arrays import Array

CERTIFICATE = ("plant", "uncertainty", "disturbance")
SAFETY = (
    *CERTIFICATE, "constraints", "measurement", "feedback", "K", "initial_set",
    "measured_disturbance", "u0",
)  # fmt: skip
DESIGN = tuple(
    field.name
    for field in fields(Problem)
    if field.name not in ("steps", "references", "d", "initial_set", "price")
)
"""For each kind of record, the parts of a problem that it depends on."""

_SAMPLED, _SEARCHED = 1e-12, 1e-6  # the matrices of transfer functions; where equations rest
_START = {
    "x0": "x0, which is the first estimate,",
    "u0": "u0, which is the input before the first step,",
}


class _About(NamedTuple):
    """Numbers that another machine may derive otherwise, by this share of the largest."""

    value: Array
    share: float


def check_ownership(own: Problem, given: Problem, parts: tuple[str, ...]) -> None:
    """Refuse unless these parts mean the same in both problems. Names do not count."""
    # A record without a continuous plant speaks of the sampled matrices, and its verdict says so.
    continuous = continuous_model(own.plant, own.uncertainty) is not None
    for part in parts:
        a, b = (
            _plant(each, continuous) if part == "plant" else _meaning(each, part)
            for each in (own, given)
        )
        where = _difference(a, b, _START.get(part, part))
        ensure(where is None, f"It belongs to another problem: {where} differs.")


def _plant(problem: Problem, continuous: bool) -> dict[str, Any]:
    """Return what a plant does. Sampled matrices may round otherwise on another machine."""
    plant = problem.plant
    meaning = {key: getattr(plant, key) for key in (*MATRICES, "dt", "discretised", "dead_time")}
    meaning |= {f"{signal}_op": operating_point(plant, signal) for signal in "xudz"}
    meaning |= {"transfer": plant.transfer, "equations": plant.equations}
    if plant.transfer:
        meaning |= {key: _About(meaning[key], _SAMPLED) for key in MATRICES}
    if plant.equations:
        meaning |= {key: _About(meaning[key], _SEARCHED) for key in meaning if key.endswith("_op")}
    model = continuous_model(plant, problem.uncertainty) if continuous else None
    if model is not None:
        n = model.physical
        for key in (key for key, (row, _) in MATRICES.items() if row == "x"):
            meaning[key] = np.vstack([getattr(model.plant, key)[:n], meaning[key][n:]])
    return {
        "source": model and model.physical,
        **meaning,
        "sampled channels": model and model.moving,
    }


def _meaning(problem: Problem, part: str) -> Any:
    """Return a part in a form that does not depend on how it was written."""
    plant, value = problem.plant, getattr(problem, part)
    if part == "constraints":
        limits = [(*limit.signal, limit.sign, limit.bound, limit.soft) for limit in problem.limits]
        rows = mixed_rows(value, plant)
        return {"limits": limits, "mixed rows": rows, "between_samples": value.between_samples}
    if part == "tracked" and isinstance(value, tuple):  # names may differ
        return [tuple(signal) for signal in tracked_signals(problem) or ()]
    if part == "x0":
        return first_estimate(problem, None) if problem.measurement else None
    if part == "u0":
        start = operating_point(plant, "u") if value is None else value
        return (
            _About(start, _SEARCHED * bool(plant.equations)) if remembers_inputs(problem) else None
        )
    if part == "feedback" and value is not None:  # Problem has compared its dt with the plant's
        return {key: getattr(value, key) for key in "ABCD"}
    if part == "measured_disturbance" and value is not None:
        sets = {key: _set(getattr(value, key), plant.nd) for key in ("range", "forecast_error")}
        return sets | {"preview": value.preview}
    if part in ("disturbance", "initial_set") and value is not None:
        return _set(value, plant.nw if part == "disturbance" else plant.nx)
    if part == "measurement" and value is not None:
        noise, error = _set(value.noise, len(value.C)), _set(value.initial_error, plant.nx)
        return {"C": value.C, "noise": noise, "initial_error": error, "L": value.L}
    return value


def remembers_inputs(problem: Problem) -> bool:
    """Tell whether the input before the first step can decide if a limit holds."""
    rates = any(limit.signal.kind == "du" for limit in problem.limits)
    memory = not all(block.memoryless for block in problem.uncertainty)
    return rates or memory or bool(problem.plant.dead_time)


def _set(region: Set, size: int) -> list[Any]:
    balls = unit_balls(region, size)
    shapes = [part.Q for part, _ in set_factors(region, size, "set") if isinstance(part, Ellipsoid)]
    return [balls.center, balls.factor, balls.sizes, shapes]


def _difference(a: Any, b: Any, where: str) -> str | None:
    """Return the name of the first place where two values differ."""
    if type(a) is not type(b):
        return where
    if isinstance(a, _About):
        slack = a.share * np.abs(a.value).max(initial=0.0)
        same = a.value.shape == b.value.shape and (np.abs(a.value - b.value) <= slack).all()
        return None if same else where
    if is_dataclass(a):
        names = [field.name for field in fields(a) if not field.name.endswith("_names")]
        a, b = ({name: getattr(each, name) for name in names} for each in (a, b))
    if isinstance(a, dict):
        return next(filter(None, (_difference(a[k], b[k], f"{where}.{k}") for k in a)), None)
    if isinstance(a, tuple | list):
        found = (_difference(x, y, where) for x, y in zip(a, b, strict=False))
        return next(filter(None, found), None) if len(a) == len(b) else where
    return None if np.array_equal(a, b) else where
