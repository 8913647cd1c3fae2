"""The controller as a controller: it answers disturbances, and reaches its set-points."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space, solve_discrete_are

import rmpc

pytestmark = pytest.mark.filterwarnings("error::rmpc.RmpcWarning")

SCALAR = rmpc.Problem(
    rmpc.Plant(0.9, Bu=0.1, Bw=0.1), None, rmpc.Box(1),
    rmpc.Constraints(x_min=-10, x_max=10, u_min=-5, u_max=5), Q=100, x0=1,
)  # fmt: skip


def lqr(A, B, Q, R):
    P = solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def run_of(problem, effort="low", **options):
    campaign = rmpc.simulate(rmpc.design(problem, effort=effort), runs=1, **options)
    assert campaign.safe
    assert set(campaign.outcomes) == {"optimal"}
    return campaign.first


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize("observed", [False, True])
def test_a_constant_load_is_answered_as_by_the_lqr(memory, observed):
    problem, options = SCALAR, {}
    if memory:
        plant, blocks = rmpc.add_input_dynamics(problem.plant, 0.05, 0.5)
        problem, options = replace(problem, plant=plant, uncertainty=blocks), {"delta": 0}
    if observed:
        problem = replace(problem, measurement=rmpc.Measurement([[1]], noise=rmpc.Box(1e-5)))
    K = lqr(*np.reshape([0.9, 0.1, 100, 1], (4, 1, 1))).item()
    run = run_of(problem, disturbance=1, **options)
    assert run.x[-1] == pytest.approx(1 / (1 - K), rel=1e-3)
    assert run.u[-1] == pytest.approx(K / (1 - K), rel=1e-3)


def test_where_the_lqr_is_not_robustly_stable_another_feedback_answers():
    plant, blocks = rmpc.add_input_delay(SCALAR.plant, 3, time_varying=False)
    design = rmpc.design(replace(SCALAR, plant=plant, uncertainty=blocks, Q=1e4, steps=300))
    assert design.regulator.stability is None
    assert "LQR" not in str(rmpc.verify(design))
    late = rmpc.Realisation.delay(3)
    calm = rmpc.simulate(design, runs=1, delta=late, disturbance=0).first.x
    assert np.abs(calm[-1]) < 1e-4
    assert np.abs(calm[20:]).max() < 0.05  # the LQR would swing it by more than x0
    assert 0 < rmpc.simulate(design, runs=1, delta=late, disturbance=1).first.x[-1] < 0.6


def test_a_slow_mode_that_nothing_sees_does_not_hold_the_others_back():
    """The AFTI-16 aircraft, whose speed takes thousands of steps to settle."""
    A = [[-0.0151, -60.5651, 0, -32.174], [-0.0001, -1.3411, 0.9929, 0]]
    A += [[0.00018, 43.2541, -0.86939, 0], [0, 0, 1, 0]]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
    far = np.array([np.inf, 0.5, np.inf, 100])
    problem = rmpc.Problem(
        rmpc.zero_order_hold(rmpc.Plant(A, Bu=B), 0.05),
        constraints=rmpc.Constraints(x_min=-far, x_max=far, u_min=-25, u_max=25),
        Q=[0, 100, 0, 100], R=0.01, tracked=np.eye(4)[[1, 3]],
        references=[(0, [0, 10])], x0=np.zeros(4), steps=80,
    )  # fmt: skip
    pitch = run_of(problem).x[:, 3]
    assert pitch[30:] == pytest.approx(10, abs=0.2)
    assert pitch[-1] == pytest.approx(10, abs=0.01)


def test_a_set_point_along_a_limit_is_reached():
    B = np.kron(np.eye(2), [[0.005], [0.1]])
    problem = rmpc.Problem(
        rmpc.Plant(np.kron(np.eye(2), [[1, 0.1], [0, 1]]), Bu=B, Bw=B), None, rmpc.Box(0.02),
        rmpc.Constraints(x_min=-1, x_max=1, u_min=-1, u_max=1), horizon=1, tracked=np.eye(4)[::2],
        references=[(0, [30, 0]), (150, [30, 0.5])], x0=np.zeros(4), steps=300,
    )  # fmt: skip
    end = run_of(problem, disturbance=0).x[-1]
    assert end[2] == pytest.approx(0.5, abs=1e-3)
    assert 0.98 < end[0] < 1


@pytest.mark.parametrize("horizon", [10, 30])
@pytest.mark.parametrize("set_point", [1, 5])
def test_a_limited_state_without_a_weight_sets_no_scale(horizon, set_point):
    problem = rmpc.Problem(
        rmpc.Plant(np.diag([0.9048, 0.7788]), Bu=[0.1903, 2.212]),
        constraints=rmpc.Constraints(x_max=[np.inf, 35]), Q=[1, 0], R=0.1, horizon=horizon,
        tracked=[[1, 0]], references=[(0, set_point)], x0=[0, 0],
    )  # fmt: skip
    assert run_of(problem).x[10:, 0] == pytest.approx(set_point, rel=0.02)


def test_far_from_the_origin_a_disturbance_on_its_boundary_raises_no_alarm():
    plant = rmpc.Plant([[1, 0.1], [0, 1]], Bu=[0.005, 0.1], Bw=[0.005, 0.1])
    limits = rmpc.Constraints(x_max=[1e5 + 1.1, 1], u_min=-1, u_max=1)
    problem = rmpc.Problem(
        plant, None, rmpc.Box(0.01), limits, tracked=[[1, 0]],
        references=[(0, 1e5 + 1)], x0=[1e5, 0], steps=150,
    )  # fmt: skip
    for w in (0.01, -0.01):
        assert run_of(problem, disturbance=w).x[-1, 0] == pytest.approx(1e5 + 1, abs=0.02)


@pytest.mark.parametrize("horizon", [1, 10])
def test_every_safe_rest_point_has_a_plan(horizon):
    plant = rmpc.Plant([[1, 0.1], [0, 1]], Bu=[0.005, 0.1], Bw=[0.005, 0.1])
    limits = rmpc.Constraints(x_min=[-100, -1], x_max=[100, 1], u_min=-0.5, u_max=0.5)
    design = rmpc.design(rmpc.Problem(plant, None, rmpc.Box(0.01), limits, horizon=horizon))
    edge = 100 - design.margins[0].margin - 0.003
    for position in (-edge, 3, edge):
        run = rmpc.simulate(design, runs=1, x0=[position, 0], steps=30, disturbance=0).first
        assert abs(run.x[-1, 0]) < abs(position) - 0.5


def test_a_start_that_needs_a_long_saturation_is_served_by_a_gentler_terminal_feedback():
    swing = rmpc.zero_order_hold(rmpc.Plant([[0, 1], [-1, 0]], Bu=[0, 1]), 0.3)
    limits = rmpc.Constraints(u_min=-0.1, u_max=0.1)
    problem = rmpc.Problem(swing, constraints=limits, R=0.01, horizon=5, x0=[2, 0], steps=150)
    assert np.abs(run_of(problem).x[-1]).max() < 1e-3


def random_tracking_problem(seed):
    """Modes of every kind, in units up to a million apart, from one rest point to another."""
    rng = np.random.default_rng(seed)
    nx, nu = rng.integers(2, 5), rng.integers(1, 3)
    poles = [rng.uniform(0.3, 0.9), rng.uniform(1.02, 1.2), rng.uniform(0.99, 0.999), 1.0]
    A = np.diag(rng.permutation(poles)[:nx]) + np.triu(rng.uniform(-0.3, 0.3, (nx, nx)), 1)
    B = rng.choice([-1, 1], (nx, nu)) * rng.uniform(0.3, 1, (nx, nu))
    rest = null_space(np.hstack([A - np.eye(nx), B]))
    start, goal = (rest @ rng.normal(size=nu) for _ in range(2))
    far = rest @ rng.normal(size=nu) * rng.choice([0, 1e4])
    Q = rng.uniform(0.5, 2, nx) * (rng.random(nx) < 0.6)
    # A spare input would take the cost at its word, and drive a far plant to the origin.
    tracked = np.argsort(-np.abs(rest[:nx]).sum(axis=1))[: nu if far.any() else 1]
    Q[tracked] = 1
    # The limits leave each signal most of what the LQR would use, and some leave it all.
    K, d, used = lqr(A, B, np.diag(Q + 1e-4), np.eye(nu)), (start - goal)[:nx], 0.0
    for _ in range(200):
        used, d = np.maximum(used, np.abs(np.r_[d, K @ d])), (A + B @ K) @ d
    room = np.maximum(rng.uniform(0.6, 1.5, nx + nu) * used, 1.3 * np.abs(start - goal)) + 0.1
    low, high = (np.where(rng.random(nx + nu) < 0.6, goal + s * room, s * np.inf) for s in (-1, 1))
    unit = 10.0 ** rng.uniform(-3, 3, nx + nu)
    (x, u), low, high = np.split(unit, [nx]), unit * (low + far), unit * (high + far)
    plant = rmpc.Plant(x[:, None] * A / x, Bu=x[:, None] * B / u, Bw=x[:, None] * B)
    problem = rmpc.Problem(
        plant, None, rmpc.Box(1e-4),
        rmpc.Constraints(x_min=low[:nx], x_max=high[:nx], u_min=low[nx:], u_max=high[nx:]),
        Q=Q / x**2, R=1 / u**2, horizon=int(rng.integers(2, 12)), tracked=np.eye(nx)[tracked],
        references=[(0, (unit * (goal + far))[tracked])], x0=(unit * (start + far))[:nx],
        steps=int(np.clip(10 / (1 - np.abs(np.linalg.eigvals(A + B @ K)).max()), 150, 3000)),
    )  # fmt: skip
    return problem, (unit * room)[tracked]


@pytest.mark.parametrize("seed", range(16))
def test_random_plants_reach_their_set_points_without_fallback_or_alarm(seed):
    problem, room = random_tracking_problem(seed)
    design = rmpc.design(problem, effort="low")
    calm = rmpc.simulate(design, runs=1, disturbance=0)
    attacked = rmpc.simulate(design, runs=4, steps=40)
    for campaign in (calm, attacked):
        assert (campaign.safe, campaign.tube_exits, set(campaign.outcomes)) == (
            True,
            0,
            {"optimal"},
        )
    error = problem.tracked @ calm.first.x[-1] - problem.references[0][1]
    assert (np.abs(error) < 2e-3 * room).all()


@pytest.mark.parametrize("Q", [0, [1, 0]])
@pytest.mark.parametrize("K", [None, [-0.2, 0]])
def test_no_decision_hangs_on_the_last_bits_of_the_data(Q, K):
    def inputs(rng):
        def blurred(matrix):
            return np.array(matrix) + (1e-13 * rng.normal(size=np.shape(matrix)) if rng else 0)

        A, B = blurred([[0.5, 0], [0.3, 1]]), blurred([1, 0.4])
        plant = rmpc.Plant(
            A * [1, 1 if K is None else 0.7], Bu=B, Bw=[1, 1], Bp=[0.2, 0], Cq=[[1, 0]]
        )
        limits = rmpc.Constraints(x_max=[2, 2], u_min=-1, u_max=1)
        block = rmpc.Interval((0.5 - 1e-7, 0.5 + 1e-7))
        problem = rmpc.Problem(plant, block, rmpc.Box(0.1), limits, Q=Q, K=K, x0=[1, 1], steps=15)
        return run_of(problem, delta=0.5, disturbance=0.1).u

    exact = inputs(None)
    for seed in range(3):
        assert inputs(np.random.default_rng(seed)) == pytest.approx(exact, abs=1e-3)


def test_a_set_point_far_ahead_does_not_drag_the_plant_now(designed):
    design = designed("tracking", horizon=5)
    controller, G, x = design.controller(), design.problem.plant, np.array([-1.5, 0])
    for k in range(60):
        x = G.A @ x + G.Bu @ controller.step(x, np.r_[[-1.5] * (200 - k), 1.5])
    assert x == pytest.approx([-1.5, 0], abs=1e-6)


def test_a_steady_input_through_an_uncertain_delay_costs_no_margin():
    plant, delay = rmpc.add_input_delay(rmpc.Plant(0.95, Bu=0.05), 2, time_varying=False)
    limits = rmpc.Constraints(x_max=1.01, u_min=-1.1, u_max=1.1)
    problem = rmpc.Problem(plant, delay, None, limits, Q=10, references=[(0, 1)], x0=0, steps=150)
    assert run_of(problem, delta=rmpc.Realisation.delay(2)).x[-1] == pytest.approx(1, abs=1e-3)
    assert rmpc.design(problem, effort="low").K.shape == (1, 1)


def test_all_limits_may_be_soft():
    limits = rmpc.Constraints(x_max=0.1, soft=["x1.max"])
    assert run_of(replace(SCALAR, constraints=limits), disturbance=1).x[-1] < 0.1


ROOM = rmpc.Problem(
    rmpc.Plant(0.9, Bu=0.1, Bw=0.1), None, rmpc.Box(1),
    rmpc.Constraints(x_min=-3, x_max=1.8, u_min=-2.3, u_max=2.3),
    Q=20, x0=-2, tracked=[[1]], references=[(0, 1.2)], steps=80,
)  # fmt: skip


def test_a_loop_with_memory_has_room_to_offset_a_load_near_a_limit():
    problem = replace(ROOM, measurement=rmpc.Measurement([[1]], noise=rmpc.Box(1e-3)))
    K = lqr(*np.reshape([0.9, 0.1, 20, 1], (4, 1, 1))).item()
    for w in (-1, 1):
        assert run_of(problem, disturbance=w).x[-1] == pytest.approx(1.2 + w / (1 - K), abs=0.02)


def test_a_steady_input_does_not_excite_a_varying_delay_of_ten_steps():
    plant, blocks = rmpc.add_input_delay(ROOM.plant, 10)
    problem = replace(ROOM, plant=plant, uncertainty=blocks, disturbance=rmpc.Box(0.1), Q=0.2, x0=0)
    assert run_of(problem, disturbance=0).x[-1] == pytest.approx(1.2, abs=0.02)


def test_a_longer_delay_keeps_its_narrow_margins_at_the_origin():
    plant, blocks = rmpc.add_input_delay(rmpc.Plant(0.8, Bu=0.1, Bw=1), 14)
    problem = replace(SCALAR, plant=plant, uncertainty=blocks, disturbance=rmpc.Box(0.02), Q=1)
    # With |u| ≤ 0.5·m at any delay, m = 0.8·m + 0.05·m + 0.02.
    assert rmpc.design(replace(problem, K=-0.5)).margins[0].margin < 1.01 * 0.02 / 0.15
