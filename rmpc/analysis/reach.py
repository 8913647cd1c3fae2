"""An ellipsoid around every state that the plant can reach."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from rmpc.analysis.diagnosis import diagnosed, explain_failure
from rmpc.analysis.gain import refuter, stable_task
from rmpc.analysis.sampled import true_points
from rmpc.analysis.task import Solution
from rmpc.analysis.tuning import Fixed, tightest, verified
from rmpc.certify.records.design import Certificate, Claim
from rmpc.certify.verify import check_certificate
from rmpc.members.realisations import Witness
from rmpc.model.plant import Plant
from rmpc.model.sets import Set
from rmpc.model.uncertainty import Uncertainty
from rmpc.support import outputs
from rmpc.support.arrays import Array
from rmpc.support.digits import up
from rmpc.support.effort import EFFORTS, effort_level
from rmpc.support.errors import InputError
from rmpc.support.sdp_solver import using_sdp_solver
from rmpc.support.threads import one_thread

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class ReachableSet:
    """xᵀQx ≤ 1 at all times, for all disturbances and admissible Δ, from rest.

    Attributes:
        Q: Proved by `certificate`, which has been verified exactly.
        points: States that were reached, one per row.
        witnesses: The Δ and w that reach each point; see `replay`.
        neg_log_det_lower: No true ellipsoid has a lower −log det Q, since it must hold the points.
    """

    Q: Array
    certificate: Certificate
    points: Array
    witnesses: tuple[Witness, ...]
    neg_log_det_lower: float

    @property
    def neg_log_det(self) -> float:
        """−log det Q, which grows with the volume."""
        return -float(np.linalg.slogdet(self.Q)[1])

    @property
    def gap(self) -> float:
        """The share by which the mean semi-axis could at most be shorter."""
        return -float(np.expm1((self.neg_log_det_lower - self.neg_log_det) / (2 * len(self.Q))))

    @property
    def rho(self) -> float:
        """The squared decay rate of the proof."""
        return self.certificate.proof.rho

    def save(self, path: str | PathLike[str]) -> None:
        """Write the certificate as JSON, for `rmpc verify`."""
        self.certificate.save(path)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the ellipsoid's shadow on the first two states, with the reached points."""
        return outputs.plot("reach", self, ax)

    def __repr__(self) -> str:
        volume = f"−log det Q = {up(self.neg_log_det, 6)}"
        return f"ReachableSet({len(self.Q)} states, {volume}, gap={self.gap:.1%})"


@one_thread
def reachable_set(
    plant: Plant,
    uncertainty: Uncertainty = None,
    disturbance: Set | None = None,
    *,
    effort: str = "normal",
    lookback: int | None = None,
    filter_order: int | None = None,
    filter_pole: float | None = None,
    rho: float | None = None,
    sdp_solver: str | None = None,
) -> ReachableSet:
    """Find a small ellipsoid around the state with u = 0. The settings are those of `peak_gain`.

    Raises:
        NotCertifiableError: No bound could be proved; the message says why.

    >>> reachable_set(Plant(A=0.5, Bw=1)).Q.round(3)
    array([[0.25]])
    """
    level = effort_level(effort)
    fixed = Fixed(lookback=lookback, filter_order=filter_order, filter_pole=filter_pole, rho=rho)
    if getattr(plant, "Cy", None) is not None:
        raise InputError(
            "A plant of transfer functions shows no states: `gain` bounds its outputs."
        )
    problem, task = stable_task("reach", plant, uncertainty, disturbance, fixed)
    described = (plant, problem.uncertainty, problem.disturbance)

    def accept(found: Solution) -> ReachableSet:
        assert found.Q is not None
        certificate = Certificate(Claim(Q=found.Q), *described, found.chain)
        check_certificate(certificate)
        reached = true_points(problem, found.Q, level)
        return ReachableSet(
            found.Q, certificate, reached.points, reached.witnesses, reached.neg_log_det
        )

    with using_sdp_solver(sdp_solver), diagnosed(plant):
        solution = tightest(task, fixed, EFFORTS[level].bound, hopeless=refuter(problem))
        if solution is None:
            raise explain_failure(task, fixed.rho)
        return verified(task, solution, accept)
