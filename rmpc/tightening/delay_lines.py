"""Coordinates in which a long dead time stays a shift, so that its terminal set stays sparse.

With a dense box, every past input would bring a row for each step that it is under way.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from rmpc.analysis.loop import gramian, spectral_radius
from rmpc.model.plant import Plant
from rmpc.support.arrays import Array

LONG = 16
"""Steps: a shorter delay line is treated like any other states."""

_FORGOTTEN = 0.01  # a mode that shrinks to this share within the dead time is not predicted
_PUSHED = 0.5  # the share of such a mode's box that the inputs under way may fill
_FLOOR = 1e-6  # of a state's size: the least that a box is wide


class DelayLines(NamedTuple):
    """The states that hold past inputs.

    Attributes:
        age: For each state, the steps since it was an input; zero for any other state.
        source: For each of those, the entry of (x, u) that it copies.
    """

    age: np.ndarray
    source: np.ndarray

    @classmethod
    def of(cls, plant: Plant) -> "DelayLines":
        """Find them among the carried states."""
        step, age = np.hstack([plant.A, plant.Bu]), np.zeros(plant.nx + plant.nu, int)
        source = np.abs(step).argmax(axis=1)
        for i in range(plant.nx - plant.carried_states, plant.nx):
            copies = np.count_nonzero(step[i]) == 1 and step[i, source[i]] == 1
            if copies and (source[i] >= plant.nx or age[source[i]]):
                age[i] = age[source[i]] + 1
        return cls(age[: plant.nx], source)

    @property
    def length(self) -> int:
        """That of the longest line, if it is `LONG`; or else zero."""
        return int(self.age.max()) * bool(self.age.max() >= LONG)


def sparse_box(
    plant: Plant, lines: DelayLines, Phi: Array, size: Array, contraction: float
) -> Array:
    """Return a square F for which most rows of FΦ are short sums of rows of F.

    Its rows are the modes that forget within the dead time, the other modes as they will be once
    the inputs under way have arrived (Artstein, 1982), and those inputs one by one.
    """
    (held,), (own,) = np.nonzero(lines.age), np.nonzero(lines.age == 0)
    identity, edge = np.eye(plant.nx), _FORGOTTEN ** (1 / lines.length)
    # Both kinds of mode are left-invariant subspaces, so each needs an ordering of its own.
    balanced = plant.A[np.ix_(own, own)] * size[own] / size[own, None]
    slow, fast = (
        _left_subspace(balanced, edge, side) @ (identity[own] / size[own, None]) for side in (1, -1)
    )
    inverse = np.linalg.inv(_block(slow, plant.A, own))
    for _ in range(lines.length):
        slow[:, held] = (inverse @ slow @ plant.A)[:, held]

    # How far the loop moves from an offset of typical size, in a state or in all past inputs.
    starts = typical_offsets(lines, size)
    moved = gramian(Phi / contraction, starts @ starts.T) * (1 - spectral_radius(Phi) ** 2)
    moved += np.diag((_FLOOR * size) ** 2)
    slow = np.linalg.solve(np.linalg.cholesky(slow @ moved @ slow.T), slow)
    width = size.copy()
    for i in held:  # each holds the one before, with room for the contraction
        width[i] = width[lines.source[i]] / contraction if lines.age[i] > 1 else size[i]

    block = _block(fast, plant.A, own)
    shape = gramian(block.T / (0.5 + 0.5 * spectral_radius(block)), np.eye(len(block)))
    box, pushed = np.linalg.cholesky(shape).T, np.zeros(len(block))
    pushes = fast @ np.hstack(
        [plant.A[:, held] * width[held], plant.Bu * _inputs(plant, lines, size)]
    )
    for _ in range(lines.length):
        pushed, pushes = pushed + np.abs(box @ pushes).sum(axis=1), block @ pushes
    fast = box @ fast * (_PUSHED / max(pushed.max(initial=0.0), _PUSHED))
    F = np.vstack([fast, slow, identity[held] / width[held, None]])

    # Narrow the slow modes' box until the input that they ask for fits into the line at once.
    predicted = slice(len(fast), len(own))
    asked = np.linalg.solve(F.T, (Phi / width[:, None])[lines.age == 1].T).T
    spare = np.maximum(contraction - np.abs(np.delete(asked, predicted, 1)).sum(axis=1), _PUSHED)
    F[predicted] *= max((np.abs(asked[:, predicted]).sum(axis=1) / spare).max(), 1.0)
    return F


def typical_offsets(lines: DelayLines, size: Array) -> Array:
    """Return a column for each state that is no past input, and one for each whole line."""
    root = np.arange(len(size))
    for i in np.flatnonzero(lines.age > 1):
        root[i] = root[lines.source[i]]
    return size[:, None] * (root[:, None] == np.unique(root))


def _inputs(plant: Plant, lines: DelayLines, size: Array) -> Array:
    """Return the size of each input that has a line, and zero for the others."""
    first = lines.age == 1
    return np.bincount(lines.source[first] - plant.nx, size[first], plant.nu)


def _left_subspace(A: Array, edge: float, side: int) -> Array:
    """Return orthonormal rows that span the modes outside the edge, or for −1 inside it."""
    _, Z, count = schur(A.T, sort=lambda re, im: (np.hypot(re, im) >= edge) == (side > 0))
    return Z[:, :count].T


def _block(rows: Array, A: Array, own: np.ndarray) -> Array:
    """Return the matrix by which these invariant rows of the plant's own states evolve."""
    return (rows @ A)[:, own] @ np.linalg.pinv(rows[:, own])
