"""The safety filter: exact where a plan exists, nearest otherwise, and safe whatever is wanted."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rmpc
from rmpc.codegen.library import find_compiler

pytestmark = pytest.mark.filterwarnings("error::rmpc.RmpcWarning")

SOLVERS = ["auto", pytest.param("c", marks=pytest.mark.skipif(not find_compiler(), reason="no cc"))]
LIMITS = rmpc.Constraints(x_min=19, x_max=21, u_min=0, u_max=10)
LAG = rmpc.Problem(rmpc.Plant(0.9, Bu=0.1, Bw=1, x_op=20, u_op=5.1), None, rmpc.Box(0.02), LIMITS)
CASES = {
    "plain": {},
    "observer": {"measurement": rmpc.Measurement([[1]], noise=rmpc.Box(0.002))},
    "dead time": {"plant": replace(LAG.plant, dead_time=[2])},
    "rate": {"constraints": replace(LIMITS, du_min=-1, du_max=1)},
}


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")


@cache
def designed_for(case):
    return rmpc.design(replace(LAG, **CASES[case]), effort="low")


@pytest.mark.parametrize("solver", [*SOLVERS, "clarabel"])
def test_it_acts_only_past_the_last_input_that_keeps_the_limit(solver):
    """From 20.9, x+ ≤ 20 + 0.81 + 0.1 (u − 5.1) + 0.02 ≤ 21 up to u = 6.8."""
    for wanted, applied in ((0.0, 0.0), (0.3, 0.3), (6.79, 6.79), (6.81, 6.8), (1e300, 6.8)):
        controller = designed_for("plain").controller(solver)
        u = controller.step(20.9, wanted=wanted)
        assert controller.status.intervened == (wanted != applied)
        assert u == (wanted if wanted == applied else pytest.approx(applied, abs=2e-3))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CASES)
def test_gentle_inputs_pass_and_wild_ones_break_no_limit(case, solver):
    controller, rng = designed_for(case).controller(solver), np.random.default_rng(0)
    x, sent, late, highest = 20.0, [5.1] * 3, 2 * (case == "dead time"), 0.0
    for k in range(200):
        wanted = 5.1 + 0.3 * np.sin(k / 5) if k < 40 else rng.choice([-50, 60, 60, 60, np.nan])
        sent.append(controller.step(x, wanted=wanted).item())
        assert (sent[-1] == wanted) == (k < 40) != controller.status.intervened
        x = 20 + 0.9 * (x - 20) + 0.1 * (sent[-1 - late] - 5.1) + 0.02 * np.sign(x - 20)
        assert 19 <= x <= 21
        assert 0 <= sent[-1] <= 10
        assert case != "rate" or abs(sent[-1] - sent[-2]) <= 1
        highest = max(highest, x)
    assert highest > 20.85


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_soft_limit_is_kept_too(solver):
    problem = replace(LAG, constraints=replace(LIMITS, soft=["x1.max"]))
    controller, x = rmpc.design(problem, effort="low").controller(solver), 20.0
    for _ in range(60):
        x = 20 + 0.9 * (x - 20) + 0.1 * (controller.step(x, wanted=9).item() - 5.1)
    assert 20.95 < x <= 21


def test_a_wanted_input_of_the_wrong_size_is_named():
    with pytest.raises(rmpc.InputError, match="wanted"):
        designed_for("plain").controller().step(20, wanted=[1, 2])
