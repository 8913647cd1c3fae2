"""Every order of the builders means the physical plant, or is refused with the cure."""

from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.modelling.channels import system_matrix
from rmpc.standard.sampling.source import continuous_model

control = pytest.importorskip("control")
LAG = rmpc.Plant(A=-1, Bu=2, Bw=1)


def test_a_parameter_acts_on_the_input_that_is_received():
    plant, blocks = rmpc.add_input_delay(rmpc.Plant(A=1, Bu=0, Bw=1), 2)
    plant, blocks = rmpc.add_input_gain(plant, (0.5, 1), uncertainty=blocks)
    plant, _ = rmpc.add_parameters(plant, rmpc.Parameter("b", (2, 4), Bu=1), uncertainty=blocks)
    u, late, error = 7.0, 5.0, 0.25  # the delay's p is the late input less the present one
    p = np.array([late - (0.75 + error) * u, error * u, 0])
    p[2] = plant.Dqu[2, 0] * u + plant.Dqp[2] @ p  # b = 4
    assert plant.Bu[0, 0] * u + plant.Bp[0] @ p == pytest.approx(4 * late)


@pytest.mark.parametrize(
    "add",
    [
        lambda plant: rmpc.add_input_gain(plant, (0.5, 1)),
        lambda plant: rmpc.add_input_delay(plant, 3, min_steps=1),
    ],
)
def test_actuators_and_sampling_commute(add):
    after, blocks = add(rmpc.zero_order_hold(LAG, 0.5))
    before = rmpc.zero_order_hold(add(LAG)[0], 0.5)
    assert system_matrix(before) == pytest.approx(system_matrix(after))
    assert before.dead_time == after.dead_time
    for plant in (before, after):
        model = continuous_model(plant, blocks)
        assert (model.plant.Bp.item(), model.assumed) == (2, ())


def test_filter_states_stay_discrete():
    weight = ([0.1], [1, -0.5])
    plant, blocks = rmpc.add_input_dynamics(rmpc.zero_order_hold(LAG, 0.5), weight, 0.5)
    assert continuous_model(plant, blocks)[1:] == (1, (False,), ())
    with pytest.raises(rmpc.InputError, match="add the dynamics of an input last"):
        rmpc.add_input_gain(plant, (0.5, 1), uncertainty=blocks)
    with pytest.raises(rmpc.InputError, match="zero_order_hold first"):
        rmpc.zero_order_hold(rmpc.add_input_dynamics(LAG, weight, 0.5)[0], 0.5)


def test_one_effect_cannot_couple_different_dead_times():
    plant = rmpc.Plant(A=0.5, Bu=[[1, 1]], dead_time=[1, 3])
    with pytest.raises(rmpc.InputError, match="once for each dead time"):
        rmpc.add_input_dynamics(plant, 0.1, 0.5)
    assert rmpc.add_input_delay(plant, 1, time_varying=False)[0].np == 2


def test_sampled_vertices_stand_for_the_hull_of_the_continuous_ones():
    vertices = [replace(LAG, A=a) for a in (-1, -3)]
    hull, blocks = rmpc.plant_from_vertices([rmpc.zero_order_hold(v, 0.5) for v in vertices])
    assert hull.A.item() == pytest.approx(np.exp(-1))
    source = continuous_model(hull, blocks).plant
    poles = source.A + source.Bp * blocks[0].vertices * source.Cq
    assert sorted(poles.ravel()) == pytest.approx([-3, -1])
    for key in ("dead_time", "x_op"):
        with pytest.raises(rmpc.InputError, match=key):
            rmpc.plant_from_vertices([LAG, replace(LAG, **{key: 1})])


def test_a_system_may_have_a_measured_disturbance():
    system = control.ss(-1, [[1, 3]], 1, [[0, 2]], inputs=["heat", "sun"])
    plant = rmpc.plant_from_system(system, inputs="ud", dt=1)
    assert (plant.d_names, plant.Dzd.item(), plant.source.Bd.item()) == (("sun",), 2, 3)
    assert plant.Bd.item() == pytest.approx(3 * (1 - np.exp(-1)))


def test_sample_times_must_agree():
    plant, law = rmpc.zero_order_hold(LAG, 0.1), control.tf([-1], [1, 1])
    slow = rmpc.controller_from_system(law.sample(1.0))
    for use in (
        lambda: rmpc.Problem(plant, feedback=slow),
        lambda: rmpc.closed_loop_system(plant, slow),
        lambda: rmpc.add_input_dynamics(plant, slow, 0.5),
    ):
        with pytest.raises(rmpc.InputError, match=r"sample time 1, not 0\.1"):
            use()
    assert rmpc.Problem(plant, feedback=rmpc.controller_from_system(law.sample(0.1)))


def test_a_closed_loop_needs_no_disturbance_and_keeps_its_dead_time():
    plant = rmpc.Plant(A=1, Bu=1)
    assert rmpc.closed_loop_system(plant, -0.25).poles() == pytest.approx([0.75])
    late = rmpc.closed_loop_system(replace(plant, dead_time=1), -0.24)
    assert np.sort(late.poles()) == pytest.approx([0.4, 0.6])
