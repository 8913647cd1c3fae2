"""The magnitudes for which rounding is bounded. They need not be right: the code watches them."""

from typing import Any

import numpy as np

from rmpc.certify.records.design import DesignRecord
from rmpc.codegen.precision.bound import Ranges, response_sum
from rmpc.codegen.targets.rehearsal import can_start, rehearse
from rmpc.model.constraints import Signal
from rmpc.mpc.controller import Controller
from rmpc.mpc.tables import Tables
from rmpc.support.arrays import Array

WIDTHS = ((12, 10), (5, 3), (3, 1), (2.3, 0.3), (2, 0.1), (2, 0.03), (2, 0.01))
"""The ranges on offer: at least so many times the peaks, and so many typical sizes."""

_RUNS, _MOST_STEPS = 4, 300
_PAST_LIMITS = 1.25  # a plan keeps the limits, and a measurement may be a little off


class Peaks(Controller):
    """A controller that notes the largest magnitudes in the problem's own runs."""

    def __init__(self, design: DesignRecord) -> None:
        super().__init__(design)
        law, G = self._tables.tube(0), self._tables.form.plant
        sizes = G.nx, G.nu, G.nu, len(law.C), len(law.C), len(law.feedback.A)
        self._peaks = Ranges(*map(np.zeros, sizes))
        if can_start(self._tables):
            rehearse(design, self, _RUNS, min(design.problem.steps, _MOST_STEPS))

    def step(
        self, x: Any, reference: Any = None, d: Any = None, *, price: Any = None, wanted: Any = None
    ) -> Array:
        y = self._tables.signals.measurement(x, self._state.carried)
        u, state = super().step(x, reference, d, price=price, wanted=wanted), self._state
        if state.followed and state.nominal:
            law, xi = self._tables.tube(state.tube), state.followed.plan.xi
            G, nx = law.online.prediction, self._tables.form.plant.nx
            planned, theta = G.course(self._tables.nominal, xi), xi[G.theta]
            known = state.followed.known[:nx] if law.known else 0 * planned[0]
            inputs, rest = (G.u @ xi).reshape(-1, len(u)), G.steady[:nx] @ xi
            if anchored := state.followed.now.anchored:
                planned, inputs = planned + anchored.x, inputs + anchored.u[:-1]
                rest += anchored.x_s
            seen = Ranges(
                np.vstack([planned, rest, known]),
                np.vstack([inputs, state.last_input]),
                np.vstack([xi[G.moves].reshape(-1, len(u)) + theta, theta]),
                y[None],
                (y - law.C @ (planned[0] + known))[None],
                state.nominal.xi[None],
            )
            for peak, values in zip(self._peaks, seen, strict=True):
                np.maximum(peak, np.abs(values).max(axis=0), out=peak)
        return u

    def ranges(self, times: float, width: float) -> Ranges:
        """Return the ranges for one of `WIDTHS`."""
        tables, signals, law = self._tables, self._tables.signals, self._tables.tube(0)
        least = Ranges(*(times * peak for peak in self._peaks))
        x_size, u_size = (width * size for size in tables.nominal.sizes)
        x = np.minimum(np.maximum(least.x, x_size), _reach(tables, "x", len(x_size)))
        u = np.minimum(np.maximum(least.u, u_size), _reach(tables, "u", len(u_size)))
        if signals.can_carry:
            A, B = signals.carried_A, signals.carried_B
            held = response_sum(np.eye(len(A)), A) @ np.abs(B) @ u
            x[signals.physical :] = np.where(held > 0, held, x[signals.physical :])
        y = np.maximum(np.abs(law.C) @ x, _PAST_LIMITS * self._peaks.y)
        error = np.maximum(2 * least.error, y * min(0.1 + width, 2))
        observer = x[: len(least.feedback)] if tables.form.feedback is None else 0.0
        feedback = np.maximum(2 * least.feedback, observer * min(0.1 + width, 2))
        offset = np.maximum(least.offset, min(width, 1) * (u + np.abs(law.online.lqr.K) @ x))
        feedback = np.maximum(feedback, np.abs(law.feedback.B) @ error)
        return Ranges(x, u, np.maximum(offset, u), y, error, feedback)


def _reach(tables: Tables, kind: str, count: int) -> Array:
    """Return how far each signal gets within its hard limits: infinity unless it has two."""
    ends = np.full((count, 2), np.inf)
    for limit in tables.form.limits:
        if not limit.soft and limit.signal == Signal(kind, limit.signal.entry):
            ends[limit.signal.entry, int(limit.sign > 0)] = abs(limit.bound)
    return _PAST_LIMITS * ends.max(axis=1)
