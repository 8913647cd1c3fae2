import sys

import control
import numpy as np
import pytest
import scipy.signal

import rmpc

close = np.testing.assert_allclose


@pytest.mark.parametrize(
    "system",
    [
        control.tf([2], [1, 3]),
        control.ss(-3, 1, 2, 0),
        scipy.signal.lti([2], [1, 3]),
        scipy.signal.ZerosPolesGain([], [-3], 2),
    ],
)
def test_continuous_systems_are_sampled(system):
    plant = rmpc.plant_from_system(system, dt=0.1)
    close([plant.A.item(), (plant.Cz @ plant.Bu).item()], [np.exp(-0.3), 2 / 3 * -np.expm1(-0.3)])
    assert plant.discretised
    with pytest.raises(rmpc.InputError, match="give dt"):
        rmpc.plant_from_system(system)


def test_letters_sort_the_signals_and_names_are_kept():
    system = control.ss(
        0.5, [[1, 2, 3]], [[4], [5]], [[6, 7, 8], [9, 10, 11]], 0.2,
        inputs=["wind", "p", "thrust"], outputs=["height", "q"],
    )  # fmt: skip
    plant = rmpc.plant_from_system(system, inputs="wpu", outputs="zq")
    keys = ("Bw", "Bp", "Bu", "Cz", "Cq", "Dzw", "Dzp", "Dzu", "Dqw", "Dqp", "Dqu")
    assert [getattr(plant, key).item() for key in keys] == list(range(1, 12))
    assert plant.x_names + plant.w_names + plant.u_names == ("x1", "wind", "thrust")
    assert (plant.dt, plant.discretised) == (0.2, False)
    with pytest.raises(rmpc.InputError, match="3 inputs"):
        rmpc.plant_from_system(system, inputs="wu")
    with pytest.raises(rmpc.InputError, match=r"sample time 0\.2"):
        rmpc.plant_from_system(system, dt=0.1)


@pytest.mark.parametrize("system", [control.tf([1, 0], [1]), scipy.signal.lti([1, 0], [1]), "G"])
def test_what_is_no_proper_system_is_refused(system):
    with pytest.raises(rmpc.InputError, match="proper linear system"):
        rmpc.plant_from_system(system, dt=1)


def test_controllers_must_be_discrete():
    assert rmpc.controller_from_system(scipy.signal.dlti([3], [1, -0.5])).A.item() == 0.5
    assert rmpc.controller_from_system(control.tf(-2, 1)).D.item() == -2
    with pytest.raises(rmpc.InputError, match="Sample it first"):
        rmpc.controller_from_system(control.tf([1], [1, 0]))


def test_the_closed_loop_matches_the_algebra_of_transfer_functions():
    plant = rmpc.Plant(A=0.5, Bu=2, Bw=1, Bp=1, Cq=1, Dqp=0.5, Cz=3, Dzu=1, dt=0.1, x_names="a.b")
    law = control.tf([-0.1, 0.05], [1, -0.2], 0.1)
    loop = rmpc.closed_loop_system(plant, rmpc.controller_from_system(law), delta=0.2, C=[[1.5]])
    z = np.exp(0.4j)
    x = 1 / (z - 0.5 - 0.2 / 0.9 - 2 * 1.5 * law(z))
    close(loop(z).ravel(), x * np.array([1, 1.5 * law(z), 3 + 1.5 * law(z)]))
    assert (loop.dt, loop.output_labels) == (0.1, ["a_b", "u1", "z1"])
    close(rmpc.closed_loop_system(plant, [-0.1]).poles(), [0.3])


def test_python_control_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    assert rmpc.plant_from_system(scipy.signal.dlti([1], [1, 0.5])).nx == 1
    with pytest.raises(rmpc.RmpcError, match=r"rmpc\[control\]"):
        rmpc.closed_loop_system(rmpc.Plant(A=1))
