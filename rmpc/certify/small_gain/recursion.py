"""Impulse bounds from a recursion on absolute responses (theory.md, "Small gain").

Every response is divided by rateʲ at lag j. Arrays are indexed by cell, lag, row and input.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from rmpc.certify.loops import Loop
from rmpc.certify.records.design import PiecewiseSmallGain
from rmpc.certify.records.fields import decay_rate, ensure, indices, instance
from rmpc.certify.small_gain.cells import MAX_CELLS, Cover, cover
from rmpc.certify.small_gain.responses import (
    MAX_SPAN,
    Enclosure,
    absolute_responses,
    geometric_sum,
    up,
)
from rmpc.model.sets import slices
from rmpc.model.uncertainty import place
from rmpc.support.arrays import Array
from rmpc.support.effort import repeat_progress

MAX_LAGS = 600
MAX_ENTRIES = 2**25  # of the responses that are followed in one cell
_BATCH_ENTRIES = 2**22  # cells share one pass of the recursion up to this many responses
_CACHED_ENTRIES = 2**17  # and follow their responses together up to this many
_SLOWEST_MEMORY = 0.9999  # of the rate: nearer to it, a geometric sum would magnify rounding


class ImpulseBounds(NamedTuple):
    """What a proof says about each signal and each block of the input.

    Attributes:
        table: f by lag, signal and block. Past the last lag it shrinks by `rate`.
        peaks: The most that each block can move each signal, by cell. Δ stays in one cell.
        centres: The same for the centres of the cells alone. No bound rests on them.
    """

    table: Array
    rate: float
    peaks: Array
    centres: Array


def check_recursion(loop: Loop, proof: PiecewiseSmallGain) -> ImpulseBounds:
    """Return what the proof bounds. It also makes the loop well-posed, and its state bounded."""
    instance("The proof", proof, PiecewiseSmallGain)
    pieces = indices("pieces", proof.pieces, MAX_CELLS + 1)
    return bounds_on(cover(loop, pieces, instance("midway", proof.midway, bool)), proof)


def bounds_on(cells: Cover, proof: PiecewiseSmallGain, caution: float = 1.0) -> ImpulseBounds:
    """Run the recursion in each cell, with this factor on the rounding errors."""
    rate, lags, span = checked_horizon(proof, cells.states * sum(cells.loop.sizes + cells.groups))
    live = live_inputs(cells)
    bound, powers = DepartureBound(cells, rate), rate ** np.arange(lags + 1)[:, None, None]
    table, peaks, centres, steady = np.zeros(1), [], [], DepartureBound(cells, 1.0)
    with np.errstate(all="ignore"):
        for G, rest in _batches(cells, live, rate, lags, span, caution):
            f = up(_recursion(G, rest, bound, len(cells.loop.z)) * powers)
            table = np.maximum(table, f.max(axis=0))
            whole = up((G[:, :-1] * powers[:-1]).sum(axis=1) + rest * powers[-1])
            summed = up(f[:, :-1].sum(axis=1) + f[:, -1] / (1 - rate))
            peaks.append(np.minimum.reduce([summed, *_peaks(whole, steady, f.shape[2])]))
            centres.append(whole[:, : f.shape[2], : f.shape[3]])
    ensure(
        np.isfinite(table).all() and np.isfinite(np.concatenate(peaks)).all(),
        "The recursion overflows.",
    )
    every = np.eye(len(live))[live]
    return ImpulseBounds(
        table @ every, rate, *(np.vstack(part) @ every for part in (peaks, centres))
    )


def live_inputs(cells: Cover) -> np.ndarray:
    """Mark the blocks of v that enter any cell. A set of no width gives one that does not."""
    entering = np.any([system.radius[:, cells.states :].any(axis=0) for system in cells.systems], 0)
    return np.array([entering[at].any() for at in slices(cells.loop.sizes)], bool)


def checked_horizon(proof: PiecewiseSmallGain, width: int) -> tuple[float, int, int]:
    """Return the rate, lags and span of a proof that follows this many responses per lag."""
    rate, (lags,) = decay_rate("rate", proof.rate), indices("lags", [proof.lags], MAX_LAGS + 1)
    ensure(lags >= 2 and rate**lags > 1e-80, "lags must be at least 2, and rate^lags above 1e-80.")
    (span,) = indices(
        "span", [proof.span], min(MAX_SPAN, max(MAX_ENTRIES // (width or 1), lags)) + 1
    )
    ensure(span >= lags, "span must be at least lags.")
    return rate, lags, span


class DepartureBound:
    """Bounds the groups of p̃ from those on y, which is q and the increments of some channels.

    Attributes:
        instant: The most by which y at one lag can raise the bound at that lag.
        settled: Gains from the largest y to the largest p̃. Each of them holds.
    """

    def __init__(self, cells: Cover, rate: float) -> None:
        placed, departures = place(cells.loop.uncertainty), cells.departures
        rows = len(cells.loop.q) + sum(len(each.sizes) for each in departures if each.taps)
        self._gains, self._norms, plain, stepped = np.zeros((4, len(cells.groups), rows))
        self._fade, self._taps = np.zeros((len(cells.groups), 1)), []
        self.instant, start = np.zeros(self._gains.shape), len(cells.loop.q)
        groups = slices(len(each.sizes) for each in departures)
        for at, each, own in zip(placed, departures, groups, strict=True):
            if each.gains is not None:
                self._gains[own, at.q] = each.gains
            ensure(each.decay < _SLOWEST_MEMORY * rate, "rate must exceed each block's decay.")
            self._norms[own, at.q], self._fade[own] = each.norm, (each.decay / rate) ** 2
            if each.taps:
                levels, steps = (up(t / rate ** np.arange(t.shape[1])) for t in each.taps)
                changes, identity = slice(start, start + len(each.sizes)), np.eye(len(each.sizes))
                self._taps.append((own, at.q, changes, levels[:, ::-1], steps[:, ::-1]))
                self.instant[own, at.q] = max(levels[:, 0].max(), steps[:, 0].max()) * identity
                plain[own, at.q] = levels.sum(axis=1).max() * identity
                stepped[own, changes] = steps.sum(axis=1).max() * identity
                start = changes.stop
        self._norms, self._fade = up(self._norms), up(self._fade)
        self._squares = up(self._norms**2) if self._norms.any() else None
        self.instant = up(self.instant + self._gains + self._norms)
        common = self._gains + self._norms / np.sqrt(1 - self._fade)
        self._windows = [plain, stepped] if self._taps else [plain]
        self.settled = [up(common + window) for window in self._windows]
        self.memory = max((each[3].shape[1] for each in self._taps), default=1)

    def __call__(self, y: Array, energy: Array) -> Array:
        """Return the bound at the last lag of y, which has `memory` lags."""
        p = self._gains @ y[:, -1]
        if self._squares is not None:
            p += np.sqrt(self.remembered(y[:, -1], energy))
        for own, q, changes, levels, steps in self._taps:
            sums = (
                np.tensordot(taps, y[:, -taps.shape[1] :, rows], (1, 1))
                for taps, rows in ((levels, q), (steps, changes))
            )
            p[:, own] += np.minimum(*sums).max(axis=0)
        return up(p)

    def remembered(self, y: Array, energy: Array) -> Array:
        """Return the squared bound on the full blocks, from that of the lag before."""
        if self._squares is None:
            return energy
        return up(self._fade * energy + self._squares @ (y * y))

    def smeared(self, by_p: Array) -> Array | None:
        """Return the responses to an impulse on the input of each LTI block, if there is one."""
        if not self._fade.any():
            return None
        squares = by_p**2
        for j in range(1, by_p.shape[1]):
            squares[:, j] = up(squares[:, j] + self._fade.T * squares[:, j - 1])
        return _backwards(up(np.sqrt(squares)))

    def fresh(self, y: Array, p: Array) -> Array:
        """Return p, with the size of each LTI block's scaled input in place of its output."""
        return np.where(self._fade > 0, up(np.sqrt(self.remembered(y, 0 * p))), p)

    def carried(self, y: Array, energy: Array) -> list[Array]:
        """Bound what these last lags of y add to any later p̃, for each of the `settled` gains."""
        return [up(np.sqrt(self._fade * energy) + each @ y.max(axis=1)) for each in self._windows]


