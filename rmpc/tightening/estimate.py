"""A quick guess of the impulse bounds, for searches over gains. Nothing here is a bound.

The guess at each lag is the largest response among a few time-invariant members of the class, so it
errs on the low side.
"""

from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
from scipy.linalg import block_diag

from rmpc.analysis.iqc.base import Filter, register
from rmpc.certify.records import SignalBound
from rmpc.model.arrays import Array
from rmpc.model.constraints import Signal
from rmpc.model.custom_iqc import CustomIQC
from rmpc.model.uncertainty import Block, Delay, Dynamic, Interval, NormBounded, Polytope, Sector
from rmpc.tightening.error_system import ErrorSystem

_MEMBERS = 8
_HEAD = 12  # lags that a guessed bound keeps before its geometric tail


@dataclass(frozen=True, eq=False)
class Estimate:
    """Guesses for each signal, with the lag as the first axis.

    Attributes:
        radius: The slowest decay among the members. From one on, the other fields are empty.
        growth, margin: m(k) and m(∞).
        impulse: f, with the channels of q as the last axis.
    """

    radius: float
    growth: Array
    margin: Array
    initial: Array
    impulse: Array

    def as_bounds(self, signals: list[Signal]) -> tuple[SignalBound, ...]:
        """Return the guesses in the form of bounds, without proofs."""
        rate, bounds = max(self.radius, 0.1), []
        for i, signal in enumerate(signals):
            f, initial = (
                np.concatenate([a[:_HEAD], (1 - rate) * a[None, _HEAD:].sum(axis=1)])
                for a in (self.impulse[:, i], self.initial[:, i])
            )
            margin, growth = float(self.margin[i]), self.growth[:, i]
            bounds.append(SignalBound(signal, margin, growth, f, initial, rate, f[:0], 0, None, ()))
        return tuple(bounds)


def extreme_members(blocks: tuple[Block, ...]) -> Filter:
    """Return some extreme members of the class as linear systems, stacked along a first axis."""
    options, rng = [_extremes(block) for block in blocks], np.random.default_rng(0)
    if prod(map(len, options)) <= _MEMBERS:
        picks = list(product(*options))
    else:
        picks = [tuple(each[end] for each in options) for end in (0, -1)]
        picks += [tuple(o[rng.integers(len(o))] for o in options) for _ in range(_MEMBERS - 2)]
    empty = _static(np.zeros((0, 0)))
    members = [[block_diag(*parts) for parts in zip(empty, *pick, strict=True)] for pick in picks]
    return Filter(*(np.array(parts) for parts in zip(*members, strict=True)))


def estimate(system: ErrorSystem, delta: Filter, lags: int) -> Estimate:
    """Guess the bounds of an error system from its responses over at least `lags` steps."""
    G, order, nothing = system.loop, delta.A.shape[1], np.zeros(0)
    n = len(G.A) + order
    x, psi, v = np.split(np.eye(n + G.Bv.shape[1]), [len(G.A), n])
    stored = delta.C @ psi
    try:
        loop = np.eye(len(G.Cq)) - G.Dqp @ delta.D
        q = np.linalg.solve(loop, G.Cq @ x + G.Dqp @ stored + G.Dqv @ v)
        p = stored + delta.D @ q
        step = np.hstack([G.A @ x + G.Bp @ p + G.Bv @ v, delta.A @ psi + delta.B @ q])
        radius = float(np.abs(np.linalg.eigvals(step[..., :n])).max())
    except np.linalg.LinAlgError:
        radius = 1e3
    if radius >= 1:
        return Estimate(radius, nothing, nothing, nothing, nothing)

    z = G.Cz @ x + G.Dzp @ p + G.Dzv @ v
    seen, power, signals = z[..., :n], step[..., :n], len(G.Cz)
    while seen.shape[1] < lags * signals:
        seen, power = np.hstack([seen, seen @ power]), power @ power
    response = np.hstack([z[..., n:], seen @ step[..., n:]])
    block_of = np.repeat(np.eye(len(G.sizes)), G.sizes, axis=0)
    f = np.sqrt((response**2 @ block_of).max(axis=0)).reshape(
        response.shape[1] // signals, signals, -1
    )
    f[-1] = f[-4:].max(axis=0) / (1 - radius)  # the last lag stands for the whole tail
    growth = f[..., list(system.disturbances)].sum(axis=2).cumsum(axis=0)
    initial = np.roll(f[..., list(system.initial)].sum(axis=2), -1, axis=0)
    return Estimate(radius, growth, growth[-1], initial, f[..., list(system.plan)])


def _extremes(block: Block) -> list[Filter]:
    if isinstance(block, Polytope):
        return [_static(np.diag(vertex)) for vertex in np.unique(block.vertices, axis=0)]
    if isinstance(block, Interval | Sector):
        return [_static(end * np.eye(block.repeat)) for end in block.bounds]
    if isinstance(block, Delay):
        line, n = register(block.max_steps, block.repeat), block.repeat
        taps = np.split(np.eye(len(line.C)), block.max_steps + 1)
        delays = sorted({0, (block.max_steps + 1) // 2, block.max_steps})
        return [Filter(*line[:2], taps[d] @ line.C, taps[d] @ line.D - np.eye(n)) for d in delays]
    if isinstance(block, CustomIQC):
        return [_static(gain) for gain in block.members or [block._center]]
    assert isinstance(block, NormBounded | Dynamic)
    rng, gains = np.random.default_rng(0), []
    for _ in range(1 if block.shape == (1, 1) else 4):
        left, _, right = np.linalg.svd(rng.normal(size=block.shape), full_matrices=False)
        gains += [block.gain * left @ right, -block.gain * left @ right]
    if isinstance(block, NormBounded):
        return [_static(gain) for gain in gains]
    r, each = block.decay, np.eye(block.shape[1])  # all-pass on the circle |z| = decay
    return [
        Filter(a * r * each, each, (1 - a**2) * r * gain, -a * gain)
        for a in (1.0, 0.0, 0.6, 0.9)
        for gain in gains
    ]


def _static(gain: Array) -> Filter:
    return Filter(np.zeros((0, 0)), np.zeros((0, gain.shape[1])), np.zeros((len(gain), 0)), gain)
