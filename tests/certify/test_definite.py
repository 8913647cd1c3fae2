from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq
from scipy.linalg import hilbert

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.exact import Matrix, form


def by_elimination(floats):
    rows = [[Fraction(entry) for entry in row] for row in floats.tolist()]
    while rows:
        (pivot, *top), *rows = rows
        if pivot <= 0:
            return False
        rows = [[a - row[0] * b / pivot for a, b in zip(row[1:], top, strict=True)] for row in rows]
    return True


@pytest.mark.parametrize("size", [1, 3, 6, 25])
@pytest.mark.parametrize("least", [1.0, 1e-12, 1e-40, 0.0, -1e-40, -1e-17, -1e-12, -1.0])
def test_the_sign_of_the_least_eigenvalue_decides_however_small_it_is(size, least):
    rng = np.random.default_rng(size)
    T = Matrix.of(rng.normal(size=(size, size)) * 10.0 ** rng.integers(-6, 7, size))
    N = form(Matrix.of_diagonal([least] + [1.0] * (size - 1)), T)
    assert is_positive(N) == (least > 0)
    assert is_positive(N, strict=False) == (least >= 0)


def test_matrices_within_rounding_of_singular_agree_with_rational_elimination():
    rng, answers = np.random.default_rng(0), []
    for _ in range(150):
        size = rng.integers(2, 10)
        G = rng.normal(size=(size, size - 1))
        N = G @ G.T + rng.normal() * 10.0 ** rng.uniform(-17, -12) * np.eye(size)
        N = (N + N.T) / 2
        answers.append(by_elimination(N))
        assert is_positive(Matrix.of(N)) == answers[-1]
    assert 30 < sum(answers) < 120


@pytest.mark.parametrize("size", [12, 13, 14, 15])
def test_rounded_hilbert_matrices(size):
    assert is_positive(Matrix.of(hilbert(size))) == by_elimination(hilbert(size))


@pytest.mark.parametrize("scale", [fmpq(10) ** 400, fmpq(1, 10) ** 400])
def test_entries_beyond_the_range_of_floats(scale):
    assert is_positive(Matrix.of(np.eye(6) + 0.5) * scale)
    assert not is_positive(Matrix.of(np.eye(6) - 0.5) * scale)


def test_only_the_quadratic_form_and_the_chosen_rows_count():
    assert not is_positive(Matrix.of([[1, 3], [0, 1]]))
    N = Matrix.of_diagonal([1, 1, 1, 1, 1, 1, -1])
    assert is_positive(N, on=range(6))
    assert is_positive(N, on=[])
    assert not is_positive(N, on=range(1, 7))
