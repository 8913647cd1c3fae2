"""What the bound on the sampling error does not cover, in words."""

import warnings

from rmpc.model.problem import Problem
from rmpc.standard.sampling.source import continuous_model
from rmpc.support.errors import RmpcWarning

HELD = "p and w are constant over each sample; nothing is said between samples."


def sampling_gap(problem: Problem) -> str | None:
    """Return what must be assumed of a sampled plant, if its continuous one is not covered."""
    plant = problem.plant
    model = continuous_model(plant, problem.uncertainty)
    if model is None:
        if plant.source is not None:
            return (
                "The plant's matrices were changed after zero_order_hold, so the sampling error is "
                "not bounded: p and w are taken as constant over each sample. Make the change "
                "before sampling."
            )
        return HELD if plant.discretised else None
    if not model.assumed:
        return None
    blocks = ", ".join(f"{i + 1} ({problem.uncertainty[i].kind})" for i in model.assumed)
    return (
        f"Block {blocks} of Δ has no meaning in continuous time, so its sampling error is not "
        "bounded: it is taken to read q at the sample times, and to keep p constant over each "
        "sample."
    )


def warn_of_sampling_gap(problem: Problem) -> None:
    """Warn if the user gave a continuous plant, and the result will not hold for it."""
    if problem.plant.source is not None and (gap := sampling_gap(problem)):
        warnings.warn(gap, RmpcWarning, stacklevel=2)
