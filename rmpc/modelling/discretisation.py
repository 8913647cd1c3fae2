"""From continuous to discrete time."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.plant import Plant, require_matrices
from rmpc.standard.sampling.source import held_matrices
from rmpc.support.arrays import as_number
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_MAGNITUDE
from rmpc.support.threads import one_thread


@one_thread
def zero_order_hold(plant: Plant, dt: float) -> Plant:
    """Sample dx/dt = A x + Bp p + Bw w + Bu u + Bd d every `dt`, with u held in between.

    The matrices are those of a held p and w, and the continuous plant stays attached as `source`.
    Designs and bounds add what p and w can do by moving within a sample, so they hold for the
    continuous plant. Add parameters before this step, and actuator effects after it.

    >>> zero_order_hold(Plant(A=[[0, 1], [0, 0]], Bu=[0, 1]), 1).Bu.ravel().tolist()
    [0.5, 1.0]
    """
    require_matrices(plant, "zero_order_hold")
    if plant.dt is not None or plant.discretised:
        raise InputError("The plant has a sample time, so it is in discrete time already.")
    if plant.carried_states:
        raise InputError(
            "The plant holds the states of a discrete filter, which cannot be sampled: call "
            "zero_order_hold first, and add_input_dynamics after it."
        )
    dt = as_number("dt", dt)
    if dt <= 0:
        raise InputError(f"dt must be positive, not {dt:g}.")
    held: dict[str, Any] = held_matrices(plant, dt)
    if not all((np.abs(matrix) <= MAX_MAGNITUDE).all() for matrix in held.values()):
        raise InputError(f"A grows beyond {MAX_MAGNITUDE:g} within dt = {dt:g}: check the units.")
    return replace(plant, dt=dt, discretised=True, source=plant, **held)
