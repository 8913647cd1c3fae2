"""Bound one signal of the error system: its margins, and its response to the plan."""

from dataclasses import dataclass, replace

import numpy as np

from rmpc.analysis.diagnosis import explain_failure
from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.long_chain import Tail
from rmpc.analysis.loop import Loop
from rmpc.analysis.rate_search import best_rate
from rmpc.analysis.series import impulse_series, series_sum
from rmpc.analysis.task import Solution, Task, lag_weights, solve
from rmpc.analysis.tuning import seconds
from rmpc.certify.records.design import Chain, Series, SignalBound, extend
from rmpc.certify.small_gain.recursion import ImpulseBounds
from rmpc.support.arrays import Array
from rmpc.support.digits import OUTWARD
from rmpc.support.errors import NotCertifiableError
from rmpc.support.limits import MAX_LOOKBACK
from rmpc.tightening.error_system import ErrorSystem
from rmpc.tightening.needs import Needs

_LONGEST_GROWTH = 1000  # steps; no plan is longer
_SLOWER_TAILS = (0.0, 0.25, 0.5, 0.75)  # shares of a tail's decay that may be given up
_LONGEST_HEAD = 60  # lags before a geometric tail, each of which costs an online row per limit
_HEAD_SLACK = 0.005  # the share of the sum that a shorter head may add
_ROUGH_LOOKBACK = 6  # for a signal that only watches the tube
_CHEAP = 0.02  # seconds: a costlier chain must gain more, to be lengthened again


@dataclass(frozen=True, eq=False)
class BoundSettings:
    """How the signals of one tube are bounded.

    Attributes:
        settings: With the longest look-back; a chain stops short of it once it gains no more.
        near: A solution whose ρ the searches start from.
        tolerance: Of the search over ρ; None keeps the ρ of `near` wherever it works.
        separate: Give each channel of the plan an impulse chain of its own.
        q_size: Typical magnitudes of the planned q, which weigh its channels in a joint chain.
        conic: Also find the weights of the `conic` tube.
        shared: The impulse bounds of proofs that serve all signals.
        needs: The chains to solve for each signal; by default all.
        tail, long_lookback: If given, one long chain that ends in `tail` bounds all impulses.
        dead_time: A long one, whose echoes no geometric tail would fit.
    """

    system: ErrorSystem
    settings: Settings
    near: Solution | None
    tolerance: float | None
    separate: bool
    q_size: Array
    conic: bool
    margin: float
    shared: tuple[ImpulseBounds, ...] = ()
    needs: tuple[Needs, ...] | None = None
    tail: Tail | None = None
    long_lookback: int = 0
    dead_time: int = 0

    def impulse_chains(self, row: int) -> list[Chain]:
        """Return the impulse chains that one signal needs."""
        system, needs = self.system, self.needs_of(row)
        loop, parts = (
            system.loop.with_output(row),
            (system.disturbances, system.initial, system.plan),
        )
        if self.tail and needs.impulses:
            lookback = min(self.long_lookback, _ROUGH_LOOKBACK if needs.rough else MAX_LOOKBACK)
            groups = np.repeat(range(len(parts)), [len(part) for part in parts])
            if found := self.tail.impulse_chain(loop, lookback, groups):
                return [found.chain]
        radii = np.r_[np.ones(len(loop.sizes) - len(system.plan)), self.q_size]
        chains = (self.attempt("impulse", loop, b, radii[list(b)]) for b in needs.impulses)
        return [found.chain for found in chains if found]

    def needs_of(self, row: int) -> Needs:
        """Return the chains to solve for one signal."""
        system = self.system
        if not system.loop.uncertainty:
            return Needs()
        groups = (system.disturbances, system.initial, *((c,) for c in system.plan))
        needs = self.needs[row] if self.needs else Needs(tuple(filter(None, groups)), peak=True)
        if self.separate:
            return needs
        plan = sorted(c for group in needs.impulses if group[0] in system.plan for c in group)
        others = [group for group in needs.impulses if group[0] not in system.plan]
        return needs._replace(impulses=tuple(filter(None, [*others, tuple(plan)])))

    def shared_peak(self, row: int, inputs: tuple[int, ...], radii: Array) -> float:
        """Return the bound of `shared` on a signal, for these blocks of these sizes."""
        peaks = [(each.peaks[:, row, inputs] @ radii).max() for each in self.shared]
        return OUTWARD * float(min(peaks, default=np.inf))

    def attempt(
        self, kind: str, loop: Loop, inputs: tuple[int, ...], radii: Array
    ) -> Solution | None:
        """Like `solve`, but return None for a chain that fails where `shared` can stand in."""
        try:
            return self.solve(kind, loop, inputs, radii, explained=not self.shared)
        except NotCertifiableError:
            if not self.shared:
                raise
            return None

    def solve(
        self,
        kind: str,
        loop: Loop,
        inputs: tuple[int, ...],
        radii: Array,
        *,
        explained: bool = True,
    ) -> Solution:
        """Solve one chain on the error system, or raise `NotCertifiableError`."""
        task, found, settings = Task(kind, loop, inputs, radii, self.margin), None, self.settings
        if self.tolerance is not None:
            settings = replace(settings, lookback=min(settings.lookback, 2))
        elif self.near:
            found = solve(task, settings, self.near.chain.rho)
        found = found or best_rate(task, settings, self.tolerance or 0.05, self.near)
        if found is None:
            raise explain_failure(task) if explained else NotCertifiableError("No chain was found.")
        while self.tolerance is not None and settings.lookback < self.settings.lookback:
            settings = replace(
                settings, lookback=min(3 * settings.lookback, self.settings.lookback)
            )
            before, price = found.value, max(1.0, seconds(loop, settings) / _CHEAP)
            if price < 5:
                longer = best_rate(task, settings, 5 * self.tolerance, found)
            else:
                longer = solve(task, settings, found.chain.rho, found)
            found = longer if longer and longer.value < before else found
            if found.value * (1 + 2 * price * self.tolerance) > before:
                break
        return found


