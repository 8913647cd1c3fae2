"""The generated C beside the Python controller, which tests/mpc holds against the truth."""

import copy
import os
import pickle
import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import rmpc
from rmpc.codegen.library import find_compiler
from rmpc.tightening.terminal import terminal_ingredients

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "simulate" / "compiled_agreement.py"))
STRICT = "-O0 -Wall -Wextra -Werror -pedantic"

TANKS = """
[plant]
dt = 1
A = [[0.9, 0.2], [0, 0.8]]
Bu = [0.02, 0.2]
Bw = [0.1, 0.1]
Cz = [[0, 1]]
x_op = [300, 40]
u_op = [1000]
{plant}
[[actuator]]
kind = "gain"
bounds = [0.9, 1.1]
{tables}
[disturbance]
box = [0.02]
[constraints]
x_min = [298, 38]
x_max = [301, 40.6]
u_min = [999]
u_max = [1001]
{constraints}
[controller]
horizon = 6
tracked = [[1, 0]]
{controller}
[[reference]]
value = [303]
[[reference]]
step = 10
value = {ramp}
[simulation]
x0 = [299, 40]
u0 = [{u0}]
steps = 24
"""
RAMP = 300 - np.linspace(0, 1, 150)[:, None]  # longer than the state can hold
PROBLEMS = {
    "industrial": {
        "plant": "Bd = [0.1, 0.05]\nd_op = [5]",
        "tables": """[[actuator]]\nkind = "delay"\nmin_steps = 2\nmax_steps = 2
            [measured_disturbance]\nmin = [4.9]\nmax = [5.2]
            preview = 2\nforecast_error = [0.02]""",
        "constraints": 'du_min = [-0.3]\ndu_max = [0.3]\nsoft = ["x2.max"]',
        "controller": "R = 0\nR_rate = 0.1\nQz = [0.5]\noffset_free = true",
    },
    "measured": {
        "tables": """[measurement]\nC = [[1, 0]]
            noise = {box = [0.005]}\ninitial_error = {box = [0.02, 0.02]}""",
        "controller": "offset_free = true",
    },
    "constant": {"controller": 'tube = "constant"'},
    "weighted": {
        "tables": """[[actuator]]\nkind = "dynamic"\ndecay = 0.9
            weight = {numerator = [0.05, 0], denominator = [1, -0.5]}""",
        "controller": "K = [[-0.5, -1, 0]]",
        "u0": 1000,
    },
}
BEYOND_TUBES = [-1.5, 8.0]


@pytest.fixture(autouse=True)
def _quick_and_strict(monkeypatch):
    monkeypatch.setenv("CFLAGS", f"{STRICT} {os.environ.get('CFLAGS', '')}")


@pytest.fixture(scope="module")
def case(tmp_path_factory, examples):
    """Design a problem of this file, each only once."""

    @cache
    def design(name):
        if name == "polytopes":
            problem = rmpc.load(examples / "polytopic.toml")
            plant = replace(problem.plant, Cq=[[0.4, 0], [0, 0]])
            problem = replace(problem, plant=plant, K=[[-3.16, -0.94]], x0=BEYOND_TUBES, steps=14)
            return rmpc.design(problem, effort="low")
        parts = dict.fromkeys(("plant", "tables", "constraints", "controller"), "")
        parts |= {"u0": 1000.1} | PROBLEMS[name]
        file = tmp_path_factory.mktemp(name) / "problem.toml"
        file.write_text(TANKS.format(ramp=RAMP.tolist(), **parts), encoding="utf-8")
        return rmpc.design(rmpc.load(file), effort="low")

    return design


def agreed(design, **options):
    found = STUDY["compare"](design, 2, **options)
    assert found.mismatches == []
    assert max(found.inputs, found.status) < 1e-5
    assert {"optimal", "outside_tube", "bad_measurement"} <= set(found.outcomes)
    return found


@pytest.mark.parametrize("name", PROBLEMS)
def test_c_does_what_python_does(case, name):
    agreed(case(name))


def test_polytopes_lead_into_a_tube(case):
    found = agreed(case("polytopes"))
    assert found.outcomes["approach"]
    assert {-1, 0} <= found.tubes


def test_a_start_takes_the_first_tube_that_serves_it(examples):
    problem = replace(rmpc.load(examples / "double_integrator.toml"), horizon=2, x0=[-1, 0])
    design = rmpc.design(problem, effort="low")
    first, nominal = design.tubes[0], design.controller()._tables.nominal
    gentle = terminal_ingredients(nominal, [b.signal for b in first.signals], nominal.lqr(1e4)[0])
    design = replace(design, tubes=(first, replace(first, terminal=gentle)))
    assert 1 in agreed(design, x0=[0, -4], steps=20).tubes


