"""A discrete problem whose runs include the samples of every run of the continuous plant.

sampling.md has the proof. The verifier trusts this package, and runs it afresh from the
continuous matrices.
"""

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rmpc.model.constraints import Constraints, Limit, Signal, ends
from rmpc.model.problem import Problem
from rmpc.model.signals import signal_name
from rmpc.standard.sampling.gaps import sampling_gap
from rmpc.standard.sampling.source import continuous_model
from rmpc.support.effort import report_progress
from rmpc.support.errors import InputError

if TYPE_CHECKING:
    from rmpc.standard.sampling.expansion import Expansion

_POINTS = ("between samples", "before the next sample")


class Sampled(NamedTuple):
    """A discrete problem, and for each channel of its q the stated one that it reads, if any."""

    problem: Problem
    sources: list[int | None]


def with_sampling_error(
    problem: Problem, watched: frozenset[Signal] = frozenset(), *, absorbing: bool = False
) -> Sampled:
    """Return the discrete problem of a sampled plant about its operating point; any other as is.

    States, inputs, limits and the user's channels and entries of z keep their places. w is new.
    The limits of `watched` hold between the samples, even without `between_samples`. `absorbing`
    asks for a sharper remainder. Stored designs of plants with matrices rest on the plain one.

    Raises:
        NotCertifiableError: The sample time is too long for any bound.
    """
    plant = problem.plant
    model = continuous_model(plant, problem.uncertainty)
    if problem.constraints.between_samples and (model is None or model.assumed):
        why = plant.source and sampling_gap(problem)
        raise InputError(
            f"between_samples cannot be promised. {why}"
            if why
            else "between_samples needs a continuous-time plant: give continuous = true, or call "
            "zero_order_hold."
        )
    if model is None:
        return Sampled(problem, list(range(plant.nq)))
    # Reading a file needs no FLINT.
    from rmpc.standard.sampling.balls import narrow_balls
    from rmpc.standard.sampling.expansion import Expansion

    report_progress("Bounding the sampling error", 0)
    with narrow_balls():
        expansion = Expansion(problem, model, watched, absorbing)
        matrices: dict[str, Any] = expansion.matrices()
        uncertainty = expansion.uncertainty
        q_max = None if problem.q_max is None else expansion.q_limits(problem.q_max)
    names, limits = _between_samples(problem, expansion)
    discrete = replace(
        problem,
        plant=replace(
            plant,
            w_names=None,  # type: ignore[arg-type]
            z_names=(*plant.z_names, *names),
            discretised=False,
            source=None,
            received=None,
            **matrices,
        ),
        uncertainty=uncertainty,
        disturbance=expansion.disturbance,
        constraints=limits,
        q_max=q_max,
        Qz=None if problem.Qz is None else np.pad(problem.Qz, (0, len(names))),
    )
    return Sampled(discrete, expansion.sources)


def names_between_samples(problem: Problem, limit: Limit) -> list[str]:
    """Return the names of the limits that extend this one, if its signal moves within a sample."""
    name, side = signal_name(problem, limit.signal), "max" if limit.sign > 0 else "min"
    return [f"{name} ({point}).{side}" for point in _POINTS]


def _between_samples(problem: Problem, expansion: "Expansion") -> tuple[list[str], Constraints]:
    """Return the names of the control points, and the constraints with their limits."""
    limits, rows = problem.constraints, list(product(_POINTS, expansion.signals))
    if not rows:
        return [], replace(limits, between_samples=False)
    names = [f"{signal_name(problem, signal)} ({point})" for point, signal in rows]
    own = {(limit.signal, limit.sign): limit for limit in problem.limits}
    bounds: dict[str, Any] = {}
    soft = list(limits.soft)
    for side, sign, given in zip(
        ("min", "max"), (-1, 1), ends(limits, problem.plant, "z"), strict=True
    ):
        found = [own.get((signal, sign)) for _, signal in rows]
        bounds[f"z_{side}"] = np.r_[
            given, [each.bound if each else sign * np.inf for each in found]
        ]
        soft += [
            f"{name}.{side}" for name, each in zip(names, found, strict=True) if each and each.soft
        ]
    return names, replace(limits, soft=tuple(soft), between_samples=False, **bounds)
