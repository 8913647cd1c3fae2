"""Search for the admissible run that takes each signal nearest to its limit, or past it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rmpc.analysis.lower.bounds import worst_peak
from rmpc.analysis.rate_search import rate_floor
from rmpc.members.realisations import Realisation
from rmpc.model.constraints import Limit
from rmpc.model.sets import Ball, Box, Product, unit_balls
from rmpc.safety.closed_loop import ClosedLoop
from rmpc.safety.proof import settling_steps
from rmpc.simulation.campaign import simulate
from rmpc.simulation.driver import LinearLaw
from rmpc.simulation.run import NOT_FINITE, Run
from rmpc.simulation.true_plant import Script, TruePlant
from rmpc.support.effort import progress, report_progress

_TURNS = (2, 4, 12)  # by effort: aimed runs per limit in one campaign
_LONGEST = (300, 1000, 10_000)  # by effort: steps of a run


class Reach(NamedTuple):
    """The furthest that one signal went towards its limit, as sign·value."""

    height: float
    step: int
    run: Run


class Search:
    """Runs of the true closed loop, of which the best for each limit is kept."""

    def __init__(self, closed: ClosedLoop, level: int) -> None:
        self.closed, self.level, self.limits = closed, level, closed.problem.limits
        self.best: dict[Limit, Reach] = {}
        plant = closed.problem.plant
        self._at_rest = plant.Cy is not None  # transfer functions have no other start
        # A member of the Δ that covers their parameters need not be a real plant.
        self._covered = bool(plant.transfer and plant.transfer.blocks)

    def explore(self, unstable: Realisation | None) -> None:
        """Attack every limit over short and long runs, also with a Δ that is known to be bad."""
        rate = np.sqrt(rate_floor(self.closed.system.loop))
        longest = min(
            settling_steps(rate, 1e-3) + self.closed.system.loop.A.shape[0], _LONGEST[self.level]
        )
        lengths = np.unique(np.geomspace(1, longest, 4 + 3 * self.level).round()).astype(int)
        for done, steps in enumerate(lengths.tolist()):
            report_progress("Searching for a violation", done, len(lengths))
            self._campaign(steps)
            if unstable and self.violations():
                return
        if unstable and not self._covered:
            self._campaign(10 * longest, delta=unstable, runs=5)

    def press(self, limits: Iterable[Limit]) -> None:
        """Try harder on some limits: from rest by ascent, and around the best run so far."""
        for limit in limits:
            self._ascend(limit)
            best = self.best[limit]
            for steps in range(max(best.step - 1, 1), best.step + 3):
                self._campaign(steps, **{} if self._at_rest else {"x0": best.run.x[0]})
                run = self.best[limit].run
                if self._covered:
                    self._campaign(steps, parameters={k: v[0] for k, v in run.parameters.items()})
                else:
                    self._campaign(steps, delta=run.delta)

    def violations(self) -> list[Limit]:
        """Return the limits that were passed by more than the simulation's rounding."""
        return [
            limit
            for limit, best in self.best.items()
            if best.height - limit.sign * limit.bound > 1e-10 * abs(best.height)
        ]

    def _campaign(self, steps: int, **given: Any) -> None:
        """Let the simulator's adversary attack all limits. A given `x0` is the true start."""
        problem, start = self.closed.measured, self.closed.x0
        if "x0" in given and problem.measurement:
            exact = replace(problem.measurement, initial_error=Box(np.zeros(len(start))))
            problem, start = replace(problem, measurement=exact), given.pop("x0")
        runs = given.pop("runs", 5 * -(-len(self.limits) * _TURNS[self.level] // 2))
        with progress(None):
            found = simulate(
                problem,
                controller=self.closed.controller,
                x0=None if self._at_rest else start,
                steps=steps,
                runs=runs,
                **given,
            )
        for run in found.kept:
            self._keep(run)

    def _ascend(self, limit: Limit) -> None:
        """Replay the worst run from rest, in both signs, on top of the nominal one."""
        closed, system = self.closed, self.closed.system
        if not system.disturbances or closed.problem.plant.nd or self._covered:
            return  # d, and true parameters, are left to the campaigns
        signal = next(each.signal for each in closed.form.limits if each.name == limit.name)
        loop = system.loop.with_output(system.signals.index(signal))
        balls = Product(
            tuple(Ball(size=loop.sizes[b]) for b in system.disturbances if loop.sizes[b])
        )
        plant = replace(system, loop=loop).as_plant()
        witness = worst_peak(plant, loop.uncertainty, balls, level=self.level)
        region = unit_balls(closed.problem.disturbance, closed.problem.plant.nw)
        seen = closed.problem.measurement
        for sign in (-1, 1):
            v_w, v_n = np.split(sign * witness.w, [len(region.center)], axis=1)
            w = region.center + region.inner * v_w @ region.factor.T
            noise = np.zeros((len(w), len(closed.x0)))
            if seen:
                errors = unit_balls(seen.noise, len(seen.C))
                noise = errors.inner * v_n @ errors.factor.T
            script = Script("adversarial", witness.delta, w, noise, 0 * closed.x0, limit.name)
            law = LinearLaw(closed.controller, closed.measured)
            self._keep(TruePlant(closed.measured).run(law, script, closed.x0))

    def _keep(self, run: Run) -> None:
        # A run that overflowed says nothing about the limits in its last steps.
        values = run.values[:-2] if run.outcomes[-1] == NOT_FINITE else run.values
        for limit, column, slack in zip(self.limits, values.T, run.slack.T, strict=True):
            heights = np.append(
                np.where(np.isfinite(column), limit.sign * column, -np.inf), -np.inf
            )
            if self.closed.problem.constraints.between_samples:  # only the slack looks there
                within = limit.sign * limit.bound - slack[: len(column)]
                heights[:-1] = np.where(np.isfinite(within), within, heights[:-1])
            step = int(heights.argmax())
            if limit not in self.best or heights[step] > self.best[limit].height:
                self.best[limit] = Reach(float(heights[step]), step, run)
