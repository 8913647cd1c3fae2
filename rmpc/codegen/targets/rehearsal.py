"""Runs of a design's own problem, from which the generator learns what the target will meet."""

import warnings
from typing import Any

import numpy as np

from rmpc.certify.records.design import DesignRecord
from rmpc.model.plant import operating_point
from rmpc.simulation.campaign import simulate
from rmpc.support.errors import RmpcWarning


def rehearse(design: DesignRecord, controller: Any, runs: int, steps: int) -> None:
    """Play the adversary against a controller, with defaults for what the problem leaves open."""
    problem = design.problem
    x0 = operating_point(problem.plant, "x") if problem.x0 is None else problem.x0
    price = np.zeros(problem.plant.nu) if problem.priced and problem.price is None else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RmpcWarning)
        simulate(design, controller=controller, runs=runs, steps=steps, x0=x0, price=price)
