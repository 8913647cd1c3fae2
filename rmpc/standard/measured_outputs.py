"""A plant of transfer functions: checked against its text, and with all that its sensors see."""

from dataclasses import replace

import numpy as np

from rmpc.model.plant import operating_point
from rmpc.model.problem import Problem
from rmpc.model.sets import Box, bounding_box
from rmpc.standard.transfer.check import check_realisation

_OUTWARD = 1 + 1e-12  # more than the rounding of the sums before it


def with_measured_outputs(problem: Problem) -> Problem:
    """Count as noise what w, and a change of d, add to the measured outputs at once."""
    plant, seen = problem.plant, problem.measurement
    check_realisation(plant, problem.uncertainty)
    if plant.Cy is None or seen is None or not (plant.Dzw.any() or plant.Dzd.any()):
        return problem
    centre, half = bounding_box(problem.disturbance, plant.nw)
    noise = np.abs(plant.Dzw) @ (np.abs(centre) + half) + bounding_box(seen.noise, plant.nz)[1]
    if known := problem.measured_disturbance:
        centre, half = bounding_box(known.range, plant.nd)
        first = np.abs(centre - operating_point(plant, "d"))
        noise = noise + np.abs(plant.Dzd) @ (np.maximum(first, half) + half)
    return replace(problem, measurement=replace(seen, noise=Box(_OUTWARD * noise)))
