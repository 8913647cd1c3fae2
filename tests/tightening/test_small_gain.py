"""The piecewise small-gain proof, against the responses of true members."""

from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import rmpc
from rmpc.analysis.small_gain import propose_small_gain
from rmpc.certify.arithmetic.exact import Matrix
from rmpc.certify.records.design import Chain, PiecewiseSmallGain, Stability, extend
from rmpc.certify.small_gain.recursion import check_recursion
from rmpc.certify.small_gain.responses import Enclosure, absolute_responses
from rmpc.certify.tubes.tube import check_stable, exact_error_system
from rmpc.io.codec import decode, encode
from rmpc.model.uncertainty import center_gain
from rmpc.tightening.error_system import error_system
from rmpc.tightening.stability import prove_stable

LAGS, RUNS = 20, 150
BLOCKS = {
    "varying": [rmpc.Interval((-0.4, 1), repeat=2)],
    "constant": [rmpc.Interval((-0.6, 1), time_varying=False)] * 2,
    "triangle": [rmpc.Polytope([[-0.5, 0.2], [0.9, 0.9], [0.3, -0.8]], time_varying=False)],
    "segment": [rmpc.Polytope([[-0.9, 0.8], [0.9, -0.3]], time_varying=False)],
    "norm": [rmpc.NormBounded(0.7, (2, 2))],
    "dynamic": [rmpc.Dynamic(0.5, 0.6, (2, 2))],
    "varying delay": [rmpc.Delay(5, repeat=2)],
    "constant delay": [rmpc.Delay(4, time_varying=False), rmpc.Interval((-0.4, 1))],
    "mixed": [rmpc.Delay(3), rmpc.Interval((-0.5, 0.5), time_varying=False)],
}


def loops(problem, K):
    K = np.atleast_2d(K)
    exact = exact_error_system(problem, K, None, center_gain(problem.uncertainty))
    return error_system(problem, K), exact.loop


def random_taps(block, rng):
    """Return T with p(k) = Σⱼ T[run, k, j] q(k − j), for random extreme members."""
    n = block._size[0]
    taps, times = np.zeros((RUNS, LAGS, LAGS, n, n)), LAGS if block._switching else 1
    if block.kind == "delay":
        lag = np.eye(LAGS)[rng.integers(block.max_steps + 1, size=(RUNS, times))]
        taps += (lag - np.eye(LAGS)[0])[..., None, None] * np.eye(n)
    elif block.kind in ("norm_bounded", "dynamic"):
        turn = block.gain * np.linalg.qr(rng.normal(size=(RUNS, times, 1, n, n)))[0]
        pole, shape = rng.uniform(-1, 1, (RUNS, 1, 1)), np.eye(LAGS)[0]
        if block.kind == "dynamic":  # all-pass on the circle |z| = decay
            later = (1 - pole**2) * block.decay * (pole * block.decay) ** np.arange(LAGS - 1)
            shape = np.concatenate([-pole, later], axis=2)
        taps += turn * shape[..., None, None]
    else:
        vertices = block._vertex_gains()
        mix = rng.dirichlet([0.02 if block._switching else 0.3] * len(vertices), (RUNS, times))
        taps[:, :, 0] = np.tensordot(mix, vertices, 1)
    return taps


def reached(G, rng):
    """Return |z| at the last step after each impulse, by run, lag, signal and input."""
    T, at = np.zeros((RUNS, LAGS, LAGS, 2, 2)), 0
    for block in G.uncertainty:
        own = slice(at, at := at + block._size[0])
        T[..., own, own] = random_taps(block, rng)
    inputs = LAGS * G.Bv.shape[1]
    x, q = np.zeros((RUNS, len(G.A), inputs)), np.zeros((RUNS, LAGS, 2, inputs))
    for k in range(LAGS):
        v = np.kron(np.eye(LAGS)[-1 - k], np.eye(G.Bv.shape[1]))
        past = (T[:, k, k:0:-1] @ q[:, :k]).sum(axis=1)
        free = G.Cq @ x + G.Dqv @ v + G.Dqp @ past
        q[:, k] = np.linalg.solve(np.eye(2) - G.Dqp @ T[:, k, 0], free)
        p = past + T[:, k, 0] @ q[:, k]
        z = G.Cz @ x + G.Dzp @ p + G.Dzv @ v
        x = G.A @ x + G.Bp @ p + G.Bv @ v
    return np.abs(z).reshape(RUNS, -1, LAGS, G.Bv.shape[1]).swapaxes(1, 2)


