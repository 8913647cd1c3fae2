"""What a campaign keeps of its runs, in memory that does not grow with their number."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rmpc.model.problem import Problem
from rmpc.simulation.plain.comparison import Comparison
from rmpc.simulation.run import INFEASIBLE, Run, missed_set_point
from rmpc.simulation.sequel import Contrast, Sequel
from rmpc.simulation.settling import Swing, swing
from rmpc.support import outputs
from rmpc.support.arrays import ABSENT, Array

_EDGES = np.geomspace(1e-8, 1e4, 2779)  # seconds, 1% apart


@dataclass(frozen=True, eq=False, repr=False)
class StepTimes:
    """The seconds that the controller's steps took. Quantiles are rounded up, by at most 1%.

    Attributes:
        counts: The number of steps between neighbouring `edges`.
    """

    counts: Array
    worst: float

    @classmethod
    def of(cls, seconds: Array) -> Self:
        """Summarise single times."""
        counts = np.bincount(_EDGES[1:-1].searchsorted(seconds), minlength=len(_EDGES) - 1)
        return cls(counts.astype(float), float(seconds.max()))

    @property
    def edges(self) -> Array:
        """The edges of the bins of `counts`."""
        return _EDGES.copy()

    @property
    def median(self) -> float:
        """The median."""
        return self._quantile(0.5)

    @property
    def p99(self) -> float:
        """The 99th percentile."""
        return self._quantile(0.99)

    def _quantile(self, share: float) -> float:
        totals = np.cumsum(self.counts)
        return min(float(_EDGES[totals.searchsorted(share * totals[-1]) + 1]), self.worst)

    def __repr__(self) -> str:
        median, p99, worst = (f"{1e3 * t:.3g} ms" for t in (self.median, self.p99, self.worst))
        return f"StepTimes(median {median}, 99th percentile {p99}, worst {worst})"


@dataclass(frozen=True)
class Approach:
    """The nearest that any run came to one limit: at `step` of `run`. A negative slack broke it."""

    name: str
    bound: float
    slack: float
    step: int
    run: Run = field(compare=False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Campaign:
    """The result of `simulate`. Counts are of steps, over all runs.

    Attributes:
        violations: Steps that broke a hard limit by any amount, or were not finite.
        violating_runs: Runs that had such a step.
        soft_violations: Steps at which a soft limit gave way.
        worst_slack: The least distance to a hard limit, in that limit's units; negative past it.
        outcomes: The number of steps with each outcome.
        unguaranteed_steps: Steps whose status disclaimed the guarantee.
        tube_exits: Steps called guaranteed at which a signal lay outside its tube.
        approaches: The closest approach to each of `problem.limits`.
        mean_cost, worst_cost: Of `Run.cost`.
        mean_bill: Of `Run.bill`, if the problem has prices.
        interventions: For a safety filter, the steps at which it changed the wanted input.
        tracking_error: The largest distance from the set-point at the end of a run, if it has one.
        missed_runs: Runs that never came nine tenths of the way to their last set-point.
        blocking: For each limit that kept the set-point out of safe reach, the number of steps.
        first: The first run.
        first_failure: The first run with a violation, an infeasible step or a tube exit, if any.
        first_swing: The first of its own runs that did not settle, if any; see `swing`.
    """

    problem: Problem
    runs: int
    violations: int
    violating_runs: int
    soft_violations: int
    worst_slack: float
    outcomes: dict[str, int]
    unguaranteed_steps: int
    tube_exits: int
    approaches: tuple[Approach, ...]
    step_times: StepTimes
    mean_cost: float
    worst_cost: float
    mean_bill: float | None
    interventions: int | None
    tracking_error: float | None
    missed_runs: int
    blocking: dict[str, int]
    first: Run
    first_failure: Run | None
    first_swing: Swing | None
    _sequel: Sequel = ABSENT

    @property
    def infeasible_steps(self) -> int:
        """Steps at which the controller raised InfeasibleError."""
        return self.outcomes.get(INFEASIBLE, 0)

    @property
    def fallback_steps(self) -> int:
        """Steps at which the controller applied its shifted plan."""
        return self.outcomes.get("fallback", 0)

    @property
    def fallback_share(self) -> float:
        """The share of those steps among all."""
        return self.fallback_steps / sum(self.outcomes.values())

    @property
    def intervention_share(self) -> float | None:
        """For a safety filter, the share of all steps at which it acted."""
        steps = sum(self.outcomes.values())
        return None if self.interventions is None else self.interventions / steps

    @property
    def plain(self) -> Comparison:
        """How a plain nominal MPC does in the first runs. They are played when first asked for."""
        return self._sequel.compared[0]

    @cached_property
    def swing(self) -> Swing | None:
        """An input that does not come to rest under constant Δ and w, if one is found.

        Up to six long runs look for one, when this is first asked for.
        """
        return self.first_swing or self._sequel.swing()

    @property
    def cost_ratio(self) -> float | None:
        """The cost over the plain MPC's, both measured from the nominal steady state."""
        return self.plain.cost_ratio

    @property
    def safe(self) -> bool:
        """Every step had an input, and kept every hard limit."""
        return not self.violations and not self.infeasible_steps

    @property
    def worst(self) -> Run:
        """The run with the least slack."""
        return min(self.kept, key=lambda run: run.worst_slack)

    @property
    def kept(self) -> tuple[Run, ...]:
        """The first run, the first failure and the worst run for each limit, each once."""
        runs = [self.first, self.first_failure, *(approach.run for approach in self.approaches)]
        by_index = {run.index: run for run in runs if run is not None}
        return tuple(by_index[index] for index in sorted(by_index))

    def __repr__(self) -> str:
        facts = [f"{self.runs} runs", f"{self.violations} violations"]
        pairs = zip(self.problem.limits, self.approaches, strict=True)
        if hard := [approach for limit, approach in pairs if not limit.soft]:
            nearest = min(hard, key=lambda approach: approach.slack)
            facts.append(f"worst slack {nearest.slack:.4g} at {nearest.name}")
        if self.soft_violations:
            facts.append(f"{self.soft_violations} steps past a soft limit")
        for what in ("infeasible", "fallback", "unguaranteed"):
            if count := getattr(self, f"{what}_steps"):
                facts.append(f"{count} {what} steps")
        if self.tube_exits:
            facts.append(f"{self.tube_exits} tube exits")
        if self.tracking_error is not None:
            facts.append(f"tracking error {self.tracking_error:.4g}")
        if self.missed_runs:
            facts.append(f"set-point missed in {self.missed_runs} runs")
        if self.blocking:
            facts.append(f"set-point blocked by {' and '.join(self.blocking)}")
        if self.mean_bill is not None:
            facts.append(f"mean bill {self.mean_bill:.6g}")
        if self.intervention_share is not None:
            facts.append(f"filter acted at {self.intervention_share:.1%} of the steps")
        if self.first_swing:
            facts.append(f"{self.first_swing.name} did not settle")
        return f"Campaign({', '.join(facts)})"

    def contrast(self, run: Run | None = None) -> Contrast:
        """Return a `run` with the controller's `predictions` in it, and the `plain` MPC's run.

        By default it is the one in which that MPC went furthest past a limit, or else `worst`.
        """
        if run not in self._contrasts:
            broken = self._sequel.compared[1] if run is None and self.safe else None
            found = broken and self._sequel.contrast_to(broken)
            found = found or (self._sequel.contrast(run) if run else self.contrast(self.worst))
            self._contrasts[run] = found
        return self._contrasts[run]

    @cached_property
    def _contrasts(self) -> dict[Run | None, Contrast]:
        return {}

    def plot(self, ax: Any = None) -> Any:
        """Draw the kept runs with their tubes and limits."""
        return outputs.plot("campaign", self, ax)


