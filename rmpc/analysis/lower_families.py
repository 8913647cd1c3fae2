"""Each class of uncertainty as a set of static gains around an augmented plant.

A delay's shift register and an LTI block's state join the plant's, so that one search serves all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rmpc.model.arrays import Array
from rmpc.model.custom_iqc import CustomIQC
from rmpc.model.errors import InputError
from rmpc.model.members import Gains, Lag, Member
from rmpc.model.plant import Plant
from rmpc.model.realisations import Realisation
from rmpc.model.sampling import INSIDE, dynamic_member, isometries, known_members, may_switch
from rmpc.model.sets import slices
from rmpc.model.uncertainty import (
    Block,
    Delay,
    Dynamic,
    Interval,
    NormBounded,
    Polytope,
    Sector,
    place,
)


class Family(ABC):
    """A set of gains. Its points are arrays with the leading axes (step, candidate)."""

    shape: tuple[int, int]
    switching: bool
    convex = True

    @abstractmethod
    def draw(self, rng: Generator, count: int) -> Array:
        """Return `count` points, mostly extreme ones."""

    @abstractmethod
    def climb(self, point: Array, mu: Array, q: Array, pace: Array, rng: Generator) -> Array:
        """Move by a share `pace` towards the gain G that maximises μᵀGq, summed if constant."""

    @abstractmethod
    def gain(self, point: Array) -> Array:
        """Return the matrices that points stand for."""

    @abstractmethod
    def member(self, point: Array) -> Member:
        """Return the true member for one candidate's points."""

    def _total(self, terms: Array) -> Array:
        return (terms if self.switching else terms.sum(axis=0, keepdims=True)).real


