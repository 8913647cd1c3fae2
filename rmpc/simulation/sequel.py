"""The runs that a campaign plays only when it is asked for what they show."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from rmpc.simulation.adversary import Scenario
from rmpc.simulation.driver import ControllerFactory
from rmpc.simulation.plain.comparison import Comparison, Sample, compare, plain_run
from rmpc.simulation.run import Run
from rmpc.simulation.settling import Swing, steady_problem, steady_scripts, swing
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import Array
from rmpc.support.errors import InfeasibleError, RmpcWarning
from rmpc.support.threads import one_thread

if TYPE_CHECKING:
    from rmpc.mpc.status import Prediction
    from rmpc.synthesis.design import Design

_MOST_PREDICTIONS = 200  # of one run; each costs about as much as a step


class Contrast(NamedTuple):
    """One run of the controller, with its plans by step, and the same run of the plain MPC."""

    run: Run
    predictions: dict[int, Prediction]
    plain: Run


@dataclass(frozen=True, eq=False)
class Sequel:
    """What it takes to play more runs of a campaign.

    Attributes:
        source: The controller or its factory. A pickled copy has none, as it may not travel.
        design: The design, if the controller is its own.
        samples: The runs that the plain MPC repeats.
    """

    scenario: Scenario
    x0: Array
    source: Any
    design: Design | None
    samples: tuple[Sample, ...]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}

    @cached_property
    def compared(self) -> tuple[Comparison, Run | None]:
        """How the plain MPC does, and the run in which it goes furthest past a limit, if any."""
        return compare(self.scenario.problem, self.samples)

    @one_thread
    def swing(self) -> Swing | None:
        """Play steady runs until one does not settle. A filter or a priced loop need not."""
        source = self.source or getattr(self.design, "controller", None)
        if source is None or self.scenario.wanted is not None or self.scenario.problem.priced:
            return None
        plant = TruePlant(problem := steady_problem(self.scenario))
        factory = ControllerFactory(source, problem, self.x0)
        for index, script in enumerate(steady_scripts(self.scenario, problem)):
            try:
                run = plant.run(factory.fresh(), script, self.x0, index)
            except InfeasibleError:  # this d leaves no plan at the start, so no loop to judge
                continue
            if found := swing(run):
                return found
        return None

    def contrast(self, run: Run) -> Contrast:
        """Set a run of the controller beside the plain MPC's."""
        repeated = self._repeat(run)
        return Contrast(run, repeated[1] if repeated else {}, plain_run(run))

    def contrast_to(self, plain: Run) -> Contrast | None:
        """Set a run of the plain MPC beside the controller's, if that is the design's own."""
        repeated = self._repeat(plain)
        return Contrast(*repeated, plain) if repeated else None

    @one_thread
    def _repeat(self, run: Run) -> tuple[Run, dict[int, Prediction]] | None:
        """Play a run's script with the design's controller, and keep its plans by step."""
        if self.design is None:
            return None
        controller = ControllerFactory(
            self.design.controller, self.scenario.problem, self.x0
        ).fresh()
        every, plans = -(-run.steps // _MOST_PREDICTIONS), {}

        def note(k: int) -> None:
            if k % every == 0 and (plan := getattr(controller, "prediction", None)) is not None:
                plans[k] = plan

        script = replace(run.script, initial_error=run.script.initial_error - self.x0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RmpcWarning)  # the campaign has given them
            again = TruePlant(self.scenario.problem).run(
                controller, script, self.x0, run.index, after_step=note
            )
        return again, plans
