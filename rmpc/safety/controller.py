"""Decide whether the user's linear controller keeps the constraints for all time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Literal

import numpy as np

from rmpc.analysis.lower.instability import find_obstacle
from rmpc.certify.records.safety import SafetyRecord
from rmpc.model.problem import Problem
from rmpc.safety.closed_loop import ClosedLoop
from rmpc.safety.proof import find_proof
from rmpc.safety.search import Search
from rmpc.simulation.run import Run
from rmpc.standard.sampling.gaps import warn_of_sampling_gap
from rmpc.support import outputs
from rmpc.support.arrays import require
from rmpc.support.effort import effort_level
from rmpc.support.errors import InputError, NotCertifiableError
from rmpc.support.threads import one_thread

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Extreme:
    """How far one signal can go towards its limit: at least to `reached`, at most to `proved`.

    Attributes:
        proved: Verified, for all time. None if the loop could not be bounded.
        reached: In a simulated admissible run. Infinitely far from the limit if none can be run.
    """

    name: str
    bound: float
    proved: float | None
    reached: float


@dataclass(frozen=True, eq=False, repr=False)
class Safety:
    """The result of `certify_controller`.

    Attributes:
        verdict: "safe" is proved, "violated" has a `run`, and "undecided" has neither.
        limits: One entry for each of `problem.limits`.
        run: The run that breaks a limit by the most, if any does.
        closest: That run, or else the one that came nearest to a limit.
        certificate: The verified proof, if the verdict is "safe".
        obstacle: Why the loop could not be bounded, if so.
    """

    problem: Problem
    verdict: Literal["safe", "violated", "undecided"]
    limits: tuple[Extreme, ...]
    run: Run | None
    closest: Run | None
    certificate: SafetyRecord | None
    obstacle: str | None

    def save(self, path: str | PathLike[str]) -> None:
        """Write the proof as JSON, for `rmpc verify`."""
        if self.certificate is None:
            raise InputError(f"There is no proof to save: the verdict is {self.verdict!r}.")
        outputs.save(self.certificate, path)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the run `closest` with the limits and the proved extremes."""
        return outputs.plot("safety", self, ax)

    def __repr__(self) -> str:
        notes = []
        for limit, found in zip(self.problem.limits, self.limits, strict=True):
            if (excess := limit.sign * (found.reached - limit.bound)) > 0:
                notes.append(f"{limit.name} passed by {excess:.4g}")
            elif (
                found.proved is not None and (gap := limit.sign * (found.proved - limit.bound)) > 0
            ):
                notes.append(f"{limit.name} undecided by {gap:.4g}")
        notes += [self.obstacle] if self.obstacle else []
        return f"Safety({self.verdict}: {'; '.join(notes) or 'every limit holds for all time'})"


@one_thread
def certify_controller(problem: Problem, *, effort: str = "normal") -> Safety:
    """Prove or refute that the problem's `feedback`, or `K`, keeps all limits from `initial_set`.

    Args:
        effort: "low", "normal" or "high": trades time for fewer undecided cases.

    Raises:
        NotCertifiableError: An admissible Δ makes the loop ill-posed.

    >>> from rmpc import Box, Constraints, Plant
    >>> plant, limits = Plant(A=1, Bu=1, Bw=1), Constraints(x_max=[0.25])
    >>> certify_controller(Problem(plant, None, Box(0.1), limits, K=-0.5, initial_set=Box(0.1)))
    Safety(safe: every limit holds for all time)
    """
    require("problem", problem, Problem, "a Problem")
    level, closed, limits = effort_level(effort), ClosedLoop.held(problem), problem.limits
    if not all(block._additive for block in problem.uncertainty):
        raise InputError(
            "The proof adds the effects of separate inputs: a CustomIQC must be linear."
        )
    warn_of_sampling_gap(problem)
    record, proved, obstacle = None, {}, None
    try:
        if broken_by := find_obstacle(closed.system.as_plant(), problem.uncertainty):
            raise broken_by
        record, extremes = find_proof(ClosedLoop.of(problem), level)
        proved = dict(zip(limits, extremes, strict=True))
    except NotCertifiableError as error:
        if error.reason == "ill-posed":
            raise
        obstacle = error
    unproved = [
        limit
        for limit in limits
        if limit not in proved or limit.sign * proved[limit] > limit.sign * limit.bound
    ]

    search = Search(closed, level)
    if all(block._has_members for block in problem.uncertainty):
        search.explore(obstacle.delta if obstacle else None)
        if not search.violations() and not (obstacle and obstacle.delta):
            search.press(unproved)
    broken = search.violations()
    heights = {limit: best.height for limit, best in search.best.items()}
    closest = None
    if heights:
        nearest = max(broken or limits, key=lambda each: heights[each] - each.sign * each.bound)
        closest = replace(search.best[nearest].run, problem=problem)
    found = []
    for limit in limits:
        height = heights.get(limit, -np.inf)
        if limit not in broken:  # it may lie past the limit by rounding alone
            height = min(height, limit.sign * limit.bound)
        found.append(Extreme(limit.name, limit.bound, proved.get(limit), limit.sign * height + 0.0))
    return Safety(
        problem,
        "violated" if broken else "undecided" if unproved else "safe",
        tuple(found),
        closest if broken else None,
        closest,
        None if broken or unproved else record,
        f"With this controller: {obstacle}" if obstacle else None,
    )
