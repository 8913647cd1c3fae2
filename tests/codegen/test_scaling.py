"""What the code takes where a plant is hard on it: counted, and never timed."""

import os

import numpy as np
import pytest

import rmpc
from rmpc.codegen.library import find_compiler
from rmpc.codegen.source import generate
from rmpc.mpc.tables import Tables

pytestmark = [
    pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler"),
    pytest.mark.usefixtures("tank"),
]


def delayed(steps):
    plant, blocks = rmpc.add_input_gain(rmpc.Plant(0.9, Bu=0.1, Bw=0.1), (0.9, 1.1))
    plant, blocks = rmpc.add_input_delay(plant, steps, min_steps=steps, uncertainty=blocks)
    limits = rmpc.Constraints(x_max=1.2, u_min=-2, u_max=2)
    ramp = [(0, np.linspace(0.5, 1.5, 20)[:, None])]
    problem = rmpc.Problem(
        plant, blocks, rmpc.Box(0.02), limits, R=0.05, horizon=10, references=ramp, x0=[0]
    )
    return rmpc.design(problem, effort="low")


def inputs(design, solver, steps):
    campaign = rmpc.simulate(design, solver=solver, runs=2, steps=steps)
    assert campaign.outcomes == {"optimal": 2 * steps}
    return campaign.first.u


def test_memory_grows_linearly_with_a_dead_time():
    designs = [delayed(steps) for steps in (40, 80, 120)]
    sources = [generate(Tables(design)) for design in designs]
    for sizes in ([each.flash for each in sources], [each.layout.itemsize for each in sources]):
        assert np.diff(sizes, 2) < 0.1 * np.diff(sizes)[0]
    assert inputs(designs[0], "c", 60) == pytest.approx(inputs(designs[0], "auto", 60), abs=1e-6)


def test_a_plan_rests_on_many_kinks_after_few_rounds(monkeypatch):
    """An uncertain delay makes every change of u cost margin, so that many changes are zero."""
    plant = rmpc.Plant([[0.86, 0.07], [0.04, 0.76]], Bu=[[0.28, 0.08], [-0.07, 0.48]], Bw=[0.3, 0])
    plant, blocks = rmpc.add_input_delay(plant, 2)
    limits = rmpc.Constraints(x_min=-1, x_max=1, u_min=-1, u_max=1, soft=["x1.max"])
    settings = {"tracked": np.eye(2), "references": [(0, [3, 3])], "x0": [-0.5, 0], "R": 3}
    problem = rmpc.Problem(plant, blocks, rmpc.Box(0.03), limits, horizon=15, **settings)
    design = rmpc.design(problem, effort="low")
    monkeypatch.setenv("CFLAGS", f"{os.environ['CFLAGS']} -DRMPC_MAX_ROUNDS=20")
    assert inputs(design, "c", 15) == pytest.approx(inputs(design, "auto", 15), abs=1e-5)
