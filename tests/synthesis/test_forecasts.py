"""Measuring a disturbance must never make a problem harder than not measuring it."""

from dataclasses import replace

import pytest

import rmpc


def delayed(size, steps, *, measured):
    plant = rmpc.Plant(0.9, Bu=0.3, **{"Bd" if measured else "Bw": 0.3})
    plant, delay = rmpc.add_input_delay(plant, steps, time_varying=False)
    limits = rmpc.Constraints(x_min=-1, x_max=1, u_min=-1, u_max=1)
    problem = rmpc.Problem(plant, delay, rmpc.Box(size), limits, tracked=1, x0=0)
    if measured:
        return replace(problem, measured_disturbance=rmpc.MeasuredDisturbance(rmpc.Box(size)))
    return problem


@pytest.mark.parametrize(("size", "steps"), [(0.72, 2), (0.6, 3)])
def test_a_measured_disturbance_has_a_design_where_an_unmeasured_one_has(size, steps):
    blind, seeing = (
        rmpc.design(delayed(size, steps, measured=each), effort="low") for each in (False, True)
    )
    assert seeing.d_in_tube
    assert [m.margin for m in seeing.margins] == pytest.approx(
        [m.margin for m in blind.margins], 0.05
    )
    campaign = rmpc.simulate(seeing, runs=6)
    assert campaign.safe
    assert not campaign.unguaranteed_steps


def test_a_small_one_is_planned_for_and_cannot_pass_for_one_in_the_tube():
    design = rmpc.design(delayed(0.1, 1, measured=True), effort="low")
    assert not design.d_in_tube
    with pytest.raises(rmpc.InvalidCertificateError, match="margin"):
        replace(design, d_in_tube=True)
