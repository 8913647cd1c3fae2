"""Prices against a linear program, and against the closed form of an LQ problem."""

import numpy as np
import pytest
from scipy.optimize import linprog

import rmpc
from rmpc.codegen.library import find_compiler

SOLVERS = ["auto", pytest.param("c", marks=pytest.mark.skipif(not find_compiler(), reason="no cc"))]
HORIZON, STEPS, FULL, POWER = 12, 30, 100.0, [30.0, 20.0]


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")


@pytest.fixture(scope="module")
def store():
    limits = rmpc.Constraints(x_min=0, x_max=FULL, u_min=0, u_max=POWER)
    plant = rmpc.Plant(1, Bu=[[0.9, -1]])
    return rmpc.design(
        rmpc.Problem(plant, None, None, limits, horizon=HORIZON, Q=0, R=0, priced=True)
    )


def by_linear_program(x, price):
    level = np.kron(np.tril(np.ones((HORIZON, HORIZON))), [0.9, -1])
    room = np.r_[np.full(HORIZON, FULL - x), np.full(HORIZON, x)]
    bounds = [(0, most) for most in POWER] * HORIZON
    return linprog(price[:HORIZON].ravel(), np.vstack([level, -level]), room, bounds=bounds).x[:2]


def bill(step, prices):
    x, total = 0.0, 0.0
    for k in range(STEPS):
        u = step(x, prices[k:])
        x, total = x + u @ [0.9, -1], total + prices[k] @ u
        assert -1e-9 <= x <= FULL + 1e-9
    return total


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_store_earns_what_a_linear_program_does_in_any_currency(store, solver, unit):
    buying = 1 + np.sin(np.arange(STEPS + HORIZON) / 2) * 0.6
    prices = np.c_[buying, 0.05 - buying] + np.random.default_rng(0).uniform(
        0, 0.05, (len(buying), 2)
    )
    controller = store.controller(solver)
    ours = bill(lambda x, rows: controller.step(x, price=unit * rows), prices)
    assert ours == pytest.approx(bill(by_linear_program, prices), rel=0.005)


@pytest.mark.parametrize("solver", SOLVERS)
def test_rows_of_prices_go_on_until_others_come(store, solver):
    prices = np.outer(1 + np.sin(np.arange(STEPS + HORIZON) / 2) * 0.6, [1, -0.9])
    once, always = store.controller(solver), store.controller(solver)
    told = bill(lambda x, rows: once.step(x, price=None if once.status else rows), prices)
    assert told == pytest.approx(bill(lambda x, rows: always.step(x, price=rows), prices))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_price_is_traded_against_the_weights(solver):
    """With x+ = u, the cost 3 x² + u² + 2 u is least at u = −1/4."""
    problem = rmpc.Problem(rmpc.Plant(0, Bu=1), constraints=rmpc.Constraints(u_min=-1, u_max=1))
    priced = rmpc.Problem(problem.plant, None, None, problem.constraints, Q=3, priced=True)
    u = rmpc.design(priced).controller(solver).step(0, price=2)
    assert u == pytest.approx(-0.25, abs=1e-4)
    with pytest.raises(rmpc.InputError, match="priced = true"):
        rmpc.design(problem).controller(solver).step(0, price=2)
