"""A quick guess of the impulse bounds, for searches over gains. Nothing here is a bound.

The guess at each lag is the largest response among a few time-invariant members of the class, which
errs on the low side. Gains that can switch do more harm than any constant one: their share can come
from the small-gain recursion on absolute responses, which errs on the high side.
"""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rmpc.analysis.iqc.selection import spread
from rmpc.analysis.loop import Loop, flushed, spectral_radius
from rmpc.model.uncertainty import Block, StateSpace, place
from rmpc.support.arrays import Array
from rmpc.tightening.error_system import ErrorSystem

_MEMBERS = 8  # combinations of extreme members at most: every corner of three parameters
_LOOP_GAIN = 0.97  # past this the recursion is cut off, and a penalty stands in for it
_ALIGNED = 0.9  # switching cannot align every sign, as the recursion assumes
_LAGS = (32, 256)  # the fewest and most lags of a response, before its geometric tail
_TAIL = 0.01  # those lags last until the loop has decayed to this
_WINDOW = 4  # lags over which a tail's size is read, to bridge an oscillation's zeros
_ILL_POSED = 1e3  # the radius that stands for a singular loop: worse than any unstable one
_PADDING = 2  # times the length of a response, so that the FFT wraps little of its tail around
_PENALTY = 4  # the power of the excess loop gain: steep enough to turn the search back


@dataclass(frozen=True, eq=False)
class Estimate:
    """Guesses for each signal, with the lag as the first axis.

    Attributes:
        radius: The slowest decay among the members. From one on, the other fields mean nothing.
        growth, margin: m(k) and m(∞).
        impulse: f, with the channels of q as the last axis.
    """

    radius: float
    growth: Array
    margin: Array
    initial: Array
    impulse: Array


class Members(NamedTuple):
    """Members of a class as linear systems, stacked along a first axis.

    Attributes:
        p, q: The channels of the gains that can switch, which `systems` holds at their centre.
        switching: The sizes of those gains, from these q to these p.
    """

    systems: StateSpace
    p: np.ndarray
    q: np.ndarray
    switching: Array


def extreme_members(blocks: tuple[Block, ...]) -> list[Members]:
    """Return some extreme members, then some that leave any switching gains to the recursion."""
    constant, switched = (_members(blocks, switching=each) for each in (False, True))
    return [constant, switched] if switched.switching.any() else [constant]


def estimate(system: ErrorSystem, families: list[Members], least_lags: int) -> Estimate:
    """Guess the bounds of an error system. Its responses are followed for at least so many lags."""
    loops = [_closed(system.loop, members) for members in families]
    radius, f = max(loop.radius for loop in loops), np.zeros(1)
    if radius >= 1:
        return Estimate(radius, f, f, f, f)
    lags = _lags(radius, least_lags)
    for loop, members in zip(loops, families, strict=True):
        f = np.maximum(f, _switched(_responses(loop, lags), members.switching))
    growth = f[..., list(system.disturbances)].sum(axis=2).cumsum(axis=0)
    initial = np.roll(f[..., list(system.initial)].sum(axis=2), -1, axis=0)
    return Estimate(radius, growth, growth[-1], initial, f[..., list(system.plan)])


def guessed_stability(G: Loop, families: list[Members]) -> tuple[bool, bool]:
    """Tell whether the extreme members are stable, and whether switching seems harmless too."""
    loops = [_closed(G.with_output(0), members) for members in families]
    if max(loop.radius for loop in loops) >= 1:
        return False, False
    f = _responses(loops[-1], _lags(loops[-1].radius, 2 * len(G.A)))
    return True, _loop_gain(f, families[-1].switching) < 1


def _members(blocks: tuple[Block, ...], *, switching: bool) -> Members:
    gains, options, rng = spread(blocks), [], np.random.default_rng(0)
    for at in place(blocks):
        if switching and at.block.memoryless and not at.block._lti:
            options.append([StateSpace.static(at.block._center)])
        else:
            options.append(at.block._extremes())
            gains[at.p, at.q] = 0
    if prod(map(len, options)) <= _MEMBERS:
        picks = list(product(*options))
    else:
        picks = [tuple(each[end] for each in options) for end in (0, -1)]
        picks += [tuple(o[rng.integers(len(o))] for o in options) for _ in range(_MEMBERS - 2)]
    empty = StateSpace.static(np.zeros((0, 0)))
    members = [[block_diag(*parts) for parts in zip(empty, *pick, strict=True)] for pick in picks]
    systems = StateSpace(*(np.array(parts) for parts in zip(*members, strict=True)))
    p, q = (np.flatnonzero(gains.any(axis=axis)) for axis in (1, 0))
    return Members(systems, p, q, gains[np.ix_(p, q)])


