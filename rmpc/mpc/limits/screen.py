"""A sufficient test that no limit binds, which costs far less than the check of every row.

With δ = (|x̄(0) − x_s|, the largest |c| of each input, |the known state|), the plan's distance from
its steady state, every row of a limit obeys ::

    sign·z̄(k) + half-width(k) ≤ sign·z_s + whole·|q_s| + margin(k) + ν D(k) + Γ δ.
"""

import numpy as np

from rmpc.mpc.limits.check import OnlineProblem, Plan, StepData
from rmpc.support.arrays import Array


class Screen:
    """The test for the `linear` and the `constant` tube.

    Attributes:
        gains: Γ, with a row per limited signal.
        peak_margin: The largest margin(k) of each.
    """

    def __init__(self, online: OnlineProblem, soft: np.ndarray, by_known: Array | None) -> None:
        """`soft` is each soft row's limit. `by_known` is what the known state adds to y."""
        self._online, self._soft, G, each = online, soft, online.prediction, len(online.sizes)
        self.gains, self.peak_margin = (
            _gains(online, by_known),
            online.margin.max(axis=0, initial=0),
        )
        nx = G.start.stop
        self._steady = slice(online.steps * each, (online.steps + 1) * each)
        self._distance = np.eye(nx, len(G.scale)) - G.steady[:nx].toarray()
        self._room = online.ceiling[-1] - online.back_off[-1]
        self._whole = online.widths.whole[: online.limited]

    def passed(self, now: StepData, known: Array) -> Plan | None:
        """Return the plan of least cost if it clearly passes, evaluated for its first step only."""
        online, xi, soft = self._online, now.free, self._soft
        moves = xi[online.prediction.moves].reshape(online.problem.horizon, -1)
        distance = np.concatenate([self._distance @ xi, np.abs(moves).max(axis=0), known])
        reach, signals = self.gains @ np.abs(distance), len(online.signals)
        steady = online.outputs[self._steady] @ xi + now.known[self._steady]
        margin, peak = online.margin, self.peak_margin
        if not online.resets:
            margin = margin + now.history.total[:, : online.limited]
            peak = margin.max(axis=0)
        widths = reach + peak + self._whole @ np.abs(steady[signals:])
        values = online.sign * steady.take(online.columns)
        if not (values + widths.take(online.columns) <= self._room).all():
            return None
        if len(now.soft):
            highest = (values + reach.take(online.columns)).take(soft)
            if not (highest + now.soft <= 0).all():
                return None
        y = online.outputs[: len(steady)] @ xi + now.known[: len(steady)]
        widths = margin[:1] + online.widths.impulse[0, : online.limited] @ np.abs(y[signals:])
        nothing = y[:0]
        return Plan(
            xi, float(not online.resets), None, None, y, y[signals:], nothing, widths, nothing
        )


def _gains(online: OnlineProblem, by_known: Array | None) -> Array:
    G, nu, size = online.prediction, online.problem.plant.nu, np.abs(online.outputs)
    parts = [size[:, G.start], size[:, G.moves].reshape(len(size), -1, nu).sum(axis=1)]
    if by_known is not None:
        parts.append(np.pad(np.abs(by_known), [(0, len(size) - len(by_known)), (0, 0)]))
    y = np.hstack(parts)
    a = np.vstack([y[online.q_index], *(y[group].max(axis=0) for group in online.groups)])
    rows = (online.widths.linear @ a).reshape(*online.margin.shape, y.shape[1])
    steps, each = np.arange(len(rows))[:, None], len(online.sizes)
    rows += y[np.minimum(steps, online.steps) * each + np.arange(online.limited)]
    return rows.max(axis=0)
