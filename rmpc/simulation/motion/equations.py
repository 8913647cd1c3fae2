"""Integrate a plant's equations as they are written, with CasADi and CVODES."""

import operator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from rmpc.model.constraints import ends
from rmpc.model.expressions.tree import FUNCTIONS, OPERATORS, evaluate
from rmpc.model.plant import Plant, operating_point
from rmpc.model.problem import Problem
from rmpc.model.sets import slices, unit_balls
from rmpc.simulation.run import received_rows
from rmpc.support.arrays import Array

_RENAMED = {"abs": "fabs", "min": "fmin", "max": "fmax"}
IN_CASADI = (
    OPERATORS | {"^": operator.pow} | {f: getattr(ca, _RENAMED.get(f, f)) for f in FUNCTIONS}
)

_TOLERANCE = 1e-11  # of CVODES: far below the room that any margin leaves to spare
_WATCHED_SUBSTEPS = 8  # looks per sample at limits that hold at all times
_STRIDE, _STRIDES = 0.5, (2, 32)  # Runge-Kutta steps: of the quickest time constant; per sample
_PROBES = 16  # points of the limits' box at which that time constant is sought


class EquationPlant:
    """Functions of x and of v = (received input, w, d, parameters), in absolute units.

    Attributes:
        rate: dx/dt, or the next x of a discrete-time plant.
        outputs: z.
        nominal: v at the operating point, with w and the parameters at their centres.
    """

    def __init__(self, problem: Problem) -> None:
        plant, self._problem = problem.plant, problem
        assert plant.equations is not None
        stated, self.continuous = plant.equations, plant.equations.continuous
        names = [*plant.u_names, *plant.w_names, *plant.d_names]
        names += [name for name, _, _ in stated.parameters]
        x, v = self._symbols = ca.SX.sym("x", plant.nx), ca.SX.sym("v", len(names))
        values = dict(zip([*plant.x_names, *names], ca.vertsplit(ca.vertcat(x, v)), strict=True))
        self.rate, self.outputs = (
            ca.Function(
                "f",
                [x, v],
                [
                    ca.vertcat(
                        ca.SX(0, 1), *(evaluate(tree, values, IN_CASADI, ca.SX) for tree in trees)
                    )
                ],
            )
            for trees in stated.trees
        )
        self.u, self.w, self.d, self.parameters = slices(
            [plant.nu, plant.nw, plant.nd, len(stated.parameters)]
        )
        self.nominal = np.concatenate(
            [
                operating_point(plant, "u"),
                unit_balls(problem.disturbance, plant.nw).center,
                operating_point(plant, "d"),
                [np.mean(bounds) for _, bounds, _ in stated.parameters],
            ]
        )

    def sample(self, x: Array, v: Array) -> Array:
        """Return a row for each look at x within a sample, the last at its end; NaN on failure."""
        if not self.continuous:
            return self.rate(x, v).full().T
        try:
            return self._integrator(x, v).full().T
        except RuntimeError:  # the state has left the equations' domain, or escaped to infinity
            return np.full((1, len(x)), np.nan)

    @cached_property
    def step(self) -> Any:
        """The next x by the Runge-Kutta rule, which can be differentiated cheaply."""
        if not self.continuous:
            return self.rate
        (x, v), strides = self._symbols, self._strides()
        h, end = (self._problem.plant.dt or 1) / strides, x
        for _ in range(strides):
            k1 = self.rate(end, v)
            k2 = self.rate(end + h / 2 * k1, v)
            k3 = self.rate(end + h / 2 * k2, v)
            end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(end + h * k3, v))
        return ca.Function("step", [x, v], [end])

    def sensitivity(self, direction: Array, x: Array, v: Array) -> Array:
        """Return the derivative of directionᵀ(next x) with respect to v."""
        return np.nan_to_num(self._sensitivity(direction, x, v).full().ravel())

    def linearised(self) -> Plant:
        """Return the linear plant that is tangent at the operating point."""
        plant, (x, v), matrices = self._problem.plant, self._symbols, dict[str, Any]()
        for function, first, prefix in ((self.step, "A", "B"), (self.outputs, "Cz", "Dz")):
            slopes = ca.Function(
                "J", [x, v], [ca.jacobian(function(x, v), each) for each in (x, v)]
            )
            on_x, on_v = (
                np.nan_to_num(M.full()) for M in slopes(operating_point(plant, "x"), self.nominal)
            )
            on_u, on_p = np.split(on_v[:, self.u] @ received_rows(plant), [plant.nu], axis=1)
            matrices |= {first: on_x, f"{prefix}u": on_u, f"{prefix}w": on_v[:, self.w]}
            matrices |= {f"{prefix}d": on_v[:, self.d], f"{prefix}p": on_p * (prefix == "B")}
        return replace(plant, equations=None, **matrices)

    @cached_property
    def _integrator(self) -> Any:
        (x, v), problem = self._symbols, self._problem
        looks = _WATCHED_SUBSTEPS if problem.constraints.between_samples else 1
        times = (problem.plant.dt or 1) * np.arange(1, looks + 1) / looks
        sizes = np.abs(self._probes()).max(axis=0)
        options = {
            "reltol": _TOLERANCE, "abstol": _TOLERANCE * sizes[sizes > 0].min(initial=1.0),
            "disable_internal_warnings": True, "show_eval_warnings": False,
        }  # fmt: skip
        flow = ca.integrator(
            "flow", "cvodes", {"x": x, "p": v, "ode": self.rate(x, v)}, 0, times.tolist(), options
        )
        return lambda x, v: flow(x0=x, p=v)["xf"]

    @cached_property
    def _sensitivity(self) -> Any:
        (x, v), direction = self._symbols, ca.SX.sym("direction", self._problem.plant.nx)
        return ca.Function(
            "g", [direction, x, v], [ca.gradient(ca.dot(direction, self.step(x, v)), v)]
        )

    def _probes(self) -> Array:
        """Return fixed points in the box of the limits; a state without any stays at rest."""
        plant = self._problem.plant
        rest = operating_point(plant, "x")
        low, high = (
            np.where(np.isfinite(end), end, rest)
            for end in ends(self._problem.constraints, plant, "x")
        )
        return low + (high - low) * np.random.default_rng(0).random((_PROBES, plant.nx))

    def _strides(self) -> int:
        x, v = self._symbols
        slope = ca.Function("A", [x, v], [ca.jacobian(self.rate(x, v), x)])
        slopes = np.nan_to_num(
            [slope(at, self.nominal).full() for at in self._probes()], posinf=0, neginf=0
        )
        quickest = np.abs(np.linalg.eigvals(slopes)).max() * (self._problem.plant.dt or 1)
        return int(np.clip(np.ceil(quickest / _STRIDE), *_STRIDES))


@lru_cache(maxsize=4)
def equation_plant(problem: Problem) -> EquationPlant:
    """Return a problem's functions, which each batch of a campaign asks for."""
    return EquationPlant(problem)
