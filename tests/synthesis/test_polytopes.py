from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import daqp
import numpy as np
import pytest

import rmpc
from rmpc.certify.polytopes.reachable import check_polytopes
from rmpc.certify.polytopes.vertex_form import vertex_gains
from rmpc.model.sets import unit_balls
from rmpc.mpc.limits.approach import Approach, interpolated
from rmpc.standard.reduction import standard_form
from rmpc.synthesis.backward_reach import find_polytopes

BENCHMARK = rmpc.load(Path(__file__).parents[2] / "examples" / "polytopic.toml")
GAIN = rmpc.Interval([-1, 1], time_varying=True)


def chain(n, nu=1, limits=None, disturbance=None, **more):
    """Integrators in a row, with an uncertain first pole and an uncertain last input."""
    x, u = np.eye(n), np.eye(nu)
    plant = rmpc.Plant(
        A=x + 0.5 * np.eye(n, k=1),
        Bu=0.5 * x[:, n - nu :],
        Bw=0.02 * x,
        Bp=np.c_[x[0], 0.5 * x[-1]],
        Cq=[0.05 * x[0], 0 * x[0]],
        Dqu=[0 * u[0], 0.15 * u[-1]],
        **more,
    )
    box = {"x_min": -5, "x_max": 5, "u_min": -2, "u_max": 2} | (limits or {})
    return rmpc.Problem(plant, [GAIN, GAIN], disturbance or rmpc.Box(1), rmpc.Constraints(**box))


def with_full_block(gain):
    """The chain of two, with one more block that has a bound on its norm and feeds itself."""
    problem = chain(2)
    G, loop = problem.plant, np.pad([[0.1, 0.2], [0.3, 0.1]], (2, 0))
    more = {"Bp": np.c_[G.Bp, 0.01 * np.eye(2)], "Cq": np.r_[G.Cq, [[1, 0], [0, 0]]]}
    plant = rmpc.Plant(G.A, Bu=G.Bu, Bw=G.Bw, Dqu=np.r_[G.Dqu, [[0], [1]]], Dqp=loop, **more)
    return replace(problem, plant=plant, uncertainty=[GAIN, GAIN, rmpc.NormBounded(gain, (2, 2))])


PROBLEMS = {
    "full block": with_full_block(1.0),
    "benchmark": replace(BENCHMARK, plant=replace(BENCHMARK.plant, Cq=[[0.4, 0], [0, 0]])),
    "one state": chain(1),
    "three states": chain(3),
    "two inputs": chain(2, 2, disturbance=rmpc.Ellipsoid([[2, 1], [1, 2]])),
    "origin outside": chain(2, limits={"x_min": [1, -5]}, disturbance=rmpc.Box(1, [0.5, -1])),
    "free state": chain(2, limits={"x_min": [None, -1], "x_max": [None, 1]}),
    "rate": chain(1, limits={"du_min": -0.5, "du_max": 0.5}),
    "mixed": chain(2, limits={"Hx": [[1, 1], [1, 0]], "Hu": [[0], [1]], "h": [3, 4]}),
    "feedthrough": chain(
        2,
        limits={"z_max": 3},
        Dqp=[[0.2, 0.1], [0.3, -0.2]],
        Dqw=[[0.05, 0], [0, 0.1]],
        Cz=[[1, 0]],
        Dzp=[[1, 2]],
        Dzw=[[0.1, 0.2]],
    ),
}


@cache
def built(name):
    problem = standard_form(PROBLEMS[name])
    return problem, find_polytopes(problem, [], lambda x: False)


def true_step(problem, x, u, rng):
    """Return x+ and the largest excess over a limit, for a Δ at a vertex or inside."""
    G, limits = problem.plant, problem.constraints
    Delta = np.diag(np.clip(rng.uniform(-3, 3, G.np), -1, 1))
    if G.np > 2:
        Delta[2:, 2:] = np.linalg.qr(rng.normal(size=(2, 2)))[0] * rng.choice([-1, 1], 2)
    w = unit_balls(problem.disturbance, G.nw).extreme(rng.normal(size=G.nw))
    p = np.linalg.solve(np.eye(G.np) - Delta @ G.Dqp, Delta @ (G.Cq @ x + G.Dqu @ u + G.Dqw @ w))
    values = {"x": x, "u": u, "z": G.Cz @ x + G.Dzu @ u + G.Dzp @ p + G.Dzw @ w}
    if limits.h is not None:
        values["h"] = limits.Hx @ x + limits.Hu @ u
    excess = max(m.sign * (values[m.signal.kind][m.signal.entry] - m.bound) for m in problem.limits)
    return G.A @ x + G.Bu @ u + G.Bp @ p + G.Bw @ w, excess


