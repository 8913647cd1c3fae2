"""A plant's matrices must follow from the text that it names."""

import numpy as np

from rmpc.model.plant import MATRICES, Plant
from rmpc.model.uncertainty import Block, Interval
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

_SAME = 1e-9  # of an entry: far above what two machines differ by, far below any edit
_NOISE = 1e-14  # of a row's largest entry: as much may be left in place of a zero


def check_realisation(plant: Plant, uncertainty: tuple[Block, ...]) -> None:
    """Refuse a plant that, behind its actuators, is not that of its transfer functions."""
    if plant.transfer is None:
        return
    from rmpc.standard.transfer.plant import realised_plant  # other plants need no FLINT

    columns = len(plant.transfer.entries[0])
    if plant.dt is None or columns != plant.nu + plant.nd + plant.nw:
        raise InputError("The plant's inputs or dt are not those of its transfer functions.")
    own, blocks = realised_plant(plant.transfer, plant.dt, plant.nu, plant.nd)
    if (
        own.transfer != plant.transfer
        or not all(map(_covers, uncertainty, blocks))
        or len(uncertainty) < len(blocks)
    ):
        raise InputError(
            "The uncertainty does not cover the parameters of the transfer functions. Pass on "
            "the blocks that plant_from_transfer returned, first and as they are."
        )
    if not _has_rows_of(plant, own):
        raise InputError("The plant's matrices do not follow from its transfer functions.")


def _covers(given: Block, needed: Block) -> bool:
    if not (isinstance(given, Interval) and isinstance(needed, Interval)):
        return False
    return given.repeat == needed.repeat and given.bounds[0] <= -1 and given.bounds[1] >= 1


def _has_rows_of(plant: Plant, own: Plant) -> bool:
    """Actuators may add states and channels, and make the input that the plant receives."""
    received = np.eye(plant.nu) if plant.received is None else plant.received
    width = plant.nu + plant.np
    if plant.nx < own.nx or plant.nz != own.nz or len(received) != plant.nu:
        return False
    if received.shape[1] > width or plant.Cy is None or own.Cy is None:
        return False
    received = np.pad(received, [(0, 0), (0, width - received.shape[1])])
    extra = [(0, 0), (0, plant.nx - own.nx)]
    for row in "xqz":
        found, wanted = (
            {c: getattr(each, key) for key, (r, c) in MATRICES.items() if r == row}
            for each in (plant, own)
        )
        inputs = wanted["u"] @ received
        inputs[:, plant.nu : plant.nu + own.np] += wanted["p"]
        whole = np.hstack([np.pad(wanted["x"], extra), wanted["w"], wanted["d"], inputs])
        if not _same(np.hstack([found[c] for c in "xwdup"])[: len(whole)], whole):
            return False
    return _same(plant.Cy, np.pad(own.Cy, extra))


def _same(found: Array, wanted: Array) -> bool:
    size = np.abs(wanted)
    slack = _SAME * size + _NOISE * size.max(axis=1, keepdims=True, initial=0)
    return found.shape == wanted.shape and bool((np.abs(found - wanted) <= slack).all())
