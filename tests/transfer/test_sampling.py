"""The realisation against the sum of the true step responses."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from rmpc import Parameter, plant_from_transfer

BY_HAND = {  # text: numerator, denominator, delay
    "2 exp(-1.3s) / (4s + 1)": ([2], [4, 1], 1.3),
    "e^(-0.9*s) * (1 - 2s) / ((3s + 1)(s + 1))": ([-2, 1], [3, 4, 1], 0.9),
    "3 / (s(2s + 1)**2)": ([3], [4, 4, 1, 0], 0),
    "(5s + 2) / (s + 1)": ([5, 2], [1, 1], 0),
    "4exp(-0.7s)": ([4], [1], 0.7),
    "2*(1 + 1/(5s))": ([10, 2], [5, 0], 0),
    "1 / (1 + 2/(s + 1))": ([1, 1], [1, 3], 0),
    "s / (s^2 + 0.2s + 4) * exp(-s/2)": ([1, 0], [1, 0.2, 4], 0.5),
    "(s - 1) / (s^2 - 1)": ([1], [1, 1], 0),
    "1 / (0.001s + 1) / (900s + 1)": ([1], [0.9, 900.001, 1], 0),
}

MATRICES = {  # text, and the states that it may take
    "shared lag": ([["1/(5s + 1)", "-2/(5s + 1)"]], 1),
    "one level": ([["1/s", "-exp(-0.45s)/(s(s + 1))"]], 5),
    "integrator in a column": ([["1/s"], ["2exp(-0.3s)/s"]], 3),
    "integrator of rank one": ([["1/s", "-1/s"], ["2/s + 1/(s + 1)", "-2/s"]], 2),
    "cart and pole": ([["(s^2 - 7)/(s^2 (s^2 - 9))"], ["-1/(s^2 - 9)"]], 9),
    "chains that differ": ([["1/s", "1/(s - 0.1)", "1/(s(s - 0.1))"]], 5),
    "long filter": ([[" + ".join(f"{0.9**j}z^-{j}" for j in range(1, 131))]], 130),
    "in z": ([["(0.3z^-2 + 0.1z^-3) / (1 - 1.5z^-1 + 0.5z^-2)", "(z - 0.2)/(z - 0.7)"]], 7),
}

UNCERTAIN = {
    "k exp(-L s) / (T s + 1)": {"k": (1, 2), "L": (0.2, 1.1), "T": (2, 3)},
    "exp(-L s) / ((T s + 1)(U s + 1))": {"L": (0, 0.4), "T": (2, 3), "U": (0.5, 2.5)},
    "w^2 / (s^2 + 2 c w s + w^2)": {"w": (1, 1.4), "c": (0.2, 0.5)},
    "(1 - a s) exp(-0.4s) / ((T s + 1)(s + 1))": {"a": (-1, 2), "T": (2, 3)},
    "k (a s + 1) exp(-L s) / (T s + 1)": {"k": (1, 2), "a": (1, 2), "T": (3, 4), "L": (0, 0.2)},
    "1 / (m s (s + b))": {"m": (1, 2), "b": (-0.2, 0.4)},
    "(s + a) / (s^3 + b s^2 + 2s + 1)": {"a": (-0.5, 1), "b": (1.5, 2)},
    "exp(-0.1s) / (T s + 1)": {"T": (0.01, 1)},
    "(b z + 0.2) / (z^2 (z - a))": {"b": (0.5, 1), "a": (0.6, 0.9)},
}


def random_inputs(columns, steps=25):
    return np.random.default_rng(0).uniform(-1, 1, (steps, columns))


def least_miss(plant, blocks, inputs, wanted, realised_outputs):
    """Return the relative error that the best constant δ within their bounds leave."""

    def missed(deltas):
        return (realised_outputs(plant, blocks, inputs, deltas)[0] - wanted).ravel()

    deltas, tight = np.zeros(len(blocks)), dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    if blocks:  # the bounds come second, since they can trap the search
        deltas = least_squares(missed, deltas, **tight).x.clip(-1, 1)
        deltas = least_squares(missed, deltas, bounds=(-1, 1), method="dogbox", **tight).x
    return np.abs(missed(deltas)).max() / np.abs(wanted).max()


@pytest.mark.parametrize("text", BY_HAND)
def test_sampling_is_exact(text, true_outputs, realised_outputs):
    plant, inputs = plant_from_transfer(text, dt=0.3)[0], random_inputs(1)
    wanted = true_outputs([[[BY_HAND[text]]]], 0.3, inputs)
    z, y = realised_outputs(plant, (), inputs)
    assert np.allclose(z, wanted, rtol=0, atol=1e-10 * np.abs(wanted).max())
    assert np.allclose(y, z - plant.Dzu * np.diff(inputs, axis=0, prepend=0))


@pytest.mark.parametrize("name", MATRICES)
def test_shared_poles_are_realised_once(name, true_outputs, realised_outputs):
    text, states = MATRICES[name]
    plant, inputs = plant_from_transfer(text, dt=0.3)[0], random_inputs(len(text[0]), 15)
    wanted = true_outputs(plant.transfer.terms({}), 0.3, inputs, plant.transfer.discrete)
    assert np.allclose(realised_outputs(plant, (), inputs)[0], wanted, rtol=1e-9, atol=1e-10)
    assert plant.nx <= states


def test_disturbances_may_reach_the_output_at_once(true_outputs, realised_outputs):
    text = [["1/(s + 1)", "(3s + 1)/(2s + 1)", "(s + 4)/(s + 1) + 1"]]
    plant, inputs = plant_from_transfer(text, dt=0.3, d_names="d", w_names="w")[0], random_inputs(3)
    z, y = realised_outputs(plant, (), inputs)
    assert np.allclose(z, true_outputs(plant.transfer.terms({}), 0.3, inputs))
    assert np.allclose((z - y)[:, 0], 1.5 * np.diff(inputs[:, 1], prepend=0) + 2 * inputs[:, 2])


@pytest.mark.parametrize("text", UNCERTAIN)
def test_each_plant_within_the_tolerances_is_a_member(text, true_outputs, realised_outputs):
    bounds, rng, inputs = UNCERTAIN[text], np.random.default_rng(1), random_inputs(1)
    parameters = [Parameter(*pair) for pair in bounds.items()]
    plant, blocks = plant_from_transfer(text, dt=0.3, parameters=parameters)
    for draw in (min, max, rng.choice, lambda ends: rng.uniform(*ends)):
        terms = plant.transfer.terms({name: draw(ends) for name, ends in bounds.items()})
        wanted = true_outputs(terms, 0.3, inputs, plant.transfer.discrete)
        assert least_miss(plant, blocks, inputs, wanted, realised_outputs) < 1e-8


def test_only_a_gain_is_uncertain_at_rest(realised_outputs):
    parameters = [Parameter("T", (2, 3)), Parameter("L", (0, 2)), Parameter("k", (4, 5))]
    plant, blocks = plant_from_transfer("k exp(-L s)/(T s + 1)^2", dt=1, parameters=parameters)
    ends = [
        realised_outputs(plant, blocks, np.ones((200, 1)), sign * np.ones(len(blocks)))[0][-1, 0]
        for sign in (-1, 1)
    ]
    assert ends == pytest.approx([4, 5])


def random_matrix(rng):
    """Entries that share integrators, unstable poles and parameters by chance."""
    poles = ["s", "s", "(s - 0.2)", "(2s + 1)", "(T s + 1)", "(s^2 + 0.3s + 2)", "(s^2 + 1)"]
    zeros, delays = ["1", "1", "(1 - 0.7s)", "(T s + 2)"], ["0", "0.3", "0.5", "L"]

    def entry():
        below = " * ".join(rng.choice(poles, rng.integers(1, 3)))
        gain = f"{rng.choice(['1', 'k', '1/k'])} * {rng.uniform(-2, 2):.2f}"
        return f"{gain} * {rng.choice(zeros)} * exp(-{rng.choice(delays)} * s) / ({below})"

    rows, columns = rng.integers(1, 3, 2)
    return [[entry() for _ in range(columns)] for _ in range(rows)]


@pytest.mark.parametrize("seed", range(12))
def test_random_matrices_are_covered(seed, true_outputs, realised_outputs):
    rng = np.random.default_rng(seed)
    text = random_matrix(rng)
    bounds = {"k": (0.8, 1.3), "T": (1, 1.5), "L": (0.2, 0.4)}
    bounds = {name: ends for name, ends in bounds.items() if name in str(text)}
    parameters = [Parameter(*pair) for pair in bounds.items()]
    plant, blocks = plant_from_transfer(text, dt=0.3, parameters=parameters)
    terms = plant.transfer.terms({name: rng.choice(ends) for name, ends in bounds.items()})
    inputs = random_inputs(plant.nu)
    wanted = true_outputs(terms, 0.3, inputs)
    assert least_miss(plant, blocks, inputs, wanted, realised_outputs) < 1e-7