def bound_signal(bounding: BoundSettings, row: int) -> SignalBound:
    """Bound the signal in this row of the error system's output."""
    system, loop = bounding.system, bounding.system.loop.with_output(row)
    needs, disturbances = bounding.needs_of(row), system.disturbances
    if needs.rough:
        short = replace(
            bounding.settings, lookback=min(bounding.settings.lookback, _ROUGH_LOOKBACK)
        )
        bounding = replace(bounding, settings=short, tolerance=None)
    proofs: list[Chain | Series] = []
    energy, energy_rate = np.zeros((0, len(system.plan))), 0.0
    if not loop.uncertainty and loop.sizes and not bounding.shared:
        proofs.append(impulse_series(loop))
    proofs += bounding.impulse_chains(row)
    impulses = _Impulses.of(loop, proofs)
    for shared in bounding.shared:
        impulses = impulses.lowered(shared.table[:, row], shared.rate)

    units = np.ones(len(disturbances))
    steady = bounding.shared_peak(row, disturbances, units)
    if (
        needs.peak
        and disturbances
        and (peak := bounding.attempt("peak", loop, disturbances, units))
    ):
        steady = min(steady, peak.value)
        proofs.append(peak.chain)
    if bounding.conic and system.plan:
        chain = bounding.solve("peak", loop, system.plan, bounding.q_size).chain
        energy, energy_rate = lag_weights(chain), chain.rho
        proofs.append(chain)

    margin = min(steady, OUTWARD * float(impulses.sums[list(system.disturbances)].sum()))
    growth = OUTWARD * impulses.table(system.disturbances, _LONGEST_GROWTH).sum(axis=1).cumsum()
    head, rate = impulses.head(system.initial + system.plan, _LONGEST_HEAD + 2 * bounding.dead_time)
    initial, impulse = np.split(head, [len(system.initial)], axis=1)
    return SignalBound(
        signal=system.signals[row],
        margin=margin,
        growth=growth[growth < margin * (1 - 1e-5)],
        impulse=impulse,
        initial=OUTWARD * extend(initial.sum(axis=1), rate, len(head) + 1)[1:],
        rate=rate,
        energy=energy,
        energy_rate=energy_rate,
        total=None,
        proofs=tuple(proofs),
    )


