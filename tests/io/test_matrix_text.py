"""Matrices written as MATLAB expressions, or printed by NumPy."""

import random
from contextlib import suppress

import numpy as np
import pytest

import rmpc
from rmpc.io.expressions.matlab_text import read_literal

VALUES = {
    "[1 -2]": [[1, -2]],
    "[1 - 2]": [[-1]],
    "[1-2]": [[-1]],
    "[1- 2, 1 + -2]": [[-1, -1]],
    "[1 +2 - 3 -4]": [[1, -1, -4]],
    "[(1 -2) (3)]": [[-1, 3]],
    "[1 * 2 -3 / 4]": [[2, -0.75]],
    "[pi -pi/4]": [[np.pi, -np.pi / 4]],
    "1/3": 1 / 3,
    "1/2/4": 0.125,
    "1 - 2 - 3": -4,
    "1 + 2*3": 7,
    "-2^2": -4,
    "2^-1*4": 2,
    "sqrt(4) + deg2rad(180)": 2 + np.pi,
    "1e3*[1 .5]": [[1000, 500]],
    "1./[2 4]": [[0.5, 0.25]],
    "[1 2].^2": [[1, 4]],
    "-Inf*ones(2, 1)": [[-np.inf], [-np.inf]],
    "eye(2)": [[1, 0], [0, 1]],
    "ones(2)": [[1, 1], [1, 1]],
    "diag([1 2])": [[1, 0], [0, 2]],
    "diag([1 2; 3 4])": [[1], [4]],
    "blkdiag(1, [2 3])": [[1, 0, 0], [0, 2, 3]],
    "[zeros(2,1) eye(2); -1 -2 -3]": [[0, 1, 0], [0, 0, 1], [-1, -2, -3]],
    "[[1; 2] [3; 4]]": [[1, 3], [2, 4]],
    "[[1 2]' [3 4]']": [[1, 3], [2, 4]],
    "[1 2]'*[3 4]": [[3, 4], [6, 8]],
    "[[1, 2], [3, 4]]": [[1, 2], [3, 4]],
    "2*[[1, 2], [3, 4]]": [[2, 4], [6, 8]],
    "np.ones(2)": [1, 1],
    "np.array([[1, 2], [3, 4]])**2": [[1, 4], [9, 16]],
    "np.zeros((1, 2))": [[0, 0]],
    "np.diag([1, 2]) @ np.ones((2, 2))": [[1, 1], [2, 2]],
    "[np.float64(0.5), np.pi]": [0.5, np.pi],
}


@pytest.mark.parametrize("text", VALUES)
def test_expressions(text):
    assert read_literal(text).tolist() == VALUES[text]


FAULTS = {
    "1/0": "no real value",
    "sqrt(-1)": "no real value",
    "1e300*1e300": "no real value",
    "2^3^2": "parentheses",
    "[1 2]/[3 4]": "not for matrices",
    "[1 2]*[3 4]": "cannot be multiplied",
    "np.eye(2) * np.ones((2, 2))": "Write @",
    "[1 2] + [3; 4]": "cannot join",
    "[eye(2) 1]": "as many rows",
    "[eye (2)]": "right behind",
    "[1 2": "] is missing",
    "[1.2.3]": "cannot follow",
    "[1,,2]": "cannot follow",
    "[2pi]": "not a number",
    "[1 000]": "without a space",
    "5%": "cannot follow",
    "(1,5)": "decimals with a point",
    "eye(1.5)": "whole number",
    "eye(1e6)": "the limit",
    "ones(2000)" + "+1" * 9: "the limit",
    "ones(1500)*ones(1500)": "the limit",
    "zeros(0,4194304)*zeros(4194304,0)": "the limit",
    "[1 2; 3 4]**2": "matrix power",
    "np.matrix([[1,2],[3,4]])**2": "matrix power",
    "[1 2; 3 foo]": r"\[1 2; 3 foo]\n {12}\^{3}$",
    "(" * 999: "nested",
    "open('x')": "not evaluated",
    "[1 2 ... 8\n 9 10]": "left out",
    str(np.zeros((40, 40))): "left out",
    repr(np.zeros((40, 40))): "left out",
}


@pytest.mark.parametrize("text", FAULTS, ids=lambda text: text[:20])
def test_faulty_expressions(text):
    with pytest.raises(rmpc.InputError, match=FAULTS[text]):
        read_literal(text)


def test_random_text_raises_only_input_errors():
    rng, read = random.Random(0), 0
    words = [*"[]()[](),; \n+-*/^'@012", "eye(", "diag(", "np.ones(", "blkdiag(", "[]", "[[1]]"]
    for _ in range(4000):
        text = list(rng.choice(list(VALUES)))
        text.insert(rng.randrange(len(text)), rng.choice(words))
        with suppress(rmpc.InputError):
            read += read_literal("".join(text)).size > 0
    assert read > 400


@pytest.mark.parametrize("show", [str, repr, lambda array: str(array.tolist())])
@pytest.mark.parametrize("states", [2, 3, 12, 20])
def test_what_numpy_prints(load_text, tmp_path, show, states):
    rng = np.random.default_rng(states)
    A, Bu = rng.normal(size=(states, states)), rng.normal(size=states)
    Cz = (rng.normal(size=states) * 10.0 ** rng.integers(-9, 9, states)).astype("float32")
    (tmp_path / "A.txt").write_text(show(A))
    plant = load_text(f"[plant]\nA = 'A.txt'\nBu = '''{show(Bu)}'''\nCz = '''{show(Cz)}'''").plant
    assert np.allclose(plant.A, A, rtol=0, atol=1e-8)
    assert np.allclose(plant.Bu, Bu[:, None], rtol=0, atol=1e-8)
    assert np.allclose(plant.Cz, Cz[None], rtol=1e-6, atol=0)


def test_expressions_in_a_problem(load_text):
    problem = load_text(
        '[plant]\nA = [["1/3", 0], [0, "pi/4"]]\nBu = "eye(2)"\ndt = "1/50"\n'
        '[controller]\nQ = "1e3*diag([1 2])"\nhorizon = "2*8"'
    )
    assert problem.plant.A.tolist() == [[1 / 3, 0], [0, np.pi / 4]]
    assert (problem.plant.dt, problem.horizon) == (0.02, 16)
    assert problem.Q.tolist() == [[1000, 0], [0, 2000]]


@pytest.mark.parametrize(
    ("key", "hint"), [("B", "input matrix is Bu"), ("C", "are Cz.*measurement"), ("D", "Dzu")]
)
@pytest.mark.parametrize(
    "table", ["[plant]", "[[plant.vertex]]", "[plant]\nA = 1\n[[parameter]]\nname = 'k'"]
)
def test_the_textbook_names_of_matrices_are_explained(load_text, table, key, hint):
    with pytest.raises(rmpc.InputError, match=f"Unknown key '{key}'. (?!Did you).*{hint}"):
        load_text(f"{table}\nA = 1\n{key} = 1")
