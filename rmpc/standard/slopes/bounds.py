"""The ranges of all slopes and coefficients, wherever the plant can be."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rmpc.model.constraints import Signal
from rmpc.model.equations import Equations
from rmpc.model.expressions.tree import Node
from rmpc.model.problem import Problem
from rmpc.standard.slopes.ranges import Region, bounded, range_of
from rmpc.standard.slopes.refusals import unbounded
from rmpc.standard.slopes.region import (
    at_samples,
    behind_actuators,
    limiting_signals,
    span_of,
    widened,
)
from rmpc.standard.slopes.spans import Span
from rmpc.standard.slopes.split import Split
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MAGNITUDE, MAX_SIGNALS

_WIDER = 1.25  # a range that would grow by more is worth the rows of limits between samples
_ROUGH = 0.01  # the tolerance of a range that only serves advice

Gain = tuple[Node, str | None]
"""The slope of a term by an argument, or with None a coefficient itself."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """The `ranges` hold in the `region`.

    Attributes:
        at_samples: The region of the hard limits themselves.
        watched: The plant stays there only if the limits of these signals hold between samples.
    """

    ranges: dict[Gain, Span]
    region: Region
    at_samples: Region
    watched: frozenset[Signal] = frozenset()

    @classmethod
    def of(
        cls, problem: Problem, equations: Equations, split: Split, point: dict[str, float]
    ) -> Self:
        """Return the bounds. `point` has a value of each name, for the advice on a refusal."""
        _check_inputs(problem, split)
        gains: list[Gain] = [(split.terms[t], name) for t, name in split.slopes]
        gains += [(c, None) for c in split.uncertain]
        if split.channels > MAX_SIGNALS:
            raise InputError(f"The equations have more than {MAX_SIGNALS} slopes, the limit.")
        region, ranges = at_samples(problem, equations, split), {}
        for node, by in gains:
            ranges[node, by] = span = range_of(node, region, by)
            if not bounded(span) or max(map(abs, span)) > MAX_MAGNITUDE:
                raise unbounded(problem, node, by, region, point)
        if not equations.continuous or problem.constraints.between_samples:
            return cls(ranges, region, region)
        wide, wider = widened(problem, split, region), {}
        for (node, by), (low, high) in ranges.items():
            if wide is not None:
                wider[node, by] = span = range_of(node, wide, by)
            if wide is None or span[1] - span[0] > _WIDER * (high - low):
                return cls(ranges, region, region, limiting_signals(problem, split))
        return cls(wider, wide or region, region)

    def widths_within(self, spans: Region, split: Split) -> Array:
        """Return the width of each range at the samples, with other spans for some names."""
        region = {**self.at_samples, **spans}
        for name, row in split.arguments.items():
            (low, high), (least, most) = span_of(row, region), region[name]
            region[name] = (max(low, least), min(high, most))
        return np.ptp([range_of(node, region, by, _ROUGH) for node, by in self.ranges], axis=1)


def _check_inputs(problem: Problem, split: Split) -> None:
    for name in behind_actuators(problem):
        if any(name in row for row in split.arguments.values()):
            raise InputError(
                f"{name} enters a nonlinear term, so it cannot have an uncertain actuator. Write "
                "a gain as a parameter in the equations, and a known delay as dead_time."
            )
    limits = {limit.name: limit for limit in problem.limits if not limit.soft}
    plant = problem.plant
    for name, late, u in zip(
        plant.u_names, plant.dead_time, () if problem.u0 is None else problem.u0, strict=False
    ):
        for limit in (limits.get(f"{name}.{side}") for side in ("min", "max")):
            if late and limit and limit.sign * (u - limit.bound) > 0:
                raise InputError(
                    f"u0 is beyond {limit.name}, and has yet to arrive: the equations are bounded "
                    "within the hard limits only."
                )
