from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.standard.reduction import standard_form
from rmpc.synthesis.gain_search import GainSearch
from rmpc.tightening.nominal import Nominal


def with_uncertainty(problem, size):
    return replace(problem, plant=replace(problem.plant, Cq=[[size, 0], [0, 0]]), K=None, x0=None)


@pytest.mark.parametrize("name", ["polytopic", "double_integrator", "output_feedback"])
def test_the_designed_gain_is_no_worse_than_lqr(designed, name):
    free = designed(name, K=None)
    nominal = Nominal(standard_form(free.problem), free.tubes[0].center)
    lqr = rmpc.design(replace(free.problem, K=nominal.lqr()[0], x0=None))
    measure = GainSearch(nominal, 1).score
    assert measure(free.tubes[0]) >= measure(lqr.tubes[0]) - 1e-3
    assert rmpc.verify(free)
    assert rmpc.simulate(free, runs=10).safe


def test_a_gain_is_found_where_lqr_is_not_robustly_stable(examples):
    problem = with_uncertainty(rmpc.load(examples / "polytopic.toml"), 0.3)
    lqr = Nominal(problem, np.zeros((2, 2))).lqr()[0]
    with pytest.raises(rmpc.NotCertifiableError, match="With this tube gain") as refusal:
        rmpc.design(replace(problem, K=lqr))
    assert refusal.value.reason == "unstable"
    design = rmpc.design(problem)
    assert design.regulator.stability is None
    for x0 in ([2, -4], [-2, 8]):
        assert rmpc.simulate(design, runs=10, x0=x0, steps=20).safe


def test_twelve_parameters():
    rng = np.random.default_rng(0)
    plant = rmpc.Plant(np.eye(3) + 0.2 * np.eye(3, k=1), Bu=[0, 0, 1], Bw=np.eye(3))
    entries = np.eye(12).reshape(12, 3, 4) * rng.uniform(0.002, 0.01, (12, 1, 1))
    parameters = [
        rmpc.Parameter(f"p{i}", (-1, 1), A=entry[:, :3], Bu=entry[:, 3:])
        for i, entry in enumerate(entries)
    ]
    limits = rmpc.Constraints(x_min=[-5] * 3, x_max=[5] * 3, u_min=-3, u_max=3)
    problem = rmpc.Problem(*rmpc.add_parameters(plant, parameters), rmpc.Box(0.005), limits)
    assert rmpc.simulate(rmpc.design(problem, effort="low"), runs=10, x0=[1, 0, 0]).safe


def test_a_plant_without_disturbance_uncertainty_or_limits_gets_lqr():
    golden = (5**0.5 - 1) / 2
    for K in (None, -0.5):
        design = rmpc.design(rmpc.Problem(rmpc.Plant(1, Bu=1), K=K))
        assert design.controller().step([1]) == pytest.approx(-golden)


def test_a_linear_custom_iqc_makes_a_tube():
    plant, limits = rmpc.Plant(1, Bu=1, Bw=1, Bp=1, Cq=1), rmpc.Constraints(u_min=-1, u_max=1)
    block = rmpc.CustomIQC(
        multipliers=[np.diag([0.01, -1])], pointwise=True, linear=True, members=[0.1, -0.1]
    )
    problem = rmpc.Problem(plant, block, rmpc.Box(0.1), limits, K=-1, x0=3)
    design = rmpc.design(problem)
    assert 0.1 / 0.9 <= design.margins[0].margin <= 0.1 / 0.9 * 1.005
    assert rmpc.simulate(design, runs=10).safe
    with pytest.raises(rmpc.InputError, match="must be linear"):
        rmpc.design(replace(problem, uncertainty=replace(block, linear=False)))


@pytest.mark.parametrize(
    ("problem", "error", "words"),
    [
        (rmpc.Problem(rmpc.Plant(0.5, Bw=1)), rmpc.InputError, "give Bu"),
        (
            rmpc.Problem(rmpc.Plant(2 * np.eye(2), Bu=[1, 0])),
            rmpc.NotCertifiableError,
            "cannot move",
        ),
        (rmpc.Problem(rmpc.Plant(2, Bu=1, Bw=1), K=0), rmpc.NotCertifiableError, "unstable"),
        (
            rmpc.Problem(rmpc.Plant(0, Bu=1, Bw=1, Bp=1, Cq=1), rmpc.Interval((-2, 2))),
            rmpc.NotCertifiableError,
            "No tube gain was found",
        ),
        (
            rmpc.Problem(
                rmpc.Plant([[2, 0], [0, 0.5]], Bu=[1, 1]), measurement=rmpc.Measurement([[0, 1]])
            ),
            rmpc.NotCertifiableError,
            "does not see",
        ),
    ],
)
def test_a_hopeless_problem_is_explained(problem, error, words):
    with pytest.raises(error, match=words):
        rmpc.design(problem)


def test_a_design_cannot_be_given_a_problem_that_it_does_not_cover(designed):
    design = designed("polytopic")
    assert replace(design, problem=replace(design.problem, horizon=20)).margins == design.margins
    with pytest.raises(rmpc.InvalidCertificateError, match="design it again"):
        replace(design, problem=design.problem.scaled(disturbance=1.1))


@pytest.mark.parametrize("Q", [0, [1, 0]])
@pytest.mark.parametrize("width", [0, 1e-7, 1e-4])
def test_a_cost_that_overlooks_states_and_a_range_of_next_to_no_width(Q, width):
    plant = rmpc.Plant([[0.5, 0], [0.3, 0.7]], Bu=[1, 0.4], Bw=[1, 1], Bp=[0.2, 0], Cq=[[1, 0]])
    limits = rmpc.Constraints(x_max=[2, 2], u_min=-1, u_max=1)
    block = rmpc.Interval((0.5 - width, 0.5 + width))
    design = rmpc.design(rmpc.Problem(plant, block, rmpc.Box(0.1), limits, Q=Q, K=[-0.2, 0]))
    assert rmpc.simulate(design, runs=5, x0=[1, 1], steps=10).safe
    certain = rmpc.Plant([[0.6, 0], [0.3, 0.7]], Bu=plant.Bu, Bw=plant.Bw)
    exact = rmpc.design(replace(design.problem, plant=certain, uncertainty=None)).margins
    assert [m.margin for m in design.margins] == pytest.approx([m.margin for m in exact], rel=2e-3)


def test_a_verified_design_cannot_be_edited_in_place():
    design = rmpc.design(rmpc.Problem(rmpc.Plant(1, Bu=1, Bw=1), None, rmpc.Box(0.1)))
    tube = design.tubes[0]
    for array in (design.K, tube.terminal.K, tube.signals[0].growth):
        with pytest.raises(ValueError, match="read-only"):
            array *= -1