@pytest.mark.parametrize("solver", ["daqp", "wrong"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_runs_from_the_boundary_keep_the_limits_and_move_inwards(name, solver, monkeypatch):
    if solver == "wrong":
        monkeypatch.setattr(daqp, "solve", lambda H, f, *_, **__: (100 + f, 0.0, 1, {}))
    (problem, polytopes), rng = built(name), np.random.default_rng(0)
    approach, widest = Approach(problem, polytopes), polytopes.sets[-1]
    rows = np.vstack([widest.faces, approach.models.state_rows])
    for _ in range(15):
        ray = widest.vertices[rng.integers(len(widest.vertices), size=rng.integers(1, 3))].sum(0)
        ray = ray + 1e-6 * rng.normal(size=len(ray))
        x = polytopes.center + (1 - 1e-12) * ray / (rows @ ray).max()
        level = approach.level(x)
        for _ in range(level + 3):
            u = approach.input(x, level, rng.normal(0, 2, polytopes.K.shape))
            promise = approach.promise(x, u, level)
            x, excess = true_step(problem, x, u, rng)
            assert excess <= 0
            assert not approach.contradicts(promise, x, 0 * x)
            assert approach.level(x) <= max(level - 1, 0)
            level = approach.level(x)


def test_one_state_reaches_the_exact_limit():
    """x+ = (1.5 + δ) x + u + w can be held up to 1.75 x − 1 + 0.1 = x, at x = 1.2."""
    plant = rmpc.Plant(A=1.5, Bu=1, Bw=0.1, Bp=1, Cq=0.25)
    problem = rmpc.Problem(plant, GAIN, rmpc.Box(1), rmpc.Constraints(u_min=-1, u_max=1))
    problem = standard_form(problem)
    approach = Approach(problem, find_polytopes(problem, [np.array([[-1.5]])], lambda x: False))
    assert None not in [approach.level(np.array([x])) for x in (-1.199, 1.199)]
    assert [approach.level(np.array([x])) for x in (-1.2, 1.2)] == [None, None]


def test_a_start_on_a_limit_counts_and_one_beyond_does_not():
    approach = Approach(*built("benchmark"))
    assert approach.level(np.array([-1.0, 8.0])) is not None
    assert approach.level(np.array([-1.0, 8.000001])) is None
    assert approach.level(np.array([np.nan, 0.0])) is None


def test_the_input_is_the_nearest_that_serves():
    approach = Approach(*built("benchmark"))
    x, grid = np.array([-1.0, 8.0]), np.linspace(-4, 4, 4001)
    level = approach.level(x)
    faces = approach.polytopes.sets[level - 1].faces
    serves = np.ones(len(grid), bool)
    for a, b, w1, w2 in product([0.6, 1.4], [1.0, 1.2], [-0.1, 0.1], [-0.1, 0.1]):
        after = np.array([a * x[0] + 0.15 * x[1] + 0.1 * grid + w1, 7.9 + b * grid + w2])
        serves &= (faces @ after <= 1).all(axis=0) & (np.abs(after) <= 8).all(axis=0)
    for wanted in (-9.0, grid[serves].mean(), 9.0):
        nearest = np.clip(wanted, grid[serves].min(), grid[serves].max())
        assert approach.input(x, level, np.array([[-wanted, 0]])) == pytest.approx(
            nearest, abs=2e-3
        )


def test_interpolation_gives_each_vertex_its_input():
    widest = built("three states")[1].sets[-1]
    found = [interpolated(widest, vertex) for vertex in widest.vertices]
    assert np.array(found) == pytest.approx(widest.inputs, abs=1e-6)


def test_sets_that_add_no_start_are_dropped():
    assert find_polytopes(standard_form(PROBLEMS["one state"]), [], lambda x: True) is None


@pytest.mark.parametrize(
    "problem",
    [
        replace(chain(2), uncertainty=[GAIN, rmpc.Delay(2)]),
        replace(chain(2), measurement=rmpc.Measurement([[1, 0]])),
        replace(chain(2, Dqp=[[0, 0.1], [0.1, 0]]), uncertainty=rmpc.Interval([-1, 1], repeat=2)),
        chain(5),
    ],
    ids=["memory", "no state", "a block feeds itself", "large"],
)
def test_sets_are_neither_made_nor_accepted_where_they_do_not_apply(problem):
    problem = standard_form(problem)
    assert vertex_gains(problem) is None
    assert find_polytopes(problem, [], lambda x: False) is None
    if problem.plant.nx == 2:
        with pytest.raises(rmpc.InvalidCertificateError, match="They need"):
            check_polytopes(problem, built("mixed")[1])


def far_side(each):
    """Return a closed surface of one simplex listed twice, which encloses nothing."""
    return {"simplices": each.simplices[: each.vertices.shape[1]] * 2}


@pytest.mark.parametrize("name", ["benchmark", "three states"])
@pytest.mark.parametrize(
    ("forge", "message"),
    [
        (lambda s: {"faces": s.faces * 0.9999}, "cuts through"),
        (lambda s: {"faces": s.faces[1:]}, "cuts through"),
        (lambda s: {"faces": s.faces / 1.001, "vertices": s.vertices * 1.001}, "does not"),
        (lambda s: {"inputs": s.inputs * 0.9}, "does not"),
        (lambda s: {"inputs": s.inputs * np.nan}, "finite"),
        (lambda s: {"simplices": s.simplices[s.vertices.shape[1] :]}, "hole"),
        (far_side, "enclose"),
        (lambda s: {"simplices": ()}, "must list"),
        (lambda s: {"simplices": (0,) * 6}, "twice"),
    ],
)
def test_a_forged_set_is_refused(name, forge, message):
    problem, polytopes = built(name)
    first, second = polytopes.sets[:2]
    forged = replace(polytopes, sets=(first, replace(second, **forge(second))))
    with pytest.raises(rmpc.InvalidCertificateError, match=f"set 1: .*{message}"):
        check_polytopes(problem, forged)


@pytest.mark.parametrize(
    ("name", "forge", "message"),
    [
        ("benchmark", lambda P, S: (P, replace(S, K=0.5 * S.K)), "set 0: K"),
        ("benchmark", lambda P, S: (P, replace(S, sets=S.sets[::2])), "set 1"),
        ("benchmark", lambda P, S: (P, replace(S, center=np.array([9.0, 0]))), "inside"),
        (
            "benchmark",
            lambda P, S: (standard_form(PROBLEMS["benchmark"].scaled(disturbance=1.01)), S),
            "does not",
        ),
        (
            "benchmark",
            lambda P, S: (standard_form(PROBLEMS["benchmark"].scaled(uncertainty=1.01)), S),
            "does not",
        ),
        ("full block", lambda P, S: (standard_form(with_full_block(1.02)), S), "does not"),
        ("full block", lambda P, S: (P, replace(S, q_max=S.q_max * [1, 0.5])), "channel 4 of q"),
        ("full block", lambda P, S: (P, replace(S, q_max=None)), "They need"),
        (
            "feedthrough",
            lambda P, S: (standard_form(PROBLEMS["feedthrough"].scaled(uncertainty=10)), S),
            "ill-posed",
        ),
        ("feedthrough", lambda P, S: (changed(P, Dzp=[[1.1, 2.2]]), S), "z1.max"),
        ("feedthrough", lambda P, S: (changed(P, Dzw=[[0.11, 0.22]]), S), "z1.max"),
    ],
)
def test_sets_do_not_pass_for_a_harder_claim(name, forge, message):
    with pytest.raises(rmpc.InvalidCertificateError, match=message):
        check_polytopes(*forge(*built(name)))


def changed(problem, **matrices):
    return replace(problem, plant=replace(problem.plant, **matrices))