@pytest.mark.filterwarnings("ignore::rmpc.RmpcWarning")
def test_rows_of_set_points_and_forecasts_go_on_until_others_come(case):
    twins, G = STUDY["Twins"](design := case("industrial")), design.problem.plant
    weather = 5.05 + 0.1 * np.sin(np.arange(40.0))[:, None]
    given = {0: (RAMP, weather), 4: (None, np.nan * weather[:3]), 30: (None, weather[30:32])}
    x = np.array([300.0, 40.0])
    for k in range(len(RAMP)):
        twins.step(x + 0.001 * np.sin(k), *given.get(k, ()))
        x = G.x_op + twins.python._state.nominal.x[:2] + twins.python._state.nominal.known[:2]
    assert twins.found.agrees
    assert twins.c.status.target == pytest.approx(twins.python.status.target)


def test_a_weight_s_states_may_be_given(case):
    python, c = (case("weighted").controller(solver) for solver in ("auto", "c"))
    for controller in (python, c):
        controller.reset(u=[1000])
    assert c.step([299, 40, 0.1], 300) == pytest.approx(python.step([299, 40, 0.1], 300), abs=1e-6)
    assert c._memory["carried"] == pytest.approx(python._state.carried, abs=1e-6)


@pytest.mark.parametrize(("last", "guaranteed"), [(1000, True), (1000.1, False)])
@pytest.mark.filterwarnings("ignore:After an input other than u_op")
def test_an_actuator_that_is_not_at_rest_voids_the_guarantee(case, last, guaranteed):
    controller = case("weighted").controller("c")
    controller.reset(u=[last])
    controller.step([299, 40])
    assert (controller.status.outcome, controller.status.guaranteed) == ("optimal", guaranteed)


def test_the_adversary_breaks_no_limit_even_past_the_cap_on_iterations(case, monkeypatch):
    monkeypatch.setenv("CFLAGS", f"{os.environ['CFLAGS']} -DRMPC_MAX_PIVOTS=2")
    campaign = rmpc.simulate(case("measured"), solver="c", runs=8, x0=[300, 40])
    assert campaign.outcomes["fallback"]
    assert campaign.safe
    assert (campaign.tube_exits, campaign.unguaranteed_steps) == (0, 0)


def test_a_refused_start_is_explained_and_leaves_the_controller_at_rest(case):
    python, c = (case("constant").controller(solver) for solver in ("auto", "c"))
    with pytest.raises(rmpc.InfeasibleError) as refusal:
        c.step([302, 40], 299)
    assert refusal.value.constraints == ("x1.max",)
    assert c.status is None
    assert c.step([299, 40]) == pytest.approx(python.step([299, 40]), abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([300.0, 40],), "give d"),
        (([np.nan, 40], None, 5), "finite at the first step"),
        (([300.0, 40, 0], None, 5), "x"),
        (([300.0, 40], np.array([np.inf]), 5), "reference"),
        (([300.0, 40], None, np.full((3, 1), np.nan)), "d must be finite"),
    ],
)
def test_bad_arguments_are_named(case, arguments, words):
    with pytest.raises(rmpc.InputError, match=words):
        case("industrial").controller("c").step(*arguments)


@pytest.mark.parametrize("name", ["constant", "measured", "polytopes"])
@pytest.mark.parametrize("wild", [1e6, -1e308, np.inf])
def test_a_wild_measurement_warns_once_and_keeps_the_input_within_its_limits(case, name, wild):
    problem, controller = case(name).problem, case(name).controller("c")
    y = problem.x0[: 1 if problem.measurement else 2]
    controller.step(y)
    with pytest.warns(rmpc.RmpcWarning) as caught:
        inputs = np.array([controller.step(np.full_like(y, wild)) for _ in range(4)])
    assert len(caught) == 1
    assert not controller.status.guaranteed
    assert (problem.constraints.u_min <= inputs).all()
    assert (inputs <= problem.constraints.u_max).all()


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_a_copy_goes_on_alike_and_alone(case, clone):
    controller = case("measured").controller("c")
    controller.step([299.0], 301)
    other, before = clone(controller), controller.status
    u = other.step([299.1])
    assert controller.status is before
    assert (controller.step([299.1]) == u).all()
    assert (controller.status.planned != before.planned).any()


@pytest.mark.parametrize("option", [{"recover": True}, {"time_limit": 1}])
def test_what_is_not_generated_is_refused_by_name(case, option):
    with pytest.raises(rmpc.InputError, match=next(iter(option))):
        case("constant").controller("c", **option)
