"""What a log shows of a problem's signals, as distances from the operating point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rmpc.model.plant import Plant, operating_point
from rmpc.model.problem import Problem
from rmpc.model.sets import Box, UnitBalls, unit_balls
from rmpc.model.signals import measured_point
from rmpc.model.uncertainty import Delay
from rmpc.modelling.identification.log import Log, ranges
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

SLACK = 1e-6
"""Of each output's size: what arithmetic may cost. It counts as one more of the sets."""

_COARSEST = 1e-3  # of an output's size: readings in coarser steps need a stated noise
_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Trace:
    """One stretch of a log.

    Attributes:
        u: As it arrives after its dead time.
        y: With NaN where there is no reading.
        past: The rows of u and d before the first, as far back as an uncertain delay reaches.
    """

    source: str
    lines: Array
    u: Array
    d: Array
    y: Array
    past: Array

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def known(self) -> Array:
        """u and d side by side."""
        return np.hstack([self.u, self.d])

    @property
    def shown(self) -> Array:
        """A column with 1 for each output that has a reading, and else 0."""
        return np.array(np.isfinite(self.y).any(axis=0), float)[:, None]

    def after(self, rows: int) -> Self:
        """Return all but so many first rows."""
        kept = {key: getattr(self, key)[rows:] for key in ("lines", "u", "d", "y")}
        return replace(self, past=self.known[:rows], **kept)


class Outputs(NamedTuple):
    """What is logged, as y = C x + Du u + Dd d + Dp p + Dw w + noise."""

    C: Array
    Du: Array
    Dd: Array
    Dp: Array
    Dw: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """A problem's logs.

    Attributes:
        size: The range of each output in them.
        rounding: The last digit of each output that the problem takes for exact, and else zero.
    """

    problem: Problem
    traces: list[Trace]
    size: Array
    rounding: Array

    @property
    def noise(self) -> UnitBalls:
        """The set of the noise on the outputs."""
        seen = self.problem.measurement
        return unit_balls(seen.noise if seen else Box(np.zeros(1)), len(self.size))

    def outputs(self, plant: Plant) -> Outputs:
        """Return the outputs of the stated plant, or of one that stands in for it."""
        return _outputs(self.problem, plant)


def output_names(problem: Problem) -> tuple[str, ...]:
    """Return what a log may show: the measured outputs, or else the states and then z."""
    plant = problem.plant
    if plant.Cy is not None:
        return plant.z_names
    if problem.measurement:
        return problem.measurement.names
    states = plant.x_names[: plant.nx - plant.carried_states]
    return states + tuple(plant.z_names[i] for i in _further_outputs(plant))


def evidence_of(problem: Problem, logs: Sequence[Log]) -> Evidence:
    """Line the logs up with the plant, without the rows that depend on inputs from before them."""
    plant = problem.plant
    rows = _outputs(problem, plant)
    if plant.Cy is not None and rows.Dp.any():
        raise InputError(
            "Logs are not checked against a transfer function with an uncertain feed-through."
        )
    low, high = ranges([log.outputs for log in logs])
    size = np.where(high > low, high - low, np.where(np.abs(high) > 0, np.abs(high), 1))
    late = plant.dead_time or (0,) * plant.nu
    reach = max((b.max_steps for b in problem.uncertainty if isinstance(b, Delay)), default=0)
    through = plant.Cy is not None and bool(rows.Du.any())
    traces, point = [], _point(problem)
    for log in logs:
        if len(log) <= (first := max(late, default=0) + through) + reach + 1:
            continue
        u, d = np.split(log.drivers, [plant.nu], axis=1)
        u, d, y = (
            u - operating_point(plant, "u"),
            d - operating_point(plant, "d"),
            log.outputs - point,
        )
        for i, steps in enumerate(late):
            u[:, i] = np.roll(u[:, i], steps)
        if through:  # a transfer function is read before its new input acts
            y[1:] += np.diff(u, axis=0) @ rows.Du.T
        trace = Trace(log.source, log.lines, u, d, y, np.zeros(0)).after(first).after(reach)
        traces += [trace] * bool(np.isfinite(trace.y).any())
    if not traces:
        raise InputError("There are too few rows: none depends on the logged inputs alone.")
    evidence = Evidence(problem, traces, size, np.zeros(len(size)))
    disturbed = (rows.Dw @ unit_balls(problem.disturbance, plant.nw).factor).any(axis=1)
    digits = [_last_digit(column) for column in np.vstack([log.outputs for log in logs]).T]
    exact = ~disturbed & ~evidence.noise.factor.any(axis=1)
    return replace(evidence, rounding=exact * np.minimum(digits, _COARSEST * size))


def _further_outputs(plant: Plant) -> list[int]:
    """Those of equations are not read from logs: their states are."""
    if plant.equations is not None:
        return []
    return [i for i, name in enumerate(plant.z_names) if name not in plant.x_names]


def _outputs(problem: Problem, plant: Plant) -> Outputs:
    stated = problem.plant
    z = [plant.Cz, plant.Dzu, plant.Dzd, plant.Dzp, plant.Dzw]
    if stated.Cy is not None:
        return Outputs(*(matrix[: stated.nz] for matrix in z))
    seen = problem.measurement
    C = seen.C if seen else np.eye(stated.nx - stated.carried_states, stated.nx)
    first = [C, *(np.zeros((len(C), matrix.shape[1])) for matrix in z[1:])]
    further = [] if seen else _further_outputs(stated)
    return Outputs(*(np.vstack([top, rest[further]]) for top, rest in zip(first, z, strict=True)))


def _point(problem: Problem) -> Array:
    plant = problem.plant
    if problem.measurement:
        return measured_point(problem)
    states = operating_point(plant, "x")[: plant.nx - plant.carried_states]
    return np.append(states, operating_point(plant, "z")[_further_outputs(plant)])


def _last_digit(column: Array) -> float:
    """Return the unit of the last digit, by the number of decimals or of significant digits."""
    values = np.abs(column[np.isfinite(column) & (column != 0)])
    if not len(values):
        return 0.0
    leading = 10 ** np.floor(np.log10(values))
    units = []
    for base in (leading.max(), leading):
        for digits in range(_DIGITS):
            counts = values / base * 10.0**digits
            if np.abs(counts - counts.round()).max() < 10.0 ** (digits - _DIGITS - 2):
                units.append(leading.max() / 10.0**digits)
                break
    return max(units, default=0.0)
