"""The online problem as one sparse conic program, with a variable for each |·| and each root."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rmpc.model.sets import slices
from rmpc.mpc.cost.objective import Cost
from rmpc.mpc.cost.penalties import RESET_PRICE, SLACK_PRICE
from rmpc.mpc.limits.check import Plan, Proposal, StepData
from rmpc.mpc.limits.prediction import predict
from rmpc.support.arrays import Array

_LONG = 30  # past this horizon the states stay variables
_NEGLIGIBLE = 1e-9  # dropping smaller entries makes long plans banded; the check counts them
_PENALTY = 1e4  # on a relaxed row, against a typical cost
_INPUTS_LAST = 100  # an input cannot go past its limit at all, so those rows give way last

_XI, _SIZES, _B, _ROOTS, _V, _RELAXED, _NU = range(7)


class Step(NamedTuple):
    """The data that change: b, and the entries of A's last column if the plan may reset."""

    b: Array
    column: Array | None


class Lifted:
    """minimise ½ xᵀPx + qᵀx subject to b − A x in (zero cone, orthant, second-order cones).

    x = (ξ − free, t, b, roots, v, relaxation, ν), each in units of its typical size, with the v of
    the `Cost`. If `relaxed`, every row of a limit may be broken at a high price.

    Attributes:
        equalities, inequalities, cones: The sizes of the three kinds of cone.
        roots: The variables at the heads of the cones.
        rows: The rows of the limits, as flat indices into (step, limit).
    """

    def __init__(
        self,
        cost: Cost,
        *,
        metric: int = 0,
        relaxed: bool = False,
    ) -> None:
        self._cost, self.online = cost, (online := cost.online)
        self._prediction = online.prediction
        if online.problem.horizon > _LONG:
            parts = online.nominal, online.signals, online.lqr.K, online.tube.terminal
            self._prediction = predict(*parts, long=True)
        self.rows = np.flatnonzero(np.isfinite(online.ceiling))
        self._width_rows = online.width_index.ravel()[self.rows]
        self._limits = self.rows % max(len(online.limits), 1)
        self._scale = online.scale[self._limits]
        self._q_size = np.tile(online.sizes[len(online.signals) :], online.steps + 1)
        variables = self._variables(relaxed)
        self._assemble(self._constraints(variables, metric, relaxed))

        weights, self.q = np.zeros((2, len(self._unit) - 1))
        weights[self._parts[_V]], weights[self._parts[_NU]] = 2.0, 2 * RESET_PRICE
        self.P = sparse.diags(weights, format="csc")
        if relaxed:
            inputs = np.array([limit.signal.kind == "u" for limit in online.limits])
            self.q[self._parts[_RELAXED]] = (
                _PENALTY * np.where(inputs, _INPUTS_LAST, 1)[self._limits]
            )

    def step(self, now: StepData, target: Array) -> Step:
        """Return the data for one step, with `target` in place of the limits."""
        online, history, G = self.online, now.history, self._prediction
        tied = slice(G.theta.stop)
        past = history.total[:, : online.limited].ravel()[self._width_rows]
        column = [-now.by_reset[tied] / G.scale[tied], past / self._scale]
        known = online.sign[self._limits] * now.known[online.z_index.ravel()[self.rows]]
        room = target.ravel()[self.rows] - online.margin.ravel()[self._width_rows] - known
        b, q_known = self._b.copy(), now.known[online.q_index] / self._q_size
        b[tied] += now.free[tied] / G.scale[tied]
        b[self.limit_rows] += room / self._scale
        b[self._q_rows] -= np.r_[q_known, -q_known]
        end = now.known[(online.steps + 1) * len(online.sizes) :]
        b[self._q_rows.stop :][: 2 * len(end)] -= np.r_[end, -end]
        b[self._soft_rows] -= self._cost.soft.excess(now.known, 0.0, now)
        b -= self._by_xi @ self._scaled(now.free)
        column.append(now.soft_by_reset / self._cost.soft.scale)
        if history.energy is not None:
            energy = history.energy[:, : online.limited].ravel()[self._roots]
            column.append(-np.sqrt(energy) / self._root_size)
        if online.resets:
            values = self._last_column.copy()
            values[self._slots] = np.concatenate(column)
            return Step(b, values)
        b[self._changing] -= np.concatenate(column)
        return Step(b, None)

    def matrix(self, step: Step) -> Any:
        """Return A for a step. Its pattern never changes."""
        if step.column is None:
            return self.A
        A = self.A.copy()
        A.data[-len(step.column) :] = step.column
        return A

    def proposal(self, x: Array, now: StepData) -> Proposal:
        """Return the plan at a point."""
        parts = [(x * self._unit[:-1])[at] for at in self._parts]
        xi = now.free + np.delete(np.r_[parts[_XI], 0.0], self._prediction.states)
        nu = float(np.clip(parts[_NU][0], 0, 1)) if self.online.resets else 1.0
        return Proposal(xi, nu, parts[_B] if self.online.widths.conic else None)

    def multipliers(self, z: Any) -> Array:
        """Return a solver's multipliers of the limits, with a row per step."""
        table = np.zeros(self.online.ceiling.shape)
        table.flat[self.rows] = np.nan_to_num(z)[self.limit_rows]
        return table

    def point(self, plan: Plan, now: StepData) -> Array:
        """Return the point of a plan, for a warm start."""
        x, at = np.zeros(len(self._unit)), self._parts
        x[at[_SIZES]], x[at[_NU]], x[at[_V]] = np.abs(plan.a), plan.nu, self._cost.v(plan, now)
        if plan.b is not None:
            x[at[_B]], x[at[_ROOTS]] = plan.b, plan.widths.ravel()[self._roots]
        x /= self._unit
        x[at[_XI]] = self._scaled(plan.xi) - self._scaled(now.free)
        return x[:-1]

    def _scaled(self, xi: Array) -> Array:
        """Return a condensed ξ in the units and the form of the variables."""
        G = self._prediction
        states = self.online.prediction.course(self.online.nominal, xi)[1:].ravel()
        return np.r_[xi[:-1], states[: len(G.scale[G.states])]] / G.scale[:-1]

    def _variables(self, relaxed: bool) -> list[Any]:
        """Return the matrix that gives each part in its true units, and then the constant one."""
        online, widths, G, cost = self.online, self.online.widths, self._prediction, self._cost
        step = self._width_rows // max(online.limited, 1)
        self._rooted = np.flatnonzero(step <= widths.last + 1)[: len(step) * widths.conic]
        shared = (self._width_rows - online.limited * (step > widths.last))[self._rooted]
        self._roots, self._root_of = np.unique(shared, return_inverse=True)
        self._root_size = online.sizes[self._roots % max(online.limited, 1)]
        sizes = [
            G.scale[:-1],
            np.r_[self._q_size, np.ones(len(online.groups))],
            self._q_size[: online.steps * online.problem.plant.nq * widths.conic],
            self._root_size,
            np.ones(cost.size + len(cost.soft.index)),
            self._scale[: len(self.rows) * relaxed],
            np.ones(int(online.resets)),
            np.ones(1),
        ]
        self._parts, self._unit = slices(map(len, sizes)), np.concatenate(sizes)
        self.roots = self._parts[_ROOTS]
        identity = sparse.diags(self._unit, format="csr")
        return [identity[at] for at in self._parts]

    def _constraints(self, variables: list[Any], metric: int, relaxed: bool) -> Any:
        online, G, cost, q_size = self.online, self._prediction, self._cost, self._q_size
        xi, t, b, roots, v, relaxation, nu, one = variables
        xi = _stack(xi, one)
        y, end = G.outputs @ xi, G.terminal @ xi

        tied = _stack(xi[G.start], xi[G.decisions] - _of(cost.directions(metric)) @ v[: cost.size])
        soft = _per(y[cost.soft.index], cost.soft.sign * cost.soft.scale)
        soft -= v[cost.size :] / np.sqrt(SLACK_PRICE)
        zero = [_per(tied, G.scale[: tied.shape[0]]), _per(G.dynamics @ xi, G.scale[G.states])]

        values = _per(y[online.z_index.ravel()[self.rows]], online.sign[self._limits])
        values += _of(online.widths.linear[self._width_rows]) @ t
        pick = np.ones(len(self._rooted)), (self._rooted, self._root_of)
        values += sparse.csr_matrix(pick, (len(self.rows), len(self._roots))) @ roots
        values -= relaxation if relaxed else 0
        a, size = y[online.q_index] - sparse.eye(len(q_size), b.shape[0]) @ b, t[: len(q_size)]
        alpha = t[len(q_size) + np.array(online.tube.terminal.groups or [0] * end.shape[0])]
        nonpositive = [_per(values, self._scale), soft, _per(a - size, q_size)]
        nonpositive += [_per(-a - size, q_size), end - alpha, -end - alpha, -nu]
        nonpositive += [-_per(relaxation, self._scale)] if relaxed else []
        nonpositive += [nu - one] if online.resets else []
        cones, self.cones = self._cones(b, roots) if online.widths.conic else ([], [])

        self.equalities = sum(part.shape[0] for part in zero)
        self.inequalities = sum(part.shape[0] for part in nonpositive)
        counts = [self.equalities, len(self.rows), soft.shape[0], 2 * len(q_size)]
        _, self.limit_rows, self._soft_rows, self._q_rows = slices(counts)
        heads = self.equalities + self.inequalities + np.cumsum([0, *self.cones])[:-1]
        changing = np.r_[: tied.shape[0], self.limit_rows, self._soft_rows, heads + 1]
        self._changing = changing.astype(int)
        return _stack(*zero, *nonpositive, *cones)

    def _cones(self, b: Any, roots: Any) -> tuple[list[Any], list[int]]:
        """Return minus (root, ν√E, √h·b) for each root; ν√E is filled in at each step."""
        weights = np.sqrt(self.online.widths.squares[self._roots]) / self._root_size[:, None]
        cone, entry = np.nonzero(weights * self._unit[self._parts[_B]] > 100 * _NEGLIGIBLE)
        sizes = 2 + np.bincount(cone, minlength=len(weights))
        heads, length = np.cumsum(sizes) - sizes, sizes.sum()
        at = np.arange(len(cone)) + 2 * (cone + 1)
        tails = sparse.csr_matrix((weights[cone, entry], (at, entry)), (length, b.shape[0]))
        tops = (1 / self._root_size, (heads, np.arange(len(heads))))
        return [-tails @ b - sparse.csr_matrix(tops, (length, len(heads))) @ roots], sizes.tolist()

    def _assemble(self, rows: Any) -> None:
        self._b, self._by_xi = -rows[:, -1].toarray().ravel(), rows[:, self._parts[_XI]]
        A = rows[:, :-1].tocsc()
        A.data[np.abs(A.data) < _NEGLIGIBLE] = 0
        A.eliminate_zeros()
        if self.online.resets:
            column = A[:, -1].toarray()
            column[self._changing] = 1.0
            last = sparse.csc_matrix(column)
            self._last_column = last.data.copy()
            self._slots = np.searchsorted(last.indices, self._changing)
            A = sparse.hstack([A[:, :-1], last], "csc")
        A.sort_indices()
        self.A = A


def _of(matrix: Array) -> Any:
    return sparse.csr_matrix(matrix)


def _stack(*parts: Any) -> Any:
    return sparse.vstack(parts, "csr")


def _per(rows: Any, size: Array) -> Any:
    return sparse.diags(1 / size, shape=(len(size),) * 2) @ rows
