"""What the cost knows at one step."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from rmpc.mpc.cost.estimator import Estimate
from rmpc.support.arrays import Array


class Mode(Enum):
    """Which trajectory the cost is on. `progress` chooses (theory.md, "Convergence")."""

    ANSWERING = auto()
    """The predicted true one, so that the optimiser answers each error."""

    DETACHED = auto()
    """The plan, moved by the lasting part of the error. The tube's feedback answers the rest."""

    ANCHORED = auto()
    """The plan's distance from the terminal feedback, which falls at every step."""


class Goal(NamedTuple):
    """The last row of `references`, `forecast` and `prices` holds.

    Attributes:
        forecast: That of d, up to the preview.
        past_q: What is added to q̄ on account of the input before the first step.
        lasting: Unless the mode is `ANSWERING`: a slow mean of (e, ũ, the load).
        prices: Those of the inputs, unless all are zero.
        wanted: Another controller's input, which the plan is to begin with.
    """

    estimate: Estimate
    references: Array
    forecast: Array
    past_q: Array
    mode: Mode = Mode.ANSWERING
    lasting: Array = np.zeros(0)
    prices: Array | None = None
    wanted: Array | None = None

    @property
    def settles(self) -> bool:
        """The loop is meant to come to rest."""
        return self.prices is None and self.wanted is None

    def answering(self) -> "Goal":
        """Return the goal of a plan that starts afresh."""
        return self._replace(mode=Mode.ANSWERING)
