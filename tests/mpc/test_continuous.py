"""A controller on the continuous mass and spring, integrated apart from rmpc."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rmpc

pytestmark = pytest.mark.filterwarnings("ignore::rmpc.RmpcWarning")  # a run may leave its tube
TUTORIAL = Path(__file__).parents[2] / "examples" / "mass_spring.toml"
GAINS = {0.1: [-20, -12], 0.2: [-10, -8], 0.4: [-2, -4]}


def mass_spring(dt, *, bounded=True, between_samples=False):
    problem = rmpc.load(TUTORIAL)
    plant = rmpc.zero_order_hold(problem.plant.source, dt)
    limits = replace(problem.constraints, between_samples=between_samples)
    plant = plant if bounded else replace(plant, source=None)
    problem = replace(problem, plant=plant, constraints=limits, K=GAINS[dt], horizon=round(2 / dt))
    return rmpc.design(problem, effort="low")


def speeds(design):
    """The top speed at the sample times and at all times, as load and damping jump mid-sample."""
    dt, runs = design.problem.plant.dt, []
    for k, first in product((3.6, 4.4), ((0.6, -0.2), (1.0, 0.2))):
        controller, x = design.controller(), np.array([1.0, 0.0])
        for step in range(round(1.2 / dt)):
            force = controller.step(x).item()
            for c, load in (first if step % 2 else (0.6, -0.2), (0.6, -0.2)):
                A, b = np.array([[0, 1], [-k / 2, -c / 2]]), np.array([0, (force + load) / 2])
                times = np.linspace(0, dt / 2, 6)
                path = solve_ivp(
                    lambda _, x, A=A, b=b: A @ x + b,
                    times[[0, -1]],
                    x,
                    t_eval=times,
                    rtol=1e-10,
                    atol=1e-12,
                ).y
                x = path[:, -1]
                runs.append(np.abs(path[1]))
    return np.max(runs[1::2], axis=0)[-1], np.max(runs)


@pytest.mark.parametrize("dt", GAINS)
def test_the_speed_limit_holds_with_the_bound_and_breaks_without(dt):
    bounded, held = mass_spring(dt), mass_spring(dt, bounded=False)
    assert 0.78 < speeds(bounded)[0] <= 0.8 < speeds(held)[0]
    if dt == 0.1:
        for new, old in zip(bounded.margins, held.margins, strict=True):
            assert new.margin < 1.1 * old.margin


def test_between_samples_extends_the_limit_to_all_times():
    assert (
        0.75
        < speeds(mass_spring(0.2, between_samples=True))[1]
        <= 0.8
        < speeds(mass_spring(0.2))[1]
    )
