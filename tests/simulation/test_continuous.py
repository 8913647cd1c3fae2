"""A sampled plant moves as its differential equation says."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import rmpc
from rmpc.simulation.plain.comparison import plain_run

DT = 0.4
SPRING = rmpc.Plant(A=[[0, 1], [-4, -0.5]], Bu=[0, 1], Bw=[0, 1], Bp=[0, -1], Cq=[[1, 0]])
LAW = rmpc.LinearController(D=[[0.5, -0.8]])


def spring(block, **matrices):
    plant = rmpc.zero_order_hold(replace(SPRING, **matrices), DT)
    limits = rmpc.Constraints(x_min=[-9, -9], x_max=[9, 9])
    return rmpc.Problem(plant, block, rmpc.Box(0.5), limits, x0=[1, 0], steps=8)


def solved(x, force, span=DT):
    """Integrate the spring under force(position)."""

    def rate(_, x):
        return [x[1], -4 * x[0] - 0.5 * x[1] + force(x[0])]

    return solve_ivp(rate, (0, span), x, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]


@pytest.mark.parametrize(
    ("delta", "Dqp", "p", "error"),
    [
        (0.9, 0, lambda q: 0.9 * q, 1e-9),
        (0.9, 0.5, lambda q: 0.9 * q / 0.55, 1e-9),
        (np.tanh, 0, np.tanh, 1e-4),
        (lambda q: q.clip(-0.3, 0.3), 0.5, lambda q: np.clip(2 * q, -0.3, 0.3), 1e-5),
    ],
)
def test_p_follows_q_within_a_sample(delta, Dqp, p, error):
    problem = spring(rmpc.Sector([0, 1], slope=[0, 1]), Dqp=Dqp)
    run = rmpc.simulate(problem, controller=LAW, runs=1, delta=delta).first
    for k, pushed in enumerate((run.u + run.w)[:, 0]):
        truth = solved(run.x[k], lambda q, pushed=pushed: pushed - p(q))
        assert run.x[k + 1] == pytest.approx(truth, abs=error)


def test_an_actuators_delay_and_dead_time_act_on_samples_about_the_operating_point():
    problem = spring(rmpc.Interval([-1, 1]), x_op=[3, 0], u_op=[7])
    plant, blocks = rmpc.add_input_delay(
        problem.plant, 2, min_steps=1, uncertainty=problem.uncertainty
    )
    problem = replace(problem, plant=plant, uncertainty=blocks, u0=8)
    delta = [rmpc.Realisation.constant(0.7), rmpc.Realisation.delay(1)]
    run = rmpc.simulate(problem, controller=LAW, runs=1, delta=delta, disturbance=0).first
    for k, u in enumerate(np.r_[8, 8, run.u[:-2, 0]] - 7):
        truth = solved(run.x[k] - [3, 0], lambda q, u=u: u - 0.7 * q)
        assert run.x[k + 1] - [3, 0] == pytest.approx(truth, abs=1e-9)


def test_an_attack_switches_within_samples_inside_its_sets_and_can_be_repeated():
    campaign = rmpc.simulate(spring(rmpc.Interval([-1, 1])), controller=LAW, runs=10)
    switched = 0
    for run in (run for run in campaign.kept if run.kind == "adversarial"):
        w, ((part, *_),) = run.script.within.w[..., 0], run.script.within.gains
        gains = np.array([part.gain(i).item() for i in range(w.size)]).reshape(w.shape)
        assert (np.abs(w).max(), np.abs(gains).max()) == (0.5, 1)
        switched += np.ptp(w, axis=1).any() and np.ptp(gains, axis=1).any()
        x = run.x[0]
        for k, j in np.ndindex(w.shape):
            pushed, gain = run.u[k, 0] + w[k, j], gains[k, j]
            x = solved(x, lambda q, a=pushed, b=gain: a - b * q, DT / w.shape[1])
        assert run.x[-1] == pytest.approx(x, abs=1e-8)
        assert plain_run(run).script.within.w.tolist() == run.script.within.w.tolist()
    assert switched


@pytest.mark.parametrize("source", ["w", "d"])
def test_switching_within_samples_beats_every_held_disturbance(source):
    """An oscillator that turns once per sample is not moved at all by a held force."""
    turn = 2 * np.pi
    plant = rmpc.Plant(A=[[0, turn], [-turn, 0]], Bu=[0, 1], **{f"B{source}": [0, 1]})
    known = rmpc.MeasuredDisturbance(rmpc.Box(1), forecast_error=rmpc.Box(1))
    problem = rmpc.Problem(
        rmpc.zero_order_hold(plant, 1), None, rmpc.Box(1), rmpc.Constraints(x_max=[9, None]),
        measured_disturbance=known if source == "d" else None, K=[0, 0], x0=[0, 0], steps=3,
    )  # fmt: skip
    campaign = rmpc.simulate(problem, controller=rmpc.LinearController(D=[[0, 0]]), runs=10)
    peak = 3 * quad(lambda t: abs(np.sin(turn * t)), 0, 1)[0]
    assert np.abs(campaign.first.x).max() < 1e-12
    if source == "w":
        assert 9 - campaign.worst_slack == pytest.approx(peak)
    else:
        assert 0.1 * peak < 9 - campaign.worst_slack <= peak + 1e-9
        assert np.abs(campaign.worst.script.within.d).max() <= 1


@pytest.mark.parametrize(("between", "slack"), [(False, 0.5), (True, -0.5)])
def test_a_peak_between_samples_counts_only_when_asked(between, slack):
    plant = rmpc.zero_order_hold(rmpc.Plant(A=[[0, np.pi], [-np.pi, 0]], Bu=[0, 1]), 1)
    limits = rmpc.Constraints(x_max=[0.5, None], between_samples=between)
    problem = rmpc.Problem(plant, constraints=limits, x0=[0, 1], steps=2)
    campaign = rmpc.simulate(problem, controller=rmpc.LinearController(D=[[0, 0]]), runs=1)
    assert (campaign.worst_slack, campaign.violations) == pytest.approx((slack, int(between)))


def test_a_witness_replays_to_its_peak_with_a_parameter_and_an_actuator():
    bare = rmpc.Plant(A=0, Bu=1, Bw=1, Cz=1, x_op=3)
    plant, blocks = rmpc.add_parameters(bare, rmpc.Parameter("a", (-1.5, -0.5), A=1))
    plant, blocks = rmpc.add_input_gain(rmpc.zero_order_hold(plant, DT), (1, 2), uncertainty=blocks)
    witness = rmpc.Witness(0.0, np.ones((6, 1)), rmpc.Realisation.constant([1, 0.5]))
    assert rmpc.replay(plant, witness).peak == pytest.approx(2 * (1 - np.exp(-0.5 * 5 * DT)))
    bound = rmpc.peak_gain(plant, blocks, effort="low", lookback=0)
    assert rmpc.replay(plant, bound.witness).peak == pytest.approx(bound.lower)
