"""The measured disturbance of one run, and what the controller is told of it."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rmpc.model.problem import Problem
from rmpc.model.sets import UnitBalls, unit_balls
from rmpc.simulation.draws import contains, inside, on_boundary, smooth
from rmpc.support.arrays import Array, held


@dataclass(frozen=True, eq=False)
class Forecasts:
    """At step k, the forecast for step k + j is d(k + j) − bias − revisions(j)·errors(k + j).

    The set of the error is symmetric about `bias`, so every forecast keeps to it.

    Attributes:
        d, errors: A row per step, and `preview` more.
        revisions: From −1 to 1, for each j.
        present: Stands in for the last term at j = 0, so that it can be chosen as the run goes.
    """

    d: Array
    bias: Array
    errors: Array
    revisions: Array
    present: Array

    def at(self, k: int) -> Array:
        """Return the forecast that is made at step k, with a row per step from then on."""
        ahead = slice(k, k + len(self.revisions))
        errors = self.revisions[:, None] * self.errors[ahead]
        errors[0] = self.present[k]
        return self.d[ahead] - self.bias - errors

    def moved(self, k: int, errors: Array, region: UnitBalls) -> Array:
        """Return the d that have these errors from the present forecast, where `region` allows."""
        d = self.d[k] + (errors - self.bias - self.present[k])
        return np.where(contains(region, d)[:, None], d, self.d[k])


def draw_forecasts(
    problem: Problem, rng: Generator, steps: int, given: Array | None, kind: str, cycle: int
) -> Forecasts | None:
    """Draw d, unless it is `given`, and its forecasts, for the `cycle`-th run of a kind.

    A "random" run has a smooth d or an independent one at each step, and forecasts that are right
    or wrong at random. In any other, d jumps between extremes and each forecast is as wrong as it
    may be: it flips at each step, or only at the last moment, or never.
    """
    if (known := problem.measured_disturbance) is None:
        return None
    nd, length, lags = problem.plant.nd, steps + known.preview, np.arange(known.preview + 1)
    region, error = unit_balls(known.range, nd), unit_balls(known.forecast_error, nd)
    if kind == "random":
        d = (inside if cycle % 3 == 2 else smooth)(region, rng, length)
        errors = (inside(error, rng, length) - error.center) * (cycle % 2)
        revisions = rng.uniform(-1, 1, len(lags))
    else:
        d, errors = on_boundary(region, rng, length), on_boundary(error, rng, length) - error.center
        patterns = np.array([(-1.0) ** lags, -np.ones(len(lags)), np.ones(len(lags))])
        revisions = rng.choice(patterns)
    if given is not None:
        d = held(given, length)
    return Forecasts(d, error.center, errors, revisions, errors[:steps].copy())
