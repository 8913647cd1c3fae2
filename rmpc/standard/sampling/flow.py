"""The continuous plant about the centres of its moving Δ and of w, with time counted in samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rmpc.model.plant import MATRICES, Plant
from rmpc.model.problem import Problem
from rmpc.model.sets import Ball, Ellipsoid, Set, set_factors, unit_balls
from rmpc.model.uncertainty import Placed, place
from rmpc.standard.sampling.balls import (
    Balls,
    exact,
    identity,
    inverse,
    nearest,
    norms,
    times,
    zeros,
)
from rmpc.standard.sampling.curves import Curve, Response, cell_count, integrated
from rmpc.standard.sampling.source import ContinuousModel
from rmpc.support.arrays import Array
from rmpc.support.errors import NotCertifiableError

Matrices = dict[str, Balls]
"""The matrices of a plant, by their names."""

_ROUNDED_TAPS = 1 + 2.0**-50  # a class rounds its radius to the nearest float
STEPS = 10  # a usual size is that reached in so many steps, as in a short horizon
_LARGEST = 1e30  # caps a usual size, so that a fast unstable mode cannot overflow it


@dataclass(frozen=True, eq=False)
class Flow:
    """dx/ds = A x + Bp p + …, for s = t/dt, where p of a moving block is p − center·q.

    Attributes:
        constant, varying: The moving blocks whose gain is fixed, and the others.
        center, radius: The gain in the middle of the moving blocks, and |Δ − center| ≤ radius.
        w_center, w_blocks: w = w_center + Σ w_blocks[b] ω_b, with ‖ω_b‖ ≤ 1.
    """

    matrices: Matrices
    constant: list[Placed]
    varying: list[Placed]
    center: Array
    radius: Balls
    w_center: Array
    w_blocks: list[Balls]

    @classmethod
    def of(cls, problem: Problem, model: ContinuousModel) -> Self:
        """Return the flow of a problem's plant."""
        plant = model.plant
        moving = [at for at, it in zip(place(problem.uncertainty), model.moving, strict=True) if it]
        center, radius = np.zeros((2, plant.np, plant.nq))
        for at in moving:
            center[at.p, at.q] = at.block._center
            radius[at.p, at.q] = np.max(at.block._tap_bounds(), axis=(0, 1))  # type: ignore[arg-type]
        matrices = shifted(exact_matrices(plant), center)
        for key, (row, _) in MATRICES.items():
            if row == "x":
                matrices[key] = matrices[key] * problem.plant.dt
        return cls(
            matrices,
            [at for at in moving if at.block._lti],
            [at for at in moving if not at.block._lti],
            center,
            exact(radius) * _ROUNDED_TAPS,
            unit_balls(problem.disturbance, plant.nw).center,
            _unit_blocks(problem.disturbance, plant.nw),
        )

    def __getitem__(self, key: str) -> Balls:
        return self.matrices[key]

    @cached_property
    def response(self) -> Response:
        """The curves C exp(A s) B."""
        width = sum(self[key].shape[1] for key in ("Bp", "Bw")) + len(self["Cq"]) + 1
        return Response(self["A"], cell_count(self["A"], width))

    @cached_property
    def p(self) -> list[int]:
        """The moving channels of p."""
        return channels(self.constant + self.varying, "p")

    @cached_property
    def q(self) -> list[int]:
        """The moving channels of q."""
        return channels(self.constant + self.varying, "q")

    @cached_property
    def gains(self) -> Balls:
        """`radius` on the moving channels."""
        return self.radius[np.ix_(self.p, self.q)]

    @cached_property
    def passed_on(self) -> list[Balls]:
        """The part Δ Dqw ω of p, as a column per channel that a scalar from −1 to 1 multiplies."""
        seen = sum(
            (norms(times(self["Dqw"], block)) for block in self.w_blocks), zeros(len(self["Cq"]))
        )
        sizes = times(self.radius, seen[:, None])[:, 0]
        return [identity(len(sizes))[:, [j]] * sizes[j] for j in np.flatnonzero(nearest(sizes))]

    @cached_property
    def pushes(self) -> list[Balls]:
        """The columns by which each unit ball of disturbance enters dx/ds."""
        columns = [times(self["Bw"], block) for block in self.w_blocks]
        columns += [times(self["Bp"], column) for column in self.passed_on]
        return [block for block in columns if nearest(block).any()]

    @cached_property
    def integral(self) -> Balls:
        """The integral of exp(A s) over the sample."""
        return integrated(self["A"], identity(len(self["A"])))

    def usual_size(self, C: Balls, B: Balls) -> Array:
        """Return how far held inputs of size 1 through B soon take C x. It only sets scales."""
        moved, total = times(self.integral, B), zeros(len(C))
        for _ in range(STEPS):
            total += np.abs(times(C, moved)).sum(axis=1)
            moved += times(self.integral, times(self["A"], moved))
        return nearest(total / (1 + total / _LARGEST))

    def pushed(self, C: Balls) -> list[Curve]:
        """Return the response of C x to an impulse on each of `pushes`."""
        return [self.response(C, block) for block in self.pushes]


def channels(blocks: list[Placed], signal: str) -> list[int]:
    """Return the entries of p or q that these blocks take."""
    parts = (getattr(at, signal) for at in blocks)
    return [i for part in parts for i in range(part.start, part.stop)]


def exact_matrices(plant: Plant) -> Matrices:
    """Return the exact values of a plant's matrices."""
    return {key: exact(getattr(plant, key)) for key in MATRICES}


def shifted(matrices: Matrices, center: Array) -> Matrices:
    """Substitute p = center·q + p̃, and return the matrices with p̃ in place of p."""
    if not center.any():
        return dict(matrices)
    gain = exact(center)
    loop = inverse(identity(gain.shape[1]) - times(matrices["Dqp"], gain))
    if loop is None:
        raise NotCertifiableError(
            "The loop is ill-posed: I − Dqp Δ is singular at the centre of the uncertainty.",
            "ill-posed",
        )
    named = {signals: matrices[key] for key, signals in MATRICES.items()}
    return {
        key: matrices[key] + times(named[row + "p"], gain, loop, named["q" + column])
        for key, (row, column) in MATRICES.items()
    }


def _unit_blocks(region: Set, size: int) -> list[Balls]:
    blocks, whole = [], identity(size)
    for part, at in set_factors(region, size, "disturbance"):
        if isinstance(part, Ellipsoid):
            blocks.append(times(whole[:, at], _inverse_root(exact(part.Q))))
        elif isinstance(part, Ball):
            blocks.append(whole[:, at] * part.radius)
        else:
            blocks += [column[:, None] for column in (whole[:, at] * exact(part.half_widths)).T]
    return [block for block in blocks if nearest(block).any()]


def _inverse_root(Q: Balls) -> Balls:
    """Return E with Eᵀ Q E = I, by Gram and Schmidt."""
    E = identity(len(Q))
    for j in range(len(Q)):
        overlap = times(E[:, [j]].T, Q, E)[0]
        E[:, j + 1 :] -= np.outer(E[:, j], overlap[j + 1 :] / overlap[j])
        E[:, j] /= overlap[j].sqrt()
    return E
