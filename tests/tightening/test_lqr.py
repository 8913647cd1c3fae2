"""Riccati equations, and what is said when one has no solution or is not solved."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import rmpc
from rmpc.tightening import lqr


def fractionator():
    """The Shell benchmark (Prett and Morari, 1987) every 4 minutes: 9 lags and 21 past inputs."""
    gains = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]])
    lags = np.array([[50, 60, 50], [50, 60, 40], [33, 44, 19]])
    delays = np.array([[27, 28, 27], [18, 14, 15], [20, 22, 0]])
    x, past, u = np.split(np.eye(33), [9, 30])
    lines = [np.vstack([u[j], past[7 * j : 7 * j + 7], 0 * u[j]]) for j in range(3)]
    rows = []
    for i, j in np.ndindex(3, 3):
        whole, part = divmod(delays[i, j], 4)
        a, b = np.exp(-np.array([4, 4 - part]) / lags[i, j])
        arriving = (1 - b) * lines[j][whole] + (b - a) * lines[j][whole + 1]
        rows.append(a * x[3 * i + j] + gains[i, j] * arriving)
    step = np.vstack([*rows, *(line[:7] for line in lines)])
    C = np.kron(np.eye(3), np.ones(3)) @ x[:, :30]
    return rmpc.Plant(step[:, :30], Bu=step[:, 30:], Cz=C), C


def test_a_stable_plant_with_many_repeated_poles_reaches_its_set_point():
    plant, C = fractionator()
    problem = rmpc.Problem(
        plant, constraints=rmpc.Constraints(u_min=-1, u_max=0.5, du_min=-0.05, du_max=0.05),
        Q=0, Qz=1, R=0, R_rate=1, tracked=C, offset_free=True, measurement=rmpc.Measurement(C),
        x0=np.zeros(30), references=[(0, [0, 0.4, 0.1])], steps=150,
    )  # fmt: skip
    run = rmpc.simulate(rmpc.design(problem, effort="low"), runs=1).first
    assert run.z[-1] == pytest.approx([0, 0.4, 0.1], abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_the_cost_is_scipys_in_any_units_and_for_weights_over_twelve_decades(seed):
    rng = np.random.default_rng(seed)
    A, B, root = rng.normal(size=(5, 5)) / 2, rng.normal(size=(5, 2)), rng.normal(size=(7, 7))
    root[:, 5:] *= 10 ** rng.uniform(-3, 3)
    W, units = root.T @ root, np.r_[10 ** rng.uniform(-4, 4, 5), 1, 1]
    expected = solve_discrete_are(A, B, W[:5, :5], W[5:, 5:], s=W[:5, 5:])
    step = np.hstack([A, B]) * units / units[:5, None]
    P = lqr.lqr(step[:, :5], step[:, 5:], W * np.outer(units, units))[1]
    assert P / np.outer(units[:5], units[:5]) == pytest.approx(expected, rel=1e-6)


def test_an_unstable_mode_that_costs_nothing_is_mirrored():
    K, _ = lqr.lqr(np.array([[2.0]]), np.ones((1, 1)), np.diag([0.0, 1]))
    assert 2 + K.item() == pytest.approx(1 / 2)


@pytest.mark.parametrize("pole", [0.9, 1.0, 2.0])
def test_a_solver_that_fails_is_no_property_of_the_plant(monkeypatch, pole):
    monkeypatch.setattr(lqr, "_solutions", lambda *_: iter(()))
    A, B = np.array([[pole, 1e-9], [0, 0.5]]), np.array([[0], [1e-6]])
    for work in (
        lambda: lqr.lqr(A, B, np.eye(3)),
        lambda: lqr.kalman_gain(A.T, B.T, A @ A.T, B.T @ B),
    ):
        with pytest.raises(rmpc.NotCertifiableError, match="The solver failed") as caught:
            work()
        assert caught.value.reason == "solver failed"


@pytest.mark.parametrize(("pole", "words"), [(1.5, "unstable in a mode"), (1 - 1e-9, "too slow")])
def test_a_hidden_mode_is_found_in_any_coordinates(pole, words):
    T = np.array([[1, 2e3], [-3e-3, 1]])
    A, B = T @ np.diag([pole, 0.5]) @ np.linalg.inv(T), T[:, 1:]
    with pytest.raises(rmpc.NotCertifiableError, match=words):
        lqr.lqr(A, B, np.eye(3))


def test_a_cluster_of_stable_poles_is_not_called_unstable():
    # Every entry is exact, and the only pole is 1 − 2⁻¹². Rounding scatters it by about 0.01.
    T = np.tri(8)
    A = T @ ((1 - 2.0**-12) * np.eye(8) + np.eye(8, k=1)) @ (np.eye(8) - np.eye(8, k=-1))
    assert np.abs(np.linalg.eigvals(A)).max() > 1
    with pytest.raises(rmpc.NotCertifiableError) as caught:
        rmpc.peak_gain(rmpc.Plant(A, Bw=np.ones(8), Cz=[np.ones(8)]), effort="low")
    assert caught.value.reason == "solver failed"
