"""The values of w and of the moving p at the sample time itself.

They say nothing about the rest of the sample, so they are further signals. Only those are kept that
z, a held block or a filter reads.
"""

from typing import NamedTuple

import numpy as np

from rmpc.model.plant import Plant
from rmpc.model.uncertainty import Placed
from rmpc.standard.sampling.balls import Balls, exact, nearest, times
from rmpc.standard.sampling.flow import Flow, channels


class Instants(NamedTuple):
    """The moving blocks, and the unit balls of w, that are read at the sample time."""

    blocks: list[Placed]
    w_blocks: list[Balls]


def instants(plant: Plant, flow: Flow, physical: int) -> Instants:
    """Return what the discrete equations of the plant read."""
    moving = flow.constant + flow.varying
    blocks: list[Placed] = []
    for _ in range(len(moving) + 1):  # a block that is read may read others
        rows = np.setdiff1d(np.arange(plant.nq), flow.q).tolist() + channels(blocks, "q")
        from_p = np.vstack([plant.Dzp, plant.Bp[physical:], plant.Dqp[rows]])
        blocks = [at for at in moving if from_p[:, at.p].any()]
    from_w = exact(np.vstack([plant.Dzw, plant.Bw[physical:], plant.Dqw[rows]]))
    return Instants(blocks, [each for each in flow.w_blocks if nearest(times(from_w, each)).any()])
