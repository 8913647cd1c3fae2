"""Plants with equations in closed loop, against a separate integration of those equations."""

import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rmpc
from rmpc.codegen.library import find_compiler
from rmpc.mpc import step
from rmpc.tightening.terminal import terminal_ingredients

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "simulate" / "compiled_agreement.py"))
STRICT = "-O0 -Wall -Wextra -Werror -pedantic"
ARM = """
[plant]
continuous = true
dt = 0.05
u_names = ["torque"]
w_names = ["load"]
{plant}
[plant.equations]
angle = "rate"
rate = "-6*sin(angle) - 0.5*rate + torque + load{more}"
[disturbance]
box = 0.1
[constraints]
x_min = [-0.3, -2]
x_max = [2.6, 2]
u_min = -10
u_max = 10
{constraints}
[controller]
horizon = 12
Q = [20, 1]
R = 0.05
tracked = ["angle"]
{controller}
[[reference]]
value = 2.2
[simulation]
x0 = [0, 0]
u0 = 0
steps = 25
"""
CASES = {
    "plain": {},
    "late and slow": {"plant": "dead_time = [1]", "constraints": "du_min = -4\ndu_max = 4"},
    "soft": {"constraints": 'soft = ["torque.max"]', "controller": "offset_free = true"},
    "observed": {
        "controller": """offset_free = true
            [measurement]\nC = [[1, 0]]\nnoise = {box = [1e-5]}\ninitial_error = {box = 1e-3}"""
    },
    "low": {"plant": '[plant.outputs]\nheight = "1 - cos(angle)"', "constraints": "z_max = 1.8"},
    "forecast": {
        "plant": 'd_names = ["wind"]',
        "more": " + wind",
        "controller": "[measured_disturbance]\nbox = 0.3\npreview = 2",
    },
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    @cache
    def design(name):
        parts = dict.fromkeys(("plant", "more", "constraints", "controller"), "") | CASES[name]
        file = tmp_path_factory.mktemp("arm") / "problem.toml"
        file.write_text(ARM.format(**parts), encoding="utf-8")
        return rmpc.design(rmpc.load(file), effort="low")

    return design


def swung(design, reference, load, steps=110, **more):
    """Return the states of a run from rest."""
    problem, controller = design.problem, design.controller()
    x, sent, late, states = np.zeros(2), [0.0], sum(problem.plant.dead_time), []
    wind = 0.2 if problem.plant.nd else None
    for _ in range(steps):
        sent += [controller.step(x[:1] if problem.measurement else x, reference, wind, **more)[0]]
        assert (controller.status.outcome, controller.status.guaranteed) == ("optimal", True)
        push = sent[-1 - late] + load + (wind or 0)
        flow = lambda _, x, push=push: [x[1], -6 * np.sin(x[0]) - 0.5 * x[1] + push]  # noqa: E731
        states.append(x := solve_ivp(flow, (0, 0.05), x, rtol=1e-9, atol=1e-11).y[:, -1])
    states = np.array(states)
    assert (states >= [-0.3, -2]).all()
    assert (states <= [2.6, 2]).all()
    return states


@pytest.mark.parametrize("name", CASES)
def test_a_far_set_point_is_a_true_steady_state(case, name):
    design = case(name)
    states = swung(design, 2.2, 0.1 * design.problem.offset_free)
    assert states[-1] == pytest.approx([2.2, 0], abs=2e-3)
    assert states[:, 1].max() > 1.6  # the margins leave most of the limit of 2


def test_a_limit_on_a_nonlinear_output_stops_the_plant_just_short_of_it(case):
    assert swung(case("low"), 3, 0)[-1, 0] == pytest.approx(np.arccos(-0.8) - 0.02, abs=0.02)


def test_a_set_point_beyond_a_limit_and_a_reckless_policy_stop_short_of_it(case):
    assert swung(case("plain"), 4, 0.1)[-1, 0] > 2.55
    assert swung(case("plain"), None, 0.1, wanted=10)[-1, 0] > 2.5


@pytest.mark.parametrize("name", CASES)
def test_the_shifted_plan_keeps_its_rows_under_the_old_anchors(attack, case, name):
    assert attack(case(name), 4).safe


def test_a_tube_with_a_gentler_feedback_shifts_its_plan_too(case):
    design = case("plain")
    first, nominal = design.tubes[0], design.controller()._tables.nominal
    gentle = terminal_ingredients(nominal, [b.signal for b in first.signals], nominal.lqr(5)[0])
    tables = replace(design, tubes=(first, replace(first, terminal=gentle))).controller()._tables
    y, _, goal, _ = step._goal(tables, step.at_rest(tables), step.Given(np.array([-0.5, 0.5])))
    law = tables.tube(1)
    state, now, _, plan = law.first(step.Start(y, y, goal))
    later = law.apply(state, now, plan, y, y).state
    shifted, rows = law.shifted(later, law.step_data(later, y, goal)[0]), law.online.steps - 1
    assert shifted.values[:rows] == pytest.approx(plan.values[1 : rows + 1], abs=1e-9)


@pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")
@pytest.mark.parametrize("name", ["late and slow", "observed", "forecast", "low"])
def test_c_does_what_python_does(case, name, monkeypatch):
    monkeypatch.setenv("CFLAGS", STRICT)
    found = STUDY["compare"](case(name), 1)
    assert found.mismatches == []
    assert max(found.inputs, found.status) < 1e-5
    assert found.outcomes["optimal"]
