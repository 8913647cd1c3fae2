"""Carrying a problem over to a plant with further states, such as those of a weight."""

from dataclasses import replace

import numpy as np

from rmpc.model.padding import padded
from rmpc.model.plant import Plant
from rmpc.model.problem import Problem
from rmpc.model.sets import Box, Product, sized
from rmpc.model.uncertainty import Block


def widen(problem: Problem, plant: Plant, uncertainty: tuple[Block, ...]) -> Problem:
    """Return the problem for `plant`, whose extra states come last."""
    n, extra = problem.plant.nx, plant.nx - problem.plant.nx
    settings = padded(problem, n, extra) if extra else {}
    if extra and problem.initial_set is not None:  # also one that would fit any size
        settings["initial_set"] = Product((*sized(problem.initial_set, n), Box(np.zeros(extra))))
    return replace(problem, plant=plant, uncertainty=uncertainty, **settings)
