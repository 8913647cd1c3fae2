"""The known response to a measured disturbance (theory.md, "Measured disturbances").

Its state is (x_d, d̄(0) … d̄(P)). Each d̄ is the first forecast of its step, and is never revised:
what the true d adds to it is part of w. The controller applies u_d = K (x_d, d̄) on top of the plan.
"""

import numpy as np

from rmpc.certify.records.design import Feedforward, extend
from rmpc.model.constraints import Signal
from rmpc.model.sets import bounding_box
from rmpc.mpc.limits.widths import Widths
from rmpc.support.arrays import Array
from rmpc.tightening.nominal import Nominal

_OUTWARD = 1 + 1e-12  # covers the rounding of a sum of bounds


class KnownResponse:
    """The nominal model's response to d̄.

    Attributes:
        A: Gives the next state, before its last d̄ is known.
        B: Where that last d̄ enters.
        x, u, d: Give x_d, u_d and d̄(0) from the state.
        half_widths: Of the range of d.
    """

    def __init__(self, nominal: Nominal, K: Array | None = None) -> None:
        """Without K the loop is open, and `A` + `by_u` K closes it."""
        G, known = nominal.plant, nominal.problem.measured_disturbance
        assert known is not None
        self._nominal, self.preview = nominal, known.preview
        self.half_widths = bounding_box(known.range, G.nd)[1]
        state = np.eye(G.nx + (known.preview + 1) * G.nd)
        self.x, self.d, later = np.split(state, [G.nx, G.nx + G.nd])
        self.u = np.zeros((G.nu, len(state))) if K is None else K
        self.by_u, self.B = self.x.T @ G.Bu, state[:, -G.nd :]
        self.A = np.vstack([G.A @ self.x + G.Bd @ self.d, later, 0 * self.d]) + self.by_u @ self.u

    def outputs(self, signals: list[Signal]) -> Array:
        """Return the matrix that gives the signals, followed by q."""
        C, D, _ = self._nominal.outputs(signals)
        return C @ self.x + D @ self.u + self._nominal.outputs_by_d(signals) @ self.d

    def ahead(self, rows: Array, steps: int) -> Array:
        """Return the matrices that give these rows at each coming step, from what is known now."""
        found = [rows]
        while len(found) < steps:
            found.append(found[-1] @ self.A)
        return np.array(found)

    def begin(self, forecast: Array) -> Array:
        """Return the state of a run that has been told this forecast one value at a time."""
        state = np.zeros(len(self.A))
        for d in forecast:
            state = self.reveal(self.A @ state, d)
        return state

    def reveal(self, state: Array, d: Array) -> Array:
        """Return the state with its last d̄. Clipping a forecast to the range only improves it."""
        return state + self.B @ np.clip(d, -self.half_widths, self.half_widths)

    def revised(self, state: Array, forecast: Array) -> Array:
        """Return what a forecast would change in d̄."""
        return np.clip(forecast, -self.half_widths, self.half_widths) - self.frozen(state)

    def frozen(self, state: Array) -> Array:
        """Return d̄, with a row per step."""
        return state[len(self.x) :].reshape(self.preview + 1, -1)


def reserve_for_d(record: Feedforward, widths: Widths, steps: int, limited: int) -> Array:
    """Return what the d̄ that are not yet known can add to each half-width."""
    rates = [np.sqrt(series.rho) * _OUTWARD for series in record.responses]
    heads = [series.bounds.sum(axis=1) for series in record.responses]
    sigma = np.zeros((len(widths.margin), len(heads)))
    for i, (head, rate) in enumerate(zip(heads, rates, strict=True)):
        sigma[:steps, i] = extend(head, rate, steps).cumsum()
        sigma[steps:, i] = head[:-1].sum() + head[-1] / (1 - rate)
    by_q = sigma[: steps + 1, len(heads) - widths.impulse.shape[2] :].ravel()
    excited = widths.linear[:, : len(by_q)] @ by_q
    return _OUTWARD * (sigma[:, :limited] + excited.reshape(len(sigma), limited))
