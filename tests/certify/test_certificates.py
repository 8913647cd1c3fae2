from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.analysis.loop import open_loop
from rmpc.analysis.lower.bounds import worst_peak
from rmpc.analysis.series import impulse_series
from rmpc.analysis.solvers import program
from rmpc.certify import loops
from rmpc.certify.records.design import Certificate, Chain, Claim, Multiplier, Series
from rmpc.model import sets


def refusal(item, problem=None):
    verdict = rmpc.verify(item, problem)
    assert not verdict
    assert not verdict.proved
    assert verdict.failure in str(verdict)
    return verdict.failure


@pytest.mark.parametrize("kind", ["peak", "impulse", "reach"])
def test_every_class_verifies_and_its_claim_is_all_that_the_proof_gives(
    certificate, forge, class_name, kind
):
    genuine = certificate(class_name, kind)
    if (class_name, kind) == ("filtered custom", "impulse"):
        assert "not linear" in refusal(genuine)
        return
    assert rmpc.verify(genuine).failure is None
    if kind == "reach":
        assert "dominate Q" in refusal(forge(genuine, "claim.Q", lambda Q: 1.01 * Q))
    else:
        assert "is below" in refusal(forge(genuine, "claim.upper", lambda x: x * (1 - 1e-7)))


@pytest.mark.parametrize("kind", ["peak", "impulse", "reach"])
@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("plant.A", lambda A: A + np.diag([0.6, 0])),
        ("plant.Bw", lambda B: 2 * B),
        ("plant.Bp", lambda B: 3 * B),
        ("plant.Dqp", lambda D: D + np.diag([1 / 0.3 - 0.1, 0])),  # ill-posed at a vertex
        ("plant.Dqw", lambda D: 30 * D),
        ("disturbance.half_widths", lambda w: 2 * w),
        ("disturbance.center", lambda c: c + 3),
        ("uncertainty.0.vertices", lambda v: 3 * v),
        ("proof.rho", 0.05),
        ("proof.rho", 1.5),
        ("proof.weights", lambda w: w / 4),
        ("proof.weights", lambda w: -w),
        ("proof.weights", lambda w: np.vstack([w[:-1], 0 * w[-1]])),
        ("proof.P", lambda P: P / 4),
        ("proof.multipliers", ()),
        ("proof.inputs", (0, 0, 1)),
    ],
)
def test_a_forged_part_is_refused(certificate, forge, kind, path, change):
    assert refusal(forge(certificate("polytope", kind), path, change))


@pytest.mark.parametrize("kind", ["peak", "impulse", "reach"])
def test_a_proof_must_cover_every_input(certificate, kind):
    genuine = certificate("norm", kind)
    partial = replace(genuine.proof, inputs=(0, 1), weights=genuine.proof.weights[:, :2])
    assert "input" in refusal(replace(genuine, proof=partial))


def test_a_proof_of_one_kind_does_not_pass_for_another(certificate, forge):
    assert "inequality" in refusal(forge(certificate("norm", "impulse"), "proof.kind", "peak"))
    assert "peak chain" in refusal(forge(certificate("norm", "reach"), "claim", Claim(1e9)))
    assert "reach chain" in refusal(forge(certificate("norm"), "claim", Claim(Q=np.eye(2))))
    assert "definite" in refusal(forge(certificate("norm", "reach"), "claim.Q", lambda Q: -Q))
    assert "price" in refusal(forge(certificate("norm", "reach"), "proof.weights", lambda w: 2 * w))


@pytest.mark.parametrize(
    ("name", "path", "change", "cause"),
    [
        ("polytope", "vertices", lambda v: np.vstack([v, [0.6, -0.6]]), "mode"),
        ("constant polytope", "vertices", lambda v: 2 * v, "mode"),
        ("constant polytope", "time_varying", True, "time-invariant"),
        ("constant interval", "time_varying", True, "time-invariant"),
        ("constant interval", "", rmpc.Sector((-0.2, 0.3)), "time-invariant"),
        ("interval", "", rmpc.Sector((-0.2, 0.3), repeat=2), "mode"),
        ("interval", "", rmpc.NormBounded(0.2, (2, 2)), "norm_bounded"),
        ("sector", "bounds", (0.0, 0.6), "mode"),
        ("slope", "slope", None, "with a slope"),
        ("slope", "slope", (-3.0, 3.0), "inequality"),
        ("norm", "gain", 0.6, "inequality"),
        ("norm", "", rmpc.Dynamic(0.3, 0.5, (1, 2)), "dynamic block"),
        ("dynamic", "decay", 0.8, "decay²"),
        ("dynamic", "", rmpc.NormBounded(0.3, (2, 1)), "norm_bounded"),
        ("delay", "max_steps", 3, "M must be"),
        ("constant delay", "time_varying", True, "constant delay"),
        ("custom", "pointwise", False, "one multiplier for all lags"),
        ("filtered custom", "min_rho", 0.7, "min_rho"),
        ("filtered custom", "conditions", (-np.ones((1, 1, 1)),), "cone"),
        ("filtered custom", "terminal_costs", lambda X: 0 * X, "inequality"),
    ],
)
def test_a_proof_does_not_carry_over_to_a_larger_class(
    certificate, forge, name, path, change, cause
):
    assert cause in refusal(forge(certificate(name), f"uncertainty.0.{path}", change))


