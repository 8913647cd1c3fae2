"""A campaign against a safety filter."""

import numpy as np
import pytest

import rmpc
from rmpc.report.performance import performance_lines

CART = rmpc.Problem(
    rmpc.Plant([[1, 0.2], [0, 1]], Bu=[0.02, 0.2], Bw=[0.02, 0.2]), None, rmpc.Box(0.05),
    rmpc.Constraints(x_min=[-1, -1], x_max=[1, 1], u_min=-1, u_max=1), x0=[0, 0], steps=40,
)  # fmt: skip


class Clipping:
    """A filter that minds only the input's limits."""

    def step(self, x, wanted):
        return np.clip(wanted, -1, 1)


def test_an_aimed_run_asks_for_what_drives_its_limit():
    campaign = rmpc.simulate(CART, controller=Clipping, wanted="adversarial", runs=20)
    # Full force and the worst w for 8 s.
    assert campaign.approaches[0].slack == pytest.approx(1 - 1.05 * 8**2 / 2, rel=0.3)
    assert campaign.intervention_share == 1


def test_the_steps_at_which_the_filter_acted_are_counted():
    campaign = rmpc.simulate(CART, controller=Clipping, wanted="random", runs=12)
    assert 0 < campaign.intervention_share < 0.5
    for run in campaign.kept:
        assert run.intervened == tuple(np.abs(run.wanted[:, 0]) > 1)
    assert "The filter acted at" in performance_lines(campaign)[0]


class Policy:
    def step(self, x):
        return [-2, -3] @ x


@pytest.mark.parametrize(
    "policy", [Policy, Policy(), lambda x: [-2, -3] @ x, rmpc.LinearController(D=[[-2, -3]])]
)
def test_a_policy_of_any_form_is_asked_at_each_step(policy):
    run = rmpc.simulate(CART, controller=Clipping, wanted=policy, x0=[0.8, 0], runs=1).first
    assert run.wanted[:, 0] == pytest.approx(run.x[:-1] @ [-2, -3])
    assert (run.intervened[0], run.intervened[-1]) == (True, False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"controller": Policy, "wanted": "random"}, "must take the keyword `wanted`"),
        ({"controller": Clipping, "wanted": "adverserial"}, "Did you mean 'adversarial'"),
        ({"controller": Clipping, "wanted": 3}, "wanted must be"),
    ],
)
def test_bad_requests_are_refused(options, words):
    with pytest.raises(rmpc.InputError, match=words):
        rmpc.simulate(CART, runs=1, **options)
