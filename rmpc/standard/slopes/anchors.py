"""The last step for a plant with equations: the known input a leaves d, and joins the `Terms`."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.forecast import MeasuredDisturbance
from rmpc.model.plant import shift_loop
from rmpc.model.problem import Problem
from rmpc.model.sets import Box, bounding_box
from rmpc.model.uncertainty import center_gain
from rmpc.standard.slopes.linearised import Linearised
from rmpc.standard.slopes.sums import double, substituted
from rmpc.standard.slopes.terms import Terms

_BY_D = ("Bd", "Dqd", "Dzd")


def without_anchors(
    reduced: Problem, linear: Linearised, sources: list[int | None]
) -> tuple[Problem, Terms]:
    """Return the problem with the user's d alone, and its terms. `sources` are the sampling's."""
    G, stated, split = reduced.plant, linear.stated.plant, linear.split
    nd, known = stated.nd, linear.stated.measured_disturbance
    if known is not None:
        half = bounding_box(reduced.measured_disturbance.range, G.nd)[1][:nd]  # type: ignore[union-attr]
        known = MeasuredDisturbance(Box(half), preview=known.preview)
    own: dict[str, Any] = {key: getattr(G, key)[:, :nd] for key in _BY_D}
    plain = replace(
        reduced, plant=replace(G, d_names=stated.d_names, **own), measured_disturbance=known
    )

    unit, late = np.eye(G.nx + G.nu), stated.dead_time or (0,) * G.nu
    arrived = unit[
        [
            G.x_names.index(f"{name}(k-{steps})") if steps else G.nx + i
            for i, (name, steps) in enumerate(zip(G.u_names, late, strict=True))
        ]
    ]
    signals = stated.x_names + stated.u_names
    multiples = [[double(row.get(name, 0)) for name in signals] for row in split.arguments.values()]  # type: ignore[arg-type]
    r = np.reshape(multiples, (-1, len(signals))) @ np.vstack([unit[: stated.nx], arrived])
    low, high = np.reshape([linear.bounds.region[name] for name in split.arguments], (-1, 2)).T

    flow, center = linear.problem.plant, center_gain(linear.problem.uncertainty)
    flow = flow.source or flow
    flow = shift_loop(flow, center[:, : flow.nq])
    # Increments add channels to the actuators, which lie between the slopes and their copies.
    own_q = linear.problem.plant.nq
    sources = sources[:own_q] + [None] * (G.nq - len(sources)) + sources[own_q:]
    unseen = {*stated.w_names, *(each.name for each in linear.equations.parameters)}
    centers = {name: linear.point[name] for name in unseen}
    return plain, Terms(
        Ba=G.Bd[:, nd:],
        Dqa=G.Dqd[:, nd:],
        Dza=G.Dzd[:, nd:],
        by_x=r[:, : G.nx],
        by_u=r[:, G.nx :],
        offset=np.array([linear.point[name] for name in split.arguments]),
        low=low,
        high=high,
        moves=linear.equations.continuous,
        anchored=np.array([each in range(len(split.slopes)) for each in sources], bool),
        arguments=tuple(split.arguments),
        functions=split.terms,
        at_origin=np.array(linear.at_origin),
        inputs_in_products=linear.inputs_in_products,
        ranges=linear.bounds.ranges,
        rates=tuple(substituted(row, centers) for row in split.rows[: stated.nx]),
        arrived=arrived,
        central=np.hstack([flow.A, flow.Bu, flow.Bd[:, :nd]]),
    )
