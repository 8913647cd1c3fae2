"""Verdicts on logs whose least factor is known."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import rmpc
from rmpc.validation.program import Program, System

pytestmark = pytest.mark.filterwarnings("ignore::rmpc.RmpcWarning")

K = np.arange(60)
U = np.sin(K / 3) + 0.5 * np.cos(K)
SCALAR = "[plant]\nA = 0.8\nBu = 0.5\nBw = 1\n[disturbance]\nbox = 0.1\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "p.toml").write_text(text)
        return rmpc.load(tmp_path / "p.toml")

    return load


def scalar_log(w, a=0.8, u=U):
    x = [3.0]
    for k in K[:-1]:
        x.append(np.broadcast_to(a, 60)[k] * x[-1] + 0.5 * u[k] + w[k])
    return {"u1": U, "x1": np.array(x)}


def spike(size, at=20):
    return size * (at == K)


@pytest.mark.parametrize(("size", "verdict"), [(0.099, "consistent"), (0.101, "refuted")])
def test_the_factor_of_a_measured_state_is_its_largest_push(load, size, verdict):
    found = rmpc.validate(load(SCALAR), scalar_log(spike(size)))
    assert found.verdict == verdict
    assert (found.least_scale, found.scale) == pytest.approx((size / 0.1,) * 2, rel=1e-3)
    assert (found.line, found.signal) == ((None, None) if found else (22, "x1"))


def test_the_first_conflict_is_named_and_not_the_worst(load):
    found = rmpc.validate(load(SCALAR), [scalar_log(0 * K), scalar_log(spike(0.2, 9) + spike(5))])
    assert (found.log, found.line) == ("log 2", 11)
    assert found.scale == pytest.approx(50, rel=1e-3)


def test_a_ball_is_not_its_box(load):
    plant = "[plant]\nA = 'zeros(2)'\nBw = 'eye(2)'\n[disturbance]\nradius = 1\n"
    log = {"x1": spike(0.8) + 1e-5 * U, "x2": spike(0.8) - 1e-5 * U}
    assert rmpc.validate(load(plant), log).least_scale == pytest.approx(0.8 * 2**0.5, rel=1e-3)


def test_noise_dead_time_and_the_operating_point(load):
    text = "[plant]\nA = 0.8\nBu = 0.5\ndead_time = 2\nx_op = 10\nu_op = 4\n"
    problem = load(text + "[measurement]\nC = 2\nnoise = 0.1\nnames = ['level']")
    y = 20 + 2 * scalar_log(0 * K, u=np.roll(U, 2))["x1"] + 0.07 * (-1.0) ** K
    assert rmpc.validate(problem, {"u1": 4 + U, "Level": y}).scale == pytest.approx(0.7, rel=1e-2)
    assert rmpc.validate(problem, {"u1": 4 + np.roll(U, 1), "level": y}).verdict == "refuted"


def test_rounded_readings_do_not_refute_an_exact_plant(load):
    problem, log = load("[plant]\nA = 0.8\nBu = 0.5"), scalar_log(0 * K)
    assert rmpc.validate(problem, log | {"x1": log["x1"].round(3)})
    assert rmpc.validate(problem, log | {"x1": log["x1"] + spike(0.01)}).verdict == "refuted"


def test_a_varying_parameter_explains_more_than_a_constant_one(load):
    text = (
        SCALAR.replace("0.1", "0.001") + "[[parameter]]\nname = 'a'\nbounds = [-0.1, 0.1]\nA = 1\n"
    )
    varying, constant = load(text), load(text + "time_varying = false")
    switching = scalar_log(0 * K, 0.8 + 0.09 * (-1) ** K)
    assert rmpc.validate(varying, switching).scale == pytest.approx(0.9, abs=0.01)
    assert rmpc.validate(constant, scalar_log(0 * K, 0.89))
    assert rmpc.validate(constant, switching).verdict == "undecided"
    assert rmpc.validate(varying, scalar_log(0 * K, 0.95)).verdict == "refuted"


def test_an_uncertain_delay(load):
    problem = load(SCALAR + "[[actuator]]\nkind = 'delay'\nmax_steps = 2")
    assert rmpc.validate(problem, scalar_log(0 * K, u=np.roll(U, 2))).scale < 0.01
    assert rmpc.validate(problem, scalar_log(spike(3))).verdict == "refuted"


def test_a_continuous_plant_whose_w_moves_within_a_sample(load):
    text = "[plant]\ncontinuous = true\ndt = 1\nA = [[0, 1], [0, 0]]\nBw = [0, 1]\n"
    problem = load(text + "[disturbance]\nbox = 1")
    # w = a and then −a for half a sample each moves the position by a/4, and leaves the speed.
    assert rmpc.validate(problem, {"x1": K * 0.2371, "x2": 0 * K}).scale == pytest.approx(
        0.95, abs=0.01
    )
    assert rmpc.validate(problem, {"x1": K * 0.6371, "x2": 0 * K}).verdict == "refuted"


def test_transfer_functions_with_a_parameter(load):
    text = "[plant]\ndt = 1\nz_op = 7\ntransfer = 'k * exp(-2s) / (5s + 1)'\n"
    problem = load(text + "[[parameter]]\nname = 'k'\nbounds = [1, 3]\ntime_varying = false")
    y = lfilter([0, 0, 0, -np.expm1(-0.2)], [1, -np.exp(-0.2)], U)
    found = rmpc.validate(problem, {"u1": U[9:], "z1": 7 + 2.6 * y[9:]})
    assert found.scale == pytest.approx(0.6, abs=1e-3)
    assert rmpc.validate(problem, {"u1": U, "z1": 7 + 9 * y}).verdict == "refuted"


def test_a_late_miss_in_a_long_log(load):
    text = "[plant]\ndt = 1\nw_names = ['w']\ntransfer = [['0.5 / (z - 0.5)', '1']]\n"
    u = np.sin(np.arange(9000) / 7)
    y = lfilter([0, 0.5], [1, -0.5], u) + 0.3 * (np.arange(9000) == 7000)
    found = rmpc.validate(load(text + "[disturbance]\nbox = 0.1"), {"u1": u, "z1": y})
    assert (found.line, found.scale, found.least_scale) == pytest.approx((7001, 3, 3), rel=1e-4)


PENDULUM = """
[plant]
continuous = true
dt = 0.1
u_names = ["torque"]
w_names = ["load"]
[plant.equations]
angle = "rate"
rate = "-9.81*sin(angle) - 0.3*rate + torque + load"
[disturbance]
box = 0.3
"""


@pytest.mark.parametrize(("push", "verdict"), [(0.25, "consistent"), (0.6, "refuted")])
def test_equations_with_a_measured_state(load, push, verdict):
    def slope(_, x, force):
        return [x[1], -9.81 * np.sin(x[0]) - 0.3 * x[1] + force]

    x = [np.array([2.5, 0.0])]
    for force in (U + spike(push))[:29]:
        x.append(solve_ivp(slope, (0, 0.1), x[-1], args=(force,), rtol=1e-10, atol=1e-12).y[:, -1])
    log = dict(zip(("angle", "rate"), np.transpose(x), strict=True)) | {"torque": U[:30]}
    found = rmpc.validate(load(PENDULUM), log)
    assert (found.verdict, found.line) == (verdict, None if found else 22)
    assert found.scale == pytest.approx(push / 0.3, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_a_run_on_the_edge_of_the_sets_is_consistent(seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(3, 3))
    A *= random.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    Bu, Bw, Bp, Cq = random.normal(size=(4, 3)) * [[1], [1], [0.1], [1]]
    C = random.normal(size=(1 + 2 * (seed % 2), 3))
    plant = rmpc.Plant(A, Bu=Bu, Bw=Bw, Bp=Bp, Cq=Cq)
    seen = rmpc.Measurement(C, noise=rmpc.Box(0.05))
    problem = rmpc.Problem(plant, rmpc.Interval((-0.5, 0.3)), rmpc.Box(0.1), measurement=seen)
    x, y = 0.1 * random.normal(size=3), []
    for u in U[:30]:
        y.append(C @ x + 0.05 * random.choice([-1, 1], len(C)))
        p = random.choice([-0.5, 0.3]) * (Cq @ x)
        x = A @ x + Bu * u + Bw * random.choice([-0.1, 0.1]) + Bp * p
    log = {"u1": U[:30]} | dict(zip(seen.names, np.transpose(y), strict=True))
    assert rmpc.validate(problem, log).verdict == "consistent"


def test_neither_verdict_takes_the_solvers_word(monkeypatch):
    one, steps = np.ones((1, 1)), np.ones((5, 1))
    system = System(0.5 * one, 0 * one, one, one, (1,), np.zeros(1), 0 * steps, steps, steps)
    honest = Program(system).answer
    assert (honest.reached, honest.proved) == pytest.approx((15 / 17,) * 2, rel=1e-4)
    monkeypatch.setattr(Program, "_solve", lambda _: (np.ones(5), np.zeros(5), np.ones(9)))
    lied = Program(system).answer
    assert lied.reached == np.inf
    assert lied.proved <= honest.proved


def test_signals_that_the_log_lacks(load):
    with pytest.raises(rmpc.InputError, match="no readings of x1"):
        rmpc.validate(load(SCALAR), {"u1": U, "level": U})
    log = scalar_log(0 * K)
    assert rmpc.validate(load(SCALAR), np.c_[log["x1"], U], inputs=2, outputs=1)
    two = load("[plant]\nA = [[0.8, 0], [0, 0.5]]\nBu = [0.5, 1]")
    with pytest.warns(rmpc.RmpcWarning, match="no x2"):
        assert rmpc.validate(two, log).signals == ("x1",)
