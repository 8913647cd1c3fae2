"""Transfer functions and equations move as they are written, and have a plain MPC of their own."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

import rmpc


def held(u):
    return SimpleNamespace(step=lambda y, reference=None: u)


def lag(t, tau):
    return np.where(t >= 0, 1 - np.exp(-t / tau), 0)


def test_a_step_response_has_its_true_gain_lag_and_dead_time():
    named = [
        rmpc.Parameter("k", (2, 3), time_varying=False),
        rmpc.Parameter("tau", (4, 5), time_varying=False),
    ]
    plant, cover = rmpc.plant_from_transfer(
        [["k exp(-1.3s) / (tau s + 1)", "exp(-0.2s) (3s + 1) / (s + 1)"], ["exp(-0.75s) / s", 0]],
        dt=0.5, parameters=named, z_names=["heat", "level"], w_names=["load"],
        z_op=[50, 7], u_op=10,
    )  # fmt: skip
    problem = rmpc.Problem(plant, cover, rmpc.Box(1), rmpc.Constraints(z_max=[60, None]), steps=30)
    given = {"k": 2.9, "tau": 4.1}
    run = rmpc.simulate(
        problem, controller=held(11), disturbance=0.1, parameters=given, runs=1
    ).first
    t = 0.5 * np.arange(30)
    heat = 50 + 2.9 * lag(t - 1.3, 4.1) + 0.1 * (3 * (t >= 0.2) - 2 * lag(t - 0.2, 1))
    assert run.z == pytest.approx(np.c_[heat, 7 + (t - 0.75).clip(0)], abs=1e-12)
    assert run.y == pytest.approx(run.z)
    assert run.slack[:-1, 0] == pytest.approx(60 - heat)
    assert run.x.size == 0

    campaign = rmpc.simulate(problem, controller=held(11), runs=20)
    assert {key: values[0] for key, values in campaign.worst.parameters.items()} == {
        "k": 3,
        "tau": 4,
    }
    with pytest.raises(rmpc.InputError, match="give parameters"):
        rmpc.simulate(problem, controller=held(11), delta=np.zeros(plant.np))
    with pytest.raises(rmpc.InputError, match="start at rest"):
        rmpc.simulate(problem, controller=held(11), x0=50)
    with pytest.raises(rmpc.InputError, match="Did you mean 'tau'"):
        rmpc.simulate(problem, controller=held(11), parameters={"taus": 4})


@pytest.mark.parametrize("text", ["(2s + 1) / (5s + 1)", "(z - 0.2) / (z - 0.7)", "2 exp(-3s)"])
def test_the_outputs_are_read_before_the_new_input_acts(text):
    plant, _ = rmpc.plant_from_transfer(text, dt=1, z_op=3, u_op=2)
    problem, inputs = rmpc.Problem(plant, steps=12), 2 + np.sin(np.arange(12.0))
    runs = []
    for each in (problem, replace(problem, plant=replace(plant, transfer=None))):
        law = SimpleNamespace(step=lambda y, u=iter(inputs): next(u))  # noqa: B008
        runs.append(rmpc.simulate(each, controller=law, runs=1).first)
    assert runs[0].y[0] == 3
    assert runs[0].y == pytest.approx(runs[1].y)
    assert runs[0].z == pytest.approx(runs[1].z)


@pytest.mark.parametrize("path", ["k exp(-2.5s) / (8s + 1)", "0.2 k exp(-s) / s"])
def test_the_plain_mpc_sees_only_outputs_and_removes_the_offset(path, tmp_path):
    gain = rmpc.Parameter("k", (0.8, 1.2), time_varying=False)
    plant, cover = rmpc.plant_from_transfer(
        [[path, path]], dt=1, parameters=gain, z_names=["top"], w_names=["load"], z_op=90
    )
    problem = rmpc.Problem(
        plant,
        cover,
        rmpc.Box(0.1),
        R=0,
        R_rate=5,
        offset_free=True,
        references=[(0, 91)],
        steps=150,
    )
    campaign = rmpc.simulate(problem, controller=held(0), disturbance=0.1, runs=3)
    assert campaign.plain.tracking_error < 1e-4
    campaign.worst.to_csv(tmp_path / "run.csv")
    names = (tmp_path / "run.csv").read_text(encoding="utf-8-sig").partition("\n")[0].split(",")
    assert {"top", "measured top", "set-point top", "k"} <= set(names)
    assert not set(plant.x_names) & set(names)


def test_a_witness_on_transfer_functions_is_replayed():
    plant, _ = rmpc.plant_from_transfer(
        [["1 / (s + 1)", "2 / (s + 1)"]], dt=1, w_names=["w"], z_op=9
    )
    witness = rmpc.Witness(0, np.ones((4, 1)), rmpc.Realisation())
    assert rmpc.replay(plant, witness).peak == pytest.approx(2 * lag(3, 1))


def pendulum(**more):
    plant, _ = rmpc.plant_from_equations(
        {"angle": "rate", "rate": "-9.81 * sin(angle) - c * rate + torque + load * cos(angle)"},
        outputs={"height": "1 - cos(angle)"}, continuous=True, dt=0.1,
        u_names=["torque"], w_names=["load"], parameters=[rmpc.Parameter("c", (0.1, 0.5))],
    )  # fmt: skip
    limits = rmpc.Constraints(x_min=[-4, -6], x_max=[4, 6], u_min=-15, u_max=15, z_max=3)
    return rmpc.Problem(plant, None, rmpc.Box(0.3), limits, **{"x0": [2.5, 0], "steps": 20} | more)


def test_equations_agree_with_scipy_under_the_adversary():
    for run in rmpc.simulate(pendulum(), controller=held(1.0), runs=10).kept:
        x = run.x[0]
        for (w,), c in zip(run.w, run.parameters["c"], strict=True):

            def rate(t, x, w=w, c=c):
                return x[1], -9.81 * np.sin(x[0]) - c * x[1] + 1 + w * np.cos(x[0])

            x = solve_ivp(rate, (0, 0.1), x, rtol=1e-11, atol=1e-11).y[:, -1]
        assert run.x[-1] == pytest.approx(x, abs=1e-6)
        assert run.z[:, 0] == pytest.approx(1 - np.cos(run.x[:-1, 0]))


def test_the_adversary_follows_the_sign_of_an_effect_that_depends_on_the_state():
    plant, _ = rmpc.plant_from_equations(
        {"sign": "-sign + 0 * u", "sum": "0.5 * sum + a * sign + w * sign^3 + u"},
        u_names=["u"], w_names=["w"], parameters=[rmpc.Parameter("a", (-1, 1))],
    )  # fmt: skip
    limits = rmpc.Constraints(x_max=[None, 10])
    problem = rmpc.Problem(plant, None, rmpc.Box(1), limits, x0=[1, 0], R=1e6, steps=40)
    assert rmpc.simulate(problem, controller=held(0), runs=5).worst_slack == pytest.approx(6)


def test_leaving_the_domain_of_the_equations_is_a_violation(capfd):
    plant, _ = rmpc.plant_from_equations(
        {"h": "u - sqrt(h)"}, u_names=["u"], continuous=True, dt=0.5
    )
    problem = rmpc.Problem(plant, constraints=rmpc.Constraints(x_min=0.1, x_max=2), x0=1)
    assert rmpc.simulate(problem, controller=held(-1), runs=1).outcomes["not_finite"] == 1
    assert capfd.readouterr() == ("", "")


def test_the_nonlinear_mpc_reaches_a_true_steady_state_and_is_the_lqr_near_it():
    problem = pendulum(tracked=["angle"], references=[(0, 1.0), (1, 2.0)], x0=[2.001, 0], R=0.1)
    given = {"disturbance": 0, "parameters": {"c": 0.3}, "runs": 1, "steps": 60}
    far = rmpc.simulate(problem, controller=held(0), x0=[0, 0], **given).contrast().plain
    assert (*far.x[-1], *far.u[-1]) == pytest.approx((2, 0, 9.81 * np.sin(2)), abs=5e-3)

    problem = replace(problem, references=[(0, 2.0)])
    near = rmpc.simulate(problem, controller=held(0), **given).contrast().plain
    tangent = rmpc.Plant([[0, 1], [-9.81 * np.cos(2), -0.3]], Bu=[0, 1])
    sampled = rmpc.zero_order_hold(tangent, 0.1)
    A, B = sampled.A, sampled.Bu
    P = solve_discrete_are(A, B, np.eye(2), 0.1)
    K = -np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)
    assert near.u[0] - 9.81 * np.sin(2) == pytest.approx(K @ [0.001, 0], rel=1e-2)


def test_the_nonlinear_mpc_keeps_the_limits_of_its_model_through_a_dead_time():
    problem = pendulum(
        tracked=["angle"], references=[(0, 2.0)], x0=[0, 0], u0=0, Q=[100, 0.1], R=0.01
    )
    limits = replace(problem.constraints, x_max=[4, 1.5], du_max=3, z_max=1.2)
    problem = replace(problem, plant=replace(problem.plant, dead_time=[2]), constraints=limits)
    given = {"disturbance": 0, "parameters": {"c": 0.3}, "runs": 1, "steps": 35}
    run = rmpc.simulate(problem, controller=held(0), **given).contrast().plain
    assert (run.x[:, 1].max(), run.z.max(), run.u[0, 0]) == pytest.approx((1.5, 1.2, 3), abs=2e-3)


def test_the_nonlinear_mpc_buys_when_it_is_cheap():
    plant, _ = rmpc.plant_from_equations({"heat": "heat - 0.1 * heat^2 + u"}, u_names=["u"])
    limits = rmpc.Constraints(x_min=1, x_max=3, u_min=0, u_max=1)
    problem = rmpc.Problem(
        plant, constraints=limits, horizon=2, Q=0, R=0, priced=True, price=[1, 5, 0], x0=1, steps=2
    )
    # The heat after the cheap step solves h − 0.1 h² = 1.
    bill = rmpc.simulate(problem, controller=held(0), runs=1).plain.bill
    assert bill == pytest.approx(5 - np.sqrt(15) - 0.9, rel=1e-4)
