"""Each step of the true equations is a step of the standard form, from any anchor."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rmpc
from rmpc.model.constraints import ends
from rmpc.model.expressions.tree import evaluate
from rmpc.model.plant import operating_point, shift_loop
from rmpc.model.sets import bounding_box, unit_balls
from rmpc.model.uncertainty import center_gain, place
from rmpc.mpc.equations import best_step, known_inputs
from rmpc.standard.reduction import standard_form

PARTS = 12  # of a sample, in each of which w and the varying parameters hold still
P = rmpc.Parameter
CASES = {
    "a mass in a denominator, and a curved output": {
        "equations": {"a": "v", "v": "(u - 3*sin(a) - c*v) / m + w"},
        "outputs": {"height": "1 - cos(a) + 0.1*c*v"},
        "parameters": [P("m", (0.8, 1.3), time_varying=False), P("c", (0, 0.5))],
        "x": ([-1, -3], [3, 3]), "u": (-5, 5), "w": 0.1, "settings": {"references": [(0, [2, 0])]},
    },
    "parameters inside functions": {
        "equations": {"a": "u - exp(-k/a)*b + 0.3*tanh(k*b)", "b": "a/(k + b^2) - b"},
        "parameters": [P("k", (0.9, 1.2))], "x": ([0.5, 0.1], [2, 1.5]),
    },
    "a difference of levels": {
        "equations": {"a": "u - sqrt(a - b)", "b": "sqrt(a - b) - sqrt(b)*(1 + w)"},
        "outputs": {"drop": "a - b"}, "limits": {"z_min": 0.2},
        "x": ([0.3, 0.3], [3, 1.5]), "u": (0, 2), "w": 0.1,
    },
    "products with the input, and a measured d": {
        "equations": {"a": "d*b + (3 + cos(b))*u*0.2 + d^2 - 2", "b": "a*u - b*abs(b) + d/3 + w^2"},
        "d_names": ["d"], "x": (-2, 2), "u": (-3, 3), "w": 0.3, "continuous": False,
        "settings": {"measured_disturbance": rmpc.MeasuredDisturbance(rmpc.Box(0.4, 1.4))},
    },
    "gains that move their own q far within a sample": {
        "equations": {"a": "k*(a + u) + c*b", "b": "2*k*(a + u) + 2*c*b - b"},
        "parameters": [P("k", (-1, 1)), P("c", (-0.5, 0.5))],
        "x": (-50, 50), "dt": 0.3, "x_op": [0, 0],
    },
}  # fmt: skip


def true_step(problem, x, u, draw, rng):
    """Return z, and the path of x over a sample, with w and θ jumping between their ends."""
    plant, equations = problem.plant, problem.plant.equations
    values = dict(zip(plant.u_names, u, strict=True)) | draw
    center, half = bounding_box(problem.disturbance, plant.nw)
    jumping = {n: (c - h, c + h) for n, c, h in zip(plant.w_names, center, half, strict=True)}
    jumping |= {name: span for name, span, varies in equations.parameters if varies}
    values |= {name: rng.choice(span) for name, span, _ in equations.parameters}
    values |= {name: rng.choice(span) for name, span in jumping.items()}

    def f(state, part=0):
        known = values | dict(zip(plant.x_names, state, strict=True))
        return np.array([evaluate(tree, known) for tree in equations.trees[part]])

    z, path, h = f(x, 1), [x], plant.dt / PARTS
    if not equations.continuous:
        return z, [x, f(x)]
    for _ in range(PARTS):
        values |= {name: rng.choice(span) for name, span in jumping.items() if rng.random() < 0.15}
        k1 = f(x)
        k2 = f(x + h / 2 * k1)
        k3 = f(x + h / 2 * k2)
        path.append(x := x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3)))
    return z, path


def used_share(form, x, u, d, anchor, reached, rng):
    """Return how much of the form's set of (x+, z) is needed, in the direction that needs most."""
    terms, center = form.terms, center_gain(form.uncertainty)
    a = np.array(ca.evalf(known_inputs(terms, ca.SX(ca.DM(anchor)).reshape((-1, 1))))).ravel()
    wider = {
        key + "d": np.hstack([getattr(form.plant, key + "d"), getattr(terms, key + "a")])
        for key in ("B", "Dq", "Dz")
    }
    G = shift_loop(replace(form.plant, d_names=None, **wider), center)
    balls, rows = unit_balls(form.disturbance, G.nw), len(reached)
    known = np.r_[x, u, d, a, balls.center]
    nominal = np.block([[G.A, G.Bu, G.Bd, G.Bw], [G.Cz, G.Dzu, G.Dzd, G.Dzw]])[:rows] @ known
    plan = np.abs(np.hstack([G.Cq, G.Dqu, G.Dqd, G.Dqw]) @ known)
    plan += np.abs(G.Dqw @ balls.factor).sum(axis=1)
    p, blocks = np.zeros(G.np), place(form.uncertainty)
    for _ in range(20):
        q = plan + np.abs(G.Dqp) @ p
        for at in blocks:
            scalar = isinstance(at.block, rmpc.Interval)
            p[at.p] = np.ptp(at.block.bounds) / 2 * q[at.q] if scalar else np.linalg.norm(q[at.q])
    by_p = np.vstack([G.Bp, G.Dzp])[:rows] * p
    by_w = np.vstack([G.Bw, G.Dzw])[:rows] @ balls.factor
    parts = np.split(by_w, np.cumsum(balls.sizes)[:-1], axis=1)
    for at in blocks:
        scalar = isinstance(at.block, rmpc.Interval)
        parts += list(by_p[:, at.p].T[:, :, None]) if scalar else [by_p[:, at.p]]
    rounding = 1e-8 * np.diag(np.abs(reached) + 1e-3)
    spread = np.hstack([*parts, rounding])
    thin = np.linalg.pinv(spread).T  # so that the set's thin directions are tried too
    directions = (thin @ rng.normal(size=(len(thin.T), 400))).T
    support = sum(np.linalg.norm(directions @ part, axis=1) for part in (*parts, rounding))
    return (np.abs(directions @ (reached - nominal)) / support).max()