@pytest.mark.parametrize(
    ("name", "path", "change", "cause"),
    [
        # Each of these makes the chain's own inequalities easier, or leaves them alone.
        ("polytope", "values.*.M", lambda M: M - np.eye(4), "mode"),
        ("constant interval", "values.0.M", lambda M: M - np.eye(6), "mode"),
        ("constant interval", "values.0.Y", lambda Y: Y + 1e3 * np.eye(2), "Y ⪯ 0"),
        ("delay", "values.-1.M", lambda M: M - np.eye(4), "mode"),
        ("constant delay", "values.0.Y", lambda Y: Y[::-1], "mode"),
        ("constant interval", "values", lambda v: 4 * v, "one multiplier for all lags"),
        ("dynamic", "values", lambda v: 4 * v, "one multiplier for all lags"),
        ("slope", "values", lambda v: 3 * v, "must hold one set"),
        ("norm", "values.1.D", lambda D: -D, "D ⪰ 0"),
        ("dynamic", "family", "norm", "no basis"),
        ("norm", "channels", (0,), "exactly one block"),
        ("polytope", "channels", (1, 0), "ascending"),
        ("custom", "values.2.theta", lambda theta: -theta, "cone"),
    ],
)
def test_a_multiplier_outside_its_family_is_refused(certificate, forge, name, path, change, cause):
    assert cause in refusal(forge(certificate(name), f"proof.multipliers.0.{path}", change))


@pytest.mark.parametrize(
    ("taps", "cause"),
    [
        ([1, 0.7, 0, 0, 0], "outweigh"),
        ([1, 0, 0, 0, 0.4], "outweigh"),
        ([1, -1, 0, 0, 0], "negative"),
    ],
)
def test_zames_falb_taps_are_weighted_by_the_rate(certificate, forge, taps, cause):
    forged = forge(certificate("slope"), "proof.multipliers.-1.values.0.h", np.array(taps, float))
    assert cause in refusal(forged)


def test_a_multiplier_that_holds_only_at_the_vertices_is_refused(certificate, forge):
    beyond_the_ends = np.array([[-0.06, -0.05], [-0.05, 1.0]]) + 1e-3 * np.eye(2)
    multiplier = Multiplier("vertex", (0,), np.zeros((0, 1)), ({"M": beyond_the_ends},))
    forged = forge(certificate("constant interval"), "proof.multipliers.-1", multiplier)
    assert "M₂₂" in refusal(forged)


def test_no_chain_that_verifies_claims_less_than_a_true_run_reaches(certificate, forge):
    genuine, rng, accepted = certificate("constant interval"), np.random.default_rng(0), 0
    roomy = forge(genuine, "proof.weights", lambda w: 1.002 * w)
    for _ in range(12):
        plant = forge(genuine.plant, "Bw", lambda B: B * (1 + 10 ** rng.uniform(-4, 0)))
        peak = worst_peak(plant, genuine.uncertainty, genuine.disturbance, level=0).peak
        upper = 1.002 * genuine.claim.upper
        if rmpc.verify(replace(roomy, plant=plant, claim=Claim(upper))):
            accepted += 1
            assert peak <= upper
    assert 0 < accepted < 12


def test_a_chain_by_hand_is_decided_to_the_last_bit():
    # For x+ = x/2 + w and z = x at ρ = 1/2, P = 4 needs λ > 8, and the price is λ₀ + λ.
    def claim(weight, upper):
        chain = Chain("peak", 0.5, (0,), np.full((1, 1, 1), 4.0), np.array([[0.5], [weight]]), ())
        return Certificate(Claim(upper), rmpc.Plant(0.5, Bw=1, Cz=1), (), rmpc.Ball(), chain)

    assert rmpc.verify(claim(np.nextafter(8, 9), 3.0))
    assert not rmpc.verify(claim(8.0, 3.0))
    assert rmpc.verify(claim(8.5, 3.0))
    assert not rmpc.verify(claim(8.5, np.nextafter(3, 0)))


@pytest.fixture(scope="module")
def slow_series():
    turn = 0.995 * np.array([[0.8, 0.6], [-0.6, 0.8]])
    plant, region = rmpc.Plant(turn, Bw=np.eye(2), Cz=[[1, 0]], Dzw=[[0.3, 0.4]]), rmpc.Ball()
    series = impulse_series(open_loop(plant, (), region))
    return Certificate(Claim(200.5 * 1.0001), plant, (), region, series)