@dataclass
class Hull(Family):
    """diag(δ) with δ in the hull of `vertices`, each entry on `repeat` channels."""

    vertices: Array
    repeat: int
    switching: bool

    def __post_init__(self) -> None:
        size = self.vertices.shape[1] * self.repeat
        self.shape = (size, size)

    def draw(self, rng: Generator, count: int) -> Array:
        first = self.vertices[rng.permutation(max(count, len(self.vertices))) % len(self.vertices)]
        other = self.vertices[rng.integers(len(self.vertices), size=count)]
        share = rng.random((count, 1)) * (rng.random((count, 1)) < 0.4)
        return first[:count] + share * (other - first[:count])

    def climb(self, point: Array, mu: Array, q: Array, pace: Array, rng: Generator) -> Array:
        slope = self._total(mu * q).reshape(*point.shape, self.repeat).sum(axis=-1)
        # Sliced by step, since a long run times many vertices would not fit in memory.
        pieces = np.array_split(slope, 1 + slope[..., 0].size * len(self.vertices) // 2**22)
        best = np.concatenate([(piece @ self.vertices.T).argmax(axis=-1) for piece in pieces])
        return point + pace[..., None] * (self.vertices[best] - point)

    def gain(self, point: Array) -> Array:
        return np.repeat(point, self.repeat, axis=-1)[..., None] * np.eye(self.shape[0])

    def member(self, point: Array) -> Member:
        point = np.clip(point, self.vertices.min(axis=0), self.vertices.max(axis=0))
        return Gains(np.repeat(point, self.repeat, axis=-1))


@dataclass
class Contractions(Family):
    """Matrices of norm at most one, with their rows scaled: a norm bound, or an LTI block."""

    block: NormBounded | Dynamic
    order: int

    def __post_init__(self) -> None:
        self.shape = (self.block.shape[0] + self.order, self.block.shape[1] + self.order)
        self.switching = isinstance(self.block, NormBounded)
        self._rows = np.full(self.shape[0], self.block.gain)
        if isinstance(self.block, Dynamic):
            self._rows[: self.order] = self.block.decay

    def draw(self, rng: Generator, count: int) -> Array:
        points = rng.standard_normal((count, *self.shape))
        # Slow poles are rare among random matrices, and matter most to a slowly sampled plant.
        slow = rng.choice([0, 0, 4, 12], (count, 1, 1)) * np.eye(self.order)
        points[:, : self.order, : self.order] += slow
        return isometries(points).reshape(count, -1)

    def climb(self, point: Array, mu: Array, q: Array, pace: Array, rng: Generator) -> Array:
        mu = mu * self._rows
        if self.switching:
            if np.iscomplexobj(q):
                best = isometries((mu[..., None] * q[..., None, :]).real).reshape(point.shape)
            else:
                best = (_unit(mu)[..., None] * _unit(q)[..., None, :]).reshape(point.shape)
            return point + pace[..., None] * (best - point)
        slope = _unit(np.einsum("kbi,kbj->bij", mu, q).real.reshape(point.shape))
        moved = (point + 4 * pace[..., None] * slope).reshape(-1, *self.shape)
        U, sizes, Vt = np.linalg.svd(moved, full_matrices=False)
        return ((U * np.minimum(sizes, 1)[:, None]) @ Vt).reshape(point.shape)

    def gain(self, point: Array) -> Array:
        return self._rows[:, None] * point.reshape(*point.shape[:-1], *self.shape)

    def member(self, point: Array) -> Member:
        if isinstance(self.block, Dynamic):
            return dynamic_member(self.block, point.reshape(self.shape))
        return Gains(INSIDE * self.gain(point))


@dataclass
class Modes(Family):
    """A finite list of `gains`. A point holds the index of one."""

    gains: Array
    switching: bool
    build: Callable[[Array], Member]
    convex = False

    def __post_init__(self) -> None:
        self.shape = (self.gains.shape[1], self.gains.shape[2])

    def draw(self, rng: Generator, count: int) -> Array:
        return rng.permutation(-np.arange(1.0, count + 1) % len(self.gains))[:, None]

    def climb(self, point: Array, mu: Array, q: Array, pace: Array, rng: Generator) -> Array:
        if not self.switching:
            return point
        best = np.tensordot(mu[..., None] * q[..., None, :], self.gains, ([2, 3], [1, 2]))
        moves = rng.random(pace.shape) < pace
        return np.where(moves, best.real.argmax(axis=-1), point[..., 0])[..., None]

    def gain(self, point: Array) -> Array:
        return self.gains[point[..., 0].astype(int)]

    def member(self, point: Array) -> Member:
        return self.build(point[:, 0].astype(int))


class Placement(NamedTuple):
    """A family with its channels in the augmented plant."""

    family: Family
    p: slice
    q: slice


class Augmented:
    """The plant with the memory of Δ in its state, and the families of the gain that remains."""

    def __init__(self, plant: Plant, blocks: Sequence[Block], order: int) -> None:
        sizes = [_memory(block, order) for block in blocks]
        n, nx = plant.nx + sum(sizes), plant.nx
        # Rows over (state, p of the plant, w), and columns over (next state, p of the plant).
        state = np.eye(n, n + plant.np + plant.nw)
        q = np.hstack([plant.Cq, np.zeros((plant.nq, n - nx)), plant.Dqp, plant.Dqw])
        update = np.zeros_like(state)
        update[:nx] = np.hstack([plant.A, np.zeros((nx, n - nx)), plant.Bp, plant.Bw])
        target = np.eye(n + plant.np)
        reads, writes, families = [q[:0]], [target[:, :0]], []
        for at, own in zip(place(blocks), slices([nx, *sizes])[1:], strict=True):
            if isinstance(at.block, Dynamic):
                reads.append(state[own])
                writes.append(target[:, own])
            reads.append(q[at.q])
            writes.append(target[:, n:][:, at.p])
            if isinstance(at.block, Delay):
                reads.append(state[own])
                update[own] = np.vstack([q[at.q], state[own]])[: own.stop - own.start]
            families += _families(at.block, order)
        to_state, to_p = np.split(np.hstack(writes), [n])
        self.A, Bp, self.Bw = np.split(update, [n, n + plant.np], axis=1)
        self.Cq, Dqp, self.Dqw = np.split(np.vstack(reads), [n, n + plant.np], axis=1)
        self.Bp, self.Dqp = Bp @ to_p + to_state, Dqp @ to_p
        self.Cz = np.pad(plant.Cz, ((0, 0), (0, n - nx)))
        self.Dzp, self.Dzw = plant.Dzp @ to_p, plant.Dzw
        rows, columns = (slices(family.shape[side] for family in families) for side in (0, 1))
        self.placed = [Placement(*at) for at in zip(families, rows, columns, strict=True)]
        self.switching = any(family.switching for family in families)

    def draw(self, rng: Generator, count: int, steps: int) -> list[Array]:
        """Return points for each family. Every other candidate switches, where it may."""
        points = []
        for family, _, _ in self.placed:
            point = family.draw(rng, count)[None]
            if family.switching:
                jumps = rng.random((steps, count)) < steps ** -rng.random(count)
                jumps[:, ::2] = False
                spell = (np.cumsum(jumps, axis=0) * 7 + np.arange(count)) % (4 * count + 1)
                point = np.vstack([point[0], family.draw(rng, 3 * count + 1)])[spell]
            points.append(point)
        return points

    def gain(self, points: Sequence[Array]) -> Array:
        """Return G of p = G q, with the leading axes (step, candidate)."""
        lead = np.broadcast_shapes((1, 1), *(point.shape[:2] for point in points))
        G = np.zeros((*lead, *self.Dqp.T.shape))
        for (family, p, q), point in zip(self.placed, points, strict=True):
            G[..., p, q] = family.gain(point)
        return G

    def closed_gain(self, points: Sequence[Array]) -> Array:
        """Return H of p = H q₀, where q = q₀ + Dqp p. It is NaN where the loop is ill-posed."""
        G = self.gain(points)
        if not self.Dqp.any():
            return G
        loop = np.eye(G.shape[2]) - G @ self.Dqp
        try:
            return np.asarray(np.linalg.solve(loop, G), float)
        except np.linalg.LinAlgError:
            singular = (np.linalg.slogdet(loop)[0] == 0)[..., None, None]
            regular = np.where(singular, np.eye(G.shape[2]), loop)
            return np.where(singular, np.nan, np.linalg.solve(regular, G))

    def realisation(self, points: Sequence[Array], start: int = 0) -> Realisation:
        """Return the true Δ for one candidate's points, from step `start` on."""
        return Realisation(
            tuple(
                family.member(point[start:] if family.switching else point)
                for (family, _, _), point in zip(self.placed, points, strict=True)
            )
        )


class Climber:
    """Moves points uphill. Each has its own pace, which falls when it turns and grows otherwise."""

    def __init__(self, system: Augmented, points: Sequence[Array], rng: Generator) -> None:
        self._placed, self._rng, self.points = system.placed, rng, list(points)
        self._moves = [np.zeros_like(point) for point in points]
        self._paces = [
            np.full(point.shape[:2], 1.0 if at.family.switching else 0.2)
            for at, point in zip(system.placed, points, strict=True)
        ]

    def climb(self, mu: Array, q: Array) -> None:
        """Take one step, where Re μqᵀ is the gradient with respect to each step's gain."""
        mu, q = (np.where(np.abs(signal) < 1e150, signal, 0.0) for signal in (mu, q))
        for i, (family, rows, columns) in enumerate(self._placed):
            old, pace = self.points[i], self._paces[i]
            self.points[i] = family.climb(old, mu[..., rows], q[..., columns], pace, self._rng)
            move = self.points[i] - old
            turned = np.einsum("kbi,kbi->kb", move, self._moves[i]) < 0
            self._moves[i] = move
            self._paces[i] = np.where(turned, pace / 2, np.minimum(pace * 1.4, 1))


def _memory(block: Block, order: int) -> int:
    if isinstance(block, Delay):
        return block.max_steps * block.repeat
    return order if isinstance(block, Dynamic) else 0


def _families(block: Block, order: int) -> list[Family]:
    switching = may_switch(block)
    if isinstance(block, Polytope):
        vertices = np.unique(block.vertices, axis=0)
        ends = [np.unique(column)[:, None] for column in vertices.T]
        if all(len(end) == 2 for end in ends) and len(vertices) == 2 ** len(ends):
            return [Hull(end, 1, switching) for end in ends]
        return [Hull(vertices, 1, switching)]
    if isinstance(block, Interval):
        return [Hull(np.array(block.bounds)[:, None], block.repeat, switching)]
    if isinstance(block, Sector):
        return [Hull(np.array(block.bounds)[:, None], 1, switching)] * block.repeat
    if isinstance(block, NormBounded | Dynamic):
        return [Contractions(block, _memory(block, order))]
    if isinstance(block, Delay):
        taps = np.eye(block.max_steps + 1)
        gains = np.kron((taps - taps[0])[:, None], np.eye(block.repeat))
        return [Modes(gains, switching, lambda delays: Lag(tuple(delays), block.repeat))]
    if isinstance(block, CustomIQC):
        members = known_members(block)
        return [Modes(members, switching, lambda index: Gains(members[index.astype(int)]))]
    raise InputError(f"No true members are known for the uncertainty {type(block).__name__}.")


def _unit(vectors: Array) -> Array:
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    vectors = vectors / np.where(largest > 0, largest, 1.0)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1.0)
