"""A bound on what rounding to single precision does to one tube (docs/explanation/precision.md)."""

from typing import NamedTuple

import numpy as np

from rmpc.codegen.precision.formulas import known_input
from rmpc.mpc.cost.filter import input_ranges
from rmpc.mpc.limits.anchors import closed_with_center
from rmpc.mpc.tables import Tables
from rmpc.mpc.tube import TubeLaw
from rmpc.standard.slopes.terms import Terms
from rmpc.support.arrays import Array

UNIT = 2.0**-24
"""The largest relative error of one operation, or of one entry of a table."""

SAME_INPUT = 4e-6
"""Of its range: a filter's input this near to the wanted one is replaced by that."""

_SPARE = 1.01  # covers the terms of second order, and this file's own rounding
_LONGEST = 22  # doublings of a response; a slower one is beyond single precision anyway
_AT_ONCE = 2**18  # entries of a response that are held together


class Ranges(NamedTuple):
    """The largest distances from the operating point for which the bound holds.

    Attributes:
        x, u: Of the plan, and of the known response to d. `offset` bounds u − K x, and θ.
        y, error: Of the measurement, and of its distance from the plan's.
        feedback: Of the state of the tube's feedback.
    """

    x: Array
    u: Array
    offset: Array
    y: Array
    error: Array
    feedback: Array


class Errors(NamedTuple):
    """For each signal that a tube bounds, and then for each channel of q.

    Attributes:
        loop: How far rounding moves the true signal, by what the controller reads and applies.
        rows: How far a row that the check computes can be from the exact one.
        by_q: The most that the signal gains per unit of each channel of q.
    """

    loop: Array
    rows: Array
    by_q: Array


def errors(tables: Tables, law: TubeLaw, ranges: Ranges) -> Errors:
    """Return the bounds for one tube."""
    bounds, nq = law.online.tube.signals, tables.form.plant.nq
    by_q = [b.impulse[:-1].sum(axis=0) + b.impulse[-1] / (1 - b.rate) for b in bounds]
    by_q_padded = np.vstack([*by_q, np.zeros((nq, nq))])
    tube = _Tube(tables, law, ranges)
    loop, rows = tube.loop(), tube.signals()
    widths = by_q_padded @ tube.size[len(bounds) :]
    widths[: len(bounds)] += [b.margin + b.initial.max() for b in bounds]
    loop, rows = (each + by_q_padded @ each[len(bounds) :] for each in (loop, rows))
    return Errors(_SPARE * loop, _SPARE * (rows + tube.sums(widths)), by_q_padded)


def response_sum(C: Array, A: Array, by: np.ufunc = np.add) -> Array:
    """Bound Σ |C Aʲ| entry by entry, or `by` maximum its peak. It is infinite if A is too slow."""
    if not C.size:
        return C
    rows, leap, power, blocks = C, A, A, 1
    for _ in range(_LONGEST):
        if np.abs(np.linalg.eigvals(np.abs(power))).max() < 0.1:
            total = np.zeros(C.shape)
            for _ in range(blocks):
                total, rows = by(total, by.reduce(np.abs(rows).reshape(-1, *C.shape))), rows @ leap
            return total @ np.abs(np.linalg.inv(np.eye(len(A)) - np.abs(power)))
        power = power @ power
        if rows.size < _AT_ONCE:
            rows, leap = np.vstack([rows, rows @ leap]), power
        else:
            blocks *= 2
    return np.full(C.shape, np.inf)


def rounded(matrix: Array, *sizes: Array, more: int = 0) -> Array:
    """Bound the error of matrix·vector with so many more roundings. A plain copy is exact."""
    magnitudes, terms = np.abs(matrix), np.count_nonzero(matrix, axis=1)
    copies = (terms == 1) & (magnitudes.sum(axis=1) == 1)
    return UNIT * (np.where(copies, 0, terms + 1) + more) * (magnitudes @ np.concatenate(sizes))


