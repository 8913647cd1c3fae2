"""Choose the cells and the rate of a small-gain proof (theory.md, "Small gain")."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from math import prod

import numpy as np

from rmpc.analysis import loop as floating
from rmpc.analysis.loop import spectral_radius
from rmpc.certify.arithmetic.exact import Matrix
from rmpc.certify.loops import Loop
from rmpc.certify.records.design import PiecewiseSmallGain
from rmpc.certify.small_gain.cells import Cover, cell_count, cover
from rmpc.certify.small_gain.recursion import (
    MAX_LAGS,
    DepartureBound,
    ImpulseBounds,
    bounds_on,
    live_inputs,
)
from rmpc.certify.small_gain.responses import (
    MAX_SPAN,
    absolute_responses,
    block_norms,
    guessed_orbit,
    times_orbit,
)
from rmpc.model.sets import slices
from rmpc.support.arrays import Array
from rmpc.support.errors import InvalidCertificateError

_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98)  # of the way from the poles to one
_CLOSEST = 0.85  # the loop gain, weighted by the rate, that the tail should have
_SLOWEST = 1 - 1e-7  # a slower loop outlasts the powers that the verifier follows
_FASTEST = 12.0  # rateⁿ ≥ e^−12 for n states, or a shift register would magnify rounding
_SETTLED = 1e-4  # a response is followed until it has shrunk to this share
_WEIGHTED_TAIL = 1e-2  # and, divided by the rate, to this: online rows continue from its largest
_ONLINE_LAGS = 60  # past about this lag, the online problem sees only a geometric envelope
_SPAN_ENTRIES = 2**21  # the responses that are followed past the last lag, in all cells together
_LEAST_PIECES = 4  # cells for delays are no choice, and leave this many for the parameters
_MOST_DELAY_CELLS = 256  # past this, the shortest constant delays count as varying
_POWER_OPERATIONS = 1500  # times the cube of the states: closing a cell exactly, and its powers
_CELL_OPERATIONS = 5e7  # the work that each of an effort's cells may cost, some milliseconds
_FAIR, _DEAREST = 0.2, 12  # while cuts leave a loop gain above the first, so many times that work
_STABLE_CELLS, _STABLE_GAIN = 32, 0.25  # outer cells may have a few times the gain of the middle
_COUPLING = 0.1  # of the whole loop gain counts for the blocks, which may close it in a ring
_BESIDE_VARYING = 0.2  # cutting stops at this share of the loop gain that no cut can lower
_BLUR = 0.01  # the share that rounding may add to a typical bound
_CAUTION = 16.0  # on rounding errors, so that a claim holds on every processor


@dataclass(frozen=True, eq=False)
class Proposed:
    """A proof, with claims that it supports."""

    proof: PiecewiseSmallGain
    bounds: ImpulseBounds
    gains: "_LoopGains"

    @cached_property
    def loop_gain(self) -> float:
        """The largest in any cell, or one if rounding has widened the bounds. Lower is tighter."""
        cells, proof = self.gains.cells, self.proof
        horizon = cells.loop.sizes + cells.groups, proof.rate, proof.lags, proof.lags
        plain, cautious = (
            proof.rate ** np.arange(proof.lags + 1)
            @ absolute_responses(cells.systems[0], *horizon, each)[0].sum(axis=2)
            for each in (0.0, _CAUTION)
        )
        return 1.0 if np.median(cautious - (1 + _BLUR) * plain) > 0 else self.gains(1.0)


def exact_loop(loop: floating.Loop) -> Loop:
    """Return the exact value of a loop of floats."""
    rows = (loop.A, loop.Bp, loop.Bv), (loop.Cq, loop.Dqp, loop.Dqv), (loop.Cz, loop.Dzp, loop.Dzv)
    x_next, q, z = (Matrix.of(np.hstack(row)) for row in rows)
    return Loop(x_next, q, z, loop.sizes, loop.uncertainty)


def stable_by_small_gain(loop: Loop) -> PiecewiseSmallGain | None:
    """Return a proof that is quick to check, and good for nothing but stability."""
    silent = replace(loop, z=loop.z[:0])
    found = next(propose_small_gain(silent, _STABLE_CELLS, _STABLE_GAIN, brief=True), None)
    return found.proof if found else None


def propose_small_gain(
    loop: Loop, cells: int, cell_gain: float, *, brief: bool = False
) -> Iterator[Proposed]:
    """Yield a proof for each way to centre the delays, unless its loop gain is too high.

    Constant parameters are cut into at most `cells`, until the loop gain is below `cell_gain`.
    A `brief` proof leaves all but the first lags to its tail.
    """
    blocks = loop.uncertainty
    whole = [1 if block._finite_members() is None else 2 for block in blocks]
    while prod(map(cell_count, blocks, whole)) > _MOST_DELAY_CELLS:
        whole[min(range(len(blocks)), key=lambda b: (whole[b] == 1, blocks[b]._lags))] = 1
    delayed = any(block._lags > 1 and n == 1 for block, n in zip(blocks, whole, strict=True))
    for midway in (False, True)[: 1 + delayed]:
        try:
            gains = _LoopGains(cover(loop, whole, midway))
            if (pieces := _pieces(gains, whole, cells, cell_gain)) != whole:
                gains = _LoopGains(cover(loop, pieces, midway))
            found = _at_best_rate(gains, tuple(pieces), midway, brief)
        except InvalidCertificateError:
            continue
        if found:
            yield found


class _LoopGains:
    """The responses from p̃ back to q in each cell, in plain floats."""

    def __init__(self, cells: Cover) -> None:
        self.cells, n, loop = cells, cells.states, cells.loop
        radius = max(spectral_radius(system.middle[:n, :n]) for system in cells.systems)
        self.slowest = max([radius, *(each.decay for each in cells.departures)])
        if self.slowest > _SLOWEST:
            raise InvalidCertificateError("The centre of a cell is unstable.")
        y, p = slice(n + len(loop.z), None), slice(n + sum(loop.sizes), None)
        lags = min(n + _steps(self.slowest, _SETTLED), MAX_LAGS)
        M = np.array([system.middle for system in cells.systems])
        later = times_orbit(M[:, y, :n], guessed_orbit(M[:, :n, :n], M[:, :n, p], lags))
        responses = np.concatenate([M[:, None, y, p], later.swapaxes(1, 2)], axis=1)
        self._responses = block_norms(responses, cells.groups)

    def matrices(self, rate: float) -> list[Array]:
        """Return the gains from p̃ to p̃ in each cell, for each of the bounds on p̃."""
        with np.errstate(over="ignore"):
            weights = np.minimum(rate ** -np.arange(self._responses.shape[1], dtype=float), 1e50)
        whole = np.tensordot(weights, self._responses, (0, 1))
        return [gains @ whole for gains in DepartureBound(self.cells, rate).settled]

    def __call__(self, rate: float) -> float:
        return min(map(spectral_radius, self.matrices(rate)))


def _pieces(gains: _LoopGains, whole: list[int], most: int, cell_gain: float) -> list[int]:
    """Cut the block with the highest loop gain, again and again."""
    cells, loop, pieces = gains.cells, gains.cells.loop, list(whole)
    M = gains.matrices(1.0)[0]
    groups = slices(len(each.sizes) for each in cells.departures)
    own = np.array([spectral_radius(M[:, at, at]) for at in groups])
    own += _COUPLING * spectral_radius(M) / max(len(own), 1)
    cuttable = {
        b for b, block in enumerate(loop.uncertainty) if cell_count(block, 3) > cell_count(block, 2)
    }
    lags = min(_steps(gains.slowest, _SETTLED), MAX_LAGS)
    inputs = np.count_nonzero(live_inputs(cells))
    responses = (len(cells.systems[0].middle) - cells.states) * inputs * len(cells.groups)
    cheap = most * _CELL_OPERATIONS / (lags**2 * responses + _POWER_OPERATIONS * cells.states**3)
    dear = min(max(most, _LEAST_PIECES * len(cells.systems)), _DEAREST * cheap)
    target = max(
        cell_gain, _BESIDE_VARYING * sum(own[b] for b in range(len(own)) if b not in cuttable)
    )
    while cuttable and (left := sum(own[b] / pieces[b] for b in cuttable)) > target:
        widest = max(sorted(cuttable), key=lambda b: own[b] / pieces[b])
        pieces[widest] += 1
        if prod(map(cell_count, loop.uncertainty, pieces)) > min(
            dear, cheap if left < _FAIR else dear
        ):
            pieces[widest] -= 1
            break
    return pieces


def _at_best_rate(
    gains: _LoopGains, pieces: tuple[int, ...], midway: bool, brief: bool
) -> Proposed | None:
    cells, loop_gain = gains.cells, gains(1.0)
    if loop_gain >= 1:
        return None
    memory = DepartureBound(cells, 1.0).memory
    floor = max(gains.slowest, 0.3, float(np.exp(-_FASTEST / (cells.states + memory))))
    width = len(cells.systems) * cells.states * (cells.systems[0].middle.shape[1] - cells.states)
    rates = [floor + share * (1 - floor) for share in _SHARES]
    fitting = (rate for rate in rates if gains(rate) < max(_CLOSEST, (1 + loop_gain) / 2))
    for rate in islice(fitting, 0, None, 3):  # a slow mode may add to the loop gain later
        lags = _steps(rate, _SETTLED) + cells.states + 2 * memory
        if rate ** (cells.states + memory + _ONLINE_LAGS) > _SETTLED:
            lags = max(lags, _steps(gains.slowest / rate, _WEIGHTED_TAIL))
        lags = min(lags, MAX_LAGS, _steps(rate, 1e-60))
        wanted = cells.states + _steps(gains.slowest / rate, _SETTLED**2)
        span = max(lags, min(wanted, _SPAN_ENTRIES // (width or 1), MAX_SPAN // 2))
        proof = PiecewiseSmallGain(pieces, midway, rate, 2 if brief else lags, span)
        try:
            return Proposed(proof, bounds_on(cells, proof, _CAUTION), gains)
        except InvalidCertificateError:
            continue
    return None


def _steps(rate: float, share: float) -> int:
    """Return the steps in which this rate shrinks a response to a share."""
    return int(np.log(share) / np.log(max(rate, 0.1))) + 1