class _Closed(NamedTuple):
    """The loops with some members, from v and the switching p to z and the switching q."""

    systems: StateSpace
    sizes: tuple[int, ...]
    radius: float


def _closed(G: Loop, members: Members) -> _Closed:
    delta, n = members.systems, len(G.A) + members.systems.A.shape[1]
    identity, inputs = np.eye(n + G.Bv.shape[1] + G.Bp.shape[1]), n + G.Bv.shape[1]
    identity = identity[:, np.concatenate([np.arange(inputs), inputs + members.p])]
    x, psi, v = identity[: len(G.A)], identity[len(G.A) : n], identity[n:inputs]
    stored, sizes = delta.C @ psi + identity[inputs:], G.sizes + (1,) * len(members.p)
    q = G.Cq @ x + G.Dqp @ stored + G.Dqv @ v
    try:
        q = np.linalg.solve(np.eye(len(G.Cq)) - G.Dqp @ delta.D, q) if G.Dqp.any() else q
        p = stored + delta.D @ q
        step = np.hstack([G.A @ x + G.Bv @ v + G.Bp @ p, delta.A @ psi + delta.B @ q])
        radius = spectral_radius(step[..., :n])
    except np.linalg.LinAlgError:
        return _Closed(delta, sizes, _ILL_POSED)
    outputs = np.hstack([G.Cz @ x + G.Dzv @ v + G.Dzp @ p, q[:, members.q]])
    systems = StateSpace(step[..., :n], step[..., n:], outputs[..., :n], outputs[..., n:])
    return _Closed(systems, sizes, radius)


def _lags(radius: float, least: int) -> int:
    """Return a power of two, over which a loop with this radius has about decayed."""
    wanted = np.clip(np.log(_TAIL) / np.log(max(radius, 0.1)), *_LAGS)
    return 2 ** int(np.ceil(np.log2(max(wanted, least))))


def _responses(loop: _Closed, lags: int) -> Array:
    """Return the largest response among the members, by lag, output and block of the input."""
    A, B, C, D = loop.systems
    if C.shape[1] <= B.shape[2]:
        f = _largest_markov(A, B, C, D, lags)
    else:
        f = _largest_markov(A.mT, C.mT, B.mT, D.mT, lags).mT
    blocks = np.repeat(np.eye(len(loop.sizes)), loop.sizes, axis=0)
    squares = np.square(f, order="C").reshape(lags * C.shape[1], len(blocks))
    f = np.sqrt(squares @ blocks).reshape(lags, C.shape[1], len(loop.sizes))
    f[-1] = f[-_WINDOW:].max(axis=0) / (1 - loop.radius)  # the last lag stands for the whole tail
    return f


def _largest_markov(power: Array, B: Array, C: Array, D: Array, lags: int) -> Array:
    """Return |D|, |C B|, |C A B|, … at their largest. The work grows with the rows of C."""
    (count, rows, n), done = C.shape, 1
    seen, found = np.empty((count, lags * rows, n)), np.empty((count, lags * rows, B.shape[2]))
    seen[:, :rows], found[:, :rows] = C, D
    while done < lags:
        np.matmul(seen[:, : done * rows], power, out=seen[:, done * rows : 2 * done * rows])
        power, done = flushed(power @ power), 2 * done
    np.matmul(seen[:, :-rows], B, out=found[:, rows:])
    return np.abs(found, out=found).max(axis=0).reshape(lags, rows, B.shape[2])


def _loop_gain(f: Array, gains: Array) -> float:
    signals, blocks = f.shape[1] - gains.shape[1], f.shape[2] - len(gains)
    return spectral_radius(f[:, signals:, blocks:].sum(axis=0) @ gains)


def _switched(f: Array, gains: Array) -> Array:
    """Close |p| = gains·|q| around absolute responses from (v, p) to (z, q)."""
    if not gains.any():
        return f
    signals, blocks = f.shape[1] - gains.shape[1], f.shape[2] - len(gains)
    excess = max(_ALIGNED * _loop_gain(f, gains) / _LOOP_GAIN, 1.0)
    F = np.fft.rfft(f, _PADDING * len(f), axis=0)
    by_p = F[..., blocks:] @ gains / excess
    q = np.linalg.solve(
        np.eye(gains.shape[1]) - _ALIGNED * by_p[:, signals:], F[:, signals:, :blocks]
    )
    closed = np.fft.irfft(F[:, :signals, :blocks] + by_p[:, :signals] @ q, axis=0).clip(min=0)
    closed[len(f) - 1] = closed[len(f) - 1 :].sum(axis=0)
    return excess**_PENALTY * closed[: len(f)]
