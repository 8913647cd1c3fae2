"""The least factor s on the sets with which a linear system explains its outputs::

    x+ = A x + b + G ω,     |y − C x − H ω| ≤ rounding + s·SLACK,     ‖ω_block‖ ≤ s·radius

from any start. A solver proposes the run and the multipliers. `Program` checks both itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rmpc.support.arrays import Array
from rmpc.support.interrupts import deferred_interrupt
from rmpc.validation.traces import SLACK

REACH = 1e6
"""A proof covers every run whose states move the outputs by up to so many times their range."""

_DEFECT = 1e-7  # of the outputs' range: by so much a witness may miss its equations
_TOLERANCE = 1e-10
_ROUNDING = 1e-15  # of the terms of a short sum: more than floating point can lose
_DAMPING = 1e-13  # keeps the projection solvable where a state does not show in the outputs
_PROJECTIONS = 3


@dataclass(frozen=True, eq=False)
class System:
    """One stretch. The outputs have the range one, and the states move them by about that.

    Attributes:
        b, y, radii: A row per step. y is what is left of the outputs beside their known part.
        sizes: The number of entries in each block of ω.
        rounding: For each output.
    """

    A: Array
    G: Array
    C: Array
    H: Array
    sizes: tuple[int, ...]
    rounding: Array
    b: Array
    y: Array
    radii: Array

    def __len__(self) -> int:
        return len(self.y)

    def part(self, start: int, stop: int) -> Self:
        """Return these steps."""
        rows = slice(start, stop)
        return replace(self, b=self.b[rows], y=self.y[rows], radii=self.radii[rows])


class Answer(NamedTuple):
    """Bounds on the least factor.

    Attributes:
        reached: That of a checked run; infinite if there is none.
        proved: No smaller one will do.
        last_state: Of that run.
        weights: What each output counts in the proof.
    """

    reached: float
    proved: float
    last_state: Array
    weights: Array


class Program:
    """All steps as X x + W ω = target, where the rows of the outputs have some play."""

    def __init__(self, system: System) -> None:
        self._system, steps = system, len(system)
        self._read = np.flatnonzero(~np.isnan(system.y.ravel()))
        now, ahead = sparse.eye(steps - 1, steps), sparse.eye(steps - 1, steps, 1)

        def rows(moved: sparse.spmatrix, seen: Array) -> sparse.csr_matrix:
            shown = sparse.kron(sparse.eye(steps), seen, "csr")[self._read]
            stacked = sparse.vstack([moved, shown], "csr")
            stacked.eliminate_zeros()
            return stacked

        states = sparse.kron(ahead, np.eye(len(system.A))) - sparse.kron(now, system.A)
        self._X = rows(states, system.C)
        self._W = rows(-sparse.kron(now, system.G), system.H) @ sparse.diags(system.radii.ravel())
        self._moves = states.shape[0]
        self._target = np.append(system.b[:-1], system.y.ravel()[self._read])
        self._play = np.tile(system.rounding, steps)[self._read]

    @cached_property
    def answer(self) -> Answer:
        """Solve, and check what the solver returns."""
        x, pushes, multipliers = self._solve()
        system = self._system
        weights = np.zeros(system.y.size)
        weights[self._read] = np.abs(multipliers[self._moves :])
        return Answer(
            self._reached(x, pushes),
            self._proved(multipliers),
            x[len(x) - len(system.A) :],
            weights.reshape(system.y.shape),
        )

    def _lengths(self, pushes: Array) -> Array:
        sizes = self._system.sizes
        if not sizes:
            return np.zeros(0)
        squares = pushes.reshape(len(self._system), -1) ** 2
        return np.sqrt(np.add.reduceat(squares, np.cumsum([0, *sizes[:-1]]), axis=1))

    def _reached(self, x: Array, pushes: Array) -> float:
        misses = np.abs(self._X @ x + self._W @ pushes - self._target)
        beyond = (misses[self._moves :] - self._play - _DEFECT) / SLACK
        factor = max(self._lengths(pushes).max(initial=0), beyond.max(initial=0))
        exact = misses[: self._moves].max(initial=0) <= _DEFECT * max(factor, 1)
        return float(factor) if exact and np.isfinite(misses).all() else np.inf

    def _proved(self, multipliers: Array) -> float:
        """Weigh the rows so that the states drop out. What is left must be met by the sets."""
        X, nu = self._X, multipliers
        if not np.isfinite(nu).all() or not nu.any():
            return 0.0
        normal = splu((X.T @ X + _DAMPING * sparse.eye(X.shape[1])).tocsc())
        for _ in range(_PROJECTIONS):
            nu = nu - X @ normal.solve(X.T @ nu)
        size = np.abs(nu)
        left = np.abs(X.T @ nu).sum() + _ROUNDING * (abs(X).T @ size).sum()
        needed = abs(nu @ self._target) - _ROUNDING * len(nu) * (size @ np.abs(self._target))
        needed -= REACH * left + size[self._moves :] @ self._play
        offered = self._lengths(self._W.T @ nu).sum() + SLACK * size[self._moves :].sum()
        return max(float(needed / offered), 0.0) if offered else 0.0

    def _solve(self) -> tuple[Array, Array, Array]:
        """The variables are x, ω and s."""
        moves, steps, sizes = self._moves, len(self._system), self._system.sizes
        states, pushes, reads = self._X.shape[1], self._W.shape[1], len(self._read)
        body = sparse.hstack([self._X, self._W, sparse.csr_matrix((moves + reads, 1))], "csr")
        unit = sparse.eye(pushes + 1, states + pushes + 1, states, format="csr")
        factor = unit[np.full(reads, pushes)] * SLACK
        starts = np.cumsum([0, *sizes])[:-1] + sum(sizes) * np.arange(steps)[:, None]
        single = starts[:, np.equal(sizes, 1)].ravel()
        limit = unit[np.full(len(single), pushes)]
        rows = [body[:moves], body[moves:] - factor, -body[moves:] - factor]
        rows += [unit[single] - limit, -unit[single] - limit, -unit[[pushes]]]
        cones = [
            clarabel.ZeroConeT(moves),
            clarabel.NonnegativeConeT(2 * reads + 2 * len(single) + 1),
        ]
        for size, start in zip(sizes, starts.T, strict=True):
            if size > 1:
                entries = np.column_stack([np.full(steps, pushes), start[:, None] + range(size)])
                rows.append(-unit[entries.ravel()])
                cones += [clarabel.SecondOrderConeT(size + 1)] * steps
        matrix, seen = sparse.vstack(rows, "csc"), self._target[moves:]
        right = np.concatenate([self._target[:moves], self._play + seen, self._play - seen])
        right = np.pad(right, (0, matrix.shape[0] - len(right)))

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        cost, count = unit[pushes].toarray()[0], matrix.shape[1]
        solver = clarabel.DefaultSolver(
            sparse.csc_matrix((count, count)), cost, matrix, right, cones, settings
        )
        with deferred_interrupt() as interrupted:
            solver.set_termination_callback(interrupted)
            solution = solver.solve()
        found, duals = np.array(solution.x), np.array(solution.z)
        above, below = duals[moves : moves + 2 * reads].reshape(2, -1)
        return found[:states], found[states:-1], np.append(duals[:moves], above - below)
