"""Lower bounds: admissible runs that go far. Each number is that of a replay of its witness."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmpc.analysis.lower_ascent import Ascent, Candidates, Output
from rmpc.analysis.lower_families import Augmented
from rmpc.model.arrays import Array
from rmpc.model.loop import respond
from rmpc.model.plant import Plant
from rmpc.model.realisations import Realisation, Witness
from rmpc.model.sets import Set, unit_balls
from rmpc.model.uncertainty import Block


class _Budget(NamedTuple):
    candidates: int
    rounds: int
    sweeps: int
    order: int  # of an LTI Δ
    tolerance: float  # the share of the peak that may be left to a longer run or further sweeps
    steps: int
    work: float  # multiplications in one sweep


_BUDGETS = (
    _Budget(12, 1, 12, 2, 1e-3, 4_000, 1e7),
    _Budget(32, 3, 30, 3, 3e-5, 20_000, 4e7),
    _Budget(96, 8, 60, 5, 1e-6, 100_000, 2e8),
)


@dataclass(frozen=True, eq=False, repr=False)
class Reached:
    """States that the plant can reach from rest.

    Attributes:
        points: A row per state.
        witnesses: For each point, the run that ends there.
        neg_log_det: No ellipsoid xᵀQx ≤ 1 that holds the points has a lower −log det Q.
    """

    points: Array
    witnesses: tuple[Witness, ...]
    neg_log_det: float

    def __repr__(self) -> str:
        return f"Reached({len(self.points)} points, −log det Q ≥ {self.neg_log_det:.6g})"


@np.errstate(all="ignore")
def worst_peak(
    plant: Plant, blocks: Sequence[Block], disturbance: Set, *, level: int = 1, seed: int = 0
) -> Witness:
    """Search for the Δ and w that drive ‖z‖ highest. `level` is the effort: 0, 1 or 2."""
    search = _Search(plant, blocks, disturbance, level, seed)
    system = search.system
    leader = search.leader(Output(system.Cz, system.Dzp, system.Dzw))
    return _replay(plant, *search.run_of(leader, 0))[0]


@np.errstate(all="ignore")
def reached_points(
    plant: Plant,
    blocks: Sequence[Block],
    disturbance: Set,
    Q: Array,
    *,
    level: int = 1,
    seed: int = 0,
) -> Reached:
    """Search for states far out in many directions, among them those of the largest xᵀQx."""
    search = _Search(plant, blocks, disturbance, level, seed)
    nx, budget, rng = plant.nx, search.budget, search.ascent.rng
    scale = np.sqrt(np.diag(Q))
    whiten = np.linalg.cholesky(Q / np.outer(scale, scale)).T * scale  # xᵀQx = ‖whiten·x‖²
    leader = search.leader(search.next_state(whiten))
    runs, found = [search.run_of(leader, 0)], leader.output
    steps, count = len(leader.w), max(search.count(len(leader.w)), 2 * nx)
    shape, weights, spread_out = np.eye(nx), np.ones(1), 1
    for attempt in range(budget.rounds + 2):
        # The first round spreads out. Later ones seek what lies outside the ellipsoid so far.
        directions = _directions(rng, count, nx)
        batch = search.ascent.run(
            search.next_state(shape @ whiten),
            search.system.draw(rng, count, steps),
            directions,
            steps,
            sweeps=budget.sweeps // 2,
            tolerance=max(budget.tolerance, 1e-3),
            turn=attempt > 0,
        )
        good = np.flatnonzero(np.isfinite(batch.value))
        runs += [search.run_of(batch, i) for i in good.tolist()]
        spread_out = spread_out if attempt else len(runs)
        found = np.vstack([found, np.linalg.solve(shape, batch.output[good].T).T])
        weights = optimal_design(found)
        sizes, axes = np.linalg.eigh(nx * (found.T * weights) @ found)
        shape = (axes / np.sqrt(np.maximum(sizes, 1e-12 * (sizes[-1] or 1.0)))) @ axes.T
        if attempt and batch.value.max() < 1 + max(30 * budget.tolerance, 5e-4):
            break
    heaviest = np.argsort(-weights)[: max(count, 3 * nx)]
    keep = np.union1d(heaviest[weights[heaviest] > 1e-4 * weights.max()], range(spread_out))
    weights = optimal_design(found[keep])
    witnesses, states = zip(*(_replay(plant, *runs[i]) for i in keep), strict=True)
    points = np.array(states)
    # Every Q that holds the points has tr(Q M) ≤ 1 for M = Σ weight·xxᵀ, so det(Q M) ≤ nx^−nx.
    rows = np.sqrt(weights / weights.sum())[:, None] * (points @ whiten.T)
    sizes = np.linalg.svd(rows, compute_uv=False)
    sizes = np.maximum(sizes - 1e-12 * sizes[0], 0)  # rounding must not pass for volume
    volume = 2 * np.log(sizes).sum() + nx * np.log(nx) if len(sizes) == nx else -np.inf
    return Reached(points, witnesses, float(volume - 2 * np.log(np.diag(whiten)).sum()))


def optimal_design(points: Array) -> Array:
    """Return weights that nearly maximise log det Σ weight·xxᵀ, by the multiplicative algorithm."""
    basis, sizes, _ = np.linalg.svd(points, full_matrices=False)
    basis = basis[:, sizes > 1e-7 * sizes[0]]
    weights, rank = np.full(len(points), 1 / len(points)), basis.shape[1]
    for _ in range(min(1000, 2 * 10**8 // (basis.size * rank + 1)) if rank else 0):
        leverage = np.einsum("ij,ij->i", basis @ np.linalg.inv((basis.T * weights) @ basis), basis)
        if leverage.max() < rank + 1e-3:
            break
        weights *= leverage / rank
    return weights


class _Search:
    """Rounds of ascent from many starts, on a horizon that grows until the run has settled."""

    def __init__(
        self, plant: Plant, blocks: Sequence[Block], disturbance: Set, level: int, seed: int
    ) -> None:
        self.budget = _BUDGETS[level]
        self.system = Augmented(plant, blocks, self.budget.order)
        region = unit_balls(disturbance, plant.nw)
        self.ascent = Ascent(self.system, region, np.random.default_rng(seed))

    def next_state(self, rows: Array) -> Output:
        """Return rows·x₊ as an output."""
        s, nx = self.system, rows.shape[1]
        return Output(rows @ s.A[:nx], rows @ s.Bp[:nx], rows @ s.Bw[:nx])

    def count(self, steps: int) -> int:
        """Return the number of candidates that the budget pays for."""
        (n, m), solves = self.system.Bp.shape, self.system.switching and self.system.Dqp.any()
        cost = n * n / 8 + 8 * m * len(self.system.Cq) + solves * (m**3 + 200) + 20 * (n + m)
        return int(np.clip(self.budget.work / (steps * cost), 4, self.budget.candidates))

    def run_of(self, batch: Candidates, i: int) -> tuple[Realisation, Array]:
        """Return Δ and w of one candidate."""
        start = int(batch.start[i])
        delta = self.system.realisation([point[:, i] for point in batch.points], start)
        return delta, batch.w[start:, i].copy()

    def leader(self, output: Output) -> Candidates:
        """Return the best run that the budget finds."""
        budget, steps = self.budget, self._first_horizon()
        while not np.isfinite((best := self._round(output, None, steps)).value[0]) and steps > 1:
            steps //= 2  # an unstable loop has overflowed
        rounds = budget.rounds - 1 if best.points or len(output.C) > 1 else 0
        for attempt in range(rounds + 1):
            if attempt:
                best = self._round(output, best, steps)
            while 2 * steps <= budget.steps:
                if not self.ascent.unsettled(output, best.take(np.arange(1))) > budget.tolerance:
                    break
                longer = self._lengthen(output, best.take(np.arange(min(4, len(best.value)))))
                if not longer.value[0] > best.value[0]:
                    break
                best, steps = longer, 2 * steps
        return best.take(np.arange(1))

    def _first_horizon(self) -> int:
        s = self.system
        H = s.closed_gain(s.draw(self.ascent.rng, 16 if len(s.A) < 40 else 3, 1))[0]
        loops = np.nan_to_num(s.A + s.Bp @ H @ s.Cq, nan=0, posinf=0, neginf=0)
        rate = np.clip(np.abs(np.linalg.eigvals(loops)).max(), 1e-3, 1 - 1e-9)
        steps = 1.25 * np.log(self.budget.tolerance) / np.log(rate) if rate < 1 - 1e-9 else 50
        return int(min(steps + len(s.A) + 2, self.budget.steps))

    def _round(self, output: Output, elite: Candidates | None, steps: int) -> Candidates:
        """Climb from fresh starts, and from crosses of them with the best runs so far."""
        rng, count = self.ascent.rng, self.count(steps)
        points, directions = (
            self.system.draw(rng, count, steps),
            _directions(rng, count, len(output.C)),
        )
        if elite is not None:
            crossed = count * 3 // 4
            parents = elite.take(np.arange(crossed) % min(len(elite.value), 1 + count // 12))
            directions[:crossed] = parents.direction
            directions[crossed // 2 : crossed] += _directions(
                rng, crossed - crossed // 2, len(output.C)
            )
            for point, inherited in zip(points, parents.points, strict=True):
                keep = rng.random((1, crossed)) > min(0.5, 2 / len(points))
                if len(point) > 1:  # a switching sequence keeps its end, which matters most
                    kept = (steps ** rng.random(crossed)).astype(int) - 1
                    keep = keep | (np.arange(steps)[::-1, None] < kept)
                keep[:, 0] = True
                point[:, :crossed] = np.where(keep[..., None], inherited, point[:, :crossed])
        return self._climb(output, points, directions, steps)

    def _lengthen(self, output: Output, runs: Candidates) -> Candidates:
        points = [
            np.concatenate([point, point]) if at.family.switching else point
            for at, point in zip(self.system.placed, runs.points, strict=True)
        ]
        return self._climb(output, points, runs.direction, 2 * len(runs.w))

    def _climb(
        self, output: Output, points: list[Array], directions: Array, steps: int
    ) -> Candidates:
        sweeps, tolerance = self.budget.sweeps, self.budget.tolerance
        runs = self.ascent.run(
            output, points, directions, steps, sweeps=sweeps, tolerance=tolerance
        )
        return runs.take(np.argsort(-runs.value, kind="stable"))


def _directions(rng: np.random.Generator, count: int, size: int) -> Array:
    """Return random unit vectors in opposite pairs, which an off-centre set tells apart."""
    half = rng.standard_normal(((count + 1) // 2, size))
    half /= np.linalg.norm(half, axis=1, keepdims=True)
    return np.vstack([half, -half])[rng.permutation(count)]


def _replay(plant: Plant, delta: Realisation, w: Array) -> tuple[Witness, Array]:
    response = respond(plant, delta, w)
    return Witness(float(np.linalg.norm(response.z, axis=1).max()), w, delta), response.x[-1]
