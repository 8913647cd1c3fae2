"""Limits between the samples (sampling.md, "Between samples").

Along the base run a signal is close to a parabola, which stays within the hull of three control
points. The first is the signal at the sample. The other two become entries of z with its limits.
"""

from typing import Any, NamedTuple

import numpy as np

from rmpc.model.constraints import Signal, mixed_rows
from rmpc.model.problem import Problem
from rmpc.standard.sampling.balls import Balls, exact, identity, loop_sum, times
from rmpc.standard.sampling.curves import Curve, Response, integrated
from rmpc.standard.sampling.flow import Flow
from rmpc.standard.sampling.remainder import Remainder
from rmpc.support.errors import InputError


class ControlPoint(NamedTuple):
    """Each signal at the sample, plus slope·f, and give or take rest·m."""

    slope: Balls
    rest: Balls


def moving_signals(
    problem: Problem, flow: Flow, physical: int, watched: frozenset[Signal]
) -> list[Signal]:
    """Return the limited signals that follow the state within a sample, if their limits do too."""
    every = problem.constraints.between_samples
    plant, (Hx, Hu) = problem.plant, mixed_rows(problem.constraints, problem.plant)
    moves: dict[str, Any] = {
        "x": np.arange(plant.nx) < physical,
        "z": plant.Cz[:, :physical].any(axis=1) | plant.Dzp[:, flow.p].any(axis=1),
        "h": Hx[:, :physical].any(axis=1),
    }
    limited = dict.fromkeys(m.signal for m in problem.limits if every or m.signal in watched)
    signals = [each for each in limited if each.kind in moves and moves[each.kind][each.entry]]
    for kind, entry in signals:
        if kind == "h" and Hu[entry, np.flatnonzero(plant.dead_time)].any():
            raise InputError(
                f"between_samples cannot extend h{entry + 1}, which mixes states with an input "
                "that has a dead time. Limit a z instead, which sees the input once it has arrived."
            )
    return signals


def control_points(
    problem: Problem, flow: Flow, remainder: Remainder, signals: list[Signal]
) -> list[ControlPoint]:
    """Return the middle and the last control point."""
    if not signals:
        return []
    A, n = flow["A"], len(flow["A"])
    rows = {
        "x": identity(n),
        "z": flow["Cz"],
        "h": exact(mixed_rows(problem.constraints, problem.plant)[0]),
    }
    C = np.stack([rows[kind][entry] for kind, entry in signals])
    middle, end = C / 2, integrated(A.T, C.T).T
    speed = _rows(flow, C)
    rest = remainder.drift(C)
    rest[:, :n] += (speed - speed.line(C, 2 * (end - middle))).steepest()

    # With Dzp, z also follows the change of p since the sample.
    direct = np.stack(
        [
            flow["Dzp"][e, flow.p] if kind == "z" else exact(np.zeros(len(flow.p)))
            for kind, e in signals
        ]
    )
    if any(kind == "z" and problem.plant.Dzp[entry, flow.p].any() for kind, entry in signals):
        Cq, Dqp = flow["Cq"][flow.q], flow["Dqp"][np.ix_(flow.q, flow.p)]
        change = remainder.drift(Cq)
        change[:, :n] += _rows(flow, Cq).steepest()
        rest += times(np.abs(direct), loop_sum(times(flow.gains, np.abs(Dqp))), flow.gains, change)
    return [
        ControlPoint(middle, rest / 2),
        ControlPoint(end, rest),
    ]


def _rows(flow: Flow, C: Balls) -> Curve:
    """Return C exp(A s)."""
    return Response(flow["A"].T, flow.response.cells)(identity(C.shape[1]), C.T).transposed
