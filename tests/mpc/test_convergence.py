"""Under a constant Δ and w the input comes to rest, whatever limits bind."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import rmpc
from rmpc.codegen.library import find_compiler
from rmpc.mpc.cost import progress
from rmpc.mpc.cost.goal import Mode
from rmpc.tightening.terminal import terminal_ingredients

pytestmark = pytest.mark.filterwarnings("error::rmpc.RmpcWarning")

SOLVERS = ["auto", pytest.param("c", marks=pytest.mark.skipif(not find_compiler(), reason="no cc"))]


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")


def played(controller, plant, steps, reference=None, gain=1.0, delay=0, w=0.0, x0=None, C=None):
    """Run the plant's own matrices with a late and scaled input. Return x and u by step."""
    x, sent, states = np.zeros(plant.nx) if x0 is None else np.array(x0, float), [], []
    for k in range(steps):
        sent.append(controller.step(x if C is None else C @ x, reference))
        assert controller.status.guaranteed
        u = sent[k - delay] if k >= delay else 0 * sent[0]
        x = plant.A @ x + gain * plant.Bu @ u + plant.Bw @ np.full(plant.nw, w)
        states.append(x)
    return np.array(states), np.array(sent)


def lane_keeper():
    """A kinematic car at 2 to 10 m/s, whose steering is slow and late."""
    lag = rmpc.Plant(np.diag([0, 0, -1 / 0.3]), Bu=[0, 0, 1 / 0.3])
    speed = rmpc.Parameter("speed", (2, 10), A=[[0, 1, 0], [0, 0, 1 / 2.79], [0, 0, 0]])
    plant, blocks = rmpc.add_parameters(lag, speed)
    rate = np.deg2rad(1)
    limits = rmpc.Constraints(u_min=-0.7, u_max=0.7, du_min=-rate, du_max=rate)
    plant = replace(rmpc.zero_order_hold(plant, 0.1), dead_time=[2])
    return rmpc.Problem(plant, blocks, None, limits, horizon=50, Q=[0.1, 7.5, 0], R=7.25)


