"""The system that a chain bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rmpc.model.plant import Plant
from rmpc.model.sets import Set, slices, unit_balls
from rmpc.model.uncertainty import Block, center_gain
from rmpc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Loop:
    """x+ = A x + Bp p + Bv v, and likewise q and z, with p = Δ(q) and v in blocks of `sizes`."""

    A: Array
    Bp: Array
    Bv: Array
    Cq: Array
    Dqp: Array
    Dqv: Array
    Cz: Array
    Dzp: Array
    Dzv: Array
    sizes: tuple[int, ...]
    uncertainty: tuple[Block, ...]

    @cached_property
    def blocks(self) -> list[slice]:
        """The entries of v in each block."""
        return slices(self.sizes)

    @cached_property
    def center(self) -> Array:
        """The static gain in the middle of the uncertainty."""
        return center_gain(self.uncertainty)

    @cached_property
    def centered(self) -> Self:
        """The loop in terms of p − center·q."""
        return self.shifted(self.center)

    def shifted(self, gain: Array) -> Self:
        """Return the loop in terms of p − gain·q."""
        inverse = np.linalg.inv(np.eye(len(self.Cq)) - self.Dqp @ gain)
        Cq, Dqp, Dqv = inverse @ self.Cq, inverse @ self.Dqp, inverse @ self.Dqv
        B, D = self.Bp @ gain, self.Dzp @ gain
        return replace(
            self,
            A=self.A + B @ Cq, Bp=self.Bp + B @ Dqp, Bv=self.Bv + B @ Dqv,
            Cq=Cq, Dqp=Dqp, Dqv=Dqv,
            Cz=self.Cz + D @ Cq, Dzp=self.Dzp + D @ Dqp, Dzv=self.Dzv + D @ Dqv,
        )  # fmt: skip

    def with_inputs(self, inputs: Sequence[int], radii: Array) -> Self:
        """Keep these blocks of v, each in units of its radius."""
        sizes = tuple(self.sizes[b] for b in inputs)
        columns = [i for b in inputs for i in range(self.blocks[b].start, self.blocks[b].stop)]
        pick = np.eye(self.Bv.shape[1])[:, columns] * np.repeat(radii, sizes)
        return replace(
            self, Bv=self.Bv @ pick, Dqv=self.Dqv @ pick, Dzv=self.Dzv @ pick, sizes=sizes
        )

    def with_output(self, row: int) -> Self:
        """Keep one entry of z."""
        return replace(self, Cz=self.Cz[[row]], Dzp=self.Dzp[[row]], Dzv=self.Dzv[[row]])

    def with_state_output(self, weight: Array) -> Self:
        """Let z = weight·x."""
        Dzp, Dzv = (np.zeros((len(weight), B.shape[1])) for B in (self.Bp, self.Bv))
        return replace(self, Cz=weight, Dzp=Dzp, Dzv=Dzv)


def open_loop(plant: Plant, uncertainty: tuple[Block, ...], disturbance: Set) -> Loop:
    """Return the plant with u = 0, driven by unit balls; a centre is one more scalar block."""
    balls = unit_balls(disturbance, plant.nw)
    E, sizes = balls.factor, balls.sizes
    if balls.center.any():
        E, sizes = np.column_stack([E, balls.center]), (*sizes, 1)
    return Loop(
        plant.A, plant.Bp, plant.Bw @ E,
        plant.Cq, plant.Dqp, plant.Dqw @ E,
        plant.Cz, plant.Dzp, plant.Dzw @ E,
        sizes, uncertainty,
    )  # fmt: skip


def spectral_radius(A: Array) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def flushed(array: Array) -> Array:
    """Return zero for the entries whose products would underflow, which processors do slowly."""
    return np.where(np.abs(array) < 1e-140, 0.0, array)


def gramian(A: Array, source: Array) -> Array:
    """Return Σ Aᵏ source Aᵏᵀ for a stable A.

    Doubling keeps the sum semidefinite, and unlike a Schur method it is blind to the states' units.
    """
    total = source
    for _ in range(50):
        term = A @ total @ A.T
        total = total + term
        if (np.diag(term) <= 1e-15 * np.diag(total)).all() and _ >= len(A).bit_length():
            break
        A = flushed(A @ A)
    return (total + total.T) / 2
