"""A campaign's first runs once more, with the plain MPC in place of the controller."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rmpc.model.problem import Problem
from rmpc.simulation.plain.nominal import NominalModel
from rmpc.simulation.run import NOT_FINITE, Run, cost_from
from rmpc.simulation.script import Script
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import Array
from rmpc.support.threads import one_thread

# A campaign of the default size is compared in full. More would not move the ratio much, and
# would make memory and time grow with the campaign.
_MOST_RUNS, _MOST_STEPS = 100, 20_000
_MOST_NONLINEAR_STEPS = 700  # IPOPT takes some milliseconds for each

_SOFTNESS = 1e-4  # of a signal's swing: a soft constraint gives this much even where it need not
_AT_REST = 1e-20  # of the cost of the signals themselves: a cost below it is that of rounding


class Sample(NamedTuple):
    """What repeats a run, and the controller's cost from the nominal steady state and bill."""

    script: Script
    cost: float
    bill: float | None


@dataclass(frozen=True)
class Comparison:
    """How a plain nominal MPC did in a campaign's first `runs` runs.

    Attributes:
        cost_ratio: The controller's cost in them over the plain MPC's. None if that is zero, or
            if prices have made either negative.
        violations, violating_runs: Its steps past a hard limit, and the runs with such a step.
        tracking_error: Its largest distance from the set-point at the end of a run.
        bill, own_bill: With prices, its mean bill, and the controller's in the same runs.
    """

    runs: int
    cost_ratio: float | None
    violations: int
    violating_runs: int
    tracking_error: float | None
    bill: float | None = None
    own_bill: float | None = None


def compared_runs(problem: Problem, steps: int) -> int:
    """Return how many runs of this length are repeated with the plain MPC."""
    most = _MOST_NONLINEAR_STEPS if problem.plant.equations else _MOST_STEPS
    return min(max(most // steps, 1), _MOST_RUNS)


@one_thread
def compare(problem: Problem, samples: Sequence[Sample]) -> tuple[Comparison, Run | None]:
    """Play the plain MPC on the samples' scripts. Return also its run furthest past a limit."""
    model, cost, noise, broken, errors = _model(problem), 0.0, 0.0, [], []
    worst, furthest, bills = None, 0.0, []
    for run in _play(model, [sample.script for sample in samples]):
        cost += model.cost(run)
        if np.isfinite(cost):
            noise += _AT_REST * cost_from(run, *np.zeros((3, 1)))
        bills.append((run.bill or 0.0, samples[run.index].bill or 0.0))
        past = excess(run)
        broken.append(max(int(past.any(axis=1).sum()), run.outcomes[-1] == NOT_FINITE))
        if past.max(initial=0) > furthest:
            worst, furthest = run, past.max()
        errors += [] if run.tracking_error is None else [run.tracking_error]
    own = sum(sample.cost for sample in samples)
    ratio = own / cost if cost > noise and own >= 0 else np.nan
    bill, own_bill = np.mean(bills, axis=0).tolist() if problem.priced else (None, None)
    return Comparison(
        runs=len(samples),
        cost_ratio=None if np.isnan(ratio) else ratio,
        violations=sum(broken),
        violating_runs=sum(map(bool, broken)),
        tracking_error=max(errors, default=None),
        bill=bill,
        own_bill=own_bill,
    ), worst


@one_thread
def plain_run(run: Run) -> Run:
    """Return what the plain MPC makes of a run's start, disturbances, forecasts and Δ."""
    return next(_play(_model(run.problem), [run.script]))


def excess(run: Run) -> Array:
    """Return by step how far the plain MPC passed each hard limit, over that signal's swing."""
    hard = np.array([not limit.soft for limit in run.problem.limits], dtype=bool)
    swing = np.ptp(np.where(np.isfinite(run.values), run.values, run.values[0]), axis=0)
    with np.errstate(all="ignore"):
        broken = hard & (run.slack < -_SOFTNESS * swing)
        return np.where(broken, np.nan_to_num(-run.slack / swing, nan=np.inf), 0)


def nominal_model(plant: TruePlant) -> NominalModel:
    """Return the model of the plain MPC."""
    if plant.equations:
        from rmpc.simulation.plain.nonlinear import NonlinearModel

        return NonlinearModel(plant)
    return NominalModel(plant)


def _model(problem: Problem) -> NominalModel:
    if problem.plant.Cy is None and problem.measurement:
        problem = replace(problem, measurement=None, feedback=None)
    return nominal_model(TruePlant(problem))


def _play(model: NominalModel, scripts: Sequence[Script]) -> Iterator[Run]:
    controller: Any
    if model.plant.equations:
        from rmpc.simulation.plain.nonlinear import NonlinearMpc

        controller = NonlinearMpc(model)  # type: ignore[arg-type]
    else:
        from rmpc.simulation.plain.linear import PlainMpc

        controller = PlainMpc(model)
    for index, script in enumerate(scripts):
        controller.reset()
        start = np.zeros_like(script.initial_error)
        yield replace(
            model.plant.run(controller, replace(script, wanted=None), start, index), script=script
        )
