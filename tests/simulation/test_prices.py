"""Prices in a simulation, and the bill beside the plain MPC's."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import rmpc
from rmpc.report.performance import performance_lines
from rmpc.report.results import campaign_verdict

TARIFF = np.array([1, 3, 2, 0.5, 4, 6, 1, 5])
STORE = rmpc.Problem(
    rmpc.Plant(A=1, Bu=1), None, rmpc.Box(0),
    rmpc.Constraints(x_min=0, x_max=3, u_min=-2, u_max=2),
    horizon=8, Q=0, R=0, priced=True, price=np.r_[TARIFF, 0], x0=1, steps=8,
)  # fmt: skip


class Dithering:
    """Buys and sells 0.5 in turn."""

    def __init__(self):
        self.told = []

    def step(self, x, price):
        self.told.append(price[:, 0].tolist())
        return 0.5 if x <= 1 else -0.5


def test_the_controller_sees_the_prices_from_each_step_on_and_is_billed():
    campaign = rmpc.simulate(STORE, controller=(trader := Dithering()), runs=1)
    assert trader.told[6] == [1, 5, 0]
    assert (
        campaign.mean_bill == campaign.mean_cost == TARIFF[::2].sum() / 2 - TARIFF[1::2].sum() / 2
    )
    assert rmpc.simulate(STORE, controller=Dithering, price=[2, 1], runs=3).mean_bill == 0.5


@pytest.mark.parametrize("money", [1e-4, 1, 1e5])
def test_the_plain_mpc_pays_what_a_linear_program_does(money):
    stock = np.tri(8)
    best = linprog(TARIFF, np.vstack([stock, -stock]), [2] * 8 + [1] * 8, bounds=(-2, 2)).fun
    campaign = rmpc.simulate(STORE, controller=Dithering, price=money * STORE.price, runs=2)
    assert campaign.plain.bill == pytest.approx(money * best, rel=1e-4)
    assert (campaign.plain.violations, campaign.cost_ratio) == (0, None)
    assert f"beside a plain MPC's {campaign.plain.bill:.6g}" in performance_lines(campaign)[0]


def test_a_priced_loop_need_not_settle():
    assert rmpc.simulate(STORE, controller=Dithering, runs=1, steps=100).swing is None


def test_the_battery_earns_what_a_plain_mpc_does_and_has_no_shortfall(designed):
    campaign = rmpc.simulate(designed("battery"), runs=3)
    assert campaign.mean_bill == pytest.approx(campaign.plain.bill, rel=0.02)
    assert campaign_verdict(campaign) == "Every constraint held in 3 runs of 48 steps."


def test_a_priced_problem_needs_prices():
    with pytest.raises(rmpc.InputError, match="give price"):
        rmpc.simulate(replace(STORE, price=None), controller=Dithering)
