"""Peak and reach chains of large plants, solved in the multipliers alone.

An SDP solver's work grows with n⁶ in the number of states. Here Riccati recursions supply the
storages in O(n³), and a Newton method moves the multipliers.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rmpc.analysis.chain import Balanced, Shape, Variables, price
from rmpc.analysis.solvers.affine import form
from rmpc.analysis.solvers.barrier import ConeBarrier, Point, attempt, centre
from rmpc.analysis.solvers.program import ConicProgram
from rmpc.analysis.solvers.riccati import Recursion, Sweep, inverse, with_storage
from rmpc.model.sets import slices
from rmpc.support.arrays import Array

_GAP = 2e-4  # of the squared bound
_WARM = 0.02  # a warm start needs at least this gap, or it lies too near the boundary
_STRIDE = 8.0  # the factor between points on the central path
_ANCHOR = 0.3  # a cost that does not grow along the path, for variables without a price
_PATIENCE, _STALLED = 2, 0.5  # a slack that so many strides leave above this share will not vanish
_NOISE = 1e-4  # caps the storages, so that they survive rounding in the user's coordinates


def solve_by_riccati(shape: Shape) -> Balanced | None:
    """Solve a peak or reach chain, or return None if no point satisfies it strictly."""
    problem = _Reduced(shape)
    cost, step = problem.cost, 1.0
    path = [(t, x) for t, x in shape.path if len(x) == len(cost)]
    while path and (problem.gap(*path[-1]) < _WARM or not attempt(problem, path[-1][1])):
        path.pop()
    if path:
        t, x = path.pop()
    elif (start := problem.feasible_point()) is not None:
        t, x = problem.degree / (cost @ start), start
    else:
        return None
    for _ in range(20):
        pull = t * cost + _ANCHOR * problem.cones.trace
        x, centred = centre(partial(problem, t=t), pull, x, len(x) - 1, step)
        path.append((t, x))
        if problem.gap(t, x) < _GAP * (1 if centred else 100):
            break
        t, step = t * _STRIDE, 1 / _STRIDE  # that first step follows the path's tangent
    found = problem.solution(x)
    return found and replace(found, path=tuple(path))


class _Reduced:
    """The barrier of a chain. Its last variable is a slack on the IQCs, used to find a start."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.program, signals = shape, ConicProgram(), shape.signals
        self.variables = Variables.declare(self.program, shape)
        self.cones = ConeBarrier(self.program.inequalities, self.program.size + 1)
        slack = self.program.scalar()

        parts = [*signals.s, *signals.v]
        S, E = np.vstack(parts), signals.chi_next
        row_size = np.linalg.norm(S, axis=1)
        row_size[row_size == 0] = 1.0
        pick = [np.diag(row_size)[at] for at in slices(map(len, parts))]
        supplies = [
            sum(self.variables.supplies(j, pick[len(signals.s) :]))
            - self.variables.iqc_terms(j, pick[: len(signals.s)])
            + slack * np.eye(len(S))
            for j in shape.lags
        ]
        self.index = np.array([supply.coefficients()[0] for supply in supplies])
        noise = _NOISE * signals.to_balanced * signals.entry_size
        self.recursion = Recursion(E, noise, S / row_size[:, None], supplies[0].coefficients()[1])

        n, size = E.shape
        self.margin = 5 * shape.margin
        self.constants = np.array([-2 * self.margin * np.eye(size)] * len(shape.lags))
        self.constants[0] -= signals.z.T @ signals.z

        self.cost = np.zeros(self.program.size)
        index, stack = price(self.variables.weights, shape.costs).coefficients()
        self.cost[index] = stack.ravel()
        self.degree = self.cones.degree + (size - n) * (len(shape.lags) + 2)

    def __call__(self, x: Array, t: float = 0.0) -> Point:
        cones, (W, sweep) = self.cones(x), self._sweep(x)
        if self.shape.kind == "reach":
            ends, top = self._volume(sweep, t)
        else:
            covariance, top = inverse(with_storage(W[0], sweep.steps[0].P))
            ends = [(1.0, covariance)]

        def derivatives() -> tuple[Array, Array]:
            gradient, hessian = cones.derivatives()
            by_lag, by_pair = self.recursion.derivatives(sweep, ends)
            skip = self.index.shape[1] * (self.shape.kind == "reach")
            index = self.index.ravel()[skip:]
            np.add.at(gradient, index, by_lag[skip:])
            np.add.at(hessian, (index[:, None], index), by_pair[skip:, skip:])
            return gradient, hessian

        return Point(cones.value + sweep.barrier - top, derivatives)

    def gap(self, t: float, x: Array) -> float:
        """Return the share by which a central point's cost can exceed the least."""
        return self.degree / (t * float(self.cost @ x))

    def feasible_point(self) -> Array | None:
        """Start from any multipliers with enough slack, then price the slack out."""
        inside = self.program.inner_point()
        M = np.tensordot(inside[self.index], self.recursion.stack, 1)
        x = np.r_[inside[:-1], 1 + np.abs(np.linalg.eigvalsh(M)).max()]
        for _ in range(12):
            if attempt(self, x):
                break
            x = 4 * x
        else:
            return None

        def with_slack(x: Array) -> Point:
            point = self(x)

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = point.derivatives()
                gradient[-1] -= 1 / x[-1]
                hessian[-1, -1] += 1 / x[-1] ** 2
                return gradient, hessian

            return Point(point.value - np.log(x[-1]), derivatives)

        cost, step = _ANCHOR * self.cones.trace + self.cost, 1.0
        cost[-1] = self.degree / x[-1]
        slacks = [np.inf] * _PATIENCE
        for _ in range(12):
            if attempt(self, np.r_[x[:-1], 0.0]):
                return np.r_[x[:-1], 0.0]
            if x[-1] > _STALLED * slacks[-_PATIENCE]:
                break
            slacks.append(x[-1])
            x, _ = centre(with_slack, cost, x, len(x), step)
            cost[-1], step = cost[-1] * _STRIDE, 1 / _STRIDE
        return None

    def solution(self, x: Array) -> Balanced | None:
        """Return the chain at x, if its last lag holds with the storage that doubling found."""
        sweep, E = self._sweep(x)[1], self.recursion.E
        steady = with_storage(sweep.W, sweep.steps[-1].P) - form(sweep.steps[-1].P, E)
        if np.linalg.eigvalsh(steady)[0] < -self.margin:
            return None
        Q = None
        if self.shape.kind == "reach":
            x_rows, whiten = self.shape.signals.round_state(self.shape.rho)
            P0 = self._first_storage(sweep)
            Q = form(np.linalg.inv(form(np.linalg.inv(P0), (whiten @ x_rows).T)), whiten)
        self.program.point = x
        P = np.array([step.P for step in sweep.steps])
        return self.variables.read(self.program, P, Q)

    def _sweep(self, x: Array) -> tuple[Array, Sweep]:
        supplies = np.tensordot(x[self.index], self.recursion.stack, 1)
        W = self.constants + form(supplies, self.recursion.S)
        return W, self.recursion.sweep(W[1:])

    def _first_storage(self, sweep: Sweep) -> Array:
        return sweep.steps[0].P - self.margin * np.eye(len(sweep.gap))

    def _volume(self, sweep: Sweep, t: float) -> tuple[list[tuple[float, Array]], float]:
        """Write (t/n) log det Q as a difference of two barriers: with x free, and with x = 0."""
        x_rows, whiten = self.shape.signals.round_state(self.shape.rho)
        Y, log_P = inverse(self._first_storage(sweep))
        seen = whiten @ x_rows @ Y
        Q, log_inverse = inverse(seen @ (whiten @ x_rows).T)
        weight, zero = 1 + t / len(Q), np.zeros_like(sweep.W)
        ends = [
            (weight, with_storage(zero, Y)),
            (1 - weight, with_storage(zero, Y - form(Q, seen))),
        ]
        return ends, log_P + (1 - weight) * log_inverse
