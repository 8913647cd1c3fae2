"""What a set-point is for."""

import numpy as np
import pytest
import scipy.signal

import rmpc
from rmpc.io.codec import decode, encode

TANKS = rmpc.Plant(
    A=[[0.8, 0], [0.2, 0.9]], Bu=[1, 0], Cz=[0, 3], x_names=["upper", "lower"], z_names=["level"]
)


def settled_output(problem, wanted=None):
    plant, controller = problem.plant, rmpc.design(problem, effort="low").controller()
    x, wanted = np.zeros(plant.nx), wanted or problem.references[0][1]
    for _ in range(150):
        u = controller.step(x, reference=wanted)
        x, z = plant.A @ x + plant.Bu @ u, plant.Cz @ x + plant.Dzu @ u
    return z.item()


@pytest.mark.parametrize(
    "system",
    [
        scipy.signal.lti(3, [20, 1]),
        scipy.signal.lti([], [-0.1, -0.3], 0.06),
        scipy.signal.lti([4, 3], [20, 1]),
    ],
    ids=["lag", "two poles", "feed-through"],
)
def test_the_set_point_of_a_transfer_function_is_for_its_output(system):
    plant = rmpc.plant_from_system(system, dt=4)
    problem = rmpc.Problem(plant, Q=0, Qz=1, R=0, R_rate=0.1, references=[(0, 7)])
    assert settled_output(problem) == pytest.approx(7)


@pytest.mark.parametrize("numerator", [[3], [4, 3]])
def test_so_is_a_set_point_that_comes_with_a_step(numerator):
    problem = rmpc.Problem(rmpc.plant_from_system(scipy.signal.lti(numerator, [20, 1]), dt=4))
    assert settled_output(problem, 7) == pytest.approx(7)
    assert rmpc.design(problem, effort="low").K.shape == (1, 1)


def test_a_set_point_of_the_hidden_states_size_is_still_for_them():
    plant = rmpc.plant_from_system(scipy.signal.lti(1, [1, 3, 2]), dt=0.1)
    assert rmpc.Problem(plant, references=[(0, [0, 1])]).tracked is None


@pytest.mark.parametrize(("name", "level"), [("level", 6), ("lower", 18)])
def test_states_and_outputs_are_tracked_by_name(name, level):
    problem = rmpc.Problem(TANKS, tracked=name, references=[(0, 6)])
    stored = decode(encode(problem, rmpc.Problem), rmpc.Problem)
    assert stored.tracked == (name,)
    assert settled_output(stored) == pytest.approx(level)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tracked": ["levl"]}, "Did you mean 'level'"),
        ({"tracked": ["level", "level"]}, "twice"),
        ({"references": [(0, 6)]}, r'give tracked = \["level"\]'),
        ({"price": 1}, "priced = true"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(rmpc.InputError, match=words):
        rmpc.Problem(TANKS, **settings)


def test_states_that_were_hardly_meant_get_a_warning():
    lag = scipy.signal.lti(3, [20, 1])
    with pytest.warns(rmpc.RmpcWarning, match="z_min and z_max"):
        rmpc.Problem(rmpc.plant_from_system(lag, dt=1), constraints=rmpc.Constraints(x_max=9))
    with pytest.warns(rmpc.RmpcWarning, match="give tracked"):
        rmpc.Problem(rmpc.plant_from_system(lag.to_ss(), dt=1), Q=0, Qz=1, references=[(0, 7)])
