"""A loop that does not come to rest is noticed, and one that is only kept moving is not."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.report.results import campaign_cautions, campaign_verdict

TANK = rmpc.Problem(rmpc.Plant(A=0.9, Bu=0.1, Bw=0.1, u_names=["valve"]), None, rmpc.Box(0.2), x0=1)


class Relay:
    def step(self, x):
        return -np.sign(x)


class Gain:
    def step(self, x, reference=None, d=None):
        return 2 * ((0 if reference is None else np.ravel(reference)[0]) - x)


def test_a_relay_is_noticed_in_the_last_sentence():
    campaign = rmpc.simulate(TANK, controller=Relay, runs=2)
    assert (campaign.swing.name, campaign.swing.size) == ("valve", 2)
    assert campaign_verdict(campaign).split(", but ")[1].startswith("the loop did not settle")
    assert "valve still moved by 2 after" in campaign_cautions(campaign)[0]


def test_a_steady_run_of_the_users_is_judged_itself():
    campaign = rmpc.simulate(TANK, controller=Relay, runs=1, disturbance=0.1, steps=90)
    assert campaign.swing.run is campaign.first
    assert "valve did not settle" in repr(pickle.loads(pickle.dumps(campaign)))


def test_a_slow_swing_at_one_end_of_a_gain_is_found_past_the_end_of_the_runs():
    """x+ = x + g u(k − 20) with u = −0.06 x is stable up to g = 2 sin(π/82) / 0.06 = 1.277."""

    class Saturated:
        def step(self, x):
            return np.clip(-0.06 * x, -0.1, 0.1)

    for most, swings in ((1.2, False), (1.35, True)):
        plant, gain = rmpc.add_input_gain(rmpc.Plant(A=1, Bu=1, dead_time=[20]), (0.8, most))
        problem = rmpc.Problem(plant, gain, x0=1, steps=30)
        assert bool(rmpc.simulate(problem, controller=Saturated, runs=1).swing) == swings


def test_a_loop_that_runs_away_has_not_settled():
    unstable = replace(TANK, plant=replace(TANK.plant, A=1.21))
    assert rmpc.simulate(unstable, controller=Gain, runs=1).swing


WAVE = np.sin(np.arange(400) / 3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"measurement": rmpc.Measurement(C=1, noise=rmpc.Box(0.5))},
        {"references": [(0, WAVE)]},
        {"references": [(k, (-1) ** (k // 10)) for k in range(0, 400, 10)]},
        {
            "plant": replace(TANK.plant, Bd=0.1, d_names=None),
            "measured_disturbance": rmpc.MeasuredDisturbance(rmpc.Box(1), preview=3),
            "d": WAVE,
        },
    ],
    ids=["w", "noise", "trajectory", "set-points", "forecast"],
)
def test_what_keeps_a_loop_moving_is_no_swing(changes):
    problem = replace(TANK, steps=120, **changes)
    assert rmpc.simulate(problem, controller=Gain, runs=5).swing is None
    assert rmpc.simulate(problem, controller=Gain, runs=1, disturbance=WAVE[:, None]).swing is None
