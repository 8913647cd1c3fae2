"""The inputs that a safety filter is asked for: a user's policy's, or drawn ones."""

import numpy as np
from numpy.random import Generator

from rmpc.model.constraints import ends
from rmpc.model.plant import operating_point
from rmpc.model.problem import Problem
from rmpc.model.sets import Box, unit_balls
from rmpc.simulation.draws import inside, on_boundary, smooth
from rmpc.support.arrays import Array

ATTACKS = ("random", "adversarial")

_RANDOM_REACH = (0.1, 2.0)  # of the inputs' range: from well inside the limits to well past them
_ADVERSARIAL_REACH = (1.0, 100.0)  # likewise


def input_box(problem: Problem) -> tuple[Array, Array]:
    """Return the middle and the half-range of each input. A missing limit mirrors the other."""
    low, high = ends(problem.constraints, problem.plant, "u")
    both, rest = np.isfinite(low) & np.isfinite(high), operating_point(problem.plant, "u")
    middle = (np.where(both, low, rest) + np.where(both, high, rest)) / 2
    half = np.minimum(np.abs(high - middle), np.abs(middle - low))
    return middle, np.where(np.isfinite(half) & (half > 0), half, np.maximum(np.abs(rest), 1.0))


def draw_wanted(problem: Problem, rng: Generator, steps: int, attack: str) -> Array:
    """Draw a row per step. An adversary jumps between corners, on or beyond the limits."""
    middle, half = input_box(problem)
    draw, reach = on_boundary, _ADVERSARIAL_REACH
    if attack == "random":
        draw, reach = (inside, smooth, on_boundary)[rng.integers(3)], _RANDOM_REACH
    size = np.exp(rng.uniform(*np.log(reach)))
    return middle + draw(unit_balls(Box(size * half), len(half)), rng, steps)
