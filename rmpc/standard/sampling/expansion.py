"""One sample of the continuous plant as linear equations in finitely many signals."""

from typing import Any, NamedTuple

import numpy as np

from rmpc.model.constraints import Signal, mixed_rows
from rmpc.model.plant import MATRICES
from rmpc.model.problem import Problem
from rmpc.model.sets import Ball, Box, Product, Set
from rmpc.model.uncertainty import Block, NormBounded, center_gain, place
from rmpc.standard.sampling.absorption import AbsorbingRemainder
from rmpc.standard.sampling.balls import Balls, above, exact, identity, nearest, times
from rmpc.standard.sampling.between import control_points, moving_signals
from rmpc.standard.sampling.covers import ball_around, cover, usual_sizes
from rmpc.standard.sampling.disturbance import disturbance_spread
from rmpc.standard.sampling.flow import Flow, Matrices, channels, exact_matrices, shifted
from rmpc.standard.sampling.instants import instants
from rmpc.standard.sampling.remainder import Remainder
from rmpc.standard.sampling.source import ContinuousModel
from rmpc.support.arrays import Array

_ROOM = 2.0  # a plan may swing from one end of its usual range to the other


class _Variables(NamedTuple):
    """x, u, d, p and w of the discrete plant, and the parts of the last two, as selectors."""

    whole: dict[str, Balls]
    p_own: Balls
    p_last: Balls
    p_now: Balls
    p_covers: list[Balls]
    w_spread: list[Balls]
    w_now: list[Balls]
    w_ball: Balls
    w_center: Balls


