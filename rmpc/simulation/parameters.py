"""The true values of the parameters that transfer functions and equations name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from rmpc.model.plant import Plant
from rmpc.model.sets import Box, unit_balls
from rmpc.simulation.draws import inside, on_boundary
from rmpc.support.arrays import Array, as_choice, as_number, require
from rmpc.support.errors import InputError


class Parameters(NamedTuple):
    """A plant's named parameters, with an entry for each in every field."""

    names: tuple[str, ...]
    low: Array
    high: Array
    varying: Array

    @classmethod
    def of(cls, plant: Plant) -> "Parameters":
        """Collect them; a plant of matrices has none, since Δ stands for them."""
        rows: list[Any] = []
        if plant.transfer:
            rows = [(*parameter, False) for parameter in plant.transfer.parameters]
        elif plant.equations:
            rows = [(name, *bounds, varies) for name, bounds, varies in plant.equations.parameters]
        columns = (
            np.array([row[i] for row in rows], kind)
            for i, kind in enumerate((float, float, bool), 1)
        )
        return cls(tuple(row[0] for row in rows), *columns)

    def read(self, given: Any) -> Array:
        """Return the user's values by name as a row, with NaN for those left to be drawn."""
        require("parameters", given, Mapping, "a dict of values by name")
        if given and not self.names:
            raise InputError(
                "parameters needs transfer functions or equations that name some. For a plant of "
                "matrices, give delta."
            )
        row = np.full(len(self.names), np.nan)
        for name, value in given.items():
            place = self.names.index(as_choice("Each name in parameters", name, self.names))
            row[place] = as_number(f"parameters[{name!r}]", value)
        return row

    def draw(self, rng: Generator, steps: int, given: Array, *, extreme: bool) -> Array:
        """Return a row per step: at the ends of the bounds, or else within them."""
        if not self.names:
            return np.zeros((steps, 0))
        box = unit_balls(Box((self.high - self.low) / 2, (self.high + self.low) / 2), len(given))
        rows = (on_boundary if extreme else inside)(box, rng, steps).clip(self.low, self.high)
        return np.where(np.isnan(given), np.where(self.varying, rows, rows[0]), given)
