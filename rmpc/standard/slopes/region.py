"""Where the arguments stay: at the samples by the hard limits, and in between by their speed."""

from fractions import Fraction
from functools import reduce
from math import inf, isfinite

import numpy as np

from rmpc.model.constraints import Signal, mixed_rows
from rmpc.model.equations import Equations
from rmpc.model.expressions.tree import Apply, Node, Number
from rmpc.model.problem import Problem
from rmpc.model.sets import bounding_box
from rmpc.standard.slopes.ranges import Region, range_of
from rmpc.standard.slopes.spans import WHOLE, Span, add, multiply, of_fraction
from rmpc.standard.slopes.split import Split
from rmpc.standard.slopes.sums import double

_ROUNDS = 10  # of widening, after which the speeds count as running away
_SPARE = 1.1  # each round widens by this much more than the last one needed
_ROUNDED = 1.001  # far above the rounding of a width
_LEAST = 1e-9  # of a limit: a strip is no thinner, so that rounding leaves its width alone
_ROUGH = 0.03  # the tolerance of a speed


def at_samples(problem: Problem, equations: Equations, split: Split) -> dict[str, Span]:
    """Return the range of each name and argument that the sets and the hard limits imply."""
    plant, known = problem.plant, problem.measured_disturbance
    region = {each.name: each.bounds for each in equations.parameters}
    center, half = bounding_box(problem.disturbance, plant.nw)
    if known is not None:
        # A design may state the whole range of d as the error of a constant forecast.
        middle, reach = bounding_box(known.range, plant.nd)
        reach = np.where(reach > 0, reach, bounding_box(known.forecast_error, plant.nd)[1])
        center, half = np.r_[center, middle], np.r_[half, reach]
    for name, c, h in zip(
        plant.w_names + plant.d_names, center.tolist(), half.tolist(), strict=True
    ):
        region[name] = add((c, c), (-h, h))
    limits = _linear_limits(problem, split)
    signals = {name: {name: Fraction(1)} for name in plant.x_names + plant.u_names}
    for name, row in (signals | split.arguments).items():
        low, high = WHOLE if name in signals else span_of(row, region)
        for _, sign, bound in _limits_on(row, limits):
            down, up = of_fraction(bound)
            low, high = (low, min(high, up)) if sign > 0 else (max(low, down), high)
        region[name] = (low, max(low, high))
    return region | dict.fromkeys(behind_actuators(problem), WHOLE)


def span_of(row: dict[str, Fraction], region: Region) -> Span:
    """Return the range of a combination of signals."""
    return reduce(add, (multiply(of_fraction(k), region[name]) for name, k in row.items()))


def behind_actuators(problem: Problem) -> list[str]:
    """Return the inputs that arrive other than they were sent, so that no limit holds for them."""
    plant = problem.plant
    if plant.received is None:
        return []
    changed = (plant.received != np.eye(*plant.received.shape)).any(axis=1)
    return [name for name, it in zip(plant.u_names, changed, strict=True) if it]


def limiting_signals(problem: Problem, split: Split) -> frozenset[Signal]:
    """Return the signals whose limits give the arguments their ranges."""
    limits, rows = _linear_limits(problem, split), list(split.arguments.values())
    rows += [{name: Fraction(1)} for row in rows for name in row]
    return frozenset(signal for row in rows for signal, _, _ in _limits_on(row, limits))


def has_own_limits(problem: Problem, split: Split) -> bool:
    """Tell whether a hard limit is on an argument that combines several signals."""
    limits = _linear_limits(problem, split)
    return any(len(row) > 1 and _limits_on(row, limits) for row in split.arguments.values())


def widened(problem: Problem, split: Split, region: Region) -> dict[str, Span] | None:
    """Return a region that the arguments cannot leave between two samples, if one is found.

    Each limit gains a strip that takes more than half a sample to cross, in either direction.
    """
    speeds, half = _speeds(problem, split), (problem.plant.dt or 0.0) / 2
    limits, inputs = _linear_limits(problem, split), set(problem.plant.u_names)
    for row in (split.arguments[name] for name in speeds if name in split.arguments):
        if inputs & row.keys() and _limits_on(row, limits):
            return None  # at the next sample that limit is on the next input
    faces = [(name, side) for name in speeds for side in (0, 1) if isfinite(region[name][side])]
    widths = {(name, side): _LEAST * (abs(region[name][side]) or 1.0) for name, side in faces}
    for _ in range(_ROUNDS):
        wide = dict(region)
        for (name, side), width in widths.items():
            low, high = wide[name]
            wide[name] = (low, high + width) if side else (low - width, high)
        needed = {}
        for name, side in (face for face in faces if widths[face] < inf):
            limit, edge = region[name][side], wide[name][side]
            strip = wide | {name: (min(limit, edge), max(limit, edge))}
            needed[name, side] = half * max(map(abs, range_of(speeds[name], strip, None, _ROUGH)))
        if all(_ROUNDED * width < widths[face] for face, width in needed.items()):
            return wide
        widths |= {face: max(_SPARE * width, widths[face]) for face, width in needed.items()}
    return None


def _speeds(problem: Problem, split: Split) -> dict[str, Node]:
    """Return d/dt of each argument that moves, and of all that these depend on."""
    rates = dict(zip(problem.plant.x_names, split.rows, strict=False))
    for name, row in split.arguments.items():
        parts = [Apply("*", (Number(double(k)), rates[x])) for x, k in row.items() if x in rates]
        if parts and name not in rates:
            rates[name] = reduce(lambda *pair: Apply("+", pair), parts)
    needed = [name for name in split.arguments if name in rates]
    for name in needed:
        needed += sorted((rates[name].names & rates.keys()) - set(needed))
    return {name: rates[name] for name in needed}


_Limit = tuple[Signal, int, dict[str, Fraction], Fraction]


def _linear_limits(problem: Problem, split: Split) -> list[_Limit]:
    """Return the hard limits on multiples of x and u, as (signal, sign, multiples, bound)."""
    plant, found = problem.plant, []
    names, mixed = plant.x_names + plant.u_names, np.hstack(mixed_rows(problem.constraints, plant))
    uncertain = {row for table in split.uncertain.values() for row, _ in table}
    for limit in problem.limits:
        (kind, entry), row = limit.signal, {}
        if kind in ("x", "u"):
            row = {names[entry + plant.nx * (kind == "u")]: Fraction(1)}
        elif kind == "h":
            row = {name: Fraction(k) for name, k in zip(names, mixed[entry], strict=True) if k}
            # A mixed row sees the input as it is sent, and the equations see it as it arrives.
            if mixed[entry, plant.nx :][np.flatnonzero(plant.dead_time)].any():
                continue
        elif kind == "z" and plant.nx + entry not in uncertain:
            row = {v: k for (i, v), k in split.certain.items() if i == plant.nx + entry}  # type: ignore[misc]
        bound = Fraction(limit.bound) - row.pop(None, 0)  # type: ignore[call-overload]
        if row and not limit.soft:
            found.append((limit.signal, limit.sign, row, bound))
    return found


def _limits_on(
    row: dict[str, Fraction], limits: list[_Limit]
) -> list[tuple[Signal, int, Fraction]]:
    """Return (signal, sign, bound) of each limit on a multiple of this argument."""
    first, found = next(iter(row)), []
    for signal, sign, own, bound in limits:
        if own.keys() == row.keys():
            ratio = own[first] / row[first]
            if all(own[name] == ratio * k for name, k in row.items()):
                found.append((signal, sign if ratio > 0 else -sign, bound / ratio))
    return found