def steady_gains(bound: SignalBound) -> Array:
    """Return Σⱼ f(j) for each channel of the plan."""
    return series_sum(bound.impulse, bound.rate)


def with_total(bound: SignalBound, q_max: Array, other: float = np.inf) -> SignalBound:
    """Add the `constant` tube's bound: the sum of the separate effects, or `other` if less."""
    total = OUTWARD * (bound.margin + float(steady_gains(bound) @ q_max))
    return replace(bound, total=min(total, other))


@dataclass(frozen=True, eq=False)
class _Impulses:
    """f for each block of the input, as a head and the rate of its tail."""

    heads: dict[int, tuple[Array, float]]
    sums: Array

    @classmethod
    def of(cls, loop: Loop, proofs: list[Chain | Series]) -> "_Impulses":
        heads, sums = dict[int, tuple[Array, float]](), np.zeros(len(loop.sizes))
        for proof in proofs:
            f = proof.bounds if isinstance(proof, Series) else np.sqrt(lag_weights(proof))
            if isinstance(proof, Chain) and not loop.Dzp.any():
                f[0] = [OUTWARD * np.linalg.norm(loop.Dzv[0, loop.blocks[b]]) for b in proof.inputs]
            rate = float(np.sqrt(proof.rho)) * (1 + 1e-15)
            heads |= {b: (OUTWARD * f[:, i], rate) for i, b in enumerate(proof.inputs)}
            sums[list(proof.inputs)] = OUTWARD * series_sum(f, rate)
        return cls(heads, sums)

    def lowered(self, other: Array, rate: float) -> "_Impulses":
        """Return the least of these bounds and others, lag by lag, with the smaller tail."""
        heads, sums = {}, self.sums.copy()
        for block, f in enumerate(OUTWARD * other.T):
            options = [(f, rate), *([self.heads[block]] if block in self.heads else [])]
            rows = [extend(*option, max(len(head) for head, _ in options)) for option in options]
            least = min(range(len(options)), key=lambda i: rows[i][-1] / (1 - options[i][1]))
            heads[block] = np.r_[np.min(rows, axis=0)[:-1], rows[least][-1]], options[least][1]
            sums[block] = OUTWARD * series_sum(*heads[block])
        return _Impulses(heads, sums)

    def table(self, blocks: tuple[int, ...], lags: int) -> Array:
        columns = [extend(*self.heads[b], lags) for b in blocks]
        return np.array(columns).reshape(len(blocks), lags).T

    def head(self, blocks: tuple[int, ...], longest: int) -> tuple[Array, float]:
        """Return a short head with one rate for these blocks: each lag costs an online row."""
        if not blocks:
            return np.zeros((1, 0)), 0.0
        rate = max(self.heads[b][1] for b in blocks)
        table = self.table(blocks, max(len(self.heads[b][0]) for b in blocks))
        # A slower tail can be the smaller one, where a long head is cut short.
        cut = [_cut_short(table, rate + share * (1 - rate), longest) for share in _SLOWER_TAILS]
        sums = [series_sum(*each).sum() for each in cut]
        return next(c for c, s in zip(cut, sums, strict=True) if s <= (1 + _HEAD_SLACK) * min(sums))


def _cut_short(table: Array, rate: float, longest: int) -> tuple[Array, float]:
    """Return the first rows of a table, then one from which this rate covers the rest."""
    envelope = table.copy()
    for lag in range(len(table) - 2, -1, -1):
        envelope[lag] = np.maximum(table[lag], OUTWARD * envelope[lag + 1] / rate)
    with_tail_from = table.cumsum(axis=0) - table + envelope / (1 - rate)
    good = (with_tail_from <= (1 + _HEAD_SLACK) * with_tail_from[-1]).all(axis=1)
    last = min(max(int(np.argmax(good)), 1), longest)
    return np.vstack([table[:last], envelope[last]]), rate
