"""Measurements of a rig, a row per step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmpc.support.arrays import Array


class Names(NamedTuple):
    """Those of the inputs, the measured disturbances and the outputs."""

    inputs: tuple[str, ...]
    measured: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def drivers(self) -> tuple[str, ...]:
        """All that acts on the rig: the inputs, then the measured disturbances."""
        return self.inputs + self.measured


@dataclass(frozen=True, eq=False)
class Log:
    """An unbroken stretch of a log. The outputs of a row are read before its inputs act.

    Attributes:
        source: The name of the file, which the stretches between its gaps share.
        drivers: u and d, each held over its step.
        outputs: With NaN where there is no reading.
        lines: The line of the file at or before each step.
    """

    source: str
    drivers: Array
    outputs: Array
    lines: Array

    def __len__(self) -> int:
        return len(self.lines)


def ranges(values: list[Array]) -> tuple[Array, Array]:
    """Return the least and the largest reading of each column, or NaN if it has none."""
    stacked = np.vstack(values)
    return np.fmin.reduce(stacked), np.fmax.reduce(stacked)
