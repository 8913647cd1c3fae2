"""Find the proof of how far a linear controller lets each signal go."""

import numpy as np

from rmpc.analysis.diagnosis import explain_failure
from rmpc.analysis.loop import gramian, spectral_radius
from rmpc.analysis.rate_search import rate_floor
from rmpc.analysis.task import Task
from rmpc.analysis.tuning import seconds
from rmpc.certify.records.safety import MAX_FOLLOWED_STEPS, SafetyRecord, linear_loop
from rmpc.certify.safety import prove_extremes
from rmpc.model.sets import unit_balls
from rmpc.safety.closed_loop import ClosedLoop
from rmpc.support.arrays import Array
from rmpc.support.effort import EFFORTS, report_progress
from rmpc.support.errors import InvalidCertificateError, NotCertifiableError
from rmpc.tightening.margins import BoundSettings, bound_signal
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.stability import MARGINS, bound_state, lengthened


def find_proof(closed: ClosedLoop, level: int) -> tuple[SafetyRecord, list[float]]:
    """Return a record and the verified extreme for each limit, which may lie past the limit.

    Raises:
        NotCertifiableError: The loop could not be bounded at all.
    """
    for margin in MARGINS:
        record = _draft(closed, level, margin)
        try:
            return record, prove_extremes(record)
        except InvalidCertificateError as error:
            refusal = error
    raise NotCertifiableError(f"The solver failed: its result did not verify ({refusal}).")


def _draft(closed: ClosedLoop, level: int, margin: float) -> SafetyRecord:
    system, loop, budget = closed.system, closed.system.loop, EFFORTS[level].bound
    if (floor := rate_floor(loop)) >= 1:
        raise explain_failure(Task.whole("peak", loop))
    q_size, rough = _q_sizes(closed, floor), budget._replace(tolerance=max(budget.tolerance, 0.02))
    scale, stability = bound_state(system, q_size, rough, margin)
    settings = lengthened(loop, stability, level, budget._replace(seconds=budget.seconds / 5))
    affordable = seconds(loop, settings) * len(system.signals) < budget.seconds
    bounding = BoundSettings(
        system,
        settings,
        stability,
        tolerance=4 * budget.tolerance if affordable else None,
        separate=affordable and len(q_size) <= 4,
        q_size=q_size,
        conic=False,
        margin=margin,
    )
    proofs = []
    for row in range(len(system.signals)):
        report_progress("Bounding the signals", row, len(system.signals))
        proofs.append(bound_signal(bounding, row).proofs)

    Phi = loop.centered.A
    radius = spectral_radius(Phi)
    P = gramian(Phi.T / (radius + 0.2 * (1 - radius)), np.diag(scale**2))
    slowest = np.sqrt(max(proof.rho for each in proofs for proof in each))
    steps = min(2 * settling_steps(max(slowest, radius), 1e-6) + len(Phi), MAX_FOLLOWED_STEPS)
    return SafetyRecord(
        closed.problem, loop.center, steps, P, scale, stability.chain, tuple(proofs)
    )


def settling_steps(rate: float, share: float) -> int:
    """Return the number of steps after which a sequence with this rate has shrunk to a share."""
    return int(np.log(share) / np.log(np.clip(rate, 0.1, 1 - 1e-9))) + 1


def _q_sizes(closed: ClosedLoop, floor: float) -> Array:
    """Return the peak of each channel of q in the nominal run, but never next to nothing."""
    loop, nominal = closed.system.loop.centered, Nominal(closed.form, closed.system.loop.center)
    rest = np.zeros(len(closed.controller.A))
    x0 = unit_balls(linear_loop(closed.form)[1], closed.form.plant.nx).center
    state, push = np.r_[x0, rest], np.r_[nominal.plant.Bw @ nominal.w, rest]
    peak = np.zeros(len(loop.Cq))
    for _ in range(min(settling_steps(np.sqrt(floor), 0.01) + len(state), 5000)):
        peak = np.maximum(peak, np.abs(loop.Cq @ state + nominal.plant.Dqw @ nominal.w))
        state = loop.A @ state + push
    others = closed.system.disturbances + closed.system.initial
    driven = loop.with_inputs(others, np.ones(len(others)))
    spread = gramian(driven.A, driven.Bv @ driven.Bv.T)
    usual = np.sqrt(np.abs(np.diag(driven.Cq @ spread @ driven.Cq.T + driven.Dqv @ driven.Dqv.T)))
    size = np.maximum(peak, 0.1 * usual)
    return np.where(size > 0, size, size.max(initial=0.0) or 1.0)