class _Tube:
    """The errors that one step makes, and their sums through the loops that carry them.

    Attributes:
        size: The range of each signal and of q.
    """

    def __init__(self, tables: Tables, law: TubeLaw, ranges: Ranges) -> None:
        self._tables, self._law, self._ranges = tables, law, ranges
        nominal, G, K, one = tables.nominal, tables.nominal.plant, law.online.lqr.K, np.ones(1)
        self._bounds, self._G, self._K = law.online.tube.signals, G, K
        signals = [bound.signal for bound in self._bounds]
        self._C, self._D, constant = C, D, _ = nominal.outputs(signals)
        past_q = np.abs(tables.signals.past_q(np.diag(ranges.u))).sum(axis=1)
        self.size = np.abs(np.c_[C * ranges.x, D * ranges.u, constant]).sum(axis=1)
        self.size[len(signals) :] += past_q
        model = np.c_[G.A + G.Bu @ K, G.Bu, nominal.drift]
        self._step, self._direct = rounded(model, ranges.x, ranges.offset, one), 0 * self.size
        self._planned_x, self._planned_step = ranges.x, self._step.copy()
        self._push, self._pushed = np.zeros(G.nx), 0
        if tables.form.terms:
            self._add_anchors(tables.form.terms, model)
        self._output = rounded(np.c_[C + D @ K, D, constant], self._planned_x, ranges.offset, one)
        self._output += 3 * UNIT * self.size + self._direct
        steady = law.cost.steady
        x_s = np.c_[steady.by_theta, steady.by_drift @ nominal.drift]
        self._steady_x = rounded(x_s, ranges.offset, one) + 2 * UNIT * self._planned_x
        y_s = (C + D @ K) @ x_s + np.c_[D, constant]
        self._steady_y = rounded(y_s, ranges.offset, one, more=2)
        self._steady_x += rounded(steady.by_drift, self._push, more=self._pushed)
        self._steady_y += rounded((C + D @ K) @ steady.by_drift, self._push, more=self._pushed)
        self._steady_y += self._direct
        self._by_d, self._input = np.zeros(G.nx), rounded(K, ranges.x, more=1)
        if known := law.known:
            state = np.r_[ranges.x, np.tile(known.half_widths, known.preview + 1)]
            step, outputs = rounded(known.A, state), known.outputs(signals)
            read = 3 * UNIT * (np.abs(tables.signals.d_center) + tables.signals.d_half)
            self._by_d = step[: G.nx] + np.abs(G.Bd) @ read
            self._input += rounded(known.u, state, more=1)
            self._output += response_sum(outputs, known.A) @ step + rounded(outputs, state, more=1)
            self._output += np.abs(nominal.outputs_by_d(signals)) @ read

    def loop(self) -> Array:
        """Return the effect on the loop of the nominal model with the tube's feedback."""
        law, G, ranges, signals = self._law, self._G, self._ranges, self._tables.signals
        F, seen, xi, error = law.feedback, law.C, ranges.feedback, ranges.error
        applied = 2 * UNIT * (np.abs(signals.u_op) + ranges.u)
        on_u = self._input + applied + UNIT * (ranges.offset + 3 * ranges.u)
        on_u += rounded(np.c_[F.D, F.C], error, xi, more=1)
        on_u += SAME_INPUT * input_ranges(self._tables.nominal)
        op, with_d = np.abs(signals.measured_op), int(bool(law.known))
        on_y = UNIT * (2 * op + (1 + (op > 0)) * ranges.y + error)
        on_y += (1 + with_d) * rounded(seen, ranges.x, more=with_d)
        if signals.can_carry and not law.online.problem.measurement:
            A, B, carried = signals.carried_A, signals.carried_B, ranges.x[signals.physical :]
            made = rounded(np.c_[A, B], carried, ranges.u) + np.abs(B) @ applied
            on_y[signals.physical :] += response_sum(np.eye(len(A)), A) @ made
        on_x = self._step + self._by_d
        if law.online.resets:
            on_x += on_y + UNIT * ((1 + 2 * with_d) * ranges.x + 2 * error)
        on_xi = rounded(np.c_[F.A, F.B], xi, error, more=1)

        input_by_state = np.c_[F.D @ seen, F.C]
        closed = np.block([[G.A, np.zeros((G.nx, len(xi)))], [F.B @ seen, F.A]])
        closed[: G.nx] += G.Bu @ input_by_state
        outputs = np.pad(self._C, [(0, 0), (0, len(xi))]) + self._D @ input_by_state
        on_u += np.abs(F.D) @ on_y
        pushes = np.r_[on_x + np.abs(G.Bu) @ on_u, on_xi + np.abs(F.B) @ on_y]
        x_op = np.pad(np.abs(signals.x_op), (0, G.nx))[: G.nx]
        at_start = response_sum(outputs, closed, np.maximum)[:, : G.nx] @ (x_op + 2 * ranges.x)
        now = np.abs(self._D) @ on_u + self._direct
        return response_sum(outputs, closed) @ pushes + 2 * UNIT * at_start + now

    def signals(self) -> Array:
        """Return the error of a predicted signal, with that of its bound past the plan's end."""
        G, K, ranges, terminal = self._G, self._K, self._ranges, self._law.online.tube.terminal
        turn, count = terminal.K - K, len(self._C)
        offset = UNIT * ranges.offset
        offset += rounded(turn, 2 * self._planned_x, more=1) + np.abs(turn) @ self._steady_x
        push = self._planned_step + np.abs(G.Bu) @ offset
        rows = self._C + self._D @ terminal.K
        late = response_sum(rows, G.A + G.Bu @ terminal.K) @ push
        if turn.any():
            late += self._carried_over(rows, push)
            early = response_sum(self._C + self._D @ K, G.A + G.Bu @ K) @ push
            late = np.maximum(late, early)
        alpha = rounded(terminal.F, 2 * self._planned_x) + np.abs(terminal.F) @ self._steady_x
        groups = np.array(terminal.groups or (0,) * len(alpha))
        by_group = [alpha[groups == group].max() for group in np.unique(groups)]
        past_end = self._steady_y + terminal.support.reshape(count, -1) @ by_group
        # The recursion that predicts a plan and the one that follows it each stray by `late`.
        return 2 * (late + np.abs(self._D) @ offset) + np.maximum(self._output, past_end)

    def sums(self, widths: Array) -> Array:
        """Return the error of the check's sums, the history and the screen, for these widths."""
        online, G, gains = self._law.online, self._G, self._law.planner.screen.gains
        rows, found = len(online.margin), np.zeros(len(widths))
        for i, bound in enumerate(self._bounds):
            limits = [
                abs(m.bound) for m in online.limits if m.signal == bound.signal and not m.soft
            ]
            most = self.size[i] + max(limits, default=0.0)
            history = (G.nq + 3) * (rows + 1 / (1 - bound.rate)) + online.steps
            found[i] = UNIT * history * min(widths[i], most if limits else np.inf)
            if limits:
                found[i] += UNIT * (gains.shape[1] / 4 + G.nq + 12) * most
                found[i] += gains[online.column[bound.signal], : G.nx] @ self._steady_x
        return found

    def _add_anchors(self, terms: Terms, model: Array) -> None:
        """Add the errors of a. A plan is the response to it plus the rest, each rounded."""
        G, ranges, (size, error) = self._G, self._ranges, known_input(terms)
        to_state, z, q = closed_with_center(self._law.online)
        signals = [bound.signal for bound in self._bounds]
        direct = np.vstack([*(z[i] if kind == "z" else 0 * size for kind, i in signals), q])
        self.size += np.abs(direct) @ size
        self._direct = UNIT * np.abs(direct) @ error + rounded(direct, size, more=3)
        made = UNIT * ranges.x + rounded(to_state, size, more=1)
        self._step = self._step + made + UNIT * np.abs(to_state) @ error
        self._push, self._pushed = np.abs(to_state) @ size, len(size) + 2
        response = response_sum(np.eye(G.nx), model[:, : G.nx]) @ self._push
        self._planned_x = ranges.x + 2 * response
        self._planned_step = made + rounded(
            model, self._planned_x, ranges.offset, np.full(1, 3), more=2
        )

    def _carried_over(self, rows: Array, push: Array) -> Array:
        """Bound what the errors up to the horizon add to these rows under the terminal feedback."""
        G, online = self._G, self._law.online
        gathered, power, most = 0 * push, np.eye(G.nx), np.zeros(len(rows))
        for _ in range(online.problem.horizon):
            gathered, power = gathered + np.abs(power) @ push, (G.A + G.Bu @ self._K) @ power
        for _ in range(online.tube.terminal.steps + 1):
            most = np.maximum(most, np.abs(rows) @ gathered)
            rows = rows @ (G.A + G.Bu @ online.tube.terminal.K)
        return most
