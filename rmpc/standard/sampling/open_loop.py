"""The discrete problem that a bound on the peak or on the reachable states speaks of."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from rmpc.model.plant import Plant
from rmpc.model.problem import Problem
from rmpc.model.sets import Set
from rmpc.model.uncertainty import Block
from rmpc.standard.sampling.discrete_form import with_sampling_error
from rmpc.standard.sampling.source import continuous_model


@lru_cache(maxsize=4)  # the search and the check ask for the same one
def open_loop_form(
    plant: Plant, uncertainty: tuple[Block, ...], disturbance: Set
) -> tuple[Plant, tuple[Block, ...], Set]:
    """Return the plant with u = 0 and its sampling error; a plant without one stays as it is."""
    if continuous_model(plant, uncertainty) is None:
        return plant, uncertainty, disturbance

    def idle(each: Any) -> Plant:
        return replace(each, Bu=0 * each.Bu, Dqu=0 * each.Dqu, Dzu=0 * each.Dzu)

    resting = replace(idle(plant), source=idle(plant.source))
    form = with_sampling_error(Problem(resting, uncertainty, disturbance)).problem
    return form.plant, form.uncertainty, form.disturbance
