"""The model's classes, as a user meets them."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import rmpc
from rmpc.model.plant import shift_loop
from rmpc.model.sets import unit_balls

PLANT = rmpc.Plant(A=[[1, 1], [0, 1]], Bu=[0.5, 1], Bw=np.eye(2))


def test_flat_lists_take_the_only_shape_that_fits():
    plant = rmpc.Plant(A=np.eye(2), Bp=[1, 2], Cq=[3, 4], Dqp=5, Dqw=[6, 7, 8])
    assert [m.shape for m in (plant.Bp, plant.Cq, plant.Dqw, plant.Bw, plant.Dzu)] == [
        (2, 1), (1, 2), (1, 3), (2, 3), (0, 0),
    ]  # fmt: skip


def test_values_cannot_change_after_validation():
    A = np.eye(2)
    plant = rmpc.Plant(A=A)
    A[0, 0] = 5
    assert plant.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        plant.A[0, 0] = 5
    with pytest.raises(FrozenInstanceError):
        plant.A = A


def test_limits_carry_the_users_names():
    plant = rmpc.Plant(A=np.eye(2), Bu=[0, 1], x_names=["height", "rate"])
    constraints = rmpc.Constraints(x_min=[None, -1], u_max=2, Hx=[1, 1], h=3)
    limits = rmpc.Problem(plant, constraints=constraints).limits
    assert [(k.name, k.bound) for k in limits] == [("rate.min", -1), ("u1.max", 2), ("h1.max", 3)]


def test_extreme_points_attain_the_support_function():
    Q, center = np.array([[2, 1], [1, 3]]), np.array([1, -1])
    region = rmpc.Product([rmpc.Box([1, 2]), rmpc.Ball(3, size=2), rmpc.Ellipsoid(Q, center)])
    for d in np.random.default_rng(0).normal(size=(10, 6)):
        support = np.abs(d[:2]) @ [1, 2] + 3 * np.linalg.norm(d[2:4])
        support += d[4:] @ center + np.sqrt(d[4:] @ np.linalg.solve(Q, d[4:]))
        assert support - 1e-5 <= d @ unit_balls(region, 6).extreme(d) <= support


def test_scaling_keeps_the_centres():
    plant = rmpc.Plant(A=0, Bp=1, Cq=1, Bw=1)
    problem = rmpc.Problem(plant, rmpc.Interval((1, 3)), rmpc.Ellipsoid(4, center=1))
    half = problem.scaled(disturbance=0.5, uncertainty=0.5)
    assert half.uncertainty[0].bounds == (1.5, 2.5)
    assert (half.disturbance.Q.item(), half.disturbance.center.item()) == (16, 1)


def test_shifting_the_loop_closes_it_through_the_feedthrough():
    plant = rmpc.Plant(A=1, Bp=2, Cq=3, Dqp=0.5)
    assert shift_loop(plant, np.eye(1)).A.item() == 13
    with pytest.raises(rmpc.NotCertifiableError, match="ill-posed"):
        shift_loop(plant, 2 * np.eye(1))


FAULTS = [
    (lambda: rmpc.Plant(A=[[1, 2]]), "A must be square"),
    (lambda: rmpc.Plant(A=[[1, 2], [3]]), "A has rows of different lengths"),
    (lambda: rmpc.Plant(A=np.array([[1j]])), "real numbers"),
    (lambda: rmpc.Plant(A=1e60), "beyond"),
    (lambda: rmpc.Plant(A=None), "A must have from 1"),
    (lambda: rmpc.Plant(A=np.eye(501)), "500 states"),
    (lambda: rmpc.Plant(A=1, Dzw=[1, 2]), "row or a column"),
    (lambda: rmpc.Plant(A=1, dt=-1), "dt must be positive"),
    (lambda: rmpc.Box([-1]), "negative"),
    (lambda: rmpc.Ellipsoid([[1, 2], [2, 1]]), "positive definite"),
    (lambda: rmpc.Product([rmpc.Ball()]), "needs its size"),
    (lambda: rmpc.Interval((1, 0)), "low, high"),
    (lambda: rmpc.Interval((0, 1), time_varying="false"), "true or false"),
    (lambda: rmpc.Polytope(np.zeros((4097, 1))), "4096"),
    (lambda: rmpc.Sector((0, 2), slope=(0, 1)), "must contain"),
    (lambda: rmpc.Dynamic(1, 1), "decay"),
    (lambda: rmpc.Delay(1.5), "whole number"),
    (lambda: rmpc.CustomIQC(multipliers=[[[1, 2], [0, 1]]]), "symmetric"),
    (lambda: rmpc.Constraints(Hx=[1]), "need h"),
    (lambda: rmpc.Constraints(x_min=[np.inf]), "nothing can meet"),
    (lambda: rmpc.Measurement([[1]], noise=rmpc.Box(1, center=1)), "centred"),
    (lambda: rmpc.Measurement([[1, 0]], initial_error=np.ones(2)), "must be a Box"),
    (lambda: rmpc.Measurement([[1]], noise=0.1), "must be a Box"),
    (lambda: rmpc.LinearController(A=1), "needs feedback.B"),
    (lambda: rmpc.Problem(PLANT, rmpc.Interval((0, 1))), "channels"),
    (lambda: rmpc.Problem(PLANT, disturbance=[1, 1]), "must be a Box"),
    (lambda: rmpc.Problem(PLANT, Q=[[1, 1], [0, 1]]), "Q must be symmetric"),
    (lambda: rmpc.Problem(PLANT, Q=[[0, 1e-12], [1e-12, -1e-12]]), "semidefinite"),
    (lambda: rmpc.Problem(PLANT, R=0), "R must be positive definite"),
    (lambda: rmpc.Problem(PLANT, tube="Conic"), "Did you mean 'conic'"),
    (lambda: rmpc.Problem(PLANT, constraints=rmpc.Constraints(u_min=1, u_max=0)), "above u_max"),
    (lambda: rmpc.Problem(PLANT, references=[(0, [1, 1]), (0, [2, 2])]), "twice"),
    (
        lambda: rmpc.Problem(PLANT, K=[1, 1], feedback=rmpc.LinearController(D=[1, 1])),
        "or the other",
    ),
]


@pytest.mark.parametrize(("call", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_faults_are_named(call, message):
    with pytest.raises(rmpc.InputError, match=message):
        call()


def test_dead_times_that_take_too_many_states_are_named():
    plant = rmpc.Plant(A=0.5, Bu=[1, 1, 1], dead_time=[200, 200, 200])
    with pytest.raises(rmpc.InputError, match=r"Each step of dead_time is a state.* makes 601"):
        rmpc.design(rmpc.Problem(plant))
