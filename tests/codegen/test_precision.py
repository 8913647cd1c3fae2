"""Single precision: its bound against the errors that the code really makes."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import rmpc
from rmpc.codegen.compiled import CompiledController
from rmpc.codegen.library import find_compiler
from rmpc.codegen.precision.bound import UNIT, errors, response_sum
from rmpc.codegen.precision.formulas import known_input
from rmpc.codegen.precision.text import in_single
from rmpc.codegen.source import generate
from rmpc.model.expressions.tree import OPERATORS, Apply, Name, Number, evaluate
from rmpc.mpc.tables import Tables

needs_compiler = pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")


def exact_plant(level=300.0, **changes):
    """Without w and Δ every margin is rounding's. The set-point lies past a limit."""
    plant = rmpc.Plant([[0.99, 0.1], [0, 0.9]], Bu=[0.003, 0.1], x_op=[level, 0.7], u_op=[10.1])
    limits = {"x_min": [level - 2, -0.1], "x_max": [level + 1.1, 1.03], "u_min": 9, "u_max": 11.3}
    settings = {"tracked": [[1, 0]], "references": [(0, [level + 2])], "x0": [level - 1, 0.7]}
    return rmpc.Problem(
        plant, constraints=rmpc.Constraints(**limits), R=0.01, steps=150, **settings | changes
    )


@pytest.fixture(scope="module")
def exact():
    return rmpc.design(exact_plant(), effort="low")


def test_text_is_rewritten_but_for_comments_strings_and_integers():
    code = 'double x1 = fabs(1e-3 * t[10]) + exp(.5) + 0x1e5; /* double 1.0 */ "1.0"; expected(2.);'
    assert in_single(code) == (
        "float x1 = fabsf(0.001f * t[10]) + expf(0.5f) + 0x1e5; "
        '/* double 1.0 */ "1.0"; expected(2.0f);'
    )


def test_tables_are_rounded_outward(exact):
    source = generate(Tables(exact), precision="single")
    assert "double" not in re.sub(r'/\*.*?\*/|".*?"', "", source.header + source.code, flags=re.S)
    online = source.single.tables.tube(0).online
    bounds = np.float32(re.findall(r"\.bound = (\S+?)f,", source.code)).astype(float)
    assert (np.sort(online.bounds) - np.sort(bounds)).min() >= 0
    assert 0 < (np.sort(online.bounds) - np.sort(bounds)).max() < 4 * UNIT
    values = np.random.default_rng(0).uniform(-1, 1, 50)
    assert (source.single.stored("tube0_signal0_margin", values) >= values).all()


@pytest.mark.parametrize("pole", [0.5, -0.99, 0.99999])
def test_the_sum_of_a_response_is_that_of_the_geometric_series(pole):
    assert response_sum(np.array([[2.0]]), np.array([[pole]])) == pytest.approx(2 / (1 - abs(pole)))
    assert np.isinf(response_sum(np.ones((1, 1)), np.ones((1, 1))))


@needs_compiler
@pytest.mark.usefixtures("tank")
def test_rounding_stays_within_its_bound_on_the_limits(exact):
    controller, G = CompiledController(exact, precision="single"), exact.problem.plant
    single, x, inputs, missed = controller.source.single, exact.problem.x0, [], 0.0
    limits = exact.problem.limits
    for _ in range(exact.problem.steps):
        u = controller.step(x, exact.problem.references[0][1])
        status = controller.status
        assert (status.outcome, status.guaranteed) == ("optimal", True)
        true = np.array([(x if m.signal.kind == "x" else u)[m.signal.entry] for m in limits])
        assert all(m.sign * (z - m.bound) <= 0 for m, z in zip(limits, true, strict=True))
        missed = np.maximum(missed, np.abs(true - status.planned))
        x = G.x_op + G.A @ (x - G.x_op) + G.Bu @ (u - G.u_op)
        inputs.append(u[0])
    assert missed.max() > 1e-6
    assert (missed <= status.disturbance_margin).all()
    assert x[0] == pytest.approx(301.1, abs=0.01)
    assert max(inputs) == pytest.approx(11.3, abs=0.01)

    tables = Tables(exact)
    bound = errors(tables, tables.tube(0), single.ranges)
    at = [[b.signal for b in exact.tubes[0].signals].index(m.signal) for m in limits]
    shown = 2 * UNIT * np.abs(true)  # `planned` has the operating point added
    assert (missed <= (bound.loop + bound.rows)[at] + shown).all()


