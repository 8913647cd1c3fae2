"""The sampled plant of a matrix of transfer functions."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.plant import MATRICES, Plant
from rmpc.model.sets import slices
from rmpc.model.transfer import Transfer
from rmpc.model.uncertainty import Block, Interval
from rmpc.standard.transfer.realisation import realise


def realised_plant(
    transfer: Transfer, dt: float, nu: int, nd: int
) -> tuple[Plant, tuple[Block, ...]]:
    """Return the sampled plant without names or operating point, and the parameters' blocks."""
    rows = realise(replace(transfer, blocks=0), dt, nu, nd)
    z, y = np.split(rows.wires, 2)
    sizes = len(rows.x), len(transfer.entries[0]) - nu - nd, nd, nu, len(rows.q)
    columns = dict(zip("xwdup", slices(sizes), strict=True))
    whole = {"x": rows.x, "q": rows.q, "z": z}
    matrices: dict[str, Any] = {key: whole[r][:, columns[c]] for key, (r, c) in MATRICES.items()}
    blocks = tuple(Interval((-1, 1), repeat=count, time_varying=False) for count in rows.repeats)
    plant = Plant(
        **matrices,
        dt=dt,
        discretised=not transfer.discrete,
        carried_states=rows.carried,
        hidden_states=True,
        Cy=y[:, columns["x"]],
        transfer=replace(transfer, blocks=len(blocks)),
    )
    return plant, blocks