def _batches(
    cells: Cover, live: np.ndarray, rate: float, lags: int, span: int, caution: float
) -> Iterator[list[Array]]:
    """Yield the responses of some cells at a time, from each live block of v and group of p̃."""
    sizes = (*compress(cells.loop.sizes, live), *cells.groups)
    kept = np.repeat(np.r_[True, live, True], [cells.states, *cells.loop.sizes, sum(cells.groups)])
    stacked = Enclosure(*(np.array(part)[..., kept] for part in zip(*cells.systems, strict=True)))
    (total, rows, _), width = stacked.middle.shape, sum(sizes) or 1
    count = max(_BATCH_ENTRIES // ((lags + 1) * (rows - cells.states) * width or 1), 1)
    together = max(_CACHED_ENTRIES // (span * rows * width), 1)
    for first in range(0, total, count):
        found, last = [], min(first + count, total)
        for start in range(first, last, together):
            repeat_progress()
            some = Enclosure(*(part[start : min(start + together, last)] for part in stacked))
            found.append(absolute_responses(some, sizes, rate, lags, span, caution))
        yield [np.concatenate(part) for part in zip(*found, strict=True)]


def _recursion(G: Array, rest: Array, bound: DepartureBound, signals: int) -> Array:
    """Return F for the signals. Its last lag stands for all later ones."""
    (count, lags, rows, columns), groups = G[:, :-1].shape, len(bound.instant)
    inputs = columns - groups
    by_v, by_p = G[..., :inputs], G[..., inputs:]
    if not bound.instant.any() and not any(gains.any() for gains in bound.settled):
        return by_v[:, :, :signals]
    direct = by_p[:, 0]
    closing = _closings(bound.instant, direct[:, signals:])
    ensure(closing is not None, "The loop gain is not below one.")
    backwards, smeared = _backwards(by_p), bound.smeared(by_p)

    F = np.zeros((count, bound.memory + lags + 1, rows, inputs))  # at rest before lag 0
    P, energy = np.zeros((count, lags * groups, inputs)), np.zeros((count, groups, inputs))
    fresh = P.copy()  # like P, but with the part of an LTI block that the latest q makes
    for j in range(lags):
        at, done, ahead = bound.memory + j, j * groups, (lags - j) * groups
        earlier = backwards[..., ahead:] @ P[:, :done]
        if smeared is not None:
            earlier = np.minimum(earlier, smeared[..., ahead:] @ fresh[:, :done])
        F[:, at] = up(by_v[:, j] + earlier)
        p = bound(F[:, j + 1 : at + 1, signals:], energy)
        if direct.any():
            p = up(closing @ p)
            F[:, at] = up(F[:, at] + direct @ p)
        P[:, done : done + groups], energy = p, bound.remembered(F[:, at, signals:], energy)
        if smeared is not None:
            fresh[:, done : done + groups] = bound.fresh(F[:, at, signals:], p)

    # All later lags at once: the largest responses to the head, and the whole loop on the rest.
    largest = np.maximum.accumulate(by_p[:, :0:-1], axis=1).transpose(0, 2, 1, 3)
    free = up(by_v[:, -1] + largest.reshape(count, rows, -1) @ P)
    whole = up(by_p[:, :-1].sum(axis=1) + rest[..., inputs:])
    carried = bound.carried(F[:, lags:-1, signals:], energy)
    tails = [
        up(closed @ up(before + gains @ free[:, signals:]))
        for gains, before in zip(bound.settled, carried, strict=True)
        if (closed := _closings(gains, whole[:, signals:])) is not None
    ]
    ensure(tails, "The loop gain is not below one.")
    F[:, -1] = up(free + whole @ np.min(tails, axis=0))
    return F[:, bound.memory :, :signals]


def _backwards(by_p: Array) -> Array:
    """Lay out the lags from the last down to 1, side by side."""
    return by_p[:, :0:-1].transpose(0, 2, 1, 3).reshape(len(by_p), by_p.shape[2], -1)


def _peaks(whole: Array, bound: DepartureBound, signals: int) -> Iterator[Array]:
    """Yield bounds on the peaks from the sums of the responses: the small-gain theorem in ℓ₁."""
    by_v, by_p = np.split(whole, [whole.shape[2] - len(bound.instant)], axis=2)
    for gains in bound.settled:
        if (closed := _closings(gains, by_p[:, signals:])) is not None:
            p = up(closed @ up(gains @ by_v[:, signals:]))
            yield up(by_v[:, :signals] + by_p[:, :signals] @ p)


def _closings(gains: Array, responses: Array) -> Array | None:
    return geometric_sum(up(gains @ responses))
