from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.analysis import task
from rmpc.analysis.solvers import program

SCALAR = rmpc.Plant(A=0.5, Bp=1, Bw=1, Cq=1, Cz=1)


def l1_norm(plant):
    markov = [plant.Cz @ np.linalg.matrix_power(plant.A, k) @ plant.Bw for k in range(300)]
    return np.abs(markov).sum() + np.abs(plant.Dzw).sum()


@pytest.mark.parametrize("seed", range(4))
def test_without_uncertainty_the_gain_is_the_l1_norm(plant_for, seed):
    full = plant_for([], seed, states=3)
    plant = rmpc.Plant(full.A, Bw=full.Bw, Cz=full.Cz[:1], Dzw=full.Dzw[:1])
    exact = l1_norm(plant)
    assert exact <= rmpc.peak_gain(plant, None, rmpc.Box(1)).upper <= 1.0001 * exact
    assert exact <= rmpc.peak_gain(plant, None, rmpc.Box(1), lookback=12).upper <= 1.005 * exact
    assert exact <= rmpc.peak_gain(plant).l1_upper <= 2**0.5 * 1.0001 * exact


@pytest.mark.parametrize(
    "block", [rmpc.Interval((-0.3, 0.3)), rmpc.NormBounded(0.3), rmpc.Sector((-0.1, 0.3))]
)
def test_a_scalar_plant_has_a_closed_form(block):
    bound = rmpc.peak_gain(SCALAR, block)
    assert 4.995 <= bound.lower <= 5 <= bound.upper <= 5.005
    assert 0.999 / 25 <= rmpc.reachable_set(SCALAR, block).Q.item() <= 1 / 25


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("varying", [True, False])
def test_units_do_not_matter(plant_for, seed, varying):
    blocks = [rmpc.Interval((-1, 1), time_varying=varying)]
    G, T = (
        plant_for(blocks, seed, states=3),
        np.random.default_rng(seed).permutation([1e-3, 1, 1e3]),
    )
    scaled = replace(
        G,
        A=T[:, None] * G.A / T, Bp=T[:, None] * G.Bp, Bw=T[:, None] * G.Bw, Cq=G.Cq / T,
        Cz=1e4 * G.Cz / T, Dzp=1e4 * G.Dzp, Dzw=1e4 * G.Dzw,
    )  # fmt: skip
    plain, other = (rmpc.peak_gain(plant, blocks, lookback=3).upper for plant in (G, scaled))
    assert other == pytest.approx(1e4 * plain, rel=0.005)
    plain, other = (rmpc.reachable_set(plant, blocks, effort="low").Q for plant in (G, scaled))
    assert np.linalg.det(T[:, None] * other * T) == pytest.approx(np.linalg.det(plain), rel=0.005)


@pytest.mark.parametrize(
    ("plant", "block", "reason"),
    [
        (replace(SCALAR, A=1.1), rmpc.Interval((-0.01, 0.01)), "unstable"),
        (SCALAR, rmpc.Interval((-0.6, 0.6)), "unstable"),
        (replace(SCALAR, Bp=0, Dqp=2), rmpc.Interval((0, 1)), "ill-posed"),
        (SCALAR, rmpc.CustomIQC(multipliers=[np.diag([1, -1])]), "uncertainty too large"),
    ],
)
@pytest.mark.parametrize("analyse", [rmpc.peak_gain, rmpc.reachable_set])
def test_a_refusal_says_why(analyse, plant, block, reason):
    with pytest.raises(rmpc.NotCertifiableError) as refusal:
        analyse(plant, block)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("factor", [0.0, 0.5, np.nan])
def test_a_wrong_point_from_the_solver_never_becomes_a_bound(monkeypatch, factor):
    solve = program.solve_conic
    monkeypatch.setattr(program, "solve_conic", lambda *data: factor * solve(*data))
    with pytest.raises(rmpc.NotCertifiableError, match="solver failed"):
        rmpc.peak_gain(SCALAR, rmpc.Interval((-0.3, 0.3)), effort="low")


def test_the_verifier_stops_what_passes_the_floating_point_check(monkeypatch):
    def too_good(shape, program):
        found = solve(shape, program)
        return found and replace(found, weights=found.weights / 4)

    solve = task.solve_by_sdp
    monkeypatch.setattr(task, "solve_by_sdp", too_good)
    with pytest.raises(rmpc.NotCertifiableError, match="did not verify"):
        rmpc.peak_gain(SCALAR, rmpc.Interval((-0.3, 0.3)), effort="low")
    problem = rmpc.Problem(
        replace(SCALAR, Bu=1, u_names=None, Dqu=0, Dzu=0), rmpc.Dynamic(0.1, 0.5)
    )
    with pytest.raises(rmpc.NotCertifiableError, match="did not verify"):
        rmpc.design(replace(problem, K=-0.2, constraints=rmpc.Constraints(x_max=9)), effort="low")


def test_a_large_plant_is_bracketed_and_verified(plant_for):
    blocks = [rmpc.Interval((-1, 1))] * 2
    bound = rmpc.peak_gain(plant_for(blocks, states=30), blocks, lookback=0)
    assert 0.7 * bound.upper < bound.lower <= bound.upper
    assert rmpc.verify(bound.certificate)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rho": 1}, "rho must lie"),
        ({"lookback": -1}, "lookback"),
        ({"theorem": 2}, "Theorem 2 needs pointwise"),
        ({"rho": 0.1}, "at least 0.25"),
        ({"rho": 0.3, "filter_pole": 0.9}, "square of filter_pole"),
        ({"effort": "utmost"}, "effort"),
    ],
)
def test_a_bad_setting_is_named(settings, words):
    with pytest.raises(rmpc.InputError, match=words):
        rmpc.peak_gain(SCALAR, rmpc.Dynamic(0.1, 0.5), **settings)
