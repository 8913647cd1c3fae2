"""The plan ahead and its tube, against closed forms and runs that follow it."""

import numpy as np
import pytest

import rmpc
from rmpc.codegen.library import find_compiler

FIELDS = "x", "u", "z", "planned", "disturbance_margin", "uncertainty_margin"


def test_the_tube_of_a_first_order_plant_grows_as_a_geometric_series():
    plant = rmpc.Plant(0.9, Bu=0.1, Bw=1, Cz=2, x_op=20, u_op=5)
    limits = rmpc.Constraints(x_max=21, u_min=0, u_max=10)
    problem = rmpc.Problem(plant, None, rmpc.Box(0.01), limits, K=-4, references=[(0, 20.5)])
    controller = rmpc.design(problem).controller()
    assert controller.prediction is None
    u, ahead = controller.step(19, 20.5), controller.prediction
    steps = np.arange(len(ahead.x))
    assert ahead.disturbance_margin[:, 0] == pytest.approx(0.02 * (1 - 0.5**steps), rel=0.01)
    assert [*ahead.x[0], *ahead.u[0]] == pytest.approx([19, *u])
    assert ahead.x[1:] - 20 == pytest.approx(0.9 * (ahead.x[:-1] - 20) + 0.1 * (ahead.u[:-1] - 5))
    assert ahead.x[-1] == pytest.approx(20.5, abs=0.02)
    assert ahead.z == pytest.approx(2 * ahead.x)
    assert ahead.planned == pytest.approx(np.hstack([ahead.x, ahead.u, ahead.u]))


@pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")
@pytest.mark.filterwarnings("ignore::rmpc.RmpcWarning")  # the states are another run's
@pytest.mark.parametrize("name", ["output_feedback", "heated_room"])
def test_the_compiled_controller_shows_the_same_plan(designed, monkeypatch, name):
    monkeypatch.setenv("CFLAGS", "-O0")
    design = designed(name)
    problem, run = design.problem, rmpc.simulate(design, runs=1, steps=5).first
    twins = design.controller(), design.controller("c")
    for x in run.x[:2]:
        y = problem.measurement.C @ x if problem.measurement else x
        for controller in twins:
            controller.step(y, d=problem.plant.d_op if problem.plant.nd else None)
    python, c = (controller.prediction for controller in twins)
    for field in FIELDS:
        assert getattr(c, field) == pytest.approx(getattr(python, field), abs=1e-5)
    assert python.planned[0] == pytest.approx(twins[0].status.planned)
