"""A long dead time or preview is a shift: it must design, stay sparse, and keep the limits."""

from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.certify.records.design import DesignRecord

LIMITS = rmpc.Constraints(x_max=1.2, u_min=-2, u_max=2)
PLANTS = {
    "lag": lambda d: rmpc.Plant(0.9, Bu=0.1, Bw=0.1, dead_time=[d]),
    "integrator": lambda d: rmpc.Plant(1, Bu=0.02, Bw=0.02, dead_time=[d]),
    "unstable": lambda d: rmpc.Plant(1.005, Bu=0.05, Bw=0.02, dead_time=[d]),
    "unequal": lambda d: rmpc.Plant(
        [[1, 0.05], [0, 0.8]], Bu=[[0.01, 0], [0.1, 0.2]], Bw=[0.02, 0.05], dead_time=[d - 5, d]
    ),
}


def late(name, steps):
    plant, gain = rmpc.add_input_gain(PLANTS[name](steps), (0.95, 1.05))
    return rmpc.Problem(
        plant, gain, rmpc.Box(0.02), LIMITS, R=0.5, tracked=np.eye(1, plant.nx),
        references=[(0, 1)], x0=np.zeros(plant.nx), steps=steps + 150,
    )  # fmt: skip


@pytest.mark.parametrize("name", PLANTS)
def test_the_set_point_is_reached_with_a_terminal_set_of_linear_size(name):
    short, long = (rmpc.design(late(name, steps), effort="low") for steps in (25, 50))
    sizes = [np.count_nonzero(each.tubes[0].terminal.F) for each in (short, long)]
    assert sizes[1] <= 2.6 * sizes[0]
    assert rmpc.verify(long)
    assert rmpc.simulate(long, runs=3).safe
    run = rmpc.simulate(long, runs=1, delta=[0.05] * long.problem.plant.np, disturbance=0).first
    assert run.x[-1, 0] == pytest.approx(1, abs=0.1)


def test_the_longest_dead_time_has_the_margin_of_the_open_loop():
    design = rmpc.design(late("lag", 200), effort="low")
    assert design.margins[0].margin == pytest.approx(0.1 * 0.02 / (1 - 0.9), rel=0.01)
    assert np.count_nonzero(design.tubes[0].terminal.F) < 1000


def forecast(preview):
    plant, gain = rmpc.add_input_gain(rmpc.Plant(0.9, Bu=0.1, Bw=0.1, Bd=0.05), (0.9, 1.1))
    known = rmpc.MeasuredDisturbance(rmpc.Box(0.5), preview=preview, forecast_error=rmpc.Box(0.02))
    return rmpc.Problem(
        plant, gain, rmpc.Box(0.02), LIMITS, measured_disturbance=known, references=[(0, 1)], x0=0
    )


def test_the_longest_preview_has_a_design_whose_responses_cannot_be_forged():
    design = rmpc.design(forecast(200), effort="low")
    assert rmpc.simulate(design, runs=2).safe
    short = rmpc.design(forecast(30), effort="low")  # a lag of ten steps gains nothing past that
    assert design.margins[0].margin == pytest.approx(short.margins[0].margin, rel=0.02)
    first, *others = design.feedforward.responses
    for forged in (
        replace(first, bounds=0.999 * first.bounds),
        replace(first, rho=0.9 * first.rho),
    ):
        feedforward = replace(design.feedforward, responses=(forged, *others))
        verdict = rmpc.verify(DesignRecord(design.problem, design.tubes, feedforward=feedforward))
        assert "response 1" in verdict.failure


def test_sizes_that_no_design_would_end_for_are_refused_at_once():
    known = rmpc.MeasuredDisturbance(rmpc.Box(1), preview=200)
    many = rmpc.Problem(rmpc.Plant(0.5, Bu=1, Bd=np.ones((1, 4))), measured_disturbance=known)
    with pytest.raises(rmpc.InputError, match="Take preview = 150"):
        rmpc.design(many)
    large = rmpc.zero_order_hold(rmpc.Plant(-np.eye(301), Bu=np.ones(301)), 0.1)
    with pytest.raises(rmpc.InputError, match="may have 300 states"):
        rmpc.design(rmpc.Problem(large))