class Expansion:
    """The discrete plant that covers a continuous one. Each signal is a matrix of the variables.

    Δ has the user's blocks, the varying ones again for the end of the sample, the instants, and
    the covers of the remainder. w has the unit balls of the spread, those of the instants, one
    ball for all that is left over, and an entry that is always 1.
    """

    def __init__(
        self, problem: Problem, model: ContinuousModel, watched: frozenset[Signal], absorbing: bool
    ) -> None:
        self.problem, self.physical = problem, model.physical
        self.flow = flow = Flow.of(problem, model)
        self.instants = instants(problem.plant, flow, model.physical)
        sharper = absorbing and flow.varying
        self.remainder = AbsorbingRemainder(flow, model.plant) if sharper else Remainder(flow)
        self.signals = moving_signals(problem, flow, model.physical, watched)
        self.points = control_points(problem, flow, self.remainder, self.signals)

        # What the equations leave out of the next state, and then of each control point.
        n = problem.plant.nx
        left_out = np.vstack([self.remainder.next_state(), *(point.rest for point in self.points)])
        self.spread = disturbance_spread(flow, left_out[:n, -1])
        self.ball = ball_around(above(np.r_[self.spread.rest, left_out[n:, -1]]), n)
        rates, self._usual_q = usual_sizes(problem, flow, absorbing)
        self._usual = np.r_[rates, self._usual_q[channels(flow.varying, "q")]]
        growing = above(self.remainder.folded(left_out)[:, :-1])
        self.covers = [cover(growing, n, self._usual)] if growing.any() else []

    @property
    def uncertainty(self) -> tuple[Block, ...]:
        """The blocks. Of a moving nonlinearity only the range of its gain counts."""
        flow = self.flow
        own = [
            self.remainder.at_end(at, 0) if at in flow.varying else at.block
            for at in place(self.problem.uncertainty)
        ]
        again = [self.remainder.at_end(at, 1) for at in flow.varying]
        again += [at.block._relaxed() for at in self.instants.blocks]
        shapes = [(each.columns.shape[1], len(each.read)) for each in self.covers]
        return (*own, *again, *(NormBounded(1.0, shape) for shape in shapes))

    @property
    def sources(self) -> list[int | None]:
        """For each channel of q, the user's channel that it reads. A cover also reads dx/ds."""
        plant, varying = self.problem.plant, channels(self.flow.varying, "q")
        r = [None] * plant.nx + varying
        covered = [r[i] for each in self.covers for i in each.read]
        return [*range(plant.nq), *varying, *channels(self.instants.blocks, "q"), *covered]

    @property
    def disturbance(self) -> Set:
        """The set of w."""
        factors: Any = [Ball(size=size) for size in self._w_sizes[:-1] if size]
        factors += [Box(np.zeros(1), np.ones(1))] * self._w_sizes[-1]
        return Product(factors) if factors else Ball()

    def matrices(self) -> dict[str, Array]:
        """Return the plant's matrices, each entry the float nearest to its exact value."""
        plant, flow, v = self.problem.plant, self.flow, self._variables()
        base, at_sample = self._base_run(v), self._at_sample(v)
        f, q_start = (_respond(flow.matrices, row, base) for row in "xq")
        x_next, q, z = (_respond(exact_matrices(plant), row, at_sample) for row in "xqz")

        q_now, fixed = q[channels(self.instants.blocks, "q")], len(channels(flow.constant, "q"))
        q_mean, q_first, q_last = (
            q_start[flow.q] + times(S, f) for S in (self.remainder.mean_q, *self.remainder.q_ends)
        )
        q[flow.q] = np.vstack([q_mean[:fixed], q_first[fixed:]])
        r = np.vstack([f, q_mean[fixed:]])
        q_covers = [exact(each.weights)[:, None] * r[each.read] for each in self.covers]

        columns = [exact(each.columns) for each in self.covers]
        left_out = _total(times(exact(self.ball), v.w_ball), columns, v.p_covers)
        halves = [end[:, len(flow.p) - len(v.p_last) :] / 2 for end in self.remainder.kernel_ends]
        ends = [v.p_own[channels(flow.varying, "p")], v.p_last]
        moved = v.whole["x"] + times(flow.integral, f) + left_out[: plant.nx]
        moved = _total(moved, halves + self.spread.blocks, ends + v.w_spread)
        x_next[: self.physical] = moved[: self.physical]

        rows = {
            "x": x_next,
            "q": np.vstack([q, q_last[fixed:], q_now, *q_covers]),
            "z": np.vstack([z, self._control_points(v, z, f) + left_out[plant.nx :]]),
        }
        found = {key: times(rows[row], v.whole[of].T) for key, (row, of) in MATRICES.items()}
        return {key: nearest(matrix) for key, matrix in self._uncentred(found).items()}

    def q_limits(self, q_max: Array) -> Array:
        """Extend limits on the planned |q|. Those of a cover keep the usual proportions."""
        again = channels(self.flow.varying + self.instants.blocks, "q")
        scale = _ROOM * max(q_max / self._usual_q, default=1.0)
        covers = [scale * each.weights * self._usual[each.read] for each in self.covers]
        return np.concatenate([q_max, q_max[again], *covers])

    @property
    def _w_sizes(self) -> list[int]:
        blocks = [*self.spread.blocks, *self.instants.w_blocks, self.ball]
        return [*(block.shape[1] for block in blocks), int(self.flow.w_center.any())]

    def _variables(self) -> _Variables:
        plant = self.problem.plant
        again = [len(channels(each, "p")) for each in (self.flow.varying, self.instants.blocks)]
        p_sizes = [plant.np, *again, *(each.columns.shape[1] for each in self.covers)]
        sizes = [plant.nx, plant.nu, plant.nd, sum(p_sizes), sum(self._w_sizes)]
        whole = dict(zip("xudpw", _cut(identity(sum(sizes)), sizes), strict=True))
        p_own, p_last, p_now, *p_covers = _cut(whole["p"], p_sizes)
        *w, w_ball, one = _cut(whole["w"], self._w_sizes)
        w_center = times(exact(self.flow.w_center)[:, None][:, : len(one)], one)
        count = len(self.spread.blocks)
        return _Variables(
            whole, p_own, p_last, p_now, p_covers, w[:count], w[count:], w_ball, w_center
        )

    def _base_run(self, v: _Variables) -> dict[str, Balls]:
        """Return the signals that the base run holds."""
        p = v.p_own.copy()
        p[channels(self.flow.varying, "p")] *= 0
        return v.whole | {"p": p, "w": v.w_center}

    def _at_sample(self, v: _Variables) -> dict[str, Balls]:
        """Return the signals at the sample time, as far as anything reads them."""
        p = v.p_own.copy()
        p[self.flow.p] *= 0
        p[channels(self.instants.blocks, "p")] = v.p_now
        return v.whole | {"p": p, "w": _total(v.w_center, self.instants.w_blocks, v.w_now)}

    def _control_points(self, v: _Variables, z: Balls, f: Balls) -> Balls:
        """Return the control points of the base run."""
        Hx, Hu = map(exact, mixed_rows(self.problem.constraints, self.problem.plant))
        x, u = v.whole["x"], v.whole["u"]
        table = {"x": x, "z": z, "h": times(Hx, x) + times(Hu, u)}
        start = [table[kind][entry] for kind, entry in self.signals]
        return np.vstack([z[:0], *(np.stack(start) + times(each.slope, f) for each in self.points)])

    def _uncentred(self, matrices: Matrices) -> Matrices:
        """Give the moving blocks their own p back, in place of its distance from the centre."""
        own, again = self.flow.center, center_gain([at.block for at in self.flow.varying])
        center, (rows, columns) = np.zeros(matrices["Dqp"].T.shape), own.shape
        center[:rows, :columns] = own
        center[rows : rows + len(again), columns : columns + again.shape[1]] = again
        return shifted(matrices, -center)


def _cut(rows: Balls, sizes: list[int]) -> list[Balls]:
    return np.split(rows, np.cumsum(sizes)[:-1])


def _total(start: Balls, matrices: list[Balls], signals: list[Balls]) -> Balls:
    return sum((times(*pair) for pair in zip(matrices, signals, strict=True)), start)


def _respond(matrices: Matrices, row: str, signals: dict[str, Balls]) -> Balls:
    keys = [key for key, (own, _) in MATRICES.items() if own == row]
    return times(
        np.hstack([matrices[k] for k in keys]), np.vstack([signals[MATRICES[k][1]] for k in keys])
    )
