"""Matrices of rational numbers. Every float is one, and nothing here rounds unless it says so."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import lcm
from typing import Any

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_mat, fmpz_mat

from rmpc.model.sets import slices
from rmpc.support.arrays import Array


def rational(number: float) -> fmpq:
    """Return the exact value of a float."""
    return fmpq(*float(number).as_integer_ratio())


class Matrix:
    """An integer matrix over one positive denominator.

    >>> (Matrix.of([[0.1]]) + Matrix.of([[0.2]]) - Matrix.of([[0.3]])).is_zero()
    False
    """

    def __init__(self, numerator: fmpz_mat, denominator: int = 1) -> None:
        self.numerator, self.denominator = numerator, denominator
        self.shape: tuple[int, int] = numerator.nrows(), numerator.ncols()

    @staticmethod
    def of(floats: Any) -> Matrix:
        """Return the exact value of a 2-D array of finite floats."""
        array = np.asarray(floats, dtype=float)
        ratios = [entry.as_integer_ratio() for entry in array[array != 0].tolist()]
        common = max((power_of_two for _, power_of_two in ratios), default=1)
        whole = fmpz_mat(*array.shape)
        for at, (n, d) in zip(np.argwhere(array).tolist(), ratios, strict=True):
            whole[tuple(at)] = n * (common // d)
        return Matrix(whole, common)

    @staticmethod
    def of_diagonal(floats: Any) -> Matrix:
        """Return the diagonal matrix with these entries."""
        row = Matrix.of([floats])
        whole = fmpz_mat(row.shape[1], row.shape[1])
        for i, entry in enumerate(row.numerator.entries()):
            whole[i, i] = entry
        return Matrix(whole, row.denominator)

    @staticmethod
    def zeros(rows: int, columns: int) -> Matrix:
        """Return the zero matrix."""
        return Matrix(fmpz_mat(rows, columns))

    @staticmethod
    def rows_of_identity(size: int, rows: Sequence[int] | None = None) -> Matrix:
        """Return the matrix that picks these entries from a vector; by default all."""
        rows = range(size) if rows is None else rows
        picked = fmpz_mat(len(rows), size)
        for i, j in enumerate(rows):
            picked[i, j] = 1
        return Matrix(picked)

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, other: Matrix) -> Matrix:
        return Matrix(self.numerator * other.numerator, self.denominator * other.denominator)

    def __add__(self, other: Matrix) -> Matrix:
        common = lcm(self.denominator, other.denominator)
        return Matrix(self.over(common) + other.over(common), common)

    def __neg__(self) -> Matrix:
        return Matrix(-self.numerator, self.denominator)

    def __sub__(self, other: Matrix) -> Matrix:
        return self + -other

    def __mul__(self, factor: float | fmpq) -> Matrix:
        ratio = factor if isinstance(factor, fmpq) else rational(factor)
        return Matrix(self.numerator * ratio.p, self.denominator * int(ratio.q))

    def __getitem__(self, index: Any) -> Matrix:
        """Index as NumPy does; the result must be 2-D."""
        return _from_integers(self._integers[index], self.denominator)

    @property
    def T(self) -> Matrix:
        """The transpose."""
        return Matrix(self.numerator.transpose(), self.denominator)

    def inverse(self) -> Matrix | None:
        """Return the inverse, or None if there is none."""
        try:
            numerator, denominator = fmpq_mat(self.numerator).inv().numer_denom()
        except ZeroDivisionError:
            return None
        return Matrix(numerator, int(denominator)) * fmpq(self.denominator)

    def is_zero(self) -> bool:
        """Tell whether every entry is zero."""
        return not any(self.numerator.entries())

    def entries(self) -> list[fmpq]:
        """Return the entries, row by row."""
        return [fmpq(entry, self.denominator) for entry in self.numerator.entries()]

    def row_norms(self) -> list[fmpq]:
        """Return the sum of the magnitudes in each row."""
        return [fmpq(sum(map(abs, filter(None, row))), self.denominator) for row in self._integers]

    def squared_norm(self) -> fmpq:
        """Return the sum of the squares of all entries."""
        return sum((entry * entry for entry in self.entries()), fmpq())

    def balls(self) -> arb_mat:
        """Return balls that hold the entries."""
        return arb_mat(self.numerator) / arb(self.denominator)

    @cached_property
    def is_symmetric(self) -> bool:
        """It equals its transpose."""
        return bool(self.numerator == self.numerator.transpose())

    @cached_property
    def rounded(self) -> Array:
        """The nearest floats; all NaN if one overflows."""
        floats = np.zeros(self.shape)
        try:
            floats[self.present] = [int(n) / self.denominator for n in self._integers[self.present]]
        except OverflowError:
            return np.full(self.shape, np.nan)
        return floats

    @cached_property
    def present(self) -> np.ndarray:
        """Which entries are not zero."""
        return self._integers.astype(bool)

    @cached_property
    def _integers(self) -> np.ndarray:
        entries = self.numerator.entries()
        return np.fromiter(entries, object, len(entries)).reshape(self.shape)

    def over(self, denominator: int) -> fmpz_mat:
        """Return the numerator for a multiple of the denominator."""
        factor = denominator // self.denominator
        return self.numerator if factor == 1 else self.numerator * factor


def form(M: Matrix, signal: Matrix) -> Matrix:
    """Return the matrix of the quadratic form signalᵀ M signal."""
    return signal.T @ (M @ signal)


def selectors(*sizes: int) -> list[Matrix]:
    """Return the matrices that pick consecutive parts of these sizes from a vector."""
    return [Matrix.rows_of_identity(sum(sizes), range(at.start, at.stop)) for at in slices(sizes)]


def stack(*parts: Matrix) -> Matrix:
    """Return the parts on top of each other."""
    common = lcm(*(part.denominator for part in parts))
    entries = [entry for part in parts for entry in part.over(common).entries()]
    return Matrix(fmpz_mat(sum(map(len, parts)), parts[0].shape[1], entries), common)


def diagonal(*parts: Matrix) -> Matrix:
    """Return the block-diagonal matrix of square parts."""
    if len(parts) == 1:
        return parts[0]
    common, size = lcm(*(part.denominator for part in parts)), sum(map(len, parts))
    whole, start = fmpz_mat(size, size), 0
    for part in parts:
        for k, entry in enumerate(part.over(common).entries()):
            whole[start + k // len(part), start + k % len(part)] = entry
        start += len(part)
    return Matrix(whole, common)


def _from_integers(integers: np.ndarray, denominator: int) -> Matrix:
    rows, columns = integers.shape
    return Matrix(fmpz_mat(rows, columns, integers.ravel().tolist()), denominator)
