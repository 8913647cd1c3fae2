"""Random sequences of points of a set, with a row per step."""

import numpy as np
from numpy.random import Generator

from rmpc.members.drawing import spells
from rmpc.model.sets import UnitBalls
from rmpc.support.arrays import Array

_ROUNDING = 1e-14  # of a set's size
_SHORTEST_PERIOD = 20  # steps of a smooth sequence; a well sampled signal is no quicker


def on_boundary(region: UnitBalls, rng: Generator, steps: int) -> Array:
    """Return extreme points, each held for a random spell."""
    spell = spells(rng, steps)
    return region.extreme(_directions(region, rng, spell[-1] + 1))[spell]


def inside(region: UnitBalls, rng: Generator, steps: int) -> Array:
    """Return independent points, spread evenly over the set."""
    sizes = np.array(region.sizes, dtype=int)
    radii = np.repeat(rng.random((steps, len(sizes))) ** (1 / sizes), sizes, axis=1)
    return region.center + radii * (region.extreme(_directions(region, rng, steps)) - region.center)


def smooth(region: UnitBalls, rng: Generator, steps: int) -> Array:
    """Return a path that eases from one random point to the next."""
    period = _SHORTEST_PERIOD * max(2 * steps / _SHORTEST_PERIOD, 1) ** rng.random()
    share, leg = np.modf(2 * np.arange(steps) / period + rng.random())
    points, ease = inside(region, rng, int(leg[-1]) + 2), np.sin(np.pi / 2 * share[:, None]) ** 2
    start, end = points[leg.astype(int)], points[leg.astype(int) + 1]
    return start + ease * (end - start)


def contains(region: UnitBalls, points: Array) -> Array:
    """Tell for each point whether it lies in the set, to rounding."""
    offsets, flat = points - region.center, np.diag(region.factor) == 0
    v = np.linalg.solve(region.factor + np.diag(flat), offsets.T).T
    within = [np.linalg.norm(v[:, at], axis=1) <= region.inner + _ROUNDING for at in region.blocks]
    return np.all([*within, ~offsets[:, flat].any(axis=1)], axis=0)


def _directions(region: UnitBalls, rng: Generator, count: int) -> Array:
    """Return directions whose extreme points are spread evenly, whatever the set's shape."""
    factor = region.factor + np.diag(np.diag(region.factor) == 0)
    return rng.standard_normal((count, len(factor))) @ np.linalg.inv(factor)