def test_a_series_of_thousands_of_lags(slow_series, forge):
    assert len(slow_series.proof.bounds) > 1000
    assert rmpc.verify(slow_series)
    assert not rmpc.verify(forge(slow_series, "claim.upper", 200.4999))  # the truth is 200.5


@pytest.mark.parametrize(
    ("path", "change", "cause"),
    [
        (
            "proof.bounds",
            lambda f: f * np.where(np.arange(len(f)) == 900, 0.999, 1)[:, None],
            "900",
        ),
        ("proof.bounds", lambda f: np.vstack([0 * f[0], f[1:]]), "lag 0"),
        ("proof.bounds", lambda f: np.vstack([f[:-1], f[-1] / 2]), "its tail"),
        ("proof.bounds", lambda f: np.vstack([f[:50], f[-1]]), "cover the tail"),
        ("proof.P", lambda P: P / 100, "cover the tail"),
        ("proof.rho", 0.98, "ρP"),
        (
            "plant",
            lambda G: replace(G, Cz=np.eye(2), Dzw=None, Dzp=None, Dzu=None, z_names=None),
            "one output",
        ),
    ],
)
def test_a_forged_series_is_refused(slow_series, forge, path, change, cause):
    assert cause in refusal(forge(slow_series, path, change))


def test_a_series_says_nothing_of_an_uncertain_loop(certificate, forge):
    series = Series(0.9, (0, 1, 2), 10 * np.eye(2), np.full((2, 3), 100.0))
    assert "no uncertainty" in refusal(forge(certificate("norm"), "proof", series))


def test_the_factor_of_an_ellipsoid_must_cover_it(monkeypatch):
    region = rmpc.Ellipsoid([[2.0, 0.3], [0.3, 1.0]])
    assert loops.cover(region, 2).sizes == (2,)
    monkeypatch.setattr(sets, "_COVER", -1e-12)
    with pytest.raises(rmpc.InvalidCertificateError, match="does not cover"):
        loops.cover(region, 2)


@pytest.mark.parametrize("name", ["constant interval", "slope", "dynamic", "filtered custom"])
def test_nonsense_in_any_field_gives_a_verdict(certificate, damaged, name):
    verdicts = [rmpc.verify(each).valid for each in damaged(certificate(name, "reach"))]
    assert sum(verdicts) < len(verdicts) / 10


def test_nonsense_in_a_series_gives_a_verdict(damaged):
    genuine = rmpc.peak_gain(rmpc.Plant(0.5, Bw=1, Cz=1)).certificate
    verdicts = [rmpc.verify(each).valid for each in damaged(genuine)]
    assert sum(verdicts) < len(verdicts) / 10


def test_a_certificate_belongs_to_its_problem_whatever_the_names(certificate, forge):
    genuine = certificate("polytope")
    problem = rmpc.Problem(genuine.plant, genuine.uncertainty, genuine.disturbance, horizon=3)
    assert "belongs" in rmpc.verify(genuine, forge(problem, "plant.x_names", ("a", "b"))).proved[-1]
    assert "plant.A" in refusal(genuine, forge(problem, "plant.A", lambda A: np.nextafter(A, 1)))
    assert "time_varying" in refusal(genuine, forge(problem, "uncertainty.0.time_varying", False))
    assert "disturbance" in refusal(genuine, forge(problem, "disturbance", rmpc.Ball()))


def test_the_promise_of_a_custom_iqc_is_listed_as_an_assumption(certificate):
    assert "CustomIQC" in " ".join(rmpc.verify(certificate("custom")).assumptions)


def test_only_records_can_be_verified(certificate):
    with pytest.raises(rmpc.InputError, match="certificate"):
        rmpc.verify("design.json")
    with pytest.raises(rmpc.InputError, match="Problem"):
        rmpc.verify(certificate("norm"), "problem.toml")


@pytest.mark.parametrize("analyse", [rmpc.peak_gain, rmpc.reachable_set])
def test_a_solver_that_lies_never_yields_a_bound(certificate, monkeypatch, analyse):
    solve_conic, minimise = program.solve_conic, program.ConicProgram.minimise

    def relaxed(cost, A, b, sizes):
        identity = np.concatenate([np.eye(n)[np.tril_indices(n)] for n in sizes])
        return solve_conic(cost, A, b + 1e-3 * identity, sizes)

    def optimal(self, objective, margin):
        minimise(self, objective, 0.0)
        return 1.0

    monkeypatch.setattr(program, "solve_conic", relaxed)
    monkeypatch.setattr(program.ConicProgram, "minimise", optimal)
    stated = certificate("norm")
    with pytest.raises(rmpc.NotCertifiableError, match="did not verify"):
        analyse(stated.plant, stated.uncertainty, effort="low", lookback=0, rho=0.6)
