"""Many runs of a controller against the true plant."""

from dataclasses import replace
from functools import partial, reduce
from numbers import Integral
from typing import Any

import numpy as np

from rmpc.certify.records.design import DesignRecord
from rmpc.members.realisations import as_realisation
from rmpc.model.feedback import LinearController
from rmpc.model.plant import Plant, operating_point
from rmpc.model.problem import Problem
from rmpc.model.sets import Set, unit_balls
from rmpc.model.signals import measured_matrix
from rmpc.simulation.adversary import Adversary, PilotRun, Scenario
from rmpc.simulation.driver import ControllerFactory, LinearLaw, as_policy
from rmpc.simulation.lookahead import likely_feedback, no_feedback
from rmpc.simulation.parameters import Parameters
from rmpc.simulation.plain.comparison import Sample, compared_runs, nominal_model
from rmpc.simulation.requests import ATTACKS
from rmpc.simulation.sequel import Sequel
from rmpc.simulation.summary import Campaign, join, summarise
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import (
    Array,
    as_array,
    as_choice,
    as_count,
    as_matrix,
    as_rows,
    as_vector,
    require,
)
from rmpc.support.effort import report_progress
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_RUNS, MAX_STEPS
from rmpc.support.threads import one_thread
from rmpc.support.workers import spread

__all__ = ["Campaign", "simulate"]

# A campaign has about this many batches, to share out among workers. Each builds a controller, so
# none is very short; and none is so long that progress stalls.
_BATCHES, _BATCH_SIZES = 10, (4, 40)


