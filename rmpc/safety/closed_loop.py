"""The user's loop in the form that the tightening and the simulator take."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from rmpc.certify.records.safety import constrained_signals, linear_loop, safety_form, subject
from rmpc.model.feedback import LinearController, Measurement
from rmpc.model.problem import Problem
from rmpc.model.sets import Product, Set, unit_balls
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array
from rmpc.tightening.error_system import ErrorSystem, error_system

Either = TypeVar("Either", Problem, StandardForm)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A problem whose controller is to be certified.

    Attributes:
        measured: The same problem, with the start written as `x0` plus an initial error.
        form: A discrete problem that stands for it, as from `safety_form`.
        system: The form's distance from its nominal run.
    """

    problem: Problem
    controller: LinearController
    x0: Array
    measured: Problem
    form: StandardForm
    system: ErrorSystem

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Close the loop with its sampling error, or raise `InputError` if a part is missing."""
        return cls._of(problem, safety_form(problem))

    @classmethod
    def held(cls, problem: Problem) -> Self:
        """Close the loop with p and w held, so that its channels are those of the user's Δ."""
        plant, limits = replace(problem.plant, source=None), problem.constraints
        held = replace(problem, plant=plant, constraints=replace(limits, between_samples=False))
        return cls._of(problem, safety_form(held))

    @classmethod
    def _of(cls, problem: Problem, form: StandardForm) -> Self:
        controller, start = subject(problem)
        system = error_system(_measured(form), linear_loop(form)[0].D)
        if problem.measurement is None:
            system = _without_noise(system, form.plant.nx)
        system = replace(system, signals=constrained_signals(form))
        x0 = unit_balls(start, problem.plant.nx).center
        return cls(problem, controller, x0, _measured(problem), form, system)


def _measured(problem: Either) -> Either:
    controller, start = linear_loop(problem)
    seen = problem.measurement or Measurement(np.eye(problem.plant.nx))
    seen = replace(seen, initial_error=_about_zero(start))
    return replace(problem, K=None, feedback=controller, measurement=seen, references=())


def _about_zero(region: Set) -> Set:
    if isinstance(region, Product):
        factors: Any = [_about_zero(factor) for factor in region.factors]
        return Product(factors)
    return replace(region, center=None if region.center is None else np.zeros_like(region.center))


def _without_noise(system: ErrorSystem, count: int) -> ErrorSystem:
    disturbances = system.disturbances[:-count]
    kept = disturbances + system.initial + system.plan
    return replace(
        system,
        loop=system.loop.with_inputs(kept, np.ones(len(kept))),
        disturbances=disturbances,
        initial=tuple(b - count for b in system.initial),
        plan=tuple(b - count for b in system.plan),
    )
