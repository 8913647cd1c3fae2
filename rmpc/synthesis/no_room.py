"""Say why no steady state is safe, and what would make one so."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rmpc.certify.records.design import DesignRecord, standard_of
from rmpc.model.constraints import ends
from rmpc.model.problem import Problem
from rmpc.model.signals import signal_name
from rmpc.mpc.limits.check import INTERIOR, OnlineProblem
from rmpc.support.errors import Advice, InfeasibleError, RmpcError
from rmpc.support.threads import one_thread
from rmpc.synthesis.advice import MOST_NAMED, Adviser, longest_horizon
from rmpc.synthesis.designer import design
from rmpc.synthesis.further_tubes import serves_its_start
from rmpc.synthesis.room import Room, bare_room, fits, steady_room
from rmpc.tightening.nominal import regulates

_SLACKS = (3e-3, 0.1)  # of a signal's scale, by which to move a limit: hardly felt, and then ample


def no_room(record: DesignRecord, effort: str) -> InfeasibleError:
    """Explain that the limits, or the margins within them, leave no steady state."""
    problem = standard_of(record)
    online = OnlineProblem(problem, record.tubes[0], feedforward=record.feedforward)
    if (bare := bare_room(online)).factor <= 2 * INTERIOR:
        return _no_rest(record.problem, online, bare, effort)
    tracking, stated = not regulates(problem), {m.name: m.bound for m in record.problem.limits}
    room, lines = steady_room(online, tracking), []
    for i in room.binding[:MOST_NAMED]:
        limit, column = online.limits[i], online.columns[i]
        total, by_w = online.widths.margin[-1, column], online.widths.by_disturbance[-1, column]
        total, by_w = (each + online.reserve[-1, column] for each in (total, by_w))
        if not tracking and limit.sign * limit.bound <= 0:
            lines.append(
                f"{limit.name} cannot be met: the controller steers to the origin, which must lie "
                f"strictly inside the limit of {limit.bound:g}. To steer to the nearest safe point "
                "instead, give a [[reference]] or `tracked`."
            )
        elif limit.signal.kind != "q":
            name = signal_name(problem, limit.signal)
            cause = f"the disturbance alone moves {name} by up to {by_w:.3g}"
            if by_w < INTERIOR * online.scale[i]:
                cause = f"the margin of {name} for the uncertainty, at rest, is too wide"
            elif total > 1.001 * by_w:
                cause += f", the plan's excitation of Δ by {total - by_w:.3g} more"
            bound = stated.get(limit.name, limit.bound)
            lines.append(f"{limit.name} cannot be met: {cause}, and the limit is {bound:g}.")
    if tracking:
        lines.insert(0, "No steady state keeps its margin from all limits.")
    names = [online.limits[i].name for i in room.binding]
    return InfeasibleError(" ".join(lines), names, Adviser(record, effort, fits).advise)


def _no_rest(problem: Problem, online: OnlineProblem, bare: Room, effort: str) -> InfeasibleError:
    names = [online.limits[i].name for i in bare.binding]
    message = f"Every point at which the plant can rest breaks {' or '.join(names)}."
    if bare.factor >= -INTERIOR:
        message = (
            f"Within its limits the plant can rest only on {' and '.join(names)}, and the "
            "controller must rest strictly inside each hard limit."
        )
    return InfeasibleError(message, names, partial(_move_limits, problem, online, bare, effort))


@one_thread
def _move_limits(
    problem: Problem, online: OnlineProblem, bare: Room, effort: str
) -> tuple[Advice, str]:
    """Return limits that have a design, with the horizon that the problem's start then needs."""
    stated = {limit.name: limit for limit in problem.limits}
    needed = online.scale * max(-bare.factor, 0) + 2 * online.margin[-1, online.columns]
    found = Advice(), ""
    for slack in _SLACKS:
        bounds = {}
        for i in bare.binding:
            if limit := stated.get(online.limits[i].name):
                shift = needed[i] + slack * online.scale[i]
                digit = 10 ** np.floor(np.log10(shift))
                moved = limit.bound + limit.sign * np.ceil(shift / digit) * digit
                bounds[limit.name] = float(f"{moved:.12g}")
        with suppress(RmpcError):
            cured = design(with_limits(problem, bounds), effort=effort)
            adviser, served = Adviser(cured, effort, serves_its_start), serves_its_start(cured)
            horizon = None if served else adviser.horizon(longest_horizon(problem, late=True))
            ways = [f"{name} = {bound:.12g}" for name, bound in bounds.items()]
            ways += [f"horizon {horizon}"] * bool(horizon)
            advice = Advice(horizon=horizon, limits=tuple(bounds.items()))
            if served or horizon:
                return advice, f"It fits with {' and '.join(ways)}."
            found = advice, f"It has a design with {' and '.join(ways)}, but no plan from x0."
    return found


def with_limits(problem: Problem, bounds: dict[str, float]) -> Problem:
    """Return the problem with other bounds for the limits of these names."""
    constraints = problem.constraints
    for limit in (limit for limit in problem.limits if limit.name in bounds):
        (kind, entry), upper = limit.signal, limit.sign > 0
        key = "h" if kind == "h" else f"{kind}_{'max' if upper else 'min'}"
        old = constraints.h if kind == "h" else ends(constraints, problem.plant, kind)[upper]
        values: Any = np.array(old)
        values[entry] = bounds[limit.name]
        constraints = replace(constraints, **{key: values})
    return replace(problem, constraints=constraints)
