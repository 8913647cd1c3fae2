"""Integrate the true plant in closed loop, and measure the slack of each limit.

It works on the problem as the user states it, and shares no code with the standard form.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np

from rmpc.members.kinds import Linear
from rmpc.members.loop import Loop
from rmpc.members.realisations import Realisation
from rmpc.model.constraints import mixed_rows
from rmpc.model.plant import Plant, operating_point
from rmpc.model.problem import Problem
from rmpc.model.sets import slices
from rmpc.model.signals import measured_matrix, measured_point, tracked_matrix, tracked_signals
from rmpc.model.uncertainty import place
from rmpc.simulation.driver import Driver
from rmpc.simulation.motion.continuous import ContinuousPlant
from rmpc.simulation.motion.kinds import ByEquations, ByMatrices, ByTransfer
from rmpc.simulation.parameters import Parameters
from rmpc.simulation.run import NOT_FINITE, Run, last_input, received_rows
from rmpc.simulation.script import Script
from rmpc.standard.sampling.source import continuous_model
from rmpc.support.arrays import Array

__all__ = ["Script", "TruePlant"]


class TruePlant:
    """A problem's plant and limits, as matrices on the row of one step.

    The row is (x, arrived, p, w, d, u, before, bias), in absolute units: `arrived` is the input
    that reaches the plant after its dead time, and `before` is the u of the step before. Only
    transfer functions and equations have a `bias`: their true z less what the matrices make of it.

    Attributes:
        point: The row at the operating point. `to_x` and `to_q` act on the distance from it.
        to_y, y_shift: The measurement without noise, from the row before the new input acts.
        continuous: The motion within a sample, if the plant was sampled from a continuous one.
        equations: The motion, if the plant has equations.
    """

    def __init__(self, problem: Problem) -> None:
        plant, limits, nu = problem.plant, problem.limits, problem.plant.nu
        self.problem = problem
        biases = plant.nz * (plant.Cy is not None or plant.equations is not None)
        self.x, self.arrived, self.p, self.w, self.d, self.u, self.before, self.bias = slices(
            [plant.nx, nu, plant.np, plant.nw, plant.nd, nu, nu, biases]
        )
        x, u, d = (operating_point(plant, signal) for signal in "xud")
        self.point = np.concatenate(
            [x, u, np.zeros(plant.np + plant.nw), d, u, u, np.zeros(biases)]
        )
        self.late, self.parameters = (
            np.array(plant.dead_time or (0,) * nu, int),
            Parameters.of(plant),
        )
        beyond = [(0, 0), (0, 2 * nu + biases)]
        self.to_x, self.to_q, self.to_z = (np.pad(system_rows(plant, s), beyond) for s in "xqz")
        self.point[self.bias] = (operating_point(plant, "z") - self.to_z @ self.point)[:biases]
        self.to_z[:, self.bias] = np.eye(plant.nz, biases)
        self.to_y = measured_matrix(problem) @ np.eye(plant.nx, len(self.point))
        self.y_shift = np.zeros(len(self.to_y))
        if plant.Cy is not None:
            self.to_y[:, self.w.start :] = self.to_z[:, self.w.start :]
            self.y_shift = measured_point(problem) - self.to_y @ self.point
        # The actuators of equations act on the input itself, and not on its distance from u_op.
        self._origin = self.point * (plant.equations is None)
        pick, (Hx, Hu) = np.eye(len(self.point)), mixed_rows(problem.constraints, plant)
        signals = {
            "x": pick[self.x],
            "u": pick[self.u],
            "du": pick[self.u] - pick[self.before],
            "z": self.to_z,
            "h": Hx @ pick[self.x] + Hu @ pick[self.u],
        }
        rows = [signals[limit.signal.kind][limit.signal.entry] for limit in limits]
        self.to_limits = np.reshape(rows, (len(limits), len(pick)))
        named = [signals[kind][entry] for kind, entry in tracked_signals(problem) or ()]
        self.to_tracked = np.array(named) if named else tracked_matrix(problem) @ pick[self.x]
        if problem.tracked is None:
            self.to_tracked = self.to_tracked[: plant.nx - plant.carried_states]
        self.signs = np.array([limit.sign for limit in limits], dtype=float)
        self.bounds = np.array([limit.bound for limit in limits], dtype=float)
        self.continuous, self.equations = None, None
        if plant.equations:
            from rmpc.simulation.motion.equations import equation_plant

            self.equations = equation_plant(problem)
        elif model := continuous_model(plant, problem.uncertainty):
            to_dx = np.pad(system_rows(model.plant, "x"), beyond)
            self.continuous = ContinuousPlant(problem, model, to_dx, self.to_q)

    def run(
        self,
        controller: Any,
        script: Script,
        x0: Array,
        index: int = 0,
        *,
        policy: Any = None,
        after_step: Callable[[int], None] | None = None,
    ) -> Run:
        """Play a script against a controller at rest. A `policy` fills in what is wanted."""
        problem, plant, steps = self.problem, self.problem.plant, len(script.w)
        forecasts, motion = script.forecasts, self._motion(script)
        driver, loop = Driver(controller, problem, steps, forecasts), Loop(script.delta, plant.Dqp)
        asking = None if policy is None else Driver(policy, problem, steps, forecasts)
        wanted = script.wanted
        rows, y = self._blank_rows(script), np.zeros((steps, len(self.to_y)))
        due, inputs = self.late, np.arange(self.arrived.start, self.arrived.stop)
        q_past, delayed = self._past_q(script.delta), bool(self.late.any())
        between = np.full((steps + 1, len(self.bounds)), np.inf)
        x, finite, k = x0 + script.initial_error, True, 0
        for k in range(steps):
            row = rows[k]
            row[self.x] = x
            if problem.measurement or forecasts or wanted is not None:
                script.before_measuring(k)
            y[k] = x = motion.measure(k, row) + script.noise[k] if problem.measurement else x
            if asking and wanted is not None:
                wanted[k] = asking.step(k, x.copy())
            u = driver.step(k, x, None if wanted is None else wanted[k])
            row[self.u] = rows[k + 1, self.before] = u
            if after_step:
                after_step(k)
            if delayed:
                rows[k + due, inputs] = u
            else:
                row[self.arrived] = u
            with np.errstate(all="ignore"):
                if finite := isfinite(row @ row):
                    q = self.to_q @ (row - self._origin) - q_past
                    script.before_moving(k, row, q)
                    row[self.w] = w = script.w[k]
                    if plant.np:
                        row[self.p] = loop.step(q + plant.Dqw @ w)
                x, looks = motion.advance(k, row) if finite else (np.full(plant.nx, np.nan), None)
                if looks is not None:
                    between[k] = (self.signs * (self.bounds - looks @ self.to_limits.T)).min(
                        axis=0
                    ) + 0.0
                if not (finite := finite and isfinite(x @ x + row @ row)) or script.is_over(
                    rows[: k + 1]
                ):
                    break
        rows = rows[: k + 2]
        rows[-1, self.x] = x
        record = driver.record()
        if not finite:
            record["outcomes"] = (*record["outcomes"][:-1], NOT_FINITE)
        with np.errstate(all="ignore"):
            values, slack = self._slack(rows, finite)
            slack = np.fmin(slack, between[: k + 2])
            q, z = (rows[:-1] - self._origin) @ self.to_q.T, rows[:-1] @ self.to_z.T
            final = not self.to_tracked[:, self.x.stop :].any()
            tracked = rows[: k + 1 + final] @ self.to_tracked.T
        signals: dict[str, Any] = {key: rows[:-1, getattr(self, key)] for key in "uwpd"}
        played = replace(script.played(), initial_error=rows[0, self.x].copy())
        return Run(
            problem=problem, index=index, kind=script.kind, target=script.target,
            delta=played.delta, x=rows[:, : 0 if plant.transfer else plant.nx], q=q, z=z,
            y=y[: k + 1], values=values,
            tracked=tracked, slack=slack, script=played, **signals, **record,
        )  # fmt: skip

    @cached_property
    def received(self) -> Array:
        """The matrix from (arrived, p) to the input behind the actuators."""
        return received_rows(self.problem.plant)

    def _motion(self, script: Script) -> ByMatrices:
        if self.equations:
            return ByEquations(self, script)
        return (ByTransfer if self.problem.plant.transfer else ByMatrices)(self, script)

    def _blank_rows(self, script: Script) -> Array:
        """Return the rows of a run, with what is known before it: d, and the inputs of the past."""
        steps = len(script.w)
        rows = np.tile(self.point, (steps + 1 + self.late.max(initial=0), 1))
        rows[:, self.arrived] = rows[0, self.before] = last_input(self.problem)
        if script.forecasts:
            rows[:steps, self.d] = script.forecasts.d[:steps]
        return rows

    def _past_q(self, delta: Realisation) -> Array:
        """Return what the lines of uncertain delays hold at the start, and zero elsewhere.

        A delay's p = q(k − τ) − q(k) ignores a constant. So a line that is full of this value acts
        as an empty one does on q less this value.
        """
        plant, lines = self.problem.plant, np.zeros(self.problem.plant.nq)
        q = plant.Dqu @ (last_input(self.problem) - self._origin[self.u])
        for at in place(self.problem.uncertainty):
            lines[at.q] = at.block._ignores_constants
        if (lines @ np.abs(plant.Dqp)).any() and q.any():  # an uncertain gain feeds the delay
            from scipy.linalg import block_diag

            gains = [
                part.gain(0)
                if isinstance(part, Linear) and not part.memory
                else np.zeros(part.shape)
                for part in delta.parts
            ]
            q = np.linalg.solve(np.eye(plant.nq) - plant.Dqp @ block_diag(*gains), q)
        return lines * q

    def _slack(self, rows: Array, finite: bool) -> tuple[Array, Array]:
        values = rows @ self.to_limits.T
        slack = self.signs * (self.bounds - values) + 0.0
        # The start is the user's decimals. A sum of them may miss the limit that it lies on by its
        # own rounding, as 0.1 + 0.2 misses 0.3. A lone entry is exact, and gets no allowance.
        terms, later = np.abs(self.to_limits), self.to_limits[:, self.x.stop :].any(axis=1)
        exact = ((terms != 0).sum(axis=1) == 1) & (terms.sum(axis=1) == 1)
        rounding = (terms != 0).sum(axis=1) * np.finfo(float).eps * (terms @ np.abs(rows[0]))
        slack[0, ~exact & ~later & (np.abs(slack[0]) <= rounding)] = 0
        values[-1, later], slack[-1, later] = np.nan, np.inf
        if not finite:
            slack[-2], slack[-1] = -np.inf, np.inf
        return values, np.where(np.isnan(slack), -np.inf, slack)


def system_rows(plant: Plant, signal: str) -> Array:
    """Return the matrix from (x, u, p, w, d) to the next "x", to "q" or to "z"."""
    first, prefix = ("A", "B") if signal == "x" else (f"C{signal}", f"D{signal}")
    return np.hstack([getattr(plant, first), *(getattr(plant, prefix + each) for each in "upwd")])
