"""Each piece of advice is applied, and must work."""

from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.synthesis.no_room import with_limits


def refusal(work):
    with pytest.raises(rmpc.InfeasibleError) as caught:
        work()
    return caught.value


def cures(problem, advice):
    if advice.disturbance_scale:
        yield problem.scaled(disturbance=advice.disturbance_scale)
    if advice.uncertainty_scale:
        yield problem.scaled(uncertainty=advice.uncertainty_scale)
    if advice.horizon:
        yield replace(problem, horizon=advice.horizon)


def test_an_empty_tightened_set_names_the_limit_and_the_share_that_fits(examples):
    limits = rmpc.Constraints(x_max=[None, 0.2], u_min=-1, u_max=1)
    problem = replace(rmpc.load(examples / "double_integrator.toml"), constraints=limits)
    error = refusal(lambda: rmpc.design(problem))
    assert error.constraints == ("x2.max",)
    assert "moves x2 by up to 0.25, and the limit is 0.2" in str(error)
    assert 0.77 <= error.advice.disturbance_scale <= 0.2 / 0.25
    (cured,) = cures(problem, error.advice)
    assert rmpc.simulate(cured, runs=5, x0=[0, 0]).safe


def test_less_disturbance_or_less_uncertainty_makes_room():
    plant, limits = rmpc.Plant(1, Bu=1, Bw=1, Bp=1, Cq=1), rmpc.Constraints(x_max=0.15)
    problem = rmpc.Problem(plant, rmpc.Interval((-0.5, 0.5)), rmpc.Box(0.1), limits, K=-1, x0=0)
    advice = refusal(lambda: rmpc.design(problem)).advice
    # The margin is 0.1 w / (1 − 0.5 δ), for the shares w and δ.
    assert 0.72 <= advice.disturbance_scale <= 3 / 4
    assert 0.6 <= advice.uncertainty_scale <= 2 / 3
    for cured in cures(problem, advice):
        assert rmpc.simulate(cured, runs=5).safe


def test_a_start_that_is_too_far_gets_a_horizon(designed):
    design = designed("double_integrator", horizon=2, terminal_steps=0, x0=(-10, -4))
    error = refusal(lambda: rmpc.simulate(design, runs=1))
    assert f"with horizon {error.advice.horizon}" in str(error)
    for cured in cures(design.problem, error.advice):
        assert rmpc.simulate(cured, runs=5).safe


def test_an_infeasible_start_splits_the_margin_by_cause(designed):
    design, x0 = designed("polytopic"), [-7.5, -4]
    error = refusal(lambda: design.controller().step(x0))
    assert "x1.min" in error.constraints
    assert "for the disturbance and" in str(error)
    assert error.advice.uncertainty_scale
    for cured in cures(design.problem, error.advice):
        assert rmpc.simulate(cured, runs=5, x0=x0).safe


def test_where_nothing_helps_the_message_says_so(designed):
    error = refusal(lambda: designed("pendulum").controller().step([0.52, 0.78]))
    assert error.advice == rmpc.Advice()
    assert "does not help" in str(error)


def test_an_origin_outside_the_limits_needs_a_reference():
    plant, limits = rmpc.Plant(0.5, Bu=1, Bw=1), rmpc.Constraints(x_min=1, x_max=3)
    problem = rmpc.Problem(plant, None, rmpc.Box(0.1), limits, x0=2)
    assert "give a [[reference]]" in str(refusal(lambda: rmpc.design(problem)))
    assert rmpc.simulate(replace(problem, references=((0, 0),)), runs=5).safe


def braking(least_speed, **changes):
    """A car at 22 m/s is to stop behind another. It rests only at zero speed."""
    car = rmpc.Plant([[0, -1, 0], [0, 0, 1], [0, 0, 0]], Bu=[0, 0, 1], x_names=["gap", "v", "a"])
    limits = rmpc.Constraints(x_min=[0.5, least_speed, -3.5], x_max=[None, None, 1.2])
    spacing = np.array([[1, -1.45, 0]])
    problem = rmpc.Problem(
        rmpc.zero_order_hold(car, 0.05), constraints=limits, Q=0.03 * spacing.T @ spacing, R=5,
        tracked=spacing, references=[(0, 6)], x0=[150, 22, 0], steps=600,
    )  # fmt: skip
    return replace(problem, **changes)


def test_a_limit_on_which_the_plant_must_rest_is_named_alone_and_moved():
    error = refusal(lambda: rmpc.design(braking(0)))
    assert error.constraints == ("v.min",)
    assert "can rest only on v.min" in str(error)
    assert "disturbance" not in str(error)
    ((name, bound),) = error.advice.limits
    assert name == "v.min"
    assert -0.2 < bound < 0
    campaign = rmpc.simulate(braking(bound, horizon=error.advice.horizon), runs=1)
    assert campaign.safe
    assert campaign.first.x[-1] == pytest.approx([6, 0, 0], abs=0.3)


def test_limits_that_every_rest_point_breaks_are_moved():
    limits = rmpc.Constraints(x_min=3, u_max=1)  # at rest x = 2 u
    problem = rmpc.Problem(rmpc.Plant(0.5, Bu=1, Bw=1), None, rmpc.Box(0.01), limits, tracked=1)
    error = refusal(lambda: rmpc.design(problem))
    assert "Every point at which the plant can rest breaks x1.min or u1.max" in str(error)
    assert rmpc.verify(rmpc.design(with_limits(problem, dict(error.advice.limits))))


def test_a_horizon_is_found_that_is_over_ten_times_the_stated_one():
    error = refusal(lambda: rmpc.simulate(braking(-0.01), runs=1))
    assert error.advice.horizon > 100
    assert "disturbance" not in str(error)
    assert rmpc.simulate(braking(-0.01, horizon=error.advice.horizon), runs=1, steps=5).safe


def test_continuous_matrices_in_a_discrete_plant_are_pointed_out():
    motor = rmpc.Plant([[0, -250], [4540, -227.3]], Bu=[3000, 0], Bw=[1, 0], Cz=[[1, 0]])
    limits = rmpc.Constraints(u_min=-0.3, u_max=0.3)
    problem = rmpc.Problem(motor, None, rmpc.Box(0), limits, R=0.01, x0=[0.5, -0.5])
    for work in (lambda: rmpc.simulate(problem, runs=1), lambda: rmpc.peak_gain(motor)):
        with pytest.raises(rmpc.RmpcError, match=r"continuous = true.*dt such as 0\.0003"):
            work()
    assert rmpc.simulate(replace(problem, plant=rmpc.zero_order_hold(motor, 3e-4)), runs=1).safe
    with pytest.raises(rmpc.NotCertifiableError) as caught:
        rmpc.peak_gain(rmpc.Plant(1.2, Bw=1, Cz=1))
    assert "continuous" not in str(caught.value)