@pytest.fixture(scope="module")
def lane_design():
    return rmpc.design(replace(lane_keeper(), x0=[0, 0.2, 0]))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_lane_keeper_with_a_rate_limit_returns_at_top_speed(lane_design, solver, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O1")
    flow = rmpc.Plant([[0, 10, 0], [0, 0, 10 / 2.79], [0, 0, -1 / 0.3]], Bu=[0, 0, 1 / 0.3])
    car, controller = rmpc.zero_order_hold(flow, 0.1), lane_design.controller(solver)
    x, _ = played(controller, car, 500, delay=2, x0=[0, 0.2, 0])
    assert np.abs(x[-50:, 0]).max() < 0.01


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("delay", [0, 1, 2])
def test_a_set_point_beyond_a_soft_limit_settles_at_that_limit(solver, delay):
    bare = rmpc.Plant(0.8, Bu=0.4)
    limits = rmpc.Constraints(u_min=-1, u_max=1, x_min=-1, x_max=1, soft=["x1.max"])
    problem = rmpc.Problem(*rmpc.add_input_delay(bare, 2, time_varying=False), None, limits)
    controller = rmpc.design(replace(problem, tracked=[[1]]), effort="low").controller(solver)
    x, _ = played(controller, bare, 200, 1.2, delay=delay)
    assert x[-20:] == pytest.approx(1, abs=1e-3)
    assert controller.status.target == pytest.approx(1, abs=1e-3)
    assert controller.status.blocking == ("x1.max",)


def drawn(seed):
    """A lag or two, with a gain off by up to a factor of two and some of the other features."""
    rng = np.random.default_rng(seed)
    pole, second = rng.uniform(0.7, 0.95), rng.uniform(0, 0.7)
    A, B = [[pole, 1 - pole], [0, second]], [0, 1 - second]
    bare, late, factor = rmpc.Plant(A, Bu=B, Bw=B), int(rng.integers(3)), rng.uniform(1.2, 2)
    gains = (1 / factor**0.5, factor**0.5) if seed % 2 else (1 / factor, 1.0)
    plant, blocks = rmpc.add_input_gain(bare, gains, time_varying=False)
    if late:
        plant, blocks = rmpc.add_input_delay(plant, late, uncertainty=blocks, time_varying=False)
    rate, C = (rng.uniform(0.03, 0.3) if rng.random() < 0.6 else np.inf), np.eye(1, 2)
    limits = rmpc.Constraints(
        x_max=[1, np.inf], u_min=-3, u_max=3, du_min=-rate, du_max=rate,
        soft=["x1.max"] * (rng.random() < 0.6),
    )  # fmt: skip
    observed, w = rng.random() < 0.4, rng.choice([0, 0.01])
    problem = rmpc.Problem(
        plant, blocks, rmpc.Box(w), limits, Q=[10 ** rng.uniform(0, 2.5), 0], tracked=C,
        measurement=rmpc.Measurement(C) if observed else None, offset_free=rng.random() < 0.4,
        horizon=8,
    )  # fmt: skip
    truths = [
        {"gain": gain, "delay": delay, "w": rng.uniform(-w, w), "C": C if observed else None}
        for gain, delay in zip(gains, rng.permutation([0, late]), strict=True)
    ]
    return problem, bare, truths, rng.permutation([rng.uniform(0.5, 0.95), rng.uniform(1.05, 3)])


@pytest.mark.parametrize("seed", [*range(6), 9, 26, 41, 46])
def test_the_input_comes_to_rest(seed):
    problem, bare, truths, references = drawn(seed)
    design = rmpc.design(problem, effort="low")
    for solver in ["auto", "c"][: 1 + bool(find_compiler())]:
        for truth, reference in zip(truths, references, strict=True):
            x, u = played(design.controller(solver), bare, 900, reference, **truth)
            assert np.ptp(u[-100:]) < 1e-3
            assert x[-1, 0] < 1.02


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_lqr_that_the_true_delay_destabilises_gives_way_without_offset(solver):
    bare = rmpc.Plant(0.9, Bu=0.1, Bw=0.1)
    plant, blocks = rmpc.add_input_delay(bare, 3, time_varying=False)
    limits = rmpc.Constraints(x_min=-10, x_max=10, u_min=-20, u_max=20)
    problem = rmpc.Problem(plant, blocks, rmpc.Box(1), limits, Q=1e4, offset_free=True)
    controller = rmpc.design(replace(problem, tracked=[[1]]), effort="low").controller(solver)
    x, u = played(controller, bare, 900, 2, delay=3, w=1)
    assert np.abs(x[20:] - 2).max() < 0.5  # the LQR never gets to swing it
    assert np.ptp(u[-100:]) < 1e-3
    assert x[-1] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_anchored_cost_converges_in_a_tube_with_a_gentler_feedback(solver, monkeypatch):
    """The watch is made to detach the cost at once, and to anchor it a step later."""
    for name, value in {"RUNAWAY": 0.0, "LEARNING_TIME": 0, "ANCHORED_FROM": 0}.items():
        monkeypatch.setattr(progress, name, value)
    monkeypatch.setattr(progress, "MOVED", 1e9)
    bare = rmpc.Plant([[1, 0.1], [0, 1]], Bu=[0.005, 0.1], Bw=[0.005, 0.1])
    limits = rmpc.Constraints(x_max=[1, np.inf], u_min=-0.3, u_max=0.3)
    problem = rmpc.Problem(*rmpc.add_input_gain(bare, (0.9, 1.1)), rmpc.Box(0.001), limits)
    design = rmpc.design(replace(problem, horizon=4, tracked=[[1, 0]]), effort="low")
    first, nominal = design.tubes[0], design.controller()._tables.nominal
    gentle = terminal_ingredients(nominal, [b.signal for b in first.signals], nominal.lqr(30)[0])
    design = replace(design, tubes=(first, replace(first, terminal=gentle)), polytopes=None)
    controller = design.controller(solver)
    x, u = played(controller, bare, 500, 0.5, gain=1.1, x0=[-4, 1.3])
    assert controller.status.tube == 1
    assert solver == "c" or controller._state.progress.mode is Mode.ANCHORED
    assert np.ptp(u[-50:]) < 1e-3
    assert x[-1, 0] == pytest.approx(0.5, abs=1e-3)


def test_noise_at_a_limit_seldom_detaches_the_cost():
    plant, limits = rmpc.Plant(0.9, Bu=0.1, Bw=0.1), rmpc.Constraints(u_min=-2, u_max=2, x_max=1)
    problem = rmpc.Problem(plant, None, rmpc.Box(0.3), limits, Q=50, references=[(0, 2)], x0=0)
    problem = replace(problem, constraints=replace(limits, soft=["x1.max"]))
    controller, x, modes = rmpc.design(problem, effort="low").controller(), np.zeros(1), []
    for w in np.random.default_rng(0).uniform(-0.3, 0.3, 2000):
        x = 0.9 * x + 0.1 * (controller.step(x, 2) + w)
        modes.append(controller._state.progress.mode)
    assert np.mean([mode is Mode.ANSWERING for mode in modes]) > 0.85


@pytest.mark.parametrize("solver", SOLVERS)
def test_with_a_measured_d_the_target_keeps_the_limits(solver):
    problem = rmpc.Problem(
        rmpc.Plant(0.9, Bu=0.1, Bd=0.01),
        constraints=rmpc.Constraints(x_max=1, u_min=-5, u_max=5),
        measured_disturbance=rmpc.MeasuredDisturbance(rmpc.Box(1)),
    )
    controller, x = rmpc.design(problem, effort="low").controller(solver), np.zeros(1)
    for _ in range(80):
        x = 0.9 * x + 0.1 * controller.step(x, 2, 0.5) + 0.005
    assert controller.status.target == pytest.approx(1, abs=1e-3)
    assert controller.status.blocking == ("x1.max",)
    assert 0.98 < x.item() < 1


@pytest.fixture(scope="module")
def ship():
    """A design for a rudder that costs next to nothing, and the ship by its two parameters."""
    A, lift, damping = np.zeros((3, 4, 4))
    A[0, 1], A[1, 2], damping[2, 2], lift[0, 3], lift[2, 3] = 8, 1, -1, 3, 1
    plant, blocks = rmpc.add_parameters(
        rmpc.Plant(A, Bu=[0, 0, 0, 1], Bw=[0, 0, 1, 0]),
        [
            rmpc.Parameter("damping", (1.6, 2.4), A=damping, time_varying=False),
            rmpc.Parameter("lift", (4, 6), A=lift, time_varying=False),
        ],
    )
    limits = rmpc.Constraints(u_min=-0.3, u_max=0.3)
    problem = rmpc.Problem(rmpc.zero_order_hold(plant, 0.2), blocks, rmpc.Box(0.01), limits)
    design = rmpc.design(replace(problem, horizon=20, Q=[10, 0, 0, 0], R=1e-6), effort="low")
    design = replace(design, regulator=replace(design.regulator, stability=None))

    def true(by_damping, by_lift):
        flow = A + by_damping * damping + by_lift * lift
        return rmpc.zero_order_hold(rmpc.Plant(flow, Bu=[0, 0, 0, 1], Bw=[0, 0, 1, 0]), 0.2)

    return design, true


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_ripple_that_w_could_explain_does_not_grow_for_long(ship, solver):
    _, u = played(ship[0].controller(solver), ship[1](2.4, 4), 2000, w=0.01, x0=[0.5, 0, 0, 0])
    early, worst, last = (np.ptp(u[k : k + 50]) for k in (150, 250, 1950))
    assert early < worst
    assert last < 1e-3  # the ringing of the nominal LQR takes that long


def test_without_a_proof_of_the_lqr_the_optimiser_still_answers_a_load(ship):
    design, ship = ship[0], ship[1](2, 5)
    P = solve_discrete_are(ship.A, ship.Bu, np.diag([10.0, 0, 0, 0]), 1e-6)
    K = -np.linalg.solve(1e-6 + ship.Bu.T @ P @ ship.Bu, ship.Bu.T @ P @ ship.A)
    at_rest = np.linalg.solve(np.eye(4) - ship.A - ship.Bu @ K, 0.01 * ship.Bw)
    x, _ = played(design.controller(), ship, 120, w=0.01, x0=[0.5, 0, 0, 0])
    assert x[-2:, 0].mean() == pytest.approx(at_rest[0, 0], rel=0.02)  # that LQR rings


def test_an_unstable_plant_with_a_late_input_rests_at_a_soft_limit():
    bare = rmpc.zero_order_hold(rmpc.Plant(0.3, Bu=1.5, Bw=1.5), 0.1)
    plant, blocks = rmpc.add_input_delay(bare, 3, min_steps=2, time_varying=False)
    limits = rmpc.Constraints(x_min=-1, x_max=1.1, u_min=-1.2, u_max=1, soft=["x1.min"])
    problem = rmpc.Problem(plant, blocks, rmpc.Box(0.015), limits, tracked=[[1]])
    design = rmpc.design(problem, effort="low")
    for delay in (2, 3):
        x, u = played(design.controller(), bare, 400, -1.6, delay=delay, w=-0.015)
        assert np.ptp(u[-50:]) < 1e-3
        assert x[-1] == pytest.approx(-1, abs=0.02)
