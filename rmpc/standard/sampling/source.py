"""What a sampled plant does within a sample."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rmpc.model.plant import Plant
from rmpc.model.uncertainty import Block, place
from rmpc.support.arrays import Array

INPUT_MATRICES = ("Bp", "Bw", "Bu", "Bd")

_SAME = 1e-9  # of an entry: far above what two builds of expm differ by, far below any edit
_NOISE = 1e-12  # of a column's largest entry: expm leaves as much in place of a zero


class ContinuousModel(NamedTuple):
    """A sampled plant between two samples, during which u and the known part of d are held.

    Attributes:
        plant: dx/dt = A x + Bp p + Bw w + Bu u + Bd d, with the sampled plant's signals, q and z.
            u is the input that has passed its dead time.
        physical: The number of states that move. The others are those of discrete filters: they
            rest within a sample, and then step by their rows of the sampled plant.
        moving: For each block, whether p(t) = Δ(t) q(t) at all times. Any other block reads q at
            the sample time, and holds its p.
        assumed: The numbers, from 0, of the blocks that hold p although their q moves. Their
            classes have no meaning in continuous time.
    """

    plant: Plant
    physical: int
    moving: tuple[bool, ...]
    assumed: tuple[int, ...]


def continuous_model(plant: Plant, uncertainty: tuple[Block, ...]) -> ContinuousModel | None:
    """Return the model, or None unless the plant is its `source` sampled.

    The source has a column for every channel of p, but rows only for the channels of q that it
    was sampled with. Later channels are those of actuators, and are held.
    """
    source = plant.source
    if source is None or not _is_sampled_from(plant, source):
        return None
    n, extra = source.nx, plant.nx - source.nx
    flows: dict[str, Any] = {
        key: np.pad(getattr(source, key), [(0, extra), (0, 0)]) for key in INPUT_MATRICES
    }
    flowing = replace(
        plant, A=np.pad(source.A, (0, extra)), dt=None, discretised=False, source=None, **flows
    )
    placed = place(uncertainty)
    inside = [at.q.start < source.nq for at in placed]
    gains = [at.block.memoryless and at.block._tap_bounds() is not None for at in placed]
    q_moves = np.any(np.hstack([plant.Cq[:, :n], plant.Dqw]), axis=1)
    p_moves = np.zeros(plant.np, dtype=bool)
    for _ in range(len(placed) + 1):  # movement spreads through Dqp, by one block at least
        for at, continuous, gain in zip(placed, inside, gains, strict=True):
            p_moves[at.p] = continuous and gain and (not at.block._lti or q_moves[at.q].any())
        q_moves |= plant.Dqp[:, p_moves].any(axis=1)
    moving = tuple(bool(p_moves[at.p].any()) for at in placed)
    assumed = [i for i, at in enumerate(placed) if not moving[i] and q_moves[at.q].any()]
    return ContinuousModel(flowing, n, moving, tuple(assumed))


def held_matrices(source: Plant, dt: float) -> dict[str, Array]:
    """Return A and the input matrices of a zero-order hold. They may have overflowed."""
    from scipy.linalg import expm

    n = source.nx
    # The inputs stay out of the exponential, so that their units cannot cost accuracy.
    with np.errstate(all="ignore"):
        flow = expm(np.block([[source.A * dt, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
        held = {key: dt * flow[:, n:] @ getattr(source, key) for key in INPUT_MATRICES}
    return {"A": flow[:, :n], **held}


def _is_sampled_from(plant: Plant, source: Plant) -> bool:
    n = source.nx
    if plant.dt is None or n > plant.nx or source.nq > plant.nq:
        return False
    held = held_matrices(source, plant.dt)
    held["A"] = np.pad(held["A"], [(0, 0), (0, plant.nx - n)])
    for key, wanted in held.items():
        found, size = getattr(plant, key)[:n], np.abs(wanted)
        slack = _SAME * size + _NOISE * (size.max(axis=0) + (key == "A"))
        if found.shape != wanted.shape or not np.isfinite(wanted).all():
            return False
        if (np.abs(found - wanted) > slack).any():
            return False
    return True