@one_thread
def simulate(
    design: DesignRecord | Problem,
    *,
    runs: int = 100,
    seed: int = 0,
    controller: Any = None,
    solver: str = "auto",
    x0: Any = None,
    steps: int | None = None,
    delta: Any = None,
    parameters: Any = None,
    disturbance: Any = None,
    d: Any = None,
    price: Any = None,
    wanted: Any = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Campaign:
    """Run a controller against the true plant, with random and adversarial w, noise and Δ.

    Args:
        design: A Design, or a Problem. A Problem is designed first unless `controller` is given.
        seed: The same seed gives the same result, however the work is spread.
        controller: Any object with `step(y)`, a function that returns one, or a LinearController.
        solver: The back end of the design's own controller.
        x0, steps: In place of the problem's.
        delta: The true Δ of every run: a Realisation, a list of them for the blocks in order, a
            constant gain, a discrete-time system of python-control or scipy, or a function of q.
        parameters: For transfer functions or equations, true values by name. The rest are drawn.
        disturbance: The w of every run: one value, or a row per step. Or a set, in place of the
            problem's.
        d: The measured disturbance of every run, in place of the problem's: one value, or a row per
            step, the last of which holds. Its forecasts are still drawn.
        price: In place of the problem's: one row, or a row per step, the last of which holds.
        wanted: Runs the controller as a safety filter. "random" or "adversarial" draws the inputs
            that it is asked for. Or give your policy: a function of the measurement, or anything
            that `controller` may be.
        jobs, scheduler: The number of processes, or the address of a Dask scheduler.

    Raises:
        InfeasibleError: rmpc's own controller has no plan at the start.
    """
    require("design", design, DesignRecord | Problem, "a Design or a Problem")
    problem = design if isinstance(design, Problem) else design.problem
    problem = problem if price is None else replace(problem, price=price)
    if problem.priced and problem.price is None:
        raise InputError("The problem is priced: give price, or price under [simulation].")
    runs, plant = as_count("runs", runs, 1, MAX_RUNS), problem.plant
    steps = problem.steps if steps is None else as_count("steps", steps, 1, MAX_STEPS)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r:.60}.")
    if x0 is None and problem.x0 is None:
        raise InputError("A simulation needs a start: give x0, or x0 under [simulation].")
    x0 = _after_last_input(problem, as_state("x0", problem.x0 if x0 is None else x0, plant))
    if d is not None and not plant.nd:
        raise InputError("d needs a plant with a measured disturbance: give Bd.")
    d = problem.d if d is None else as_rows("d", d, plant.nd)
    region, w = problem.disturbance, None
    if isinstance(disturbance, Set):
        region = disturbance
    elif disturbance is not None:
        w = _as_sequence(disturbance, steps, plant.nw)
    balls = unit_balls(region, plant.nw)
    if delta is not None and plant.transfer and plant.transfer.blocks:
        raise InputError("This Δ only covers the transfer functions' parameters: give parameters.")
    values = Parameters.of(plant).read({} if parameters is None else parameters)
    delta = None if delta is None else as_realisation(delta, plant)
    if controller is None and isinstance(design, Problem):
        from rmpc.synthesis.designer import design as design_for

        design = design_for(problem, jobs=jobs, scheduler=scheduler)
    source = _source(design, problem, controller, solver)
    if isinstance(wanted, str):
        wanted = as_choice("wanted", wanted, ATTACKS)
    elif wanted is not None:
        wanted = as_policy(_source(design, problem, wanted, "auto"))
    # A filter lets the plant go wherever it is asked to, so the adversary expects no feedback.
    feedback = likely_feedback(design) if wanted is None else no_feedback(problem)
    scenario = Scenario(problem, steps, int(seed), balls, delta, w, d, feedback, values, wanted)

    report_progress("Simulating", 0, runs)
    ((campaign, samples),) = spread(partial(_play, scenario, source, x0), [range(1)])
    scenario = replace(scenario, pilot=PilotRun.of(campaign.first))
    # Batches depend on `runs` alone, so that sums and warm starts do not depend on the workers.
    size = int(np.clip(runs // _BATCHES, *_BATCH_SIZES))
    batches = (range(first, min(first + size, runs)) for first in range(1, runs, size))
    task = partial(_play, scenario, source, x0)
    results = spread(task, batches, jobs=jobs, scheduler=scheduler)
    if jobs != 1 or scheduler is not None:
        _require_portable(task)
    for result, more in results:
        campaign, samples = join(campaign, result), samples + more
        report_progress("Simulating", campaign.runs, runs)
    own: Any = design if controller is None else None
    return replace(campaign, _sequel=Sequel(scenario, x0, source, own, samples))


def as_state(key: str, value: Any, plant: Plant) -> Array:
    """Read a state. Those that rmpc has added may be left out, and then start at rest."""
    physical = plant.nx - plant.carried_states
    if plant.Cy is not None and as_array(key, value).any():
        raise InputError(
            f"Transfer functions start at rest at the operating point: leave out {key}."
        )
    if as_array(key, value).size == plant.nx:
        return as_vector(key, value, plant.nx)
    return np.r_[as_vector(key, value, physical), operating_point(plant, "x")[physical:]]


def _after_last_input(problem: Problem, x0: Array) -> Array:
    """Let a weight's states, unless they are given, settle under the input of all past time."""
    plant, physical = problem.plant, problem.plant.nx - problem.plant.carried_states
    at_rest = operating_point(plant, "x")[physical:]
    if problem.u0 is None or (x0[physical:] != at_rest).any():
        return x0
    push = plant.Bu[physical:] @ (problem.u0 - operating_point(plant, "u"))
    settled = np.linalg.solve(np.eye(len(push)) - plant.A[physical:, physical:], push)
    return np.r_[x0[:physical], at_rest + settled]


def _play(
    scenario: Scenario, source: Any, x0: Array, indices: range
) -> tuple[Campaign, tuple[Sample, ...]]:
    """Return the campaign of these runs, and those of them that the plain MPC will repeat."""
    plant = TruePlant(scenario.problem)
    adversary, wanted = Adversary(scenario, plant), scenario.wanted
    factory = ControllerFactory(source, plant.problem, x0, filters=wanted is not None)
    policies = (
        None if isinstance(wanted, str | None) else ControllerFactory(wanted, plant.problem, x0)
    )
    compared = compared_runs(plant.problem, scenario.steps)
    model = nominal_model(plant) if indices.start < compared else None
    samples = []

    def played(index: int) -> Campaign:
        run = plant.run(
            factory.fresh(),
            adversary.script(index),
            x0,
            index,
            policy=policies and policies.fresh(),
        )
        if model and index < compared:
            samples.append(Sample(run.script, model.cost(run), run.bill))
        return summarise(run)

    return reduce(join, map(played, indices)), tuple(samples)


def _source(design: Any, problem: Problem, controller: Any, solver: str) -> Any:
    """Return the controller, or a factory of it."""
    if controller is None:
        return partial(design.controller, solver)
    if solver != "auto":
        raise InputError("solver selects the design's own controller: leave out one of the two.")
    if isinstance(controller, LinearController):
        plant, seen = problem.plant, len(measured_matrix(problem))
        if not problem.measurement and controller.D.shape[1] != seen:
            seen -= plant.carried_states
        as_matrix("controller.D", controller.D, plant.nu, seen)
        return partial(LinearLaw, controller, problem)
    return controller


def _as_sequence(disturbance: Any, steps: int, nw: int) -> Array:
    given = as_array("disturbance", disturbance)
    w = as_matrix("disturbance", np.full(nw, given) if given.ndim == 0 else given, columns=nw)
    if len(w) != 1 and len(w) < steps:
        raise InputError(f"disturbance has {len(w)} rows, but a run has {steps} steps.")
    return np.broadcast_to(w[:steps], (steps, nw))


def _require_portable(task: Any) -> None:
    from joblib.externals.loky.backend.reduction import dumps

    try:
        dumps(task)
    except Exception as error:  # pickling runs the user's code, which may raise anything
        raise InputError(
            f"controller, wanted or delta cannot be sent to workers ({error}). Pass a function "
            "that builds the controller, or leave out jobs and scheduler."
        ) from None