def summarise(run: Run) -> Campaign:
    """Return the campaign of one run."""
    violations, exits, cost = run.violations, run.tube_exits, run.cost
    # A filter has no aim of its own, and prices stand in for the operating point.
    aims = run.wanted is None and bool(run.problem.references or not run.problem.priced)
    steps, slacks = run.slack.argmin(axis=0).tolist(), run.slack.min(axis=0).tolist()
    return Campaign(
        problem=run.problem,
        runs=1,
        violations=violations,
        violating_runs=int(violations > 0),
        soft_violations=run.soft_violations,
        worst_slack=run.worst_slack,
        outcomes=dict(Counter(run.outcomes)),
        unguaranteed_steps=(run.guaranteed or ()).count(False),
        tube_exits=exits,
        approaches=tuple(
            Approach(limit.name, limit.bound, slack, step, run)
            for limit, slack, step in zip(run.problem.limits, slacks, steps, strict=True)
        ),
        step_times=StepTimes.of(run.step_times),
        mean_cost=cost,
        worst_cost=cost,
        mean_bill=run.bill,
        interventions=None if run.intervened is None else sum(run.intervened),
        tracking_error=run.tracking_error,
        missed_runs=int(aims and missed_set_point(run)),
        blocking=dict(Counter(name for names in run.blocking * aims for name in names)),
        first=run,
        first_failure=run if violations or exits or INFEASIBLE in run.outcomes else None,
        first_swing=swing(run),
    )


def join(a: Campaign, b: Campaign) -> Campaign:
    """Return the campaign of the runs of a, followed by those of b."""
    runs, times = a.runs + b.runs, (a.step_times, b.step_times)
    errors = [each.tracking_error for each in (a, b) if each.tracking_error is not None]
    bill = None
    if a.mean_bill is not None and b.mean_bill is not None:
        bill = (a.runs * a.mean_bill + b.runs * b.mean_bill) / runs
    return replace(
        a,
        runs=runs,
        violations=a.violations + b.violations,
        violating_runs=a.violating_runs + b.violating_runs,
        soft_violations=a.soft_violations + b.soft_violations,
        worst_slack=min(a.worst_slack, b.worst_slack),
        outcomes=dict(Counter(a.outcomes) + Counter(b.outcomes)),
        unguaranteed_steps=a.unguaranteed_steps + b.unguaranteed_steps,
        tube_exits=a.tube_exits + b.tube_exits,
        approaches=tuple(
            later if later.slack < earlier.slack else earlier
            for earlier, later in zip(a.approaches, b.approaches, strict=True)
        ),
        step_times=StepTimes(times[0].counts + times[1].counts, max(t.worst for t in times)),
        mean_cost=(a.runs * a.mean_cost + b.runs * b.mean_cost) / runs,
        worst_cost=max(a.worst_cost, b.worst_cost),
        mean_bill=bill,
        interventions=None if a.interventions is None else a.interventions + (b.interventions or 0),
        tracking_error=max(errors, default=None),
        missed_runs=a.missed_runs + b.missed_runs,
        blocking=dict(Counter(a.blocking) + Counter(b.blocking)),
        first_failure=a.first_failure or b.first_failure,
        first_swing=a.first_swing or b.first_swing,
    )
