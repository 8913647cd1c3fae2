"""Everything that happens to the plant in one run."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rmpc.members.realisations import Realisation
from rmpc.simulation.forecasts import Forecasts
from rmpc.support.arrays import Array


class WithinSamples(NamedTuple):
    """What switches within the samples of a continuous-time plant.

    Attributes:
        w, d: By step and sub-step.
        gains: Members of Δ with their channels of p and q. Their steps are the run's sub-steps.
    """

    w: Array
    d: Array
    gains: list[tuple[Any, slice, slice]]


@dataclass
class Script:
    """The disturbances and the Δ of one run. Subclasses fill them in as the run goes.

    Attributes:
        w, noise: A row per step.
        initial_error: The true start minus x0.
        forecasts: Without them, d stays at the operating point.
        parameters: A row per step, for those that transfer functions or equations name.
        wanted: With a row per step, the controller is a safety filter that is asked for these.
        within: Without it, w, d and the gains of Δ are held over each sample.
    """

    kind: str
    delta: Realisation
    w: Array
    noise: Array
    initial_error: Array
    target: str | None = None
    forecasts: Forecasts | None = None
    within: WithinSamples | None = None
    wanted: Array | None = None
    parameters: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def before_measuring(self, k: int) -> None:
        """Settle the noise, the present forecast and the wanted input of step k."""

    def before_moving(self, k: int, row: Array, q: Array) -> None:
        """Settle w, Δ and parameters of step k, seeing its row, and its q without p and w."""

    def before_substep(self, k: int, j: int, row: Array) -> None:
        """Settle `within` for sub-step j, seeing its row less the operating point."""

    def is_over(self, rows: Array) -> bool:
        """Tell from the rows so far whether the run ends early."""
        return False

    def played(self) -> "Script":
        """Return the plain script that repeats the run."""
        return self
