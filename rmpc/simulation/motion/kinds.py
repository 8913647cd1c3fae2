"""One run of each kind of true plant, on the rows of `TruePlant`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rmpc.model.plant import operating_point
from rmpc.simulation.motion.continuous import Integrator
from rmpc.simulation.motion.transfer import TransferRun
from rmpc.simulation.script import Script
from rmpc.support.arrays import Array

if TYPE_CHECKING:
    from rmpc.simulation.true_plant import TruePlant


class ByMatrices:
    """A linear plant, in discrete time or sampled from continuous matrices."""

    def __init__(self, plant: TruePlant, script: Script) -> None:
        self._plant, self._script = plant, script
        self._flow = plant.continuous and Integrator(plant.continuous, script, plant.point[plant.d])

    def measure(self, k: int, row: Array) -> Array:
        """Return y without noise, from a row that has x, d and the input before."""
        row[self._plant.w] = self._script.w[k]
        y = self._plant.to_y @ row + self._plant.y_shift
        row[self._plant.w] = 0
        return y

    def advance(self, k: int, row: Array) -> tuple[Array, Array | None]:
        """Fill in a row's bias. Return the next x, and the rows within the sample that count."""
        plant, point = self._plant, self._plant.point
        x = point[plant.x] + plant.to_x @ (row - point)
        if not (self._flow and plant.continuous):
            return x, None
        looks, physical = point + self._flow.sample(k, row - point), plant.continuous.x
        x[physical] = looks[-1, physical]
        return x, looks if plant.continuous.watched else None


class ByTransfer(ByMatrices):
    """Transfer functions. Of x, only the states that follow from past inputs move."""

    def __init__(self, plant: TruePlant, script: Script) -> None:
        super().__init__(plant, script)
        G = plant.problem.plant
        values = dict(zip(plant.parameters.names, script.parameters[:1].ravel(), strict=True))
        self._run = TransferRun(G.transfer, G.dt, values, len(script.w))
        self._z_op, self._u = operating_point(G, "z"), np.zeros(G.nu)

    def measure(self, k: int, row: Array) -> Array:
        d = (row - self._plant.point)[self._plant.d]
        return self._z_op + self._run.outputs(k, np.concatenate([self._u, d, self._script.w[k]]))

    def advance(self, k: int, row: Array) -> tuple[Array, None]:
        plant, G, distance = self._plant, self._plant.problem.plant, row - self._plant.point
        self._u = plant.received @ distance[plant.arrived.start : plant.p.stop]
        row[plant.bias] += self.measure(k, row) - plant.to_z @ row
        self._run.advance(k)
        x = plant.to_x @ distance
        x[: G.nx - G.carried_states] = 0
        return x, None


class ByEquations(ByMatrices):
    """Equations, with w, d and the parameters held over each sample."""

    def advance(self, k: int, row: Array) -> tuple[Array, Array | None]:
        plant, equations = self._plant, self._plant.equations
        assert equations is not None
        v = arguments(plant, row, self._script.parameters[k])
        states = equations.sample(row[plant.x], v)
        looks = np.tile(row, (len(states), 1))
        looks[:, plant.x] = states
        watched = plant.problem.constraints.between_samples
        for each in [row, *looks[: len(looks) * watched]] if len(plant.to_z) else ():
            each[plant.bias] += (
                equations.outputs(each[plant.x], v).full().ravel() - plant.to_z @ each
            )
        return states[-1], looks if watched else None


def arguments(plant: TruePlant, row: Array, parameters: Array) -> Array:
    """Return what equations get beside x: the received input, w, d and the parameters."""
    received = plant.received @ row[plant.arrived.start : plant.p.stop]
    return np.concatenate([received, row[plant.w], row[plant.d], parameters])
