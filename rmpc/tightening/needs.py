"""Decide which chains can tighten each signal's bounds. No bound rests on these guesses."""

from typing import NamedTuple

import numpy as np

from rmpc.analysis.iqc.selection import spread
from rmpc.analysis.loop import gramian, spectral_radius
from rmpc.analysis.small_gain import Proposed
from rmpc.model.uncertainty import place
from rmpc.support.arrays import Array
from rmpc.tightening.error_system import ErrorSystem

_WEAK_LOOP = 0.7  # up to this loop gain, small gain is within a few times the truth
_WEAK_MEMORY = 0.3  # the same where Δ has memory, whose signs it cannot follow
_NEGLIGIBLE = 1e-5  # of a signal's size; the controller backs off by as much
_THIRD_ORDER = 0.5  # impulse bounds by small gain are too wide by this times the loop gain cubed


class Needs(NamedTuple):
    """The chains to solve for one signal.

    Attributes:
        impulses: The blocks of the input for each impulse chain.
        peak: Also solve peak chains, which see that one Δ cannot be the worst for every lag.
        rough: Short chains without a search will do.
    """

    impulses: tuple[tuple[int, ...], ...] = ()
    peak: bool = False
    rough: bool = False

    @property
    def chains(self) -> int:
        """Their number."""
        return len(self.impulses) + self.peak


def chains_needed(
    system: ErrorSystem,
    q_size: Array,
    sizes: Array,
    shared: tuple[Proposed, ...],
    least_gain: float,
) -> tuple[Needs, ...]:
    """Return the needs of each signal. The first have limits, and these typical `sizes`.

    A chain is left out where `shared` serves and it could gain less than the share `least_gain`.
    The other signals only watch the tube, so any fair bound will do for them.
    """
    rows, loop = range(len(system.signals)), system.loop
    best = min(shared, key=lambda found: found.loop_gain, default=None)
    fair = best is not None and best.loop_gain <= _WEAK_LOOP
    watching = Needs() if fair else Needs((tuple(range(len(loop.sizes))),), rough=True)
    effects, needs = _plan_effects(system, q_size), []
    loose = (
        np.ones(len(q_size), bool) if best is None else _loose_channels(system, best, least_gain)
    )
    for row, size in enumerate(sizes):
        order = np.argsort(effects[row], kind="stable")
        minor = np.zeros(len(order), bool)
        minor[order] = effects[row, order].cumsum() <= least_gain * effects[row].sum()
        plan = np.array(system.plan)
        groups: list[tuple[int, ...]] = [(c,) for c in plan[loose & ~minor].tolist()]
        if best is None:
            groups += [system.disturbances, system.initial, tuple(plan[minor].tolist())]
            needs.append(Needs(tuple(filter(None, groups)), peak=True))
            continue
        # The centres of the cells are members, so no chain gets below what they reach.
        proved, reached = best.bounds.peaks[:, row], best.bounds.centres[:, row]
        gains = [
            (1 - least_gain) * proved[:, blocks].sum(axis=1).max()
            > reached[:, blocks].sum(axis=1).max() + _NEGLIGIBLE * size
            for blocks in (system.disturbances, system.initial)
        ]
        if groups:
            pairs = zip((system.disturbances, system.initial), gains, strict=True)
            groups += [blocks for blocks, gain in pairs if gain]
        needs.append(Needs(tuple(groups), peak=bool(gains[0] or groups)))
    return (*needs, *(watching for _ in rows[len(sizes) :]))


def is_weak(system: ErrorSystem, shared: tuple[Proposed, ...]) -> bool:
    """Tell whether small gain's bounds are good enough to stand without chains that are costly."""
    best = min(shared, key=lambda found: found.loop_gain)
    return best.loop_gain <= (_WEAK_MEMORY if _with_memory(system, best).any() else _WEAK_LOOP)


def _loose_channels(system: ErrorSystem, found: Proposed, least_gain: float) -> Array:
    """Tell for each channel of the plan whether small gain may overstate its effect.

    Memoryless gains can align the signs of the first two passes through the loop, as the recursion
    assumes. A Δ with memory cannot, unless its members are cells of their own.
    """
    return _with_memory(system, found) | (_THIRD_ORDER * found.loop_gain**3 > least_gain)


def _with_memory(system: ErrorSystem, found: Proposed) -> Array:
    channels = np.zeros(len(system.plan), bool)
    for at, pieces in zip(place(system.loop.uncertainty), found.proof.pieces, strict=True):
        channels[at.q] = not at.block.memoryless and pieces == 1
    return channels


def _plan_effects(system: ErrorSystem, q_size: Array) -> Array:
    """Return the rough effect of each channel of the plan on each signal, in one pass through Δ."""
    G = system.loop.centered
    if spectral_radius(G.A) >= 1:
        return np.ones((len(G.Cz), len(q_size)))
    energy = np.array([np.sum(G.Cz @ gramian(G.A, np.outer(b, b)) * G.Cz, axis=1) for b in G.Bp.T])
    pushed = spread(G.uncertainty) @ np.abs(G.Dqv[:, G.Dqv.shape[1] - len(q_size) :])
    return np.sqrt(np.abs(energy.T) + G.Dzp**2) @ pushed * q_size
