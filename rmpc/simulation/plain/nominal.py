"""The nominal model, with Δ and w at their centres, and its steady states."""

from functools import cached_property
from typing import Any

import numpy as np

from rmpc.model.sets import unit_balls
from rmpc.model.uncertainty import center_gain
from rmpc.simulation.run import Run, cost_from
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import Array, held

_RANK = 1e-10  # of a matrix's size: far above rounding, and below any slow mode or weak input


class NominalModel:
    """The true plant's row as a function of x, the inputs and d, all from the operating point.

    Attributes:
        closed: Fills in the nominal p of a row.
        load, nominal_load: Where w and the bias lie in a row, and their values unless estimated.
        weight: W of the stage cost rowᵀ W row.
    """

    def __init__(self, plant: TruePlant) -> None:
        problem, G = plant.problem, plant.problem.plant
        self.plant, pick = plant, np.eye(len(plant.point))
        center, w = center_gain(problem.uncertainty), unit_balls(problem.disturbance, G.nw).center
        self.closed = pick.copy()
        self.closed[plant.p] = np.linalg.solve(np.eye(G.np) - center @ G.Dqp, center @ plant.to_q)
        self.closed[:, plant.p] = 0
        self.load = np.r_[plant.w, plant.bias]
        self.nominal_load = np.pad(w, (0, len(self.load) - len(w)))
        terms = (
            (problem.Q, pick[plant.x]),
            (problem.R, pick[plant.u]),
            (problem.Qz, plant.to_z),
            (problem.R_rate, pick[plant.u] - pick[plant.before]),
        )
        self.weight: Array = np.sum([M.T @ W @ M for W, M in terms if W is not None], axis=0)
        self.tracked = plant.to_tracked

    @cached_property
    def steady(self) -> Array:
        """Maps (set-point, d, load) to the row at rest. Limits play no part in it."""
        plant, closed, size = self.plant, self.closed, len(self.tracked)
        inputs = closed[:, plant.arrived] + closed[:, plant.u] + closed[:, plant.before]
        rest = np.hstack([np.zeros((len(closed), size)), closed[:, plant.d], closed[:, self.load]])
        balance = plant.to_x - np.eye(len(closed))[plant.x], 0
        aims = self.aims(np.eye(size, rest.shape[1]))
        return meet_in_turn([balance, *aims], np.hstack([closed[:, plant.x], inputs]), rest)

    def aims(self, wanted: Array) -> list[tuple[Array, Any]]:
        """Return what a row at rest should meet: the set-point by its weight, in full, the cost."""
        problem, size = self.plant.problem, len(self.tracked)
        weight = problem.offset_weight
        if weight is None:
            weight = self.weight if problem.tracked is None else np.eye(size)
        root = _root(weight[:size, :size])
        return [
            (root @ self.tracked, root @ wanted),
            (self.tracked, wanted),
            (_root(self.weight), 0),
        ]

    def ahead(self, reference: Array | None, d: Array | None) -> tuple[Array, Array]:
        """Return rows of set-points and of d from the operating point, which stands in for none."""
        point = self.plant.point
        at_rest, d_op = self.tracked @ point, point[self.plant.d]
        rows = np.atleast_2d(at_rest if reference is None else reference)[:, : len(at_rest)]
        return np.nan_to_num(rows - at_rest), np.atleast_2d(d_op if d is None else d) - d_op

    def rests(self, wanted: Array, d: Array) -> Array:
        """Return the steady row, in absolute units, for each set-point and d of `ahead`."""
        given = np.hstack([wanted, d, held(self.nominal_load[None], len(d))])
        return self.plant.point + given @ self.steady.T

    def cost(self, run: Run) -> float:
        """Return a run's cost, measured at each step from the steady state of its set-point."""
        wanted, d = self.ahead(run.references, run.d)
        plant, rest = self.plant, self.rests(held(wanted, run.steps), d)
        return cost_from(run, rest[:, plant.x], rest[:, plant.u], rest @ plant.to_z.T)


def meet_in_turn(goals: list[tuple[Array, Any]], free: Array, rest: Array) -> Array:
    """Move `rest` along `free` so that rows·rest nears each goal, as far as earlier ones allow."""
    for rows, goal in goals:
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