def attacked(problem, form, trials):
    """Return the share of the set that each of some steps within the limits needs."""
    rng, plant, terms, shares = np.random.default_rng(1), problem.plant, form.terms, []
    x_op, u_op, z_op, d_op = (operating_point(plant, each) for each in "xuzd")
    box, inputs, outputs = (np.array(ends(problem.constraints, plant, kind)) for kind in "xuz")
    known = problem.measured_disturbance
    half = bounding_box(known.range, plant.nd)[1] if known else np.zeros(0)

    def drawn(span):
        return np.clip(span[0] + np.ptp(span, axis=0) * rng.uniform(-0.2, 1.2, len(span[0])), *span)

    def r(x, u):
        return terms.by_x @ (x - x_op) + terms.by_u @ (u - u_op) + terms.offset

    watched = len(form.limits) > len(problem.limits)
    while len(shares) < trials:
        x, u, d = drawn(box), drawn(inputs), drawn([-half, half])
        try:
            z, path = true_step(problem, x, u, dict(zip(plant.d_names, d + d_op, strict=True)), rng)
        except ValueError:  # outside the domain, and so outside the limits on z
            continue
        inside = [((terms.low <= r(each, u)) & (r(each, u) <= terms.high)).all() for each in path]
        if (z < outputs[0]).any() or (watched and not all(inside)):
            continue
        if terms.moves and (np.clip(path[-1], *box) != path[-1]).any():
            continue
        assert all(inside) or not terms.moves
        anchor = r(x, u) if rng.random() < 0.5 else drawn([terms.low, terms.high])
        reached = np.r_[path[-1] - x_op, z - z_op]
        shares.append(used_share(form, x - x_op, u - u_op, d, anchor, reached, rng))
    return np.array(shares)


@pytest.mark.parametrize("case", CASES)
def test_the_form_covers_each_true_step(stated, case):
    problem = stated(**CASES[case])
    forms = [standard_form(problem)]
    if forms[0].terms.inputs_in_products:
        forms.append(standard_form(problem, input_gains=True))
    for form in forms:
        assert 0.3 < attacked(problem, form, 60).max() <= 1 + 1e-9


@pytest.mark.parametrize("name", ["pendulum", "reactor", "cubic"])
def test_the_form_covers_each_step_of_a_published_plant(published, name):
    problem = published(name)
    assert 0.5 < attacked(problem, standard_form(problem), 60).max() <= 1 + 1e-9


def test_the_box_holds_an_overshoot_between_two_samples(stated):
    """A ball that is thrown up is at the limit at two samples, and above it by g·dt²/8 between."""
    problem = stated({"h": "v", "v": "u - 10 + 0.01*sin(h)"}, x=([-3, -9], [3, 9]), u=(0, 20))
    assert standard_form(problem).terms.high[0] >= 3 + 10 * 0.1**2 / 8


def test_limits_hold_between_samples_where_a_wider_box_would_reach_a_pole(stated):
    problem = stated({"h": "u - sqrt(h)"}, x=(0.01, 1), u=(0, 1))
    form = standard_form(problem)
    assert form.terms.low[0] == 0.01
    assert "h (between samples).min" in [limit.name for limit in form.limits]


def test_arguments_read_the_input_that_has_arrived(stated):
    form = standard_form(stated({"x": "tanh(u) - x"}, x=(-2, 2), dead_time=[2]))
    assert form.plant.x_names == ("x", "u(k-1)", "u(k-2)")
    assert (form.terms.by_x.tolist(), form.terms.by_u.tolist()) == ([[0, 0, 1]], [[0]])


@pytest.mark.parametrize("name", ["pendulum", "reactor", "four_tanks"])
def test_the_best_step_is_of_second_order_and_rests_where_the_plant_does(published, name):
    errors = []
    for share in (1, 1 / 16):
        problem = published(name)
        problem = replace(problem, plant=replace(problem.plant, dt=share * problem.plant.dt))
        form, plant = standard_form(problem), problem.plant
        x, u = ca.SX.sym("x", plant.nx), ca.SX.sym("u", plant.nu)
        step = ca.Function("step", [x, u], [best_step(problem, form, x, u, ca.SX(0, 1))])
        assert np.abs(step(0, 0).full()).max() < 1e-12
        assert np.isfinite(np.array(step(-2 * plant.x_op - 1, 0))).all()

        start, held = problem.x0 + 0.1, 1.1 * plant.u_op + 1
        fixed = dict(zip(plant.u_names, held, strict=True)) | dict.fromkeys(plant.w_names, 0)

        def f(_, state, plant=plant, fixed=fixed):
            values = fixed | dict(zip(plant.x_names, state, strict=True))
            return [evaluate(tree, values) for tree in plant.equations.trees[0]]

        true = solve_ivp(f, (0, plant.dt), start, rtol=1e-11, atol=1e-13).y[:, -1]
        guess = np.array(step(start - plant.x_op, held - plant.u_op)).ravel() + plant.x_op
        errors.append(np.abs(guess - true).max())
    assert errors[0] / errors[1] > 16**2.5  # of one step, so a first order would give 16**2
