"""The plain MPC, and what a campaign says of the loop beside it."""

from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import rmpc
from rmpc.report.results import campaign_cautions, campaign_verdict
from rmpc.simulation.plain.comparison import plain_run

A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
CART = rmpc.Problem(
    rmpc.Plant(A, Bu=B, Bw=B, Bp=B, Dqu=1), rmpc.Interval([-0.2, 0.2]), rmpc.Box(0.1),
    R=0.1, x0=[3, 0], steps=25,
)  # fmt: skip
P = solve_discrete_are(A, B, np.eye(2), 0.1)
LQR = -np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)
TANK = rmpc.Problem(
    rmpc.Plant(A=0.5, Bu=1, Bw=1), None, rmpc.Box(0), rmpc.Constraints(x_max=5),
    references=[(0, 4)], x0=0, steps=20,
)  # fmt: skip


def constant(u, **status):
    return SimpleNamespace(step=lambda x, reference=None: u, status=SimpleNamespace(**status))


def test_without_limits_the_plain_mpc_is_the_lqr_on_the_same_runs():
    campaign = rmpc.simulate(CART, controller=rmpc.LinearController(D=LQR), runs=10)
    assert campaign.cost_ratio == pytest.approx(1)
    assert (campaign.plain.runs, campaign.tracking_error) == (10, None)


def test_the_plain_mpc_meets_the_adversarys_choices_and_breaks_a_limit_by_them():
    problem = replace(CART, constraints=rmpc.Constraints(x_min=[None, -1], u_min=-2, u_max=2))
    law = rmpc.LinearController(D=[[-0.2, -1]])
    campaign = rmpc.simulate(problem, controller=law, runs=10)
    ours, plain = campaign.worst, plain_run(campaign.worst)
    assert ours.kind in ("greedy", "adversarial")
    assert np.array_equal(plain.w, ours.w)
    assert plain.p / plain.q == pytest.approx(ours.p / ours.q)
    assert np.abs(plain.u).max() == 2
    assert campaign.safe
    assert campaign.plain.violating_runs > 0
    assert not rmpc.simulate(problem, controller=law, delta=0, disturbance=0).plain.violations


def test_the_plain_mpc_solves_the_problem_as_written_out():
    """A room with dead time, a rate limit, a forecast and a trajectory, in absolute units."""
    plant = rmpc.Plant(A=0.8, Bu=0.1, Bd=0.2, x_op=20, u_op=30, d_op=5, dead_time=[2])
    wanted, d = np.r_[20, 20, 20, 21, 22, np.full(60, 23)], np.r_[5, 5, 4, 2, np.full(60, 1)]
    problem = rmpc.Problem(
        plant, constraints=rmpc.Constraints(x_max=22.5, u_max=48, du_max=6),
        measured_disturbance=rmpc.MeasuredDisturbance(rmpc.Box(9), preview=40),
        horizon=40, Q=50, R=0.01, R_rate=0.02, references=[(0, wanted)], d=d,
        x0=19, u0=25, steps=12,
    )  # fmt: skip
    run = plain_run(rmpc.simulate(problem, controller=constant(30), runs=1).first)
    x, u = cp.Variable(61), cp.Variable(62)  # u(−2) comes first
    rest, du = 30 + 2 * (wanted[:60] - 20) - 2 * (d[:60] - 5), cp.diff(u[1:])
    cost = 50 * cp.sum_squares(x[:60] - wanted[:60]) + 0.01 * cp.sum_squares(u[2:] - rest)
    model = x[1:] - 20 == 0.8 * (x[:60] - 20) + 0.1 * (u[:60] - 30) + 0.2 * (d[:60] - 5)
    limits = [model, x[0] == 19, u[:2] == 25, x <= 22.5, u <= 48, du <= 6]
    cp.Problem(cp.Minimize(cost + 0.02 * cp.sum_squares(du)), limits).solve("CLARABEL")
    assert run.u[:, 0] == pytest.approx(u.value[2:14], abs=1e-3)
    assert (np.diff(run.u[:, 0]).max(), run.u.max()) == pytest.approx((6, 48))


def test_cost_and_error_are_measured_from_the_set_point():
    campaign = rmpc.simulate(TANK, controller=constant(1), runs=2)
    x = 2 * (1 - 0.5 ** np.arange(21))
    optimal = 16 * solve_discrete_are(0.5, 1, 1, 1).item()
    assert campaign.cost_ratio == pytest.approx((((x[:-1] - 4) ** 2).sum() + 20) / optimal)
    assert campaign.mean_cost == pytest.approx((x[:-1] ** 2).sum() + 20)
    assert campaign.tracking_error == pytest.approx(4 - x[-1])
    assert campaign.plain.tracking_error == pytest.approx(0, abs=1e-9)


def test_a_long_campaign_is_compared_in_its_first_runs():
    many, few = (rmpc.simulate(TANK, controller=constant(1), runs=n, steps=2) for n in (130, 100))
    assert (many.plain.runs, many.cost_ratio) == (100, few.cost_ratio)


def test_the_price_of_removing_an_offset_is_no_shortfall():
    problem = replace(TANK, R=100, x0=4)
    for offset_free in (False, True):
        loaded = replace(problem, offset_free=offset_free)
        campaign = rmpc.simulate(loaded, controller=constant(1.9), disturbance=0.1, runs=1)
        assert campaign.cost_ratio > 2
        assert ("but the cost" in campaign_verdict(campaign)) != offset_free


def test_a_loop_at_rest_has_no_ratio():
    campaign = rmpc.simulate(TANK, controller=constant(2), x0=4, runs=2)
    assert (campaign.cost_ratio, campaign.missed_runs) == (None, 0)


@pytest.mark.parametrize(
    ("controller", "words"),
    [
        (constant(2), "held in 2 runs of 20 steps."),
        (constant(1), "but the set-point was not reached in 2 runs and the cost was"),
        (constant(2, outcome="fallback"), "but the controller fell back at 100% of the steps."),
        (constant(1.9, blocking=("x1.max",), target=[3.8]), "but the set-point was out of safe"),
    ],
)
def test_the_verdict_owns_up_to_a_poor_loop(controller, words):
    campaign = rmpc.simulate(TANK, controller=controller, runs=2)
    assert words in campaign_verdict(campaign)
    assert ("because of x1.max" in str(campaign_cautions(campaign))) == ("safe" in words)
