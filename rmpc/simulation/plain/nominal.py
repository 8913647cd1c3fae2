"""The nominal model, with Δ and w at their centres, and its steady states."""

import numpy as np

from rmpc.model.sets import unit_balls
from rmpc.model.uncertainty import center_gain
from rmpc.simulation.run import Run, cost_from
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import Array

_RANK = 1e-10  # of a matrix's size: far above rounding, and below any slow mode or weak input


class NominalModel:
    """The true plant's row as a function of x, the inputs and d, all from the operating point.

    Attributes:
        closed: Fills in the nominal p of a row.
        offset: The row in which w is at its centre and nothing else has moved.
        weight: W of the stage cost rowᵀ W row.
        steady: Maps (set-point, d, 1) to the row at rest. Limits play no part in it.
    """

    def __init__(self, plant: TruePlant) -> None:
        problem, G = plant.problem, plant.problem.plant
        self.plant, pick = plant, np.eye(len(plant.point))
        center, w = center_gain(problem.uncertainty), unit_balls(problem.disturbance, G.nw).center
        self.closed = pick.copy()
        self.closed[plant.p] = np.linalg.solve(np.eye(G.np) - center @ G.Dqp, center @ plant.to_q)
        self.closed[:, plant.p] = 0
        self.offset = self.closed[:, plant.w] @ w
        terms = (
            (problem.Q, pick[plant.x]),
            (problem.R, pick[plant.u]),
            (problem.Qz, plant.to_z),
            (problem.R_rate, pick[plant.u] - pick[plant.before]),
        )
        self.weight: Array = np.sum([M.T @ W @ M for W, M in terms if W is not None], axis=0)
        self.tracked = plant.to_tracked
        self.steady = self._steady_states()

    def set_points(self, references: Array) -> Array:
        """Return rows of set-points from the operating point, which stands in for NaN."""
        at_rest = self.tracked @ self.plant.point
        return np.nan_to_num(references[:, : len(at_rest)] - at_rest)

    def cost(self, run: Run) -> float:
        """Return a run's cost, measured at each step from the steady state of its set-point."""
        plant, wanted = self.plant, np.zeros((run.steps, len(self.tracked)))
        if run.references is not None:
            wanted = self.set_points(run.references)
        given = np.column_stack([wanted, run.d - plant.point[plant.d], np.ones(run.steps)])
        rest = plant.point + given @ self.steady.T
        return cost_from(run, rest[:, plant.x], rest[:, plant.u], rest @ plant.to_z.T)

    def _steady_states(self) -> Array:
        """Meet in turn the balance, the set-point by its weight, the rest of it, and the cost."""
        plant, problem, size = self.plant, self.plant.problem, len(self.tracked)
        closed, x = self.closed, np.eye(len(self.closed))[plant.x]
        inputs = closed[:, plant.arrived] + closed[:, plant.u] + closed[:, plant.before]
        free = np.hstack([closed[:, plant.x], inputs])
        rest = np.column_stack([np.zeros((len(closed), size)), closed[:, plant.d], self.offset])
        tracked, wanted = self.tracked, np.eye(size, rest.shape[1])
        weight = problem.offset_weight
        if weight is None:
            weight = self.weight if problem.tracked is None else np.eye(size)
        root = _root(weight[:size, :size])
        for rows, goal in (
            (plant.to_x - x, 0),
            (root @ tracked, root @ wanted),
            (tracked, wanted),
            (_root(self.weight), 0),
        ):
            left, sizes, right = np.linalg.svd(rows @ free)
            rank = int((sizes > _RANK * np.abs(rows).max()).sum())
            move = left[:, :rank].T @ (goal - rows @ rest) / sizes[:rank, None]
            rest, free = rest + free @ right[:rank].T @ move, free @ right[rank:].T
        return rest


def _root(weight: Array) -> Array:
    """Return F with FᵀF = weight, in which what the weight overlooks stays zero to rounding."""
    scale = np.sqrt(np.where(np.diag(weight) > 0, np.diag(weight), 1.0))
    values, vectors = np.linalg.eigh(weight / np.outer(scale, scale))
    return np.sqrt(np.where(values > _RANK, values, 0))[:, None] * vectors.T * scale
