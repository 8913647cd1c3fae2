"""The distance between the true loop and the plan (theory.md, "The tube")."""

from dataclasses import dataclass

import numpy as np

from rmpc.analysis.loop import Loop
from rmpc.certify.records.design import tube_feedback
from rmpc.model.constraints import Signal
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


def bounded_signals(problem: StandardForm) -> list[Signal]:
    """Return the constrained signals, then the other measured ones, which watch the tube."""
    kind, count = "y" if problem.measurement else "x", len(measured_matrix(problem))
    constrained = [limit.signal for limit in problem.limits]
    return list(dict.fromkeys(constrained + [Signal(kind, i) for i in range(count)]))


def error_system(problem: StandardForm, K: Array, L: Array | None = None) -> ErrorSystem:
    """Close the plant with the tube's feedback."""
    plant, center, C = problem.plant, center_gain(problem.uncertainty), measured_matrix(problem)
    feedback, signals = tube_feedback(problem, K, L, center), bounded_signals(problem)
    sets = [unit_balls(problem.disturbance, plant.nw)]
    if problem.measurement:
        sets.append(unit_balls(problem.measurement.noise, len(C)))
        sets.append(unit_balls(problem.measurement.initial_error, plant.nx))
    factors = [balls.factor for balls in sets]
    factors += [np.zeros((len(C), 0)), np.zeros((plant.nx, 0))][len(sets) - 1 :]

    widths = [plant.nx, len(feedback.A), plant.np, *(f.shape[1] for f in factors), plant.nq]
    identity = np.eye(sum(widths))
    e, xi, p, *v, q_plan = (identity[at] for at in slices(widths))
    w, noise, initial = (factor @ block for factor, block in zip(factors, v, strict=True))
    y, off_plan = C @ e + noise, p - center @ q_plan
    u = feedback.C @ xi + feedback.D @ y

    Cx, Du, Dp, Dw = signal_rows(problem, signals)
    z = Cx @ e + Du @ u + Dp @ off_plan + Dw @ w
    for row, (kind, entry) in enumerate(signals):
        if kind == "y":
            z[row] = y[entry]
    q = plant.Cq @ e + plant.Dqu @ u + plant.Dqp @ off_plan + plant.Dqw @ w + q_plan
    e_next = plant.A @ e + plant.Bu @ u + plant.Bp @ off_plan + plant.Bw @ w + initial
    state_next = np.vstack([e_next, feedback.A @ xi + feedback.B @ y])

    cuts = np.cumsum([len(state_next), plant.np])
    A, Bp, Bv = np.split(state_next, cuts, axis=1)
    Cq, Dqp, Dqv = np.split(q, cuts, axis=1)
    Cz, Dzp, Dzv = np.split(z, cuts, axis=1)
    sizes = tuple(n for balls in sets for n in balls.sizes) + (1,) * plant.nq
    counts = [sum(len(s.sizes) for s in sets[:2]), sum(len(s.sizes) for s in sets[2:]), plant.nq]
    groups = (tuple(range(at.start, at.stop)) for at in slices(counts))
    loop = Loop(A, Bp, Bv, Cq, Dqp, Dqv, Cz, Dzp, Dzv, sizes, problem.uncertainty)
    return ErrorSystem(loop, signals, *groups)