@pytest.mark.parametrize(("name", "seed"), list(product(BLOCKS, range(2))))
def test_the_bounds_cover_true_members_also_in_their_tail(name, seed):
    rng = np.random.default_rng(seed)
    A, keys = rng.normal(size=(2, 2)), ("Bp", "Bw", "Bu", "Cq", "Dqp", "Dqw", "Cz", "Dzp", "Dzw")
    parts = {key: 0.3 * rng.uniform(-1, 1, (2, 2)) for key in keys}
    plant = rmpc.Plant(0.6 * A / np.linalg.norm(A, 2), **parts | {"Dqp": seed * parts["Dqp"] / 2})
    problem = rmpc.Problem(plant, BLOCKS[name], rmpc.Box(1), rmpc.Constraints(z_max=[1, 1]))
    system, exact = loops(problem, np.zeros((2, 2)))
    true, proposals = reached(system.loop, rng), list(propose_small_gain(exact, 16, 0.01))
    assert proposals
    for found in proposals:
        short = replace(found.proof, lags=3, span=3 + 5 * seed, rate=max(found.proof.rate, 0.95))
        for proof in (short, found.proof):
            bounds = check_recursion(exact, proof)
            f = extend(bounds.table, bounds.rate, LAGS)
            assert (true <= f + 1e-14).all()
            assert (true.sum(axis=(1, 3)) <= bounds.peaks.sum(axis=2).max(axis=0)).all()
        assert (bounds.table <= found.bounds.table).all()
    assert f.sum() <= 4 * true.max(axis=0).sum()


@pytest.mark.parametrize("seed", range(3))
def test_float_responses_cover_the_exact_ones_of_an_ill_conditioned_loop(seed):
    poles = np.random.default_rng(seed).uniform(0.7, 0.9, 4)
    system = np.eye(5, k=-1)
    system[0], system[4] = np.r_[-np.poly(poles)[1:], 1], [1, -3, 3, -1, 0]
    head, rest = absolute_responses(Enclosure.of(Matrix.of(system)), (1,), 0.95, 40, 400, 1.0)
    rational, rate = np.vectorize(Fraction)(system), Fraction(0.95)
    x, true = rational[:4, 4], [Fraction(0)]
    for lag in range(1, 120):
        true.append(abs(rational[4, :4] @ x) / rate**lag)
        x = rational[:4, :4] @ x
    assert all(Fraction(head[min(j, 40)].item()) >= g for j, g in enumerate(true))
    assert Fraction(rest.item()) >= sum(true[40:])
    assert head[:40].sum() <= 1.01 * sum(true[:40])


@pytest.mark.parametrize("span", [2, 300])
def test_a_response_that_turns_among_the_entries_of_a_ball_counts_in_full(span):
    system = np.block([[np.array([[0, 0.9], [-0.9, 0]]), np.eye(2)], [np.eye(1, 4)]])
    head, rest = absolute_responses(Enclosure.of(Matrix.of(system)), (2,), 1.0, 2, span, 1.0)
    assert 10 <= head[:2].sum() + rest.item() <= (10.001 if span > 2 else 20)


def delayed(block, A=0.8):
    plant = rmpc.Plant(A, Bu=0.1, Bw=1, Bp=0.1, Cq=0, Dqu=1)
    limits = rmpc.Constraints(x_min=-5, x_max=5, u_min=-1, u_max=1)
    return rmpc.Problem(plant, block, rmpc.Box(0.02), limits, K=-0.5, x0=0.5)


def test_a_long_constant_delay_gets_the_exact_margin_without_a_solver(monkeypatch):
    monkeypatch.setattr("rmpc.analysis.solvers.program.solve_conic", None)
    design, worst = rmpc.design(delayed(rmpc.Delay(20, time_varying=False)), effort="low"), 0
    for delay in range(21):
        x = [0.0] * delay + [0.02]
        for _ in range(600):
            x.append(0.8 * x[-1] - 0.05 * x[-1 - delay])
        worst = max(worst, np.abs(x).sum())
    assert worst <= design.margins[0].margin <= 1.001 * worst


def test_a_varying_delay_of_fifty_steps_designs_and_survives_its_file(tmp_path):
    rmpc.design(delayed(rmpc.Delay(50)), effort="low").save(tmp_path / "design.json")
    design = rmpc.load_design(tmp_path / "design.json")
    # The gain from w is 0.1 without feedback, and the loop through any delay has the gain 0.25.
    assert 0.1 <= design.margins[0].margin <= 1.001 * 0.1 / (1 - 0.25)
    assert rmpc.simulate(design, runs=3, steps=70).safe


@pytest.mark.parametrize("varying", [False, True])
def test_the_gain_behind_a_long_delay_is_bracketed_and_cannot_be_forged(varying, tmp_path):
    plant = rmpc.Plant(0.75, Bp=0.1, Bw=1, Cq=-0.5, Cz=[[0.6], [0.8]])
    bound = rmpc.peak_gain(plant, rmpc.Delay(20, time_varying=varying), effort="low")
    assert bound.lower <= bound.upper <= (1.1 if varying else 1.001) * bound.lower
    bound.save(tmp_path / "gain.json")
    stored = rmpc.load_certificate(tmp_path / "gain.json")
    assert not rmpc.verify(replace(stored, claim=replace(stored.claim, upper=0.999 * bound.upper)))
    assert not rmpc.verify(replace(stored, uncertainty=(rmpc.NormBounded(2.5),)))


