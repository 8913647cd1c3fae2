"""One step of a plant as a CasADi function of everything that a witness may choose."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from rmpc.model.expressions.tree import evaluate
from rmpc.model.plant import Plant, operating_point
from rmpc.model.sets import unit_balls
from rmpc.model.uncertainty import Block, Dynamic, Interval, NormBounded, Polytope, Sector, place
from rmpc.simulation.motion.equations import IN_CASADI
from rmpc.standard.sampling.source import continuous_model
from rmpc.validation.linear import PIECES
from rmpc.validation.traces import Evidence


class Choice(NamedTuple):
    """Unknowns within s times a unit ball, or else weights whose sum is at most s."""

    symbol: Any
    varying: bool
    weights: bool = False


class Motion:
    """(x, u and d, the known part of p, the varying unknowns, the constant ones) → (x+, y).

    Attributes:
        choices: The unknowns. Each value of them, at s = 1, is within the problem's sets.
    """

    def __init__(self, evidence: Evidence) -> None:
        problem, plant = evidence.problem, evidence.problem.plant
        self._plant, self.choices = plant, list[Choice]()
        self._model = continuous_model(plant, problem.uncertainty)
        self.continuous = bool(self._model or (plant.equations and plant.equations.continuous))
        self._x, self._known, self._p = map(
            ca.SX.sym, "xkp", (plant.nx, plant.nu + plant.nd, plant.np)
        )
        self._gain = ca.SX(plant.np, plant.nq)
        for i, at in enumerate(place(problem.uncertainty)):
            held = self._model is not None and i in self._model.assumed
            self._gain[at.p, at.q] = at.block._center + (0 if held else self._departure(at.block))
        w, noise = unit_balls(problem.disturbance, plant.nw), evidence.noise
        self._ws = [self._point(w) for _ in range(PIECES if self.continuous else 1)]
        self._values = {
            name: np.mean(bounds) + np.ptp(bounds) / 2 * self._choose(1, varying)
            for name, bounds, varying in (plant.equations.parameters if plant.equations else ())
        }
        rows = evidence.outputs(plant)
        self._y = self._affine(rows, self._x, self._ws[0]) + self._point(noise)

    def function(self, substeps: int) -> Any:
        """Return the step, with so many of Runge and Kutta in each piece of a sample."""
        plant, x = self._plant, self._x
        moved = self._rate(plant)(x, self._ws[0])
        if self.continuous:
            rate = self._rate(self._model.plant if self._model else plant)
            h = (plant.dt or 1.0) / PIECES / substeps
            for w in (w for w in self._ws for _ in range(substeps)):
                k1 = rate(x, w)
                k2 = rate(x + h / 2 * k1, w)
                k3 = rate(x + h / 2 * k2, w)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, w))
            physical = self._model.physical if self._model else plant.nx
            moved = ca.vertcat(*ca.vertsplit(x)[:physical], *ca.vertsplit(moved)[physical:])
        return ca.Function("step", self._arguments, [ca.densify(moved), ca.densify(self._y)])

    def slopes(self) -> Any:
        """Return the Jacobian of dx/dt, or of x+, as a function like the step."""
        rate = self._rate(self._model.plant if self._model else self._plant)
        jacobian = ca.jacobian(rate(self._x, self._ws[0]), self._x)
        return ca.Function("slopes", self._arguments, [ca.densify(jacobian)])

    @property
    def _arguments(self) -> list[Any]:
        kinds = [[c.symbol for c in self.choices if c.varying == each] for each in (True, False)]
        return [self._x, self._known, self._p, *(ca.vertcat(ca.SX(0, 1), *k) for k in kinds)]

    def _choose(self, size: int, varying: bool, weights: bool = False) -> Any:
        self.choices.append(Choice(ca.SX.sym("c", size), varying, weights))
        return self.choices[-1].symbol

    def _point(self, balls: Any) -> Any:
        point = ca.SX(ca.DM(balls.center))
        for at in balls.blocks:
            if (factor := balls.inner * balls.factor[:, at]).any():
                point += ca.mtimes(ca.DM(factor), self._choose(factor.shape[1], True))
        return point

    def _departure(self, block: Block) -> Any:
        """Return a gain's distance from the centre. A class with memory keeps to constant gains."""
        rows, columns = block._size
        if isinstance(block, Interval):
            return ca.DM(block._spread) * self._choose(1, block.time_varying)
        if isinstance(block, Sector):
            shares = [self._choose(1, block.slope is None) for _ in range(rows)]
            return ca.diag(ca.vertcat(*shares)) * ca.DM(block._spread)
        if isinstance(block, Polytope):
            corners = block.vertices - np.diag(block._center)
            weights = self._choose(len(corners), block.time_varying, weights=True)
            return ca.diag(ca.mtimes(ca.DM(corners.T), weights))
        if isinstance(block, NormBounded | Dynamic):  # the sum of squares bounds the gain
            entries = self._choose(rows * columns, isinstance(block, NormBounded))
            return block.gain * ca.reshape(entries, rows, columns)
        return 0

    def _p_at(self, x: Any, w: Any) -> Any:
        G = self._plant
        if not G.np:
            return self._p
        q = _sum([G.Cq, np.hstack([G.Dqu, G.Dqd]), G.Dqw], [x, self._known, w])
        loop = ca.SX.eye(G.np) - ca.mtimes(self._gain, ca.sparsify(ca.DM(G.Dqp)))
        return ca.solve(loop, ca.mtimes(self._gain, q) + self._p)

    def _affine(self, matrices: Any, x: Any, w: Any) -> Any:
        of_x, of_u, of_d, of_p, of_w = matrices
        parts = [x, self._known, self._p_at(x, w), w]
        return _sum([of_x, np.hstack([of_u, of_d]), of_p, of_w], parts)

    def _rate(self, G: Plant) -> Callable[[Any, Any], Any]:
        if (stated := G.equations) is None:
            return lambda x, w: self._affine((G.A, G.Bu, G.Bd, G.Bp, G.Bw), x, w)

        def rate(x: Any, w: Any) -> Any:
            u, d = ca.vertsplit(self._known, [0, G.nu, G.nu + G.nd])
            if G.received is not None:
                u = _sum([G.received], [ca.vertcat(u, self._p_at(x, w))])
            x_op, u_op, d_op = (ca.DM(operating_point(G, signal)) for signal in "xud")
            parts = ca.vertsplit(ca.vertcat(x + x_op, u + u_op, w, d + d_op))
            values = dict(zip(stated.variables, parts, strict=True)) | self._values
            f = ca.vertcat(*(evaluate(tree, values, IN_CASADI, ca.SX) for tree in stated.trees[0]))
            return f if stated.continuous else f - x_op

        return rate


def _sum(matrices: list[Any], vectors: list[Any]) -> Any:
    total = ca.SX(len(matrices[0]), 1)
    for matrix, vector in zip(matrices, vectors, strict=True):
        if matrix.size:
            total += ca.mtimes(ca.sparsify(ca.DM(matrix)), vector)
    return total
