"""The direct assembly of programs, against the same inequalities compiled by CVXPY."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pytest

import rmpc
from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.loop import open_loop
from rmpc.analysis.solvers.affine import Expression
from rmpc.analysis.task import Task, solve
from rmpc.support.arrays import Array


class CvxpyProgram:
    """A `Program` that CVXPY compiles for Clarabel."""

    def __init__(self) -> None:
        self._strict: list[Expression] = []

    def scalar(self) -> Expression:
        return cp.Variable()

    def symmetric(self, size: int) -> Expression:
        return cp.Variable((size, size), symmetric=True)

    def positive(self, expression: Expression) -> None:
        if expression.size:
            self._strict.append(expression)

    def repeat(self, count: int, declare: Callable[[], Any]) -> list[Any]:
        return [declare() for _ in range(count)]

    def log_det(self, matrix: Expression) -> Expression:
        return cp.log_det(matrix)

    def minimise(self, objective: Expression, margin: float) -> float:
        constraints = [
            lmi >= margin if lmi.size == 1 else lmi >> margin * np.eye(lmi.shape[0])
            for lmi in self._strict
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return -np.inf
        if any(lmi.value is None for lmi in self._strict):
            return -np.inf
        return min(float(np.linalg.eigvalsh(self.value(lmi))[0]) for lmi in self._strict)

    def value(self, expression: Expression) -> Array:
        return np.atleast_2d(expression.value)


@pytest.mark.parametrize("kind", ["peak", "reach", "impulse"])
def test_the_direct_assembly_agrees_with_cvxpy(blocks, plant_for, kind, monkeypatch):
    task = Task.whole(kind, open_loop(plant_for(blocks), tuple(blocks), rmpc.Box(1)))
    settings = Settings(1, 1, 0.3, superposed=kind == "impulse")
    ours = solve(replace(task, method="sdp"), settings, 0.7)
    monkeypatch.setattr("rmpc.analysis.task.ConicProgram", CvxpyProgram)
    oracle = solve(replace(task, method="sdp"), settings, 0.7)
    assert ours.value == pytest.approx(oracle.value, rel=1e-3)
