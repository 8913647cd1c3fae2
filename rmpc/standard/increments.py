"""A short uncertain delay of the input, written as gains on the input's last increments.

qₖ₋τ − qₖ is minus the sum of the last τ increments of q. In that form a steady input excites
nothing, the nominal model has the mean delay, and Δ has no memory, so that plans may reset.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.constraints import ends
from rmpc.model.padding import padded
from rmpc.model.plant import MATRICES
from rmpc.model.problem import Problem
from rmpc.model.uncertainty import place
from rmpc.support.limits import MAX_STATES

_MOST_CHANNELS = 8  # of one block: each is a state, and a convolution at every step


def with_increments(problem: Problem) -> Problem:
    """Rewrite each such block whose q the controller knows. The past q become states."""
    for index in range(len(problem.uncertainty) * (problem.q_max is None)):
        G, at = problem.plant, place(problem.uncertainty)[index]
        unknown = (G.Cq[:, : G.nx - G.carried_states], G.Dqp, G.Dqw, G.Dqd)
        gains = at.block._on_increments(_MOST_CHANNELS)
        if gains is None or G.nx + gains._size[0] > MAX_STATES:
            continue
        if not any(matrix[at.q].any() for matrix in unknown):
            blocks = (*problem.uncertainty[:index], gains, *problem.uncertainty[index + 1 :])
            problem = _rewritten(problem, at.p, at.q, gains._size[0], blocks)
    return problem


def _rewritten(problem: Problem, p: slice, q: slice, extra: int, blocks: Any) -> Problem:
    G, n = problem.plant, problem.plant.nx
    lags = extra // (q.stop - q.start)
    order = {
        side: np.r_[: at.start, np.tile(np.r_[at], lags), at.stop : size]
        for side, at, size in (("p", p, G.np), ("q", q, G.nq))
    }
    matrices: dict[str, Any] = {}
    for key, (row, column) in MATRICES.items():
        matrix = getattr(G, key)[order.get(row, slice(None))][:, order.get(column, slice(None))]
        matrices[key] = np.pad(matrix, [(0, extra * (row == "x")), (0, extra * (column == "x"))])
    # The rows of qₖ, qₖ₋₁, … on (x, the past q, u).
    now = np.hstack([G.Cq[q], np.zeros((len(G.Cq[q]), extra)), G.Dqu[q]])
    line = np.vstack([now, np.eye(extra, now.shape[1], n)])
    later, increments = line[:extra], line[:extra] - line[len(now) :]
    matrices["A"][n:], matrices["Bu"][n:] = np.split(later, [n + extra], axis=1)
    new = slice(q.start, q.start + extra)
    matrices["Cq"][new], matrices["Dqu"][new] = np.split(increments, [n + extra], axis=1)
    names = [f"q{c + 1}(k-{j + 1})" for j in range(lags) for c in range(q.start, q.stop)]
    plant = replace(
        G,
        x_names=(*G.x_names, *names),
        carried_states=G.carried_states + extra,
        source=None,
        received=None,
        **matrices,
    )

    low, high = ends(problem.constraints, G, "x")
    explicit = replace(problem, constraints=replace(problem.constraints, x_min=low, x_max=high))
    settings: dict[str, Any] = padded(explicit, n, extra) | {"initial_set": None}
    if problem.tracked is None:
        settings["tracked"] = np.eye(n, n + extra)
    if problem.x0 is not None and problem.u0 is not None:
        settings["x0"] = np.r_[
            problem.x0, np.tile(G.Cq[q] @ problem.x0 + G.Dqu[q] @ problem.u0, lags)
        ]
    return replace(problem, plant=plant, uncertainty=blocks, **settings)
