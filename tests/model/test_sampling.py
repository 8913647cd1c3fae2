"""One sample of the standard form holds whatever the continuous plant can do."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import block_diag, expm

import rmpc
from rmpc.model.plant import MATRICES
from rmpc.model.sets import unit_balls
from rmpc.model.uncertainty import place
from rmpc.standard.reduction import standard_form
from rmpc.standard.sampling import balls

PIECES = 48
BLOCKS = [
    lambda r: rmpc.Interval((-r, r)),
    lambda r: rmpc.Interval((0, 2 * r), repeat=2),
    lambda r: rmpc.Interval((-r, 2 * r), time_varying=False),
    lambda r: rmpc.Polytope(r * np.array([[1, 0], [0, 1], [-1, -0.5]])),
    lambda r: rmpc.Polytope(r * np.array([[1, 0], [0, 1], [-1, -1]]), time_varying=False),
    lambda r: rmpc.Sector((0, r), slope=(0, 2 * r)),
    lambda r: rmpc.NormBounded(r),
]
SETS = [
    rmpc.Box([0.3, 0.1], center=[1, 0]),
    rmpc.Ball(0.2),
    rmpc.Ellipsoid([[30, 10], [10, 8]]),
    rmpc.Box([0.0, 0.0]),
]


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n, radius = rng.integers(1, 4), rng.uniform(0.05, 0.3)
    blocks = [BLOCKS[i](radius) for i in rng.choice(len(BLOCKS), seed % 3)]
    m = sum(block._size[0] for block in blocks)
    shapes = {"Bp": (n, m), "Bw": (n, 2), "Bu": (n, 1), "Cq": (m, n), "Dqu": (m, 1), "Cz": (1, n)}
    matrices = {key: rng.normal(size=shape) for key, shape in shapes.items()}
    direct = {"Dqp": (m, m), "Dqw": (m, 2), "Dzp": (1, m), "Dzw": (1, 2), "Dzu": (1, 1)}
    matrices |= {key: 0.3 * rng.normal(size=s) * rng.integers(2) for key, s in direct.items()}
    A = rng.normal(size=(n, n)) - np.diag(rng.choice([0, 1, 20], n, p=[0.5, 0.4, 0.1]))
    plant = rmpc.zero_order_hold(rmpc.Plant(A, **matrices), rng.choice([0.02, 0.1, 0.4]))
    limits = rmpc.Constraints(z_max=1, u_max=1, between_samples=True)
    return rmpc.Problem(plant, blocks, SETS[rng.integers(len(SETS))], limits)


def closed(plant, gain):
    """(dx/dt or x+, q, z) from (x, u, w), with p = gain·q."""
    q = np.hstack([plant.Cq, plant.Dqu, plant.Dqw])
    q = np.linalg.solve(np.eye(plant.nq) - plant.Dqp @ gain, q)
    x = np.hstack([plant.A, plant.Bu, plant.Bw]) + plant.Bp @ gain @ q
    return x, q, np.hstack([plant.Cz, plant.Dzu, plant.Dzw]) + plant.Dzp @ gain @ q


def corners(blocks, fixed):
    options = [[fixed[b]] if b in fixed else b._vertex_gains() for b in blocks]
    return [block_diag(np.zeros((0, 0)), *choice) for choice in product(*options)]


def push(problem, fixed, x, u, aim, pieces):
    """The greedy run of the continuous plant towards aim·x at the end of so many pieces."""
    plant, step = problem.plant.source, problem.plant.dt / PIECES
    n, region = plant.nx, unit_balls(problem.disturbance, plant.nw)
    modes = [closed(plant, gain) for gain in corners(problem.uncertainty, fixed)]
    flows = [expm(np.vstack([f * step, np.zeros((3, n + 3))]))[:n] for f, _, _ in modes]
    aims = [aim]
    for _ in range(pieces - 1):
        aims.append(aims[-1] @ np.mean(flows, axis=0)[:, :n])
    for c in aims[::-1]:
        x = max((F @ np.r_[x, u, region.extreme(c @ F[:, -2:])] for F in flows), key=c.__matmul__)
    return x, max(z[0] @ np.r_[x, u, region.extreme(z[0, -2:])] for _, _, z in modes)


def support(form, count, fixed, x, u, aim):
    """The largest aim·x+ of the standard form, and the largest entry of its z."""
    plant, region = form.plant, unit_balls(form.disturbance, form.plant.nw)
    cover = place(form.uncertainty)[count:]
    found = []
    for gain in corners(form.uncertainty[:count], fixed):
        gain = np.pad(gain, [(0, plant.np - len(gain)), (0, plant.nq - len(gain))])
        x_next, q, z = closed(plant, gain)
        heights = []
        for row, direct in zip([aim @ x_next, *z], [aim @ plant.Bp, *plant.Dzp], strict=True):
            signals = np.r_[x, u, region.extreme(row[plant.nx + 1 :])]
            rest = [np.linalg.norm(direct[c.p]) * np.linalg.norm(q[c.q] @ signals) for c in cover]
            heights.append(row @ signals + sum(rest))
        found.append([heights[0], max(heights[1:])])
    return np.max(found, axis=0)


def excess(seed):
    """By how much the continuous plant passes the next state, and z within the sample."""
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    form, worst = standard_form(problem), []
    count = sum(b.kind != "norm_bounded" or b.gain != 1 for b in form.uncertainty)
    for size in (0, 0.3, 10):
        fixed = {b: rng.choice(b._vertex_gains()) for b in problem.uncertainty if b._lti}
        x, aim = rng.normal(size=(2, form.plant.nx))
        x, u = size * x, size * rng.normal(size=1)
        bound = support(form, count, fixed, x, u, aim)
        reached = aim @ push(problem, fixed, x, u, aim, PIECES)[0]
        peak = max(push(problem, fixed, x, u, form.plant.Cz[0], k)[1] for k in (1, 16, 32, PIECES))
        worst.append((reached, peak) - bound)
    return np.max(worst, axis=0)


@pytest.mark.parametrize("seed", range(24))
def test_no_run_within_a_sample_leaves_the_discrete_model(seed):
    assert excess(seed).max() < 1e-11


@pytest.mark.parametrize("time_varying", [False, True])
@pytest.mark.parametrize(
    "matrices",
    [
        {"A": [[0, 2], [-2, 0]], "Bp": [0, 1], "Cq": [0, 0], "Dqu": 1},  # only the kernel bends
        {"A": [[0, 0, 0], [0, 0, 2], [0, -2, 0]], "Bp": [1, 0, 0], "Cq": [0, 1, 0]},  # only q does
        {"A": np.diag([1, 0, 1], 1), "Bp": [0, 1, 0, 0], "Cq": [0, 0, 1, 0]},  # both are straight
    ],
)
def test_each_term_of_second_order_is_covered(matrices, time_varying):
    """p cannot reach q here, so the slack of that echo hides nothing."""
    n, rng = len(matrices["A"]), np.random.default_rng(0)
    plant = rmpc.Plant(Bu=np.zeros(n), Bw=np.zeros((n, 2)), Cz=np.arange(n) % 2, **matrices)
    gain = rmpc.Interval((-0.1, 0.1), time_varying=time_varying)
    limits = rmpc.Constraints(z_max=1, between_samples=True)
    problem = rmpc.Problem(rmpc.zero_order_hold(plant, 1), gain, rmpc.Box(0), limits)
    form, fixed = standard_form(problem), {} if time_varying else {gain: np.full((1, 1), 0.1)}
    count = sum(block.kind == "interval" for block in form.uncertainty)
    for _ in range(20):
        (x, aim), u = rng.normal(size=(2, n)), rng.normal(size=1)
        reached, peak = push(problem, fixed, x, u, aim, PIECES)
        assert ((aim @ reached, peak) <= support(form, count, fixed, x, u, aim) + 1e-12).all()


def spring(dt, **more):
    bare = rmpc.Plant(A=[[0, 1], [0, 0]], Bu=[0, 0.5], Bw=[0, 0.5], Cz=[0, 1], **more)
    stiffness = rmpc.Parameter("k", (3.6, 4.4), A=[[0, 0], [-0.5, 0]], time_varying=False)
    damping = rmpc.Parameter("c", (0.6, 1.0), A=[[0, 0], [0, -0.5]])
    plant, blocks = rmpc.add_parameters(bare, [stiffness, damping])
    return rmpc.Problem(rmpc.zero_order_hold(plant, dt), blocks, rmpc.Box(0.2))


@pytest.mark.parametrize("pole", [0, -0.1, -3, -100])
def test_a_positive_scalar_kernel_loses_next_to_nothing(pole):
    plant = rmpc.zero_order_hold(rmpc.Plant(A=pole, Bw=1), 1)
    form = standard_form(rmpc.Problem(plant, None, rmpc.Box(1)))
    assert (form.plant.nw, form.plant.nq) == (1, 0)
    assert 1 <= form.plant.Bw.item() / quad(lambda t: np.exp(pole * t), 0, 1)[0] < 1.004


def test_a_signal_that_is_no_parabola_stays_under_its_control_points():
    """z = −t³ + 1.5 t² starts flat and is back at zero when the sample ends."""
    chain = rmpc.Plant(A=np.eye(3, k=1), Bu=[0, 0, 1], Bw=np.zeros((3, 2)), Cz=[1, 0, 0])
    limits = rmpc.Constraints(z_max=1, between_samples=True)
    form = standard_form(rmpc.Problem(rmpc.zero_order_hold(chain, 1.5), None, rmpc.Box(0), limits))
    assert 0.5 <= support(form, 0, {}, [0, 0, 3], [-6], np.zeros(3))[1] < 1.2


def test_a_very_fast_mode_does_not_spoil_the_slow_ones():
    stiff = rmpc.Plant(A=[[-1, 1], [0, -1e9]], Bw=[1, 1])
    form = standard_form(rmpc.Problem(rmpc.zero_order_hold(stiff, 0.1), None, rmpc.Box(1))).plant
    assert 1 <= np.abs(form.Bw[0]).sum() / -np.expm1(-0.1) < 1.01


def test_constant_gains_on_a_held_input_add_no_channel():
    plant, blocks = rmpc.add_parameters(
        rmpc.Plant(A=[[0, 1], [-1, -1]], Bu=[0, 1]),
        rmpc.Parameter("b", (-0.1, 0.1), Bu=[0, 1], time_varying=False),
    )
    plant, blocks = rmpc.add_input_delay(rmpc.zero_order_hold(plant, 0.5), 2, uncertainty=blocks)
    form = standard_form(rmpc.Problem(plant, blocks))
    assert form.uncertainty == blocks
    for key in ("A", "Bu", "Bp", "Dqp", "Dqu"):
        assert getattr(form.plant, key) == pytest.approx(getattr(plant, key), abs=1e-15)


def test_the_remainder_of_a_constant_parameter_vanishes_at_every_rest_point():
    plant, blocks = rmpc.add_parameters(
        rmpc.Plant(A=0, Bu=1), rmpc.Parameter("a", (-1.5, -0.5), A=1, time_varying=False)
    )
    form = standard_form(rmpc.Problem(rmpc.zero_order_hold(plant, 0.3), blocks)).plant
    x_next, q, _ = closed(form, np.diag([1.0, 0.0]))  # the pole is at −0.5
    assert x_next @ [1000, 500] == pytest.approx([1000], rel=1e-14)
    assert q[1] @ [1000, 500] == pytest.approx(0, abs=1e-12)


def test_the_form_does_not_depend_on_how_the_balls_were_computed(monkeypatch):
    problems = [random_problem(seed) for seed in (1, 2, 5)]
    first = [standard_form(problem).plant for problem in problems]
    monkeypatch.setattr(balls, "_BITS", 777)
    for problem, plant in zip(problems, first, strict=True):
        again = standard_form(replace(problem)).plant
        assert all((getattr(again, key) == getattr(plant, key)).all() for key in MATRICES)


def test_units_do_not_change_the_bound():
    problem, T = spring(0.2), np.diag([1e6, 1e-3])
    source, back = problem.plant.source, np.linalg.inv(T)
    into = {key: T @ getattr(source, key) for key in ("Bp", "Bw", "Bu")}
    scaled = replace(source, A=T @ source.A @ back, Cq=source.Cq @ back, **into)
    a, b = (
        standard_form(replace(problem, plant=rmpc.zero_order_hold(each, 0.2))).plant
        for each in (source, scaled)
    )
    assert back @ b.Bw == pytest.approx(a.Bw, rel=1e-9)
    assert back @ b.Bp == pytest.approx(a.Bp, rel=1e-9)
    assert b.Cq @ T == pytest.approx(a.Cq, rel=1e-9)


def test_settings_and_names_carry_over():
    problem = spring(0.1, x_names=["position", "velocity"], x_op=[1, 0], dead_time=1)
    limits = rmpc.Constraints(
        x_max=[None, 0.8], du_max=1, du_min=-1, soft="velocity.max", between_samples=True
    )
    form = standard_form(replace(problem, constraints=limits, q_max=[1, 2], Qz=3))
    assert {limit.name: limit.soft for limit in form.limits} == {
        "velocity.max": True,
        "velocity (between samples).max": True,
        "velocity (before the next sample).max": True,
        "du1.min": False,
        "du1.max": False,
    }
    assert form.q_max[:3].tolist() == [1, 2, 2]
    assert form.Qz.sum() == form.Qz[0, 0] == 3


def test_what_cannot_be_promised_is_refused_by_name():
    always, plant = rmpc.Constraints(x_max=1, between_samples=True), spring(0.1).plant
    with pytest.raises(rmpc.InputError, match="between_samples needs a continuous-time plant"):
        standard_form(rmpc.Problem(rmpc.Plant(A=1, Bu=1), None, None, always))
    with pytest.raises(rmpc.InputError, match=r"between_samples .* 1 \(dynamic\)"):
        standard_form(rmpc.Problem(plant, rmpc.Dynamic(0.1, 0.5, (2, 2)), None, always))
    with pytest.raises(rmpc.NotCertifiableError, match="Shorten dt"):
        standard_form(rmpc.Problem(plant, rmpc.NormBounded(200, (2, 2))))
