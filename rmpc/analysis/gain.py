"""The robust peak-to-peak gain, bracketed from both sides."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from rmpc.analysis.diagnosis import diagnosed, explain_failure
from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.loop import open_loop
from rmpc.analysis.lower.instability import find_obstacle
from rmpc.analysis.rate_search import rate_floor
from rmpc.analysis.sampled import true_peak
from rmpc.analysis.series import impulse_series, series_sum
from rmpc.analysis.small_gain import propose_small_gain
from rmpc.analysis.task import Task
from rmpc.analysis.tuning import Fixed, cost_of, tightest, verified
from rmpc.certify import loops
from rmpc.certify.records.design import Certificate, Chain, Claim, PiecewiseSmallGain, Series
from rmpc.certify.verify import check_certificate
from rmpc.members.realisations import Witness
from rmpc.model.equations import refuse_equations
from rmpc.model.plant import Plant
from rmpc.model.problem import Problem
from rmpc.model.sets import Ball, Set
from rmpc.model.uncertainty import Uncertainty
from rmpc.standard.sampling.gaps import warn_of_sampling_gap
from rmpc.standard.sampling.open_loop import open_loop_form
from rmpc.standard.transfer.check import check_realisation
from rmpc.support import outputs
from rmpc.support.digits import OUTWARD
from rmpc.support.effort import EFFORTS, effort_level
from rmpc.support.errors import InputError, InvalidCertificateError
from rmpc.support.sdp_solver import using_sdp_solver
from rmpc.support.threads import one_thread

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class GainBound:
    """lower ≤ sup ‖z‖ ≤ upper, over all times, disturbances and admissible Δ, from rest.

    Attributes:
        upper: Proved by `certificate`, which has been verified exactly.
        witness: The Δ and w that reach `lower`; see `replay`.
    """

    upper: float
    certificate: Certificate
    witness: Witness

    @property
    def lower(self) -> float:
        """The highest peak that the search reached."""
        return self.witness.peak

    @property
    def gap(self) -> float:
        """(upper − lower) / upper."""
        return 1 - self.lower / self.upper if self.upper else 0.0

    @property
    def rho(self) -> float:
        """The squared decay rate of the proof."""
        return self.certificate.proof.rho

    @property
    def l1_upper(self) -> float | None:
        """√nw times the gain, a bound on the ℓ₁ norm; None unless w is in a centred ball."""
        ball = self.certificate.disturbance
        if not isinstance(ball, Ball) or ball.radius == 0 or np.any(ball.center):
            return None
        return OUTWARD * float(np.sqrt(self.certificate.plant.nw)) * self.upper / ball.radius

    def save(self, path: str | PathLike[str]) -> None:
        """Write the certificate as JSON, for `rmpc verify`."""
        self.certificate.save(path)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the bound against ρ, with the lower bound."""
        return outputs.plot("gain", self, ax)

    def __repr__(self) -> str:
        return f"GainBound(lower={self.lower!r}, upper={self.upper!r}, gap={self.gap:.2%})"


@one_thread
def peak_gain(
    plant: Plant,
    uncertainty: Uncertainty = None,
    disturbance: Set | None = None,
    *,
    effort: str = "normal",
    theorem: int | None = None,
    lookback: int | None = None,
    filter_order: int | None = None,
    filter_pole: float | None = None,
    rho: float | None = None,
    sdp_solver: str | None = None,
) -> GainBound:
    """Bound the peak of ‖z‖ with u = 0. For the default unit ball this is the peak-to-peak gain.

    Args:
        effort: "low", "normal" or "high": trades time for tightness.
        theorem: 1 for one ρ-hard multiplier, 2 for pointwise ones. By default, both.
        lookback: The number of past steps with weights of their own; 0 gives the paper's theorems.
        filter_order, filter_pole: The basis of the dynamic multipliers.
        rho: The squared decay rate. Each setting that is left out is searched for.
        sdp_solver: An installed solver of CVXPY, such as "MOSEK" or "SCS", in place of Clarabel.

    Raises:
        NotCertifiableError: No bound could be proved; the message says why.

    >>> bound = peak_gain(Plant(A=0.5, Bw=1, Cz=1))
    >>> round(bound.lower, 3), round(bound.upper, 3)
    (2.0, 2.0)
    """
    level = effort_level(effort)
    fixed = Fixed(
        theorem=theorem,
        lookback=lookback,
        filter_order=filter_order,
        filter_pole=filter_pole,
        rho=rho,
    )
    with using_sdp_solver(sdp_solver), diagnosed(plant):
        return _bracket(*stable_task("peak", plant, uncertainty, disturbance, fixed), fixed, level)


