"""The `conic` tube by Mehrotra's interior-point method (1992), on dense rows.

Where many entries of q̄ are split between a and b, each QP of `sqp` is large and degenerate. This
method needs a dozen Cholesky factors however many rows bind. Its b stays positive, so that every
root is smooth and no cone is needed.
"""

from time import perf_counter

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from rmpc.mpc.backends.conic_rows import ConicRows
from rmpc.mpc.limits.check import BACK_OFF, Plan, Proposal
from rmpc.support.arrays import Array

MOST_VARIABLES = 400
"""With more, a sparse solver is faster."""

_ITERATIONS = 50
_TOLERANCE = BACK_OFF / 10  # of a row's scale; the planner accepts five times that
_GAP = 1e-5  # of the cost
_LEAST_COST = 1e-3  # of a typical one: the gap need be no smaller for less
_INSIDE = 0.01  # of a scale: the least room with which a row or a size starts
_TO_BOUNDARY = 0.99  # of the way: how far a step may go
_NEAR = 0.2  # of a row's scale: rows with more room enter only once a solution breaks them
_FLAT = 1e-10  # of the cost: the curvature of a size that no row holds


def solve_by_interior_point(
    rows: ConicRows, target: Array, start: Plan, deadline: float
) -> Proposal | None:
    """Return the best plan whose rows stay below `target`, or None if the iterations fail."""
    online = rows.online
    x, excess = rows.point(start), (start.values - target) / online.scale
    near = excess > -_NEAR
    while True:
        chosen = np.flatnonzero(near)
        found = _Program(rows, chosen, x, excess.take(chosen), online.resets).solved(deadline)
        if found is None:
            return None
        plan = rows.plan(found, np.ones(rows.count, bool))
        over = (plan.values - target) / online.scale
        if not (over[~near] > _TOLERANCE).any():
            # A feasible start that is no dearer lies within the gap of the optimum too.
            stays = excess.max() <= 0 and rows.weights @ (x**2 - found**2) < 0
            return Proposal(*(start if stays else plan)[:3])
        near |= over > -_NEAR


class _Program:
    """minimise weights·x² subject to J x + roots ≤ upper. The rows with roots come first."""

    def __init__(
        self, rows: ConicRows, chosen: Array, x: Array, excess: Array, resets: bool
    ) -> None:
        linear, self._h = rows.parts(chosen)
        self._rows, self._linear = rows, linear[:, rows.rooted].copy()
        self._rooted, self._dense = len(chosen), len(chosen) + len(rows.fixed)
        self._bounded = np.r_[: rows.nu, [rows.nu] * 2 * resets].astype(int)
        bounds = -np.eye(rows.size)[self._bounded]
        ends = np.zeros(len(bounds))
        self._x = x + _INSIDE * (np.arange(rows.size) < rows.nu)
        if resets:
            bounds[-1], ends[-1] = -bounds[-1], 1
            self._x[rows.nu] = np.clip(x[rows.nu], _INSIDE, 1 - _INSIDE)
        self._J = np.vstack([linear, rows.fixed, bounds])
        room = linear @ x + np.sqrt(self._h @ x[rows.rooted] ** 2) - excess
        self._upper = np.concatenate([room, rows.fixed_upper, ends])
        self._cost = max(float(rows.weights @ x**2), excess.max(initial=0.0) ** 2, _LEAST_COST)
        self._diagonal = 2 * rows.weights + _FLAT * self._cost
        if not resets:
            self._diagonal[rows.nu] = 1e100

    def solved(self, deadline: float) -> Array | None:
        """Return the solution, or None."""
        x, J, count = self._x, self._J, len(self._J)
        room = np.maximum(-self._linearised(x)[0], _INSIDE)
        prices = _INSIDE * self._cost / room
        for _ in range(_ITERATIONS):
            excess, slope, root = self._linearised(x)
            gradient, gap = 2 * self._rows.weights * x, room @ prices
            cost = max(x @ gradient / 2, _LEAST_COST)
            if gap < _GAP * cost and excess.max() < _TOLERANCE:
                return x
            ratio, residual = prices / room, excess + room
            factor = self._factor(ratio, prices[: self._rooted] / root, slope)
            if factor is None or perf_counter() > deadline:
                return None
            aim = ratio * residual
            for corrects in (False, True):
                step = dpotrs(factor, -gradient - aim @ J)[0]
                moved = J @ step
                by_room, by_prices = -residual - moved, aim + ratio * moved - prices
                length = 1 / max(-(by_room / room).min(), -(by_prices / prices).min(), _TO_BOUNDARY)
                if not corrects:
                    length = min(length, 1)
                    left = (room + length * by_room) @ (prices + length * by_prices) / gap
                    aim = aim + (left**3 * gap / count - length * by_room * by_prices) / room
            length *= _TO_BOUNDARY
            x, room, prices = (
                x + length * step,
                room + length * by_room,
                prices + length * by_prices,
            )
        return None

    def _linearised(self, x: Array) -> tuple[Array, Array, Array]:
        """Make J the tangents at x. Return the rows' excess, and the roots' slopes and values."""
        inside = x[self._rows.rooted]
        root = np.sqrt(self._h @ inside**2) + 1e-100
        slope = self._h * inside / root[:, None]
        self._J[: self._rooted, self._rows.rooted] = self._linear + slope
        return self._J @ x - self._upper, slope, root

    def _factor(self, ratio: Array, bend: Array, slope: Array) -> Array | None:
        """Return the Cholesky factor of Newton's equations, or None."""
        dense, at = self._dense, self._rows.rooted
        H = dsyrk(1.0, (self._J[:dense] * np.sqrt(ratio[:dense, None])).T)
        H[at, at] -= dsyrk(1.0, (slope * np.sqrt(bend[:, None])).T)
        diagonal = self._diagonal + np.bincount(self._bounded, ratio[dense:], len(H))
        diagonal[at] += bend @ self._h
        H.flat[:: len(H) + 1] += diagonal
        factor, failed = dpotrf(H, overwrite_a=True, clean=False)
        return None if failed else factor