@needs_compiler
@pytest.mark.parametrize("example", ["output_feedback", "tracking"])
@pytest.mark.usefixtures("tank")
def test_the_adversary_breaks_no_limit_and_the_cost_is_double_s(designed, example):
    design = designed(example)
    single = rmpc.simulate(
        design, controller=CompiledController(design, precision="single"), runs=6
    )
    assert single.violations == single.tube_exits == single.unguaranteed_steps == 0
    assert single.mean_cost == pytest.approx(rmpc.simulate(design, runs=6).mean_cost, rel=0.01)


@needs_compiler
@pytest.mark.usefixtures("tank")
def test_outside_the_ranges_there_is_no_guarantee_until_the_state_is_back():
    limits = rmpc.Constraints(u_min=-1, u_max=1)
    problem = rmpc.Problem(rmpc.Plant(0.5, Bu=1), constraints=limits, R=1e8, x0=[1])
    controller = CompiledController(rmpc.design(problem, effort="low"), precision="single")
    (most,) = controller.source.single.ranges.x
    assert f"state[0]  {-most:.6g} to {most:.6g}" in controller.source.header
    x, flags = 1.5 * most, []
    for _ in range(2):
        x = 0.5 * x + controller.step(x)[0]
        flags.append(controller.status.guaranteed)
    assert flags == [False, True]


def test_a_far_operating_point_is_refused_and_the_advice_works():
    with pytest.raises(rmpc.InputError, match=r"the range of .*An operating point is"):
        generate(Tables(rmpc.design(exact_plant(1e6), effort="low")), precision="single")
    near = rmpc.design(replace(exact_plant(0.0), steps=20), effort="low")
    assert generate(Tables(near), precision="single").single.share < 0.002


def test_the_rounding_of_formulas_stays_within_its_bound():
    x, y = Name("x"), Name("y")

    def of(function, *arguments):
        return Apply(function, tuple(Number(a) if isinstance(a, float) else a for a in arguments))

    formulas = (
        of("*", x, of("exp", of("/", -8750.0, y))),
        of("-", of("sin", y), of("^", x, 1 / 3)),
        of("/", 1.0, of("+", of("-", of("*", x, x), x), 0.5)),  # plain intervals divide by zero
    )
    low, high = np.array([0.1, 330.0]), np.array([1.0, 370.0])
    terms = SimpleNamespace(
        arguments="xy", functions=formulas, low=low, high=high, at_origin=[0] * 3, offset=[0] * 2
    )
    sizes, bounds = known_input(terms)
    points = np.random.default_rng(0).uniform(low, high, (2000, 2)).astype(np.float32).T
    functions = OPERATORS | {"^": np.power, "exp": np.exp, "sin": np.sin}
    for formula, size, bound in zip(formulas, sizes, bounds, strict=False):
        short, long = (
            evaluate(formula, dict(zip("xy", points.astype(kind), strict=True)), functions, kind)
            for kind in (np.float32, np.float64)
        )
        assert np.abs(long).max() <= size
        assert np.abs(short - long).max() <= UNIT * bound < 1e-4 * size


def test_a_start_that_only_the_polytopes_serve_is_refused(examples):
    problem = rmpc.load(examples / "polytopic.toml")
    plant = replace(problem.plant, Cq=[[0.4, 0], [0, 0]])
    problem = replace(problem, plant=plant, K=[[-3.16, -0.94]], x0=[-1.5, 8.0], steps=14)
    with pytest.raises(rmpc.InputError, match="polytopes are left out"):
        generate(Tables(rmpc.design(problem, effort="low")), precision="single")


@needs_compiler
def test_a_filter_keeps_the_limits_and_returns_a_safe_input_as_it_is(tank):
    design = rmpc.design(rmpc.load(tank), effort="low")
    controller = CompiledController(design, precision="single")
    assert controller.step(19.5, d=0, wanted=3.125) == 3.125
    assert not controller.status.intervened
    campaign = rmpc.simulate(design, controller=controller, wanted="adversarial", runs=6)
    assert campaign.violations == campaign.tube_exits == campaign.unguaranteed_steps == 0
    assert set(campaign.outcomes) == {"optimal"}
