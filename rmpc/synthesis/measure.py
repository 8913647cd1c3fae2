"""The measure by which tubes are compared: how much of the plant's work their margins leave."""

import numpy as np

from rmpc.certify.records.design import Tube, extend
from rmpc.certify.tubes.tube import bounded_signals
from rmpc.mpc.limits.check import can_reset
from rmpc.support.arrays import Array
from rmpc.synthesis.estimate import Estimate
from rmpc.synthesis.loop_cost import model_error
from rmpc.synthesis.manoeuvres import STEPS, Manoeuvres
from rmpc.tightening.margins import steady_gains
from rmpc.tightening.nominal import Nominal, regulates

_REGION = 2.0  # the weight of the probes
TASK = 2.0  # and of the problem's own manoeuvres, against the room that is left at rest
_AT_REST = 4.0  # and of a set-point out of reach, which costs for as long as it lasts
_WANDERING = 0.02  # keeps the error of a state without limits from growing for no gain
_NEAR = 0.01  # of its size: a set-point nearer to a limit counts as this near
_SMALL = 0.02  # below this share the logarithm is continued by its tangent


class Measure:
    """The sum of four terms, each a mean of logarithms.

    They are the share of each limit's room that its steady margin leaves, the factor by which each
    probe must shrink to fit the tube, the same for each limit along the problem's task, and a
    penalty for each margin that keeps a set-point out of reach.
    """

    def __init__(self, nominal: Nominal) -> None:
        self.nominal, self.manoeuvres = nominal, Manoeuvres(nominal)
        work, signals = self.manoeuvres, bounded_signals(nominal.problem)
        self._rows = np.array([signals.index(limit.signal) for limit in work.limits], dtype=int)
        self._sizes = nominal.output_sizes(signals)[: len(signals)]
        self._room = work.bounds - work.centre.z
        self._room = np.where(self._room > 0, self._room, work.sizes)
        self._offsets = nominal.problem.offset_free or not can_reset(nominal.problem)
        # At the origin, with no error to offset, the room that is left says all.
        self._at_rest = _AT_REST if self._offsets or not regulates(nominal.problem) else 1.0
        self._answers = work.answers(model_error(nominal))
        both = work.probes + work.task
        self._z = np.array([m.z - work.centre.z for m in both]).reshape(
            len(both), STEPS, len(self._rows)
        )
        self._q = np.abs([m.q - work.centre.q for m in both]).reshape(
            len(both), STEPS, nominal.plant.nq
        )
        self._spectrum = np.fft.rfft(self._q, 2 * STEPS, axis=1).swapaxes(0, 1)

    @property
    def peak_q(self) -> Array:
        """The largest |q̄| in any manoeuvre."""
        return np.abs(self.manoeuvres.centre.q) + self._q.max(axis=(0, 1), initial=0.0)

    def of_tube(self, tube: Tube) -> float:
        """Return the score of a tube's proved bounds."""
        margin = np.array([b.margin if b.total is None else b.total for b in tube.signals])
        growth = [np.r_[b.growth, np.full(STEPS, b.margin)][:STEPS] for b in tube.signals]
        initial = [extend(b.initial, b.rate, STEPS) for b in tube.signals]
        f = np.stack([extend(b.impulse, b.rate, STEPS + 1) for b in tube.signals], axis=1)
        f[-1] = [steady_gains(b) for b in tube.signals] - f[:-1].sum(axis=0)
        table = np.transpose(growth)
        if tube.q_max is not None:
            table, f = np.minimum(table + f[:-1].cumsum(axis=0) @ tube.q_max, margin), 0 * f
        return self.of(Estimate(0.0, table, margin, np.transpose(initial), f), q_max=tube.q_max)

    def of(self, bounds: Estimate, *, q_max: Array | None = None, task: float = TASK) -> float:
        """Return the score of some bounds. `task` is the weight of the problem's own manoeuvres."""
        work, total = (
            self.manoeuvres,
            -_WANDERING * np.log(bounds.margin / self._sizes + 1e-2).mean(),
        )
        if not len(self._rows):
            return float(total)
        margin, gains = bounds.margin[self._rows], bounds.impulse.sum(axis=0)[self._rows]
        at_rest = gains @ np.abs(work.centre.q)
        total += _soft_log(1 - (margin + at_rest) / self._room).mean()
        for point in work.set_points:
            room = work.bounds - point.z
            needed = margin + gains @ np.abs(point.q)
            if self._offsets:
                # Under a lasting error the tube's gain moves a signal by about its margin. The plan
                # makes up the difference from the wanted answer, and needs its margin there.
                needed = needed + np.abs(needed - self._answers)
            share = needed / np.maximum(room, _NEAR * work.sizes) * (room > -_NEAR * work.sizes)
            total -= self._at_rest * np.log1p(share**4).sum() / 4 / len(work.set_points)
        if not len(self._z):
            return float(total)

        fits = self._fits(bounds, at_rest)
        if q_max is not None:
            left = (q_max - np.abs(work.centre.q)) / np.maximum(self._q.max(axis=1), 1e-9 * q_max)
            fits = np.concatenate([fits, np.minimum(left, 1)], axis=1)
        probes, own = np.split(fits, [len(work.probes)])
        total += _REGION * _soft_log(probes.min(axis=1)).mean()
        return float(total + (task * _soft_log(own).sum(axis=1).mean() if len(own) else 0.0))

    def _fits(self, bounds: Estimate, at_rest: Array) -> Array:
        """Return for each manoeuvre and limit the factor, up to one, by which it fits the tube."""
        lags = np.minimum(np.arange(STEPS), len(bounds.growth) - 1)
        room = self._room - at_rest - (bounds.growth + bounds.initial)[lags][:, self._rows]
        f = np.fft.rfft(bounds.impulse[:-1][:STEPS, self._rows], 2 * STEPS, axis=0)
        effect = np.fft.irfft(self._spectrum @ f.swapaxes(1, 2), axis=0)[:STEPS].swapaxes(0, 1)
        used = np.maximum(self._z + effect, _SMALL * self._room)
        return (room / used).min(axis=1).clip(max=1)


def _soft_log(share: Array) -> Array:
    """Return the logarithm, continued by its tangent, so that a search can leave infeasibility."""
    return np.log(np.maximum(share, _SMALL)) + np.minimum(share / _SMALL - 1, 0)
