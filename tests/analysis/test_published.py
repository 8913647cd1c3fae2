"""The examples of Schwenkel, Köhler, Müller and Allgöwer (IFAC 2023)."""

import numpy as np
import pytest

import rmpc


@pytest.fixture
def described(examples):
    def read(name):
        problem = rmpc.load(examples / f"paper_example{name}.toml")
        return problem.plant, problem.uncertainty, problem.disturbance

    return read


@pytest.mark.parametrize(
    ("name", "settings", "published"),
    [
        ("1_invariant", {"theorem": 1, "filter_order": 2, "filter_pole": -0.25}, 60.61),
        ("1_varying", {"theorem": 1}, 67.81),
        ("1_varying", {"theorem": 2}, 66.93),
        ("1_invariant", {"theorem": 2}, 66.93),
    ],
)
def test_the_gains_of_example_1(described, name, settings, published):
    bound = rmpc.peak_gain(*described(name), lookback=0, **settings)
    assert bound.upper == pytest.approx(published, abs=0.01)


def test_the_ellipsoid_of_example_2(described):
    found = rmpc.reachable_set(
        *described("2"), lookback=0, filter_order=2, filter_pole=0.2, rho=0.96**2
    )
    assert found.neg_log_det == pytest.approx(7.05, abs=0.02)


@pytest.mark.parametrize(
    ("name", "low", "high"), [("1_invariant", 59.40, 59.47), ("1_varying", 65.65, 65.72)]
)
def test_the_defaults_bracket_example_1_within_a_thousandth(described, name, low, high):
    plant, *rest = described(name)
    bound = rmpc.peak_gain(plant, *rest)
    assert low <= bound.lower <= bound.upper <= high
    assert rmpc.verify(bound.certificate)
    assert rmpc.replay(plant, bound.witness).peak == pytest.approx(bound.lower)


@pytest.mark.parametrize(("name", "least", "most"), [("2", 4.58, 5.4), ("2_box", 3.36, 4.6)])
def test_the_defaults_shrink_the_ellipsoid_of_example_2(described, name, least, most):
    found = rmpc.reachable_set(*described(name))
    assert max(least, found.neg_log_det_lower) <= found.neg_log_det <= most
    assert rmpc.verify(found.certificate)
    assert 0.5 < np.einsum("pi,ij,pj->p", found.points, found.Q, found.points).max() <= 1