def test_a_program_too_large_for_memory_is_refused_before_it_starts():
    plant = rmpc.Plant(0.75, Bp=0.1, Bw=1, Cq=-0.5, Cz=1)
    with pytest.raises(rmpc.NotCertifiableError, match=r"GB.*shorter lookback"):
        rmpc.peak_gain(plant, rmpc.Delay(13), lookback=200)


def test_nonsense_in_any_field_is_refused():
    exact = loops(delayed(rmpc.Delay(3)), -0.5)[1]
    proof = PiecewiseSmallGain((1,), False, 0.95, 10, 50)
    junk = (None, "text", np.nan, -1, 10**400, (10**6,), (1, 1), np.ones(2))
    for field, value in product(vars(proof), junk):
        with pytest.raises(rmpc.InvalidCertificateError):
            check_recursion(exact, replace(proof, **{field: value}))


def test_a_delay_that_no_proof_can_afford_is_refused_with_the_cause():
    with pytest.raises(rmpc.NotCertifiableError, match=r"so long a delay.*GB"):
        rmpc.design(replace(delayed(rmpc.Delay(24), A=1), K=-0.52), effort="low")


@pytest.mark.parametrize(
    ("block", "change", "cause"),
    [
        (rmpc.Delay(9), {"rate": 0.7}, "does not decay"),
        (rmpc.Delay(50), {"rate": 0.85}, "loop gain"),
        (rmpc.Interval((-5.1, 5.1)), {}, "loop gain"),
        (rmpc.Interval((-5.1, 0), time_varying=False), {"pieces": (40,)}, "decay|loop gain"),
        (rmpc.Dynamic(0.1, 0.995), {}, "decay"),
        (rmpc.CustomIQC(multipliers=[np.diag([0.1, -1])], linear=True), {}, "custom"),
        (rmpc.Delay(9), {"pieces": ()}, "each block"),
        (rmpc.Delay(9), {"pieces": (0,)}, "cells"),
        (rmpc.Delay(9), {"lags": 1}, "at least 2"),
        (rmpc.Delay(9), {"span": 9}, "span"),
        (rmpc.Delay(9), {"span": 10**9}, "span"),
        (rmpc.Delay(9), {"rate": 1.0}, "below 1"),
        (rmpc.Delay(9), {"midway": 3}, "midway"),
    ],
)
def test_a_forged_proof_is_refused(block, change, cause):
    proof = PiecewiseSmallGain((1,), False, 0.99, 10, 100)
    check_recursion(loops(delayed(rmpc.Delay(9)), -0.5)[1], proof)
    with pytest.raises(rmpc.InvalidCertificateError, match=cause):
        check_recursion(loops(delayed(block), -0.5)[1], replace(proof, **change))


def test_cells_are_of_no_use_against_a_parameter_that_varies():
    plant = rmpc.Plant([[0, 1], [-0.81, 0]], Bp=[0, 1], Cq=[[0, 1]], Bu=[0, 1], Bw=[0, 1])
    constant = rmpc.Problem(plant, rmpc.Interval((-0.5, 0.5), time_varying=False))
    varying = replace(constant, uncertainty=rmpc.Interval((-0.5, 0.5)))
    (system, exact), (switched, other) = (loops(p, [0.0, 0]) for p in (constant, varying))
    check_stable(exact, stability := prove_stable(system))
    assert stability.proof.pieces[0] > 1
    assert prove_stable(switched) is None
    with pytest.raises(rmpc.InvalidCertificateError, match="loop gain"):
        check_stable(other, stability)


@pytest.mark.parametrize(("gain", "kind"), [(0.1, PiecewiseSmallGain), (0.17, Chain)])
def test_stability_takes_the_cheapest_proof_and_holds_for_that_loop_alone(gain, kind):
    plant = rmpc.Plant([[0, 1], [-0.81, 1]], Bp=[0, 1], Cq=[[1, 0]], Bu=[0, 1], Bw=[0, 1])
    problem = rmpc.Problem(plant, rmpc.Interval((-0.9 * gain, 0.9 * gain)))
    system, exact = loops(problem, [0.0, 0])
    stability = decode(encode(prove_stable(system), Stability), Stability)
    check_stable(exact, stability)
    assert isinstance(stability.proof, kind)
    system, exact = loops(problem, [-0.1, 0])
    assert prove_stable(system) is None
    with pytest.raises(rmpc.InvalidCertificateError):
        check_stable(exact, stability)
