"""A known dead time on the way from the inputs to some of the states only."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.plant import MATRICES, Plant
from rmpc.model.uncertainty import Block, place
from rmpc.modelling.channels import received_input
from rmpc.support.errors import InputError


def delay_paths(
    plant: Plant, blocks: tuple[Block, ...], inputs: list[int], states: list[int], steps: int
) -> tuple[Plant, tuple[Block, ...]]:
    """Return the plant in which these states receive these inputs late, and its uncertainty.

    The past inputs become carried states. An actuator's uncertainty then acts on each path on its
    own, so each such block gets a twin for the late path.
    """
    if plant.source is not None:
        raise InputError("A delay with `states` needs a plant in discrete time.")
    late = np.isin(np.arange(plant.nx), states)[:, None]
    twins = [
        at
        for at in place(blocks)
        if plant.Dqu[at.q][:, inputs].any() and plant.Bp[states, at.p].any()
    ]
    if any(G[at.q].any() for at in twins for G in (plant.Cq, plant.Dqp, plant.Dqw, plant.Dqd)):
        raise InputError(
            "A delay with `states` can follow only uncertainty that acts on the input alone."
        )
    p, q = (np.r_[(0, *(getattr(at, side) for at in twins))][1:] for side in "pq")
    extra = steps * len(inputs)
    more = {"x": extra, "p": len(p), "q": len(q)}
    G: dict[str, Any] = {
        key: np.pad(getattr(plant, key), [(0, more.get(row, 0)), (0, more.get(column, 0))])
        for key, (row, column) in MATRICES.items()
    }
    n, oldest = plant.nx, np.arange(plant.nx + extra - len(inputs), plant.nx + extra)
    G["A"][n:, n:] = np.eye(extra, k=-len(inputs))
    G["Bu"][n + np.arange(len(inputs)), inputs] = 1
    G["A"][:n, oldest], G["Bu"][:n, inputs] = (
        late * plant.Bu[:, inputs],
        ~late * plant.Bu[:, inputs],
    )
    G["Bp"][:n, plant.np :], G["Bp"][:n, p] = late * plant.Bp[:, p], ~late * plant.Bp[:, p]
    G["Dqu"][plant.nq :] = plant.Dqu[q] * ~np.isin(np.arange(plant.nu), inputs)
    G["Cq"][plant.nq :, oldest] = plant.Dqu[q][:, inputs]
    names = [f"{plant.u_names[i]}(k-{j + 1})" for j in range(steps) for i in inputs]
    delayed = replace(
        plant,
        x_names=(*plant.x_names, *names),
        x_op=None if plant.x_op is None else np.pad(plant.x_op, (0, extra)),
        carried_states=plant.carried_states + extra,
        received=np.pad(received_input(plant), [(0, 0), (0, len(p))]),
        **G,
    )
    return delayed, (*blocks, *(at.block for at in twins))
