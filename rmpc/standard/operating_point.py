"""Measure every signal from the operating point, and d from the centre of its range."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.constraints import ends, mixed_rows
from rmpc.model.forecast import MeasuredDisturbance
from rmpc.model.plant import Plant, operating_point
from rmpc.model.problem import Problem
from rmpc.model.sets import Box, Product, bounding_box, sized
from rmpc.model.signals import tracked_matrix, tracked_point
from rmpc.model.uncertainty import place
from rmpc.standard.measured_outputs import with_measured_outputs
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

_ABSOLUTE = ("x_op", "u_op", "d_op", "z_op", "Cy", "transfer")  # the fields that name the point


def centred(problem: Problem) -> Problem:
    """Measure every signal from the operating point, and count the error of a forecast as w."""
    problem, plant = with_measured_outputs(problem), problem.plant
    if any(point is not None for point in (plant.x_op, plant.u_op, plant.d_op, plant.Cy)):
        problem = _from_operating_point(problem)
    return _with_forecast_error(problem, operating_point(plant, "d")) if plant.nd else problem


def _from_operating_point(problem: Problem) -> Problem:
    plant, limits = problem.plant, problem.constraints
    point = {signal: operating_point(plant, signal) for signal in "xuzd"}
    if plant.Cy is None:
        _refuse_uncertain_z(problem, point)
    bounds: dict[str, Any] = {}
    for kind in "xuz":
        low, high = ends(limits, plant, kind)
        bounds |= {f"{kind}_min": low - point[kind], f"{kind}_max": high - point[kind]}
    if limits.h is not None:
        Hx, Hu = mixed_rows(limits, plant)
        bounds["h"] = limits.h - Hx @ point["x"] - Hu @ point["u"]
    tracked = np.eye(plant.nx) if problem.tracked is None else problem.tracked
    if plant.Cy is not None:
        tracked = tracked_matrix(problem)
    shift = tracked_point(problem)

    def less(value: Array | None, signal: str) -> Array | None:
        return None if value is None else value - point[signal]

    return replace(
        problem,
        plant=_each(plant, lambda G: dict.fromkeys(_ABSOLUTE)),
        constraints=replace(limits, **bounds),
        tracked=None if plant.carried_states and problem.tracked is None else tracked,
        references=tuple((step, value - shift) for step, value in problem.references),
        x0=less(problem.x0, "x"),
        u0=less(problem.u0, "u"),
        initial_set=None,
    )


def _refuse_uncertain_z(problem: Problem, point: dict[str, Array]) -> None:
    """Δ acts on distances, so it would miss its share of a z that is stated in absolute units."""
    G = problem.plant
    q = np.abs(G.Cq) @ np.abs(point["x"]) + np.abs(G.Dqu) @ np.abs(point["u"])
    q = q + np.abs(G.Dqd) @ np.abs(point["d"]) + np.abs(G.Dqp).sum(axis=1)
    uncertain = np.zeros(G.nz, bool)
    for at in place(problem.uncertainty):
        if q[at.q].any() and not at.block._ignores_constants:
            uncertain |= G.Dzp[:, at.p].any(axis=1)
    for limit in problem.limits:
        if limit.signal.kind == "z" and uncertain[limit.signal.entry]:
            raise InputError(
                f"{limit.name} limits a z that Δ enters directly, so its value at the operating "
                "point is unknown. Leave out x_op, u_op and d_op, and state any offset as a w."
            )


def _with_forecast_error(problem: Problem, d_op: Array) -> Problem:
    """Split d into the centre of its range, a known part about it, and the error of that."""
    plant, known = problem.plant, problem.measured_disturbance
    if known is None:
        raise InputError("The plant has a Bd: give the range of d as measured_disturbance.")
    center, half = bounding_box(known.range, plant.nd)
    error = Box(bounding_box(known.forecast_error, plant.nd)[1], center - d_op)

    def columns(G: Plant) -> dict[str, Any]:
        both = {f"{m}w": np.hstack([getattr(G, m + s) for s in "wd"]) for m in ("B", "Dq", "Dz")}
        return both | {"w_names": G.w_names + G.d_names}

    return replace(
        problem,
        plant=_each(plant, columns),
        disturbance=Product((*sized(problem.disturbance, plant.nw), error)),
        measured_disturbance=MeasuredDisturbance(Box(half), preview=known.preview),
        tracked=np.eye(plant.nx)
        if problem.tracked is None and not plant.carried_states
        else problem.tracked,
        d=None,
    )


def _each(plant: Plant, change: Callable[[Plant], dict[str, Any]]) -> Plant:
    """Apply a change to a plant, and to the continuous-time plant that it was sampled from."""
    source = plant.source and replace(plant.source, **change(plant.source))
    return replace(plant, source=source, **change(plant))