def _bracket(problem: Problem, task: Task, fixed: Fixed, level: int) -> GainBound:
    plant = problem.plant
    witness = cache(partial(true_peak, problem, level))

    def bound(upper: float, proof: Chain | Series | PiecewiseSmallGain) -> GainBound:
        certificate = Certificate(
            Claim(upper=upper), plant, problem.uncertainty, problem.disturbance, proof
        )
        check_certificate(certificate)
        return GainBound(upper, certificate, witness())

    if not problem.uncertainty and plant.nz == 1 and rate_floor(task.loop) < 1 and fixed == Fixed():
        series = impulse_series(task.loop)
        try:
            return bound(
                OUTWARD * float(series_sum(series.bounds, np.sqrt(series.rho)).sum()), series
            )
        except InvalidCertificateError:
            pass  # too ill-conditioned for the closed form; a chain balances its coordinates
    budget = EFFORTS[level].bound
    direct = _by_small_gain(problem, level) if fixed == Fixed() else None
    if direct and (
        cost_of(task.loop, Settings()).multipliers > budget.seconds
        or direct[0] <= (1 + budget.tolerance) * witness().peak
    ):
        return bound(*direct)
    solution = tightest(task, fixed, budget, lambda: witness().peak, refuter(problem))
    if direct and (solution is None or direct[0] < solution.value):
        return bound(*direct)
    if solution is None:
        raise explain_failure(task, fixed.rho)
    return verified(task, solution, lambda found: bound(found.value, found.chain))


def _by_small_gain(problem: Problem, level: int) -> tuple[float, PiecewiseSmallGain] | None:
    """Return a bound that needs no solver, if Δ has a delay, which makes chains large."""
    if not any(block._lags for block in problem.uncertainty):
        return None
    loop = loops.open_loop(*open_loop_form(problem.plant, problem.uncertainty, problem.disturbance))
    effort = EFFORTS[level].tube
    bounds = [
        (OUTWARD * float(np.linalg.norm(found.bounds.peaks.sum(axis=2), axis=1).max()), found.proof)
        for found in propose_small_gain(loop, effort.cells, effort.least_gain)
    ]
    return min(bounds, key=lambda pair: pair[0], default=None)


def stable_task(
    kind: str, plant: Plant, uncertainty: Uncertainty, disturbance: Set | None, fixed: Fixed
) -> tuple[Problem, Task]:
    """Validate the arguments of an analysis, and refuse a loop that some Δ is seen to break."""
    problem = Problem(plant, uncertainty, disturbance)  # type: ignore[arg-type]
    refuse_equations(plant, "peak_gain" if kind == "peak" else "reachable_set")
    if plant.nw == 0:
        raise InputError("The plant has no disturbance to bound the effect of: give Bw.")
    if kind == "peak" and plant.nz == 0:
        raise InputError("The plant has no output z to bound: give Cz.")
    fixed.check(problem.uncertainty)
    check_realisation(plant, problem.uncertainty)
    warn_of_sampling_gap(problem)
    loop = open_loop(*open_loop_form(plant, problem.uncertainty, problem.disturbance))
    if rate_floor(loop) >= 1:
        refuter(problem)()
    return problem, Task.whole(kind, loop)


def refuter(problem: Problem) -> Callable[[], None]:
    """Return a function that looks once for a Δ that breaks the loop, and raises on finding one."""

    @cache
    def refute() -> None:
        if obstacle := find_obstacle(problem.plant, problem.uncertainty):
            raise obstacle

    return refute
