"""A witness for a plant with Δ or with equations: IPOPT proposes a run, and a replay checks it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from rmpc.model.sets import slices
from rmpc.support.arrays import Array
from rmpc.validation.linear import PIECES, run_of, spectral_radius, state_effects
from rmpc.validation.motion import Choice, Motion
from rmpc.validation.traces import SLACK, Evidence

MOST_STEPS = 20_000
"""Longer logs would keep IPOPT busy for many minutes."""

_STRIDE = 0.15  # of the quickest time constant: Runge and Kutta then err by a millionth
_MOST_SUBSTEPS, _FINER = 32, 4  # in a piece; the replay takes so many times more
_PROBES = 20  # steps at which that time constant is sought
_DEFECT = 1e-5  # of the outputs' range: by so much the replay may miss the next state
_EVEN = 1e-3  # the weight on each step's own factor, which shows where the largest is needed
_OPTIONS = {
    "print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes",
    "ipopt.max_iter": 150, "ipopt.tol": 1e-8, "ipopt.bound_relax_factor": 0.0,
    "ipopt.mu_strategy": "adaptive",
}  # fmt: skip


class Shot(NamedTuple):
    """The factor of a checked run, infinite if there is none, and what each step needed."""

    reached: float
    needs: Array


class Shooting:
    """The states and the unknowns of all steps of all traces, in scaled signals."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._motion, traces = evidence, Motion(evidence), evidence.traces
        self._known = np.vstack([trace.known for trace in traces]).T
        self._y = np.vstack([trace.y for trace in traces]).T / evidence.size[:, None]
        self._steps = self._y.shape[1]
        self._linked = np.setdiff1d(range(self._steps), np.cumsum([len(t) for t in traces]) - 1)
        self._start = self._first_guess()
        slopes, plant = self._slopes(), evidence.problem.plant
        quickest = max(map(spectral_radius, slopes)) * (plant.dt or 1) * self._motion.continuous
        self._substeps = int(np.clip(np.ceil(quickest / PIECES / _STRIDE), 1, _MOST_SUBSTEPS))
        moving = (
            np.eye(plant.nx) + (plant.dt or 1) * slopes[0] if self._motion.continuous else slopes[0]
        )
        effects = state_effects(moving, evidence.outputs(plant).C / evidence.size[:, None])
        self._scale = 1 / np.where(effects > 0, effects, 1)

    def shot(self, p: Array) -> Shot:
        """Search with this known part of p, a row per step."""
        choices, steps = self._motion.choices, self._steps
        sizes = [sum(c.symbol.numel() for c in choices if c.varying == v) for v in (True, False)]
        shapes = [(len(self._scale), steps), (sizes[0], steps), (sizes[1], 1), (1, steps), (1, 1)]
        x, varying, constant, own, s = unknowns = [ca.MX.sym("v", *shape) for shape in shapes]
        defects, misses = self._residuals(x, varying, constant, p, self._substeps)
        read = np.flatnonzero(np.isfinite(self._y.T))
        play = ca.DM(self._play[read]) + SLACK * ca.vec(ca.repmat(own, len(self._y), 1))[read]
        misses = ca.vec(misses)[read]
        rooms = [(play - misses) / SLACK**0.5, (play + misses) / SLACK**0.5, s - own, own, s]
        for choice, entries in self._parts(varying, constant):
            rooms += _rooms(choice, entries, own if choice.varying else s)
        rows = ca.vertcat(ca.vec(defects), *map(ca.vec, rooms))
        flat = ca.vertcat(*map(ca.vec, unknowns))
        problem = {"x": flat, "f": s + _EVEN * ca.sum2(own) / steps, "g": rows}
        guess: list[Any] = [
            self._start / self._scale[:, None],
            *map(np.zeros, shapes[1:3]),
            np.ones(steps),
            2,
        ]
        found = ca.nlpsol("witness", "ipopt", problem, _OPTIONS)(
            x0=np.concatenate([np.ravel(part, "F") for part in guess]),
            lbg=0,
            ubg=np.where(np.arange(rows.numel()) < defects.numel(), 0, np.inf),
        )
        parts = zip(slices(np.prod(shapes, axis=1)), shapes, strict=True)
        values = [found["x"].full()[at, 0].reshape(shape, order="F") for at, shape in parts]
        return self._replayed(values[0], values[1], values[2], p)

    def _replayed(self, x: Array, varying: Array, constant: Array, p: Array) -> Shot:
        defects, misses = (
            np.abs(part.full())
            for part in self._residuals(
                ca.DM(x), ca.DM(varying), ca.DM(constant), p, _FINER * self._substeps
            )
        )
        beyond = (misses - self._play.reshape(misses.shape, order="F")) / SLACK
        needs = [np.where(np.isfinite(self._y), beyond, 0).max(axis=0)]
        for choice, entries in self._parts(varying, constant):
            # Weights that sum to less than the factor leave the rest to the centre.
            size = np.linalg.norm(entries, 1 if choice.weights else 2, axis=0)
            negative = choice.weights and entries.min() < -SLACK
            needs.append(np.broadcast_to(np.inf if negative else size, self._steps))
        need = np.nan_to_num(np.max(needs, axis=0), nan=np.inf)
        exact = bool((defects <= _DEFECT * max(need.max(), 1)).all())
        return Shot(float(need.max()) if exact else np.inf, need)

    def _residuals(self, x: Any, varying: Any, constant: Any, p: Array, substeps: int) -> Any:
        scale, size = ca.diag(ca.DM(self._scale)), ca.diag(ca.DM(1 / self._evidence.size))
        moved, y = self._motion.function(substeps).map(self._steps)(
            ca.mtimes(scale, x), self._known, p.T, varying, ca.repmat(constant, 1, self._steps)
        )
        moved = ca.mtimes(ca.diag(ca.DM(1 / self._scale)), moved)
        misses = ca.mtimes(size, y) - np.nan_to_num(self._y)
        return moved[:, self._linked] - x[:, self._linked + 1], misses

    @property
    def _play(self) -> Array:
        return np.tile(self._evidence.rounding / self._evidence.size, self._steps)

    def _parts(self, varying: Any, constant: Any) -> Iterator[tuple[Choice, Any]]:
        for kind, entries in ((True, varying), (False, constant)):
            own = [choice for choice in self._motion.choices if choice.varying == kind]
            for choice, at in zip(own, slices(c.symbol.numel() for c in own), strict=True):
                yield choice, entries[at, :]

    def _first_guess(self) -> Array:
        """Return a free run where that is possible, moved to the readings."""
        plant, guesses = self._evidence.problem.plant, []
        C, stable = self._evidence.outputs(plant).C, spectral_radius(plant.A) < 1
        for trace in self._evidence.traces:
            pushes = stable * trace.known @ np.hstack([plant.Bu, plant.Bd]).T
            x = run_of(plant.A, np.zeros(plant.nx), pushes)
            misses, steps = trace.y - x @ C.T, np.arange(len(trace))
            for column in misses.T:
                read = np.isfinite(column)
                column[:] = np.interp(steps, steps[read], column[read]) if read.any() else 0
            guesses.append(x + misses @ np.linalg.pinv(C * trace.shown).T)
        return np.vstack(guesses).T

    def _slopes(self) -> list[Array]:
        slopes, probes = self._motion.slopes(), np.linspace(0, self._steps - 1, _PROBES).astype(int)
        found = [slopes(self._start[:, k], self._known[:, k], 0, 0, 0).full() for k in probes]
        return [np.nan_to_num(each, posinf=0, neginf=0) for each in found]


def _rooms(choice: Choice, entries: Any, factor: Any) -> list[Any]:
    if choice.weights:
        return [entries, factor - ca.sum1(entries)]
    if entries.shape[0] == 1:
        return [factor - entries, factor + entries]
    return [factor - ca.sqrt(ca.sum1(entries**2) + SLACK**2)]
