"""What a disturbance that moves within a sample can add to the next state.

A unit ball ω adds ∫ K(s) ω(s) ds. If K(s) = Σ φₐ(s) Kₐ + E(s) with scalars φₐ, that is a point of
Σ ∫|φₐ| Kₐ·(unit ball), plus at most ∫ ‖row of E‖ in each state. With the two ends of K as Kₐ the
weights φₐ are positive, so nothing is lost in a direction in which the kernel keeps its sign.
"""

from typing import NamedTuple

import numpy as np

from rmpc.model.sets import slices
from rmpc.standard.sampling.balls import (
    Balls,
    exact,
    identity,
    inverse,
    is_positive,
    nearest,
    norms,
    times,
    zeros,
)
from rmpc.standard.sampling.curves import Curve, mean, midpoints
from rmpc.standard.sampling.flow import Flow
from rmpc.support.arrays import Array

_WORTH_A_BLOCK = 0.02  # a further block of w must save this share of some reach
_PARALLEL = 1e-12  # the squared sine of an angle below which two Kₐ are one direction


class Spread(NamedTuple):
    """The sum of each of `blocks` times a unit ball, and of a box with the half-widths `rest`."""

    blocks: list[Balls]
    rest: Balls

    @property
    def reach(self) -> Balls:
        """The half-widths of a box around the set."""
        return sum(map(norms, self.blocks), self.rest)

    def absorbed(self) -> "Spread":
        """Return a set without the box, if slightly larger blocks hold it: that saves a block."""
        reach = nearest(self.reach)
        rows = np.flatnonzero(reach)
        if not self.blocks or not nearest(self.rest).any():
            return self
        V, box = (
            part[rows] / exact(reach[rows, None])
            for part in (np.hstack(self.blocks), self.rest[:, None])
        )
        solver = inverse(times(V, V.T))
        if solver is None or not all(entry * _PARALLEL < 1 for entry in solver.diagonal()):
            return self
        needed = times(np.abs(times(V.T, solver)), box)[:, 0]  # V times this holds the box
        growth = [norms(needed[None, at]) for at in slices(b.shape[1] for b in self.blocks)]
        if nearest(growth).max() > _WORTH_A_BLOCK:
            return self
        blocks = [block * (1 + more) for block, more in zip(self.blocks, growth, strict=True)]
        return Spread(blocks, zeros(len(reach)))


def disturbance_spread(flow: Flow, rest: Balls) -> Spread:
    """Return a set that holds the effect of every disturbance about its centre, plus a box."""
    n = len(flow["A"])
    kernels = flow.pushed(identity(n))
    per_reach = _reciprocal(nearest(sum(map(_reach, kernels), zeros(n))))
    # A state that w reaches only through others soon outgrows what one step leaves out of it.
    weights = _reciprocal(flow.usual_size(identity(n), np.hstack([zeros(n, 0), *flow.pushes])))
    blocks: list[Balls] = []
    for kernel in kernels:
        ends = [kernel.points[0], kernel.points[-1]]
        best = _fit(kernel, [kernel.average()], weights) or Spread([], _reach(kernel))
        if both := _fit(kernel, ends, weights):
            saved = nearest((best.reach - both.reach) * per_reach) * len(kernels)
            best = both if saved.max() > _WORTH_A_BLOCK and saved.sum() > 0 else best
        blocks, rest = blocks + best.blocks, rest + best.rest
    return Spread(blocks, rest).absorbed()


def _fit(kernel: Curve, directions: list[Balls], weights: Balls) -> Spread | None:
    """Take the φₐ by least squares, with each state times its weight."""
    basis = np.stack([(direction * weights[:, None]).ravel() for direction in directions])
    gram = times(basis, basis.T)
    solver = inverse(gram) if all(map(is_positive, gram.diagonal())) else None
    if solver is None or not _PARALLEL * gram[0, 0] * solver[0, 0] < 1:
        return None
    scaled = (kernel.points * weights[:, None]).reshape(len(kernel.points), -1)
    phi = times(scaled, basis.T, solver)
    fitted = times(phi, np.stack([direction.ravel() for direction in directions]))
    rest = kernel - fitted.reshape(kernel.points.shape)
    sizes = mean(midpoints(np.abs(phi)))
    blocks = [direction * size for direction, size in zip(directions, sizes, strict=True)]
    return Spread(blocks, _reach(rest))


def _reach(kernel: Curve) -> Balls:
    return mean(kernel.row_norms.means)[:, 0]


def _reciprocal(sizes: Array) -> Balls:
    return exact(np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0))
