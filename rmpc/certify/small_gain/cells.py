"""Cover a class by cells: an LTI centre, and a bound on what departs from it.

Every member lies in one cell at all times (theory.md, "Small gain").
"""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from rmpc.certify.arithmetic.exact import Matrix, selectors, stack
from rmpc.certify.loops import Loop
from rmpc.certify.records.fields import ensure, instance
from rmpc.certify.small_gain.responses import Enclosure, up
from rmpc.model.sets import slices
from rmpc.model.uncertainty import Block, Dynamic, NormBounded, place
from rmpc.model.uncertainty.block import StateSpace
from rmpc.support.arrays import Array
from rmpc.support.effort import repeat_progress

MAX_CELLS = 4096


class Taps(NamedTuple):
    """|p̃ₖ| is at most the largest, over the rows, of the lesser of two sums over the lags j.

    Attributes:
        levels, steps: The weights of |qₖ₋ⱼ| and of |qₖ₋ⱼ − qₖ₋ⱼ₋₁|, for each channel alike.
    """

    levels: Array
    steps: Array


@dataclass(frozen=True, eq=False)
class Departure:
    """How far p̃ = p − centre(q) can be from zero on one block. One of three bounds holds.

    Attributes:
        sizes: p̃ is cut into groups of these sizes, and the norm of each is bounded.
        gains: |p̃ₖ| ≤ gains·|qₖ|.
        norm, decay: ‖p̃ₖ‖² ≤ norm² Σⱼ decay²ʲ ‖qₖ₋ⱼ‖².
    """

    sizes: tuple[int, ...]
    gains: Array | None = None
    norm: float = 0.0
    decay: float = 0.0
    taps: Taps | None = None


@dataclass(frozen=True, eq=False)
class Cover:
    """The loop, closed with the centre of each cell.

    Attributes:
        systems: [[A, B], [C, D]] from (v, p̃) to z, q, and the increments of each q with taps.
        departures: One per block, the same in all cells.
    """

    loop: Loop
    systems: list[Enclosure]
    states: int
    departures: list[Departure]

    @property
    def groups(self) -> tuple[int, ...]:
        """The sizes of the groups of p̃."""
        return tuple(size for each in self.departures for size in each.sizes)


def cover(loop: Loop, pieces: list[int], midway: bool) -> Cover:
    """Cut each block into its pieces, and close the loop with each choice of their centres."""
    ensure(len(pieces) == len(loop.uncertainty), "pieces must have a number for each block.")
    ensure(all(block._additive for block in loop.uncertainty), "It needs a linear Δ.")
    counts = map(cell_count, loop.uncertainty, pieces)
    ensure(0 < prod(counts) <= MAX_CELLS, f"There must be from 1 to {MAX_CELLS} cells.")
    cuts = [_cut(block, n, midway) for block, n in zip(loop.uncertainty, pieces, strict=True)]
    departures = [departure for _, departure in cuts]
    placed = zip(place(loop.uncertainty), departures, strict=True)
    tapped = [c for at, each in placed if each.taps for c in range(at.q.start, at.q.stop)]
    systems = [_closed(loop, cell, tapped) for cell in product(*(centres for centres, _ in cuts))]
    states = loop.nx + len(tapped) + sum(len(centres[0].A) for centres, _ in cuts)
    return Cover(loop, systems, states, departures)


def cell_count(block: Block, pieces: int) -> int:
    """Return the number of cells that this many pieces make of a block."""
    if pieces <= 1:
        return pieces
    if (members := block._finite_members()) is not None:
        return len(members)
    box = _constant_box(block)
    return 1 if box is None else pieces ** len(box[1])


def _cut(block: Block, pieces: int, midway: bool) -> tuple[list[StateSpace], Departure]:
    """Return the centres of a block's cells, and the departure from each."""
    channels = (1,) * block._size[0]
    if pieces > 1 and (members := block._finite_members()) is not None:
        return members, Departure(channels)
    if (box := _constant_box(block)) is not None:
        corner, edges = box
        places = product((np.arange(pieces) + 0.5) / pieces, repeat=len(edges))
        centres = [StateSpace.static(corner + np.tensordot(at, edges, 1)) for at in places]
        width = np.abs(edges).sum(axis=0)  # no two edges share an entry
        rounding = 1e-15 * (width > 0) * (np.abs(corner) + width)
        return centres, Departure(channels, up(width / (2 * pieces) + rounding))
    if switched := block._switched_taps(midway):
        centre, levels, steps = switched
        return [centre], Departure(channels, taps=Taps(levels, steps))
    whole = [StateSpace.static(block._center)]
    if isinstance(block, NormBounded | Dynamic):
        decay = block.decay if isinstance(block, Dynamic) else 0.0
        return whole, Departure((len(channels),), norm=block.gain, decay=decay)
    taps = block._tap_bounds()
    ensure(taps is not None and taps.shape[1] == 1, f"It does not hold for a {block.kind} block.")
    return whole, Departure(channels, up(np.asarray(taps)[:, 0].max(axis=0)))


def _constant_box(block: Block) -> tuple[Array, Array] | None:
    """Return a corner and the edges of a box that holds the block, if it is one fixed gain."""
    vertices = block._vertex_gains() if block._lti else None
    if vertices is None:
        return None
    if len(vertices) <= 2:
        return vertices[0], vertices[1:] - vertices[0]
    corner, widths = vertices.min(axis=0), np.ptp(vertices, axis=0)
    edges: dict[bytes, Array] = {}  # entries that are equal at each vertex move together
    for i, j in zip(*np.nonzero(widths), strict=True):
        edges.setdefault(vertices[:, i, j].tobytes(), np.zeros_like(corner))[i, j] = widths[i, j]
    return corner, np.reshape(list(edges.values()), (-1, *corner.shape))


def _closed(loop: Loop, centres: tuple[StateSpace, ...], tapped: list[int]) -> Enclosure:
    repeat_progress()
    A, B, C, D = (Matrix.of(_diagonal([centre[i] for centre in centres])) for i in range(4))
    x, xi, before, v, off = selectors(loop.nx, len(A), len(tapped), sum(loop.sizes), len(loop.p))
    inverse = (Matrix.rows_of_identity(len(loop.q)) - loop.q[:, loop.p] @ D).inverse()
    ensure(inverse is not None, "The loop is ill-posed at the centre of a cell.")
    free = C @ xi + off
    q = instance("inverse", inverse, Matrix) @ (loop.q @ stack(x, free, v))
    true, now = stack(x, free + D @ q, v), q[tapped]
    return Enclosure.of(
        stack(loop.x_next @ true, A @ xi + B @ q, now, loop.z @ true, q, now - before)
    )


def _diagonal(parts: list[Array]) -> Array:
    rows, columns = ([part.shape[side] for part in parts] for side in (0, 1))
    whole = np.zeros((sum(rows), sum(columns)))
    for part, i, j in zip(parts, slices(rows), slices(columns), strict=True):
        whole[i, j] = part
    return whole
