from pathlib import Path

import numpy as np
import pytest

import rmpc

_PLANTS = Path(__file__).parents[2] / "simulate" / "nonlinear_plants"


@pytest.fixture(scope="session")
def published():
    """Load a plant of the study."""
    return lambda name: rmpc.load(_PLANTS / f"{name}.toml")


@pytest.fixture(scope="session")
def stated():
    """Return a problem with the input u. `x` and `u` are pairs of limits, and `w` a half-width."""

    def problem(equations, x=(None, None), u=(-1, 1), w=None, limits=(), settings=(), **options):
        options = {"dt": 0.1, "continuous": True, "u_names": ["u"]} | options
        plant, blocks = rmpc.plant_from_equations(
            equations, w_names=None if w is None else ["w"], **options
        )
        box = rmpc.Constraints(x_min=x[0], x_max=x[1], u_min=u[0], u_max=u[1], **dict(limits))
        disturbance = None if w is None else rmpc.Box(np.abs(w))
        return rmpc.Problem(plant, blocks, disturbance, box, **dict(settings))

    return problem
