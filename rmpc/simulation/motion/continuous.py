"""Integrate a continuous-time plant over one sample, without the sampled matrices or their bound.

On a stretch where w and d are constant and p = G q + c, the flow is one matrix exponential. That is
exact for a linear Δ. A nonlinear one is replaced by its tangent, on stretches short enough for it.
"""

from typing import NamedTuple

import numpy as np

from rmpc.members.kinds import Linear, Member, Static
from rmpc.members.realisations import Realisation
from rmpc.model.problem import Problem
from rmpc.model.sets import slices
from rmpc.model.uncertainty import center_gain, place
from rmpc.simulation.script import Script
from rmpc.standard.sampling.source import ContinuousModel
from rmpc.support.arrays import Array

# A sample is short against the plant's motion, so the worst w and Δ switch about once within it.
# Limits that hold at all times are looked at more often.
_SUBSTEPS, _WATCHED_SUBSTEPS = 4, 8
_MOST_FLOWS = 512  # kept, which bounds the memory: the corners of a few parameters fit
_TANGENT = 1e-5  # of p: the miss of a tangent at the end of a stretch, above which it is halved
_HALVINGS = 5  # the error at a kink falls by four with each
_NEWTON_STEPS = 8  # for a loop through Dqp, which starts from the solution of a moment before


class Flow(NamedTuple):
    """Maps on a row, from the operating point, that has c in the place of p.

    Attributes:
        fill: To the row with its p.
        move: To the physical states at the end of the stretch.
    """

    fill: Array
    move: Array


class ContinuousPlant:
    """A sampled plant's motion, on the rows of `TruePlant` less their operating point.

    Attributes:
        moves: For each channel of p, whether it follows q within a sample. Any other is held.
    """

    def __init__(self, problem: Problem, model: ContinuousModel, to_dx: Array, to_q: Array) -> None:
        plant = problem.plant
        assert plant.dt is not None
        self.problem, self._dt, self._to_dx = problem, plant.dt, to_dx[: model.physical]
        self.watched = problem.constraints.between_samples
        self.substeps = _WATCHED_SUBSTEPS if self.watched else _SUBSTEPS
        self.x, self.to_q = slice(model.physical), to_q
        *_, self.p, self.w, self.d = slices([plant.nx + plant.nu, plant.np, plant.nw, plant.nd])
        self.moves = np.zeros(plant.np, dtype=bool)
        for at, moving in zip(place(problem.uncertainty), model.moving, strict=True):
            self.moves[at.p] = moving
        self._flows: dict[tuple[bytes, float], Flow] = {}

    def effects(self) -> Array:
        """Return for each sub-step the nominal effect of its row on x at the end of the sample."""
        center = center_gain(self.problem.uncertainty) * self.moves[:, None]
        effects = [self.flow(center, 1 / self.substeps).move]
        while len(effects) < self.substeps:
            effects.append(effects[0][:, self.x] @ effects[-1])
        return np.array(effects[::-1])

    def flow(self, gain: Array, share: float) -> Flow:
        """Return the flow with p = gain·q + c over a share of the sample."""
        from scipy.linalg import expm

        if (found := self._flows.get(key := (gain.tobytes(), share))) is None:
            n, span, fill = self.x.stop, share * self._dt, np.eye(self.to_q.shape[1])
            fed = gain @ self.to_q
            loop, fed[:, self.p] = np.eye(len(gain)) - fed[:, self.p], np.eye(len(gain))
            fill[self.p] = np.linalg.solve(loop, fed)
            rate, block = span * self._to_dx @ fill, np.eye(2 * n, k=n)
            block[:n, :n] = rate[:, :n]
            # The inputs stay out of the exponential, so that their units cannot cost accuracy.
            both = expm(block)[:n]
            if len(self._flows) >= _MOST_FLOWS:
                self._flows.clear()
            move = np.hstack([both[:, :n], both[:, n:] @ rate[:, n:]])
            found = self._flows[key] = Flow(fill, move)
        return found


class Integrator:
    """One run of a continuous-time plant."""

    def __init__(self, plant: ContinuousPlant, script: Script, d_op: Array) -> None:
        self._plant, self._script, self._d_op = plant, script, d_op
        moving = [at for at in _placed(script.delta) if plant.moves[at[1]].any()]
        self._gains = [(m, p, q) for m, p, q in moving if isinstance(m, Linear) and not m.memory]
        self._curves = [(m, p, q) for m, p, q in moving if isinstance(m, Static)]
        self._moves = np.zeros_like(plant.moves)  # a member with memory has only sample times
        for _, rows, _ in (*self._gains, *self._curves):
            self._moves[rows] = plant.moves[rows]
        self._gain = np.zeros(script.delta.shape)
        self._loop = bool(plant.to_q[:, plant.p].any())
        whole = not (script.within or self._curves or plant.watched)
        self._stretches = 1 if whole else plant.substeps

    def sample(self, k: int, row: Array) -> Array:
        """Return the row at the end of each stretch of sample k, from that at its start."""
        plant, within, rows = self._plant, self._script.within, []
        for part, p, q in self._gains:
            self._gain[p, q] = part.gain(k)
        for j in range(self._stretches):
            if within:
                row = row.copy()
                self._script.before_substep(k, j, row)
                row[plant.w], row[plant.d] = within.w[k, j], within.d[k, j] - self._d_op
                for part, p, q in within.gains:
                    self._gain[p, q] = part.gain(k * plant.substeps + j)
            rows.append(row := self._stretch(row, 1 / self._stretches, _HALVINGS))
        return np.array(rows)

    def _stretch(self, row: Array, share: float, halvings: int) -> Array:
        plant = self._plant
        start, flow = self._tangent(row, share)
        for _ in range(_NEWTON_STEPS if self._curves and self._loop else 0):
            start, flow = self._tangent(flow.fill @ start, share)
        start[plant.x] = flow.move @ start
        end = flow.fill @ start
        if halvings and self._curves and np.isfinite(end).all() and not self._on_curves(row, end):
            middle = self._stretch(row, share / 2, halvings - 1)
            return self._stretch(middle, share / 2, halvings - 1)
        return end

    def _tangent(self, row: Array, share: float) -> tuple[Array, Flow]:
        """Return the row with c in the place of p, and the flow, for Δ's tangent at this row."""
        plant, start = self._plant, row.copy()
        c = start[plant.p]
        c[self._moves] = 0
        if self._curves and np.isfinite(q := plant.to_q @ row).all():
            for part, rows, columns in self._curves:
                self._gain[rows, columns] = slope = part.slope(q[columns])
                c[rows] += self._moves[rows] * (part.value(q[columns]) - slope @ q[columns])
        return start, plant.flow(self._gain * self._moves[:, None], share)

    def _on_curves(self, start: Array, end: Array) -> bool:
        p, q = end[self._plant.p], self._plant.to_q @ end
        room = _TANGENT * (np.abs(p) + np.abs(start[self._plant.p]))
        return all(
            (self._moves[rows] * np.abs(part.value(q[columns]) - p[rows]) <= room[rows]).all()
            for part, rows, columns in self._curves
        )


def _placed(delta: Realisation) -> list[tuple[Member, slice, slice]]:
    p, q = (slices(part.shape[side] for part in delta.parts) for side in (0, 1))
    return list(zip(delta.parts, p, q, strict=True))
