"""The distance between the true loop and the plan (theory.md, "The tube")."""

from dataclasses import dataclass

import numpy as np

from rmpc.analysis.loop import Loop
from rmpc.certify.records.design import tube_feedback
from rmpc.certify.tubes.tube import bounded_signals
from rmpc.model.constraints import Signal
from rmpc.model.feedback import LinearController
from rmpc.model.plant import Plant
from rmpc.model.sets import slices, unit_balls
from rmpc.model.signals import measured_matrix, signal_rows
from rmpc.model.uncertainty import center_gain
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class ErrorSystem:
    """The error loop, with one entry of z per signal.

    Attributes:
        disturbances: The input blocks of disturbance and noise.
        initial: Those of the initial error.
        plan: Those of the planned q, one per channel.
    """

    loop: Loop
    signals: list[Signal]
    disturbances: tuple[int, ...]
    initial: tuple[int, ...]
    plan: tuple[int, ...]

    def as_plant(self) -> Plant:
        """Return the loop with disturbance and noise, in units of their sets, as its w."""
        G = self.loop.with_inputs(self.disturbances, np.ones(len(self.disturbances)))
        return Plant(
            G.A, Bp=G.Bp, Bw=G.Bv, Cq=G.Cq, Dqp=G.Dqp, Dqw=G.Dqv, Cz=G.Cz, Dzp=G.Dzp, Dzw=G.Dzv
        )


class OpenErrorSystem:
    """The error system before any feedback, so that many can be tried on it."""

    def __init__(self, problem: StandardForm) -> None:
        plant, center, C = problem.plant, center_gain(problem.uncertainty), measured_matrix(problem)
        self._uncertainty, self._signals = problem.uncertainty, bounded_signals(problem)
        sets = [unit_balls(problem.disturbance, plant.nw)]
        if problem.measurement:
            sets.append(unit_balls(problem.measurement.noise, len(C)))
            sets.append(unit_balls(problem.measurement.initial_error, plant.nx))
        factors = [balls.factor for balls in sets]
        factors += [np.zeros((len(C), 0)), np.zeros((plant.nx, 0))][len(sets) - 1 :]

        widths = [plant.nx, plant.np, *(f.shape[1] for f in factors), plant.nq, plant.nu]
        e, p, *v, q_plan, u = np.split(np.eye(sum(widths)), np.cumsum(widths[:-1]))
        w, noise, initial = (factor @ block for factor, block in zip(factors, v, strict=True))
        y, off_plan = C @ e + noise, p - center @ q_plan
        Cx, Du, Dp, Dw = signal_rows(problem, self._signals)
        z = Cx @ e + Du @ u + Dp @ off_plan + Dw @ w
        for row, (kind, entry) in enumerate(self._signals):
            if kind == "y":
                z[row] = y[entry]
        q = plant.Cq @ e + plant.Dqu @ u + plant.Dqp @ off_plan + plant.Dqw @ w + q_plan
        e_next = plant.A @ e + plant.Bu @ u + plant.Bp @ off_plan + plant.Bw @ w + initial
        self._free, self._by_u = np.hsplit(np.vstack([e_next, q, z]), [-plant.nu])
        self._y, self._nx, self._np, self._nq = y[:, : -plant.nu], plant.nx, plant.np, plant.nq

        self._sizes = tuple(n for balls in sets for n in balls.sizes) + (1,) * plant.nq
        counts = [sum(len(s.sizes) for s in part) for part in (sets[:2], sets[2:])] + [plant.nq]
        self._groups = [tuple(range(at.start, at.stop)) for at in slices(counts)]

    def closed(self, feedback: LinearController) -> ErrorSystem:
        """Return the loop with this feedback from y to u, whose states follow the plant's."""
        nx, n = self._nx, self._nx + len(feedback.A)
        rows = self._free + self._by_u @ (feedback.D @ self._y)
        if n > nx:
            rows = np.vstack([rows[:nx], feedback.B @ self._y, rows[nx:]])
            by_xi = self._by_u @ feedback.C
            by_xi = np.vstack([by_xi[:nx], feedback.A, by_xi[nx:]])
            rows = np.hstack([rows[:, :nx], by_xi, rows[:, nx:]])
        outputs = slice(n), slice(n, n + self._nq), slice(n + self._nq, None)
        inputs = slice(n), slice(n, n + self._np), slice(n + self._np, None)
        A, Bp, Bv, Cq, Dqp, Dqv, Cz, Dzp, Dzv = (rows[i, j] for i in outputs for j in inputs)
        loop = Loop(A, Bp, Bv, Cq, Dqp, Dqv, Cz, Dzp, Dzv, self._sizes, self._uncertainty)
        return ErrorSystem(loop, self._signals, *self._groups)


def error_system(problem: StandardForm, K: Array, L: Array | None = None) -> ErrorSystem:
    """Close the plant with the tube's feedback."""
    feedback = tube_feedback(problem, K, L, center_gain(problem.uncertainty))
    return OpenErrorSystem(problem).closed(feedback)
