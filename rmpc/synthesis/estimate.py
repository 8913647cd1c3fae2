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
from rmpc.analysis.loop import Loop, spectral_radius
from rmpc.model.uncertainty import Block, StateSpace, place
from rmpc.support.arrays import Array
from rmpc.tightening.error_system import ErrorSystem

_MEMBERS = 8  # combinations of extreme members at most: every corner of three parameters
_LOOP_GAIN = 0.97  # past this the recursion is cut off, and a penalty stands in for it
_ALIGNED = 0.9  # switching cannot align every sign, as the recursion assumes
_SETTLING = 256  # lags that a test of stability follows, before a geometric tail
_WINDOW = 4  # lags over which a tail's size is read, to bridge an oscillation's zeros
_ILL_POSED = 1e3  # the radius that stands for a singular loop: worse than any unstable one
_PADDING = 4  # times the length of a response, so that the FFT wraps little of its tail around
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
        switching: The np×nq sizes of the gains that are held at their centre in `systems`.
    """

    systems: StateSpace
    switching: Array


def extreme_members(blocks: tuple[Block, ...]) -> list[Members]:
    """Return some extreme members, then some that leave any switching gains to the recursion."""
    constant, switched = (_members(blocks, switching=each) for each in (False, True))
    return [constant, switched] if switched.switching.any() else [constant]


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
    return Members(StateSpace(*(np.array(parts) for parts in zip(*members, strict=True))), gains)


def estimate(system: ErrorSystem, families: list[Members], lags: int) -> Estimate:
    """Guess the bounds of an error system from its responses over at least `lags` steps."""
    radius, f = 0.0, np.zeros(1)
    for members in families:
        own, response = _responses(system.loop, members, lags)
        if response is None:
            return Estimate(own, f, f, f, f)
        response = _switched(
            response, members.switching, len(system.signals), len(system.loop.sizes)
        )
        radius, f = max(radius, own), np.maximum(f, response)
    growth = f[..., list(system.disturbances)].sum(axis=2).cumsum(axis=0)
    initial = np.roll(f[..., list(system.initial)].sum(axis=2), -1, axis=0)
    return Estimate(radius, growth, growth[-1], initial, f[..., list(system.plan)])


def guessed_stability(G: Loop, families: list[Members]) -> tuple[bool, bool]:
    """Tell whether the extreme members are stable, and whether switching seems harmless too."""
    silent, loop_gain = G.with_output(0).with_inputs((), np.ones(0)), 0.0
    for members in families:
        if (f := _responses(silent, members, _SETTLING)[1]) is None:
            return False, False
        loop_gain = max(loop_gain, spectral_radius(f[:, 1:].sum(axis=0) @ members.switching))
    return True, loop_gain < 1


def _responses(G: Loop, members: Members, lags: int) -> tuple[float, Array | None]:
    """Return the slowest decay, and if it is one the responses of (z, q) to (v, p), by lag."""
    delta = members.systems
    n, inputs = len(G.A) + delta.A.shape[1], G.Bv.shape[1]
    cuts = [len(G.A), n, n + inputs]
    x, psi, v, switched = np.split(np.eye(n + inputs + G.Bp.shape[1]), cuts)
    stored = delta.C @ psi + switched
    try:
        loop = np.eye(len(G.Cq)) - G.Dqp @ delta.D
        q = np.linalg.solve(loop, G.Cq @ x + G.Dqp @ stored + G.Dqv @ v)
        p = stored + delta.D @ q
        step = np.hstack([G.A @ x + G.Bp @ p + G.Bv @ v, delta.A @ psi + delta.B @ q])
        radius = float(np.abs(np.linalg.eigvals(step[..., :n])).max())
    except np.linalg.LinAlgError:
        radius = _ILL_POSED
    if radius >= 1:
        return radius, None

    outputs = np.hstack([G.Cz @ x + G.Dzp @ p + G.Dzv @ v, q])
    seen, power, count = outputs[..., :n], step[..., :n], outputs.shape[1]
    while seen.shape[1] < lags * count:
        seen, power = np.hstack([seen, seen @ power]), power @ power
    response = np.hstack([outputs[..., n:], seen @ step[..., n:]])[:, :-count]
    sizes = G.sizes + (1,) * len(switched)
    f = np.sqrt((response**2 @ np.repeat(np.eye(len(sizes)), sizes, axis=0)).max(axis=0))
    f = f.reshape(len(f) // count, count, len(sizes))
    f[-1] = f[-_WINDOW:].max(axis=0) / (1 - radius)  # the last lag stands for the whole tail
    return radius, f


def _switched(f: Array, gains: Array, signals: int, blocks: int) -> Array:
    """Close |p| = gains·|q| around absolute responses from (v, p) to (z, q)."""
    if not gains.any():
        return f[:, :signals, :blocks]
    loop_gain = np.abs(np.linalg.eigvals(f[:, signals:, blocks:].sum(axis=0) @ gains)).max()
    excess = max(_ALIGNED * loop_gain / _LOOP_GAIN, 1.0)
    F = np.fft.rfft(f, _PADDING * len(f), axis=0)
    by_p = F[..., blocks:] @ gains / excess
    q = np.linalg.solve(
        np.eye(gains.shape[1]) - _ALIGNED * by_p[:, signals:], F[:, signals:, :blocks]
    )
    closed = np.fft.irfft(F[:, :signals, :blocks] + by_p[:, :signals] @ q, axis=0).clip(min=0)
    closed[len(f) - 1] = closed[len(f) - 1 :].sum(axis=0)
    return excess**_PENALTY * closed[: len(f)]
