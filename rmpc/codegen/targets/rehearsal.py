"""Runs of a design's own problem, from which the generator learns what the target will meet."""

import warnings
from typing import Any

import numpy as np

from rmpc.certify.records.design import DesignRecord
from rmpc.model.plant import operating_point
from rmpc.model.signals import measured_matrix
from rmpc.mpc.state import State, at_rest
from rmpc.mpc.step import Given, step
from rmpc.mpc.tables import Tables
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


def can_start(tables: Tables) -> bool:
    """Tell whether there is a plan from the problem's start, with d at its centre."""
    problem, state = tables.design.problem, at_rest(tables)
    y = measured_matrix(tables.form) @ state.estimate.x
    forecast = np.zeros((1, problem.plant.nd)) if problem.plant.nd else None
    return isinstance(step(tables, state, Given(y, forecast=forecast)), State)
