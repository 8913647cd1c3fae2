"""What a proof that a linear controller keeps the constraints holds (certificates.md)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmpc.certify.records.design import Chain, Series, with_d_in_tube
from rmpc.model.constraints import Signal
from rmpc.model.equations import refuse_equations
from rmpc.model.feedback import LinearController
from rmpc.model.plant import operating_point
from rmpc.model.problem import Problem
from rmpc.model.sets import Box, Product, Set, bounding_box, set_factors, sized
from rmpc.standard.form import StandardForm
from rmpc.standard.reduction import standard_form
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

MAX_FOLLOWED_STEPS = 50_000


@dataclass(frozen=True, eq=False, repr=False)
class SafetyRecord:
    """The proof that the problem's own controller keeps every limit from its `initial_set`.

    Its numbers speak of `safety_form(problem)`.

    Attributes:
        center: The static Δ of the nominal loop, np × nq.
        steps: For how many steps the nominal run is followed.
        P: A Lyapunov matrix of the nominal loop on (x, ξ), which bounds the rest of that run.
        state_scale, stability: As for a `Tube`.
        proofs: For each constrained signal, the bounds on its distance from the nominal run.
    """

    problem: Problem
    center: Array
    steps: int
    P: Array
    state_scale: Array
    stability: Chain
    proofs: tuple[tuple[Chain | Series, ...], ...]

    @cached_property
    def standard(self) -> StandardForm:
        return safety_form(self.problem)


def safety_form(problem: Problem) -> StandardForm:
    """Return the standard form with its starts. A linear controller cannot see d, which joins w."""
    plant, start = problem.plant, subject(problem)[1]
    problem = with_d_in_tube(problem)
    x_op = operating_point(plant, "x")
    form = standard_form(problem if problem.u0 is None else replace(problem, x0=x_op))
    if plant.x_op is not None:
        parts = set_factors(Product(sized(start, plant.nx)), plant.nx, "initial_set")
        centres = bounding_box(start, plant.nx)[0] - x_op
        start = Product(tuple(replace(part, center=centres[at]) for part, at in parts))
    if extra := form.plant.nx - plant.nx:
        past = None if problem.u0 is None or form.x0 is None else form.x0[plant.nx :]
        start = Product((*sized(start, plant.nx), Box(np.zeros(extra), past)))
    return replace(form, initial_set=start)


def constrained_signals(problem: StandardForm) -> list[Signal]:
    """Return the signals that have a limit, each once."""
    return list(dict.fromkeys(limit.signal for limit in problem.limits))


def subject(problem: Problem) -> tuple[LinearController, Set]:
    """Return the controller to certify and its starts, or say what the problem lacks."""
    refuse_equations(problem.plant, "A proof for a linear controller")
    if not problem.limits:
        raise InputError("There is nothing to certify: give constraints.")
    if problem.initial_set is None:
        raise InputError("Give initial_set, the starts to certify; box = [0] is a start at rest.")
    if problem.constraints.soft:
        raise InputError(
            "A linear controller cannot weigh soft limits: make them hard, or leave them out."
        )
    moved = problem.u0 is not None and (problem.u0 != operating_point(problem.plant, "u")).any()
    if moved and any(block._ignores_constants for block in problem.uncertainty):
        raise InputError(
            "The proof starts an uncertain delay at rest, so u0 must be the plant's u_op."
        )
    return linear_loop(problem)


def linear_loop(problem: Problem | StandardForm) -> tuple[LinearController, Set]:
    """Return the controller and the starts of a problem that `subject` takes, or of its form."""
    assert problem.initial_set is not None
    if problem.feedback is not None:
        return problem.feedback, problem.initial_set
    if problem.K is None:
        raise InputError("There is no controller to certify: give feedback, or K for u = K x.")
    if problem.measurement:
        raise InputError("K acts on the state, which is not measured: give feedback in its place.")
    return LinearController(D=problem.K), problem.initial_set
