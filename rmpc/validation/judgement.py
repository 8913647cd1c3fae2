"""The verdict: "consistent" needs a witness, "refuted" a proof, and all else is "undecided"."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from rmpc.model.problem import Problem
from rmpc.model.uncertainty import Delay, place
from rmpc.modelling.identification.log import Log
from rmpc.support.arrays import Array
from rmpc.support.effort import report_progress
from rmpc.validation.linear import Conflict, explain, system_of
from rmpc.validation.relaxation import relax
from rmpc.validation.traces import Evidence, Trace, evidence_of

ENOUGH = 1 + 1e-6
"""A witness with this factor is within the sets, but for the solver's last digits."""

_DELAYS = 12  # combinations of constant delays that are tried
_SUSPECTS = 12  # steps of equations that are enclosed: so many first ones, and so many worst


class Judgement(NamedTuple):
    """What could be shown.

    Attributes:
        reached: The factor on the sets that the witness needs; infinite without one.
        proved: No smaller factor can do. It is above one exactly if there is a `conflict`.
        conflict: The log, its line, and the number of the output.
        assumes_past: The proof takes the inputs before the logs to have kept their limits.
        steps: The number that were checked.
    """

    reached: float
    proved: float
    conflict: tuple[str, int, int] | None
    assumes_past: bool
    steps: int


def judge(problem: Problem, logs: Sequence[Log]) -> Judgement:
    """Look for a witness, and unless it lies within the sets for a proof that none does."""
    evidence, plant = evidence_of(problem, logs), problem.plant
    steps = sum(map(len, evidence.traces))
    report_progress("Looking for a run that explains the logs", 0)
    exact = not plant.np and plant.source is None and plant.equations is None
    reached, needs = (np.inf, None) if exact else _witness(evidence)
    if reached <= ENOUGH:
        return Judgement(reached, 0.0, None, False, steps)
    if plant.equations is not None:
        found = _against_equations(evidence, needs)
        return Judgement(reached, float(found is not None), found, False, steps)
    if (relaxed := relax(evidence)) is None:
        return Judgement(reached, 0.0, None, False, steps)
    found, bounds = None, []
    for trace, system in zip(evidence.traces, relaxed.systems, strict=True):
        bounds.append(explain(system, locate=found is None))
        found = found or _located(trace, bounds[-1].conflict)
    reached = max(each.reached for each in bounds) if exact else reached
    proved = max(each.proved for each in bounds)
    if reached <= ENOUGH:
        found = None
    if not relaxed.exact:
        proved = float(found is not None)
    return Judgement(reached, min(proved, reached), found, relaxed.assumes_past, steps)


def _located(trace: Trace, conflict: Conflict | None) -> tuple[str, int, int] | None:
    return conflict and (trace.source, int(trace.lines[conflict.step]), conflict.output)


def _witness(evidence: Evidence) -> tuple[float, Array | None]:
    """Return the least factor found, and what each step needed if that is known."""
    problem, traces = evidence.problem, evidence.traces
    plant, blocks = problem.plant, problem.uncertainty
    if not all(block._has_members for block in blocks):
        return np.inf, None
    if plant.transfer is not None and plant.transfer.blocks:
        from rmpc.validation.parameters import least_factor

        return least_factor(evidence), None
    shooting, best = None, (np.inf, None)
    if plant.equations is not None or not all(isinstance(block, Delay) for block in blocks):
        from rmpc.validation.shooting import MOST_STEPS, Shooting

        if sum(map(len, traces)) > MOST_STEPS:
            return best
        shooting = Shooting(evidence)
    for ps in islice(_delayed(evidence), _DELAYS):
        found: tuple[float, Array | None]
        if shooting:
            found = shooting.shot(np.vstack(ps))
        else:
            systems = (
                system_of(evidence, plant, problem.disturbance, trace, p=p)
                for trace, p in zip(traces, ps, strict=True)
            )
            found = max(explain(system, locate=False).reached for system in systems), None
        best = min(found, best, key=lambda each: each[0])  # type: ignore[assignment]
        if best[0] <= ENOUGH:
            break
    return best


def _delayed(evidence: Evidence) -> Iterator[list[Array]]:
    """Yield p of each trace for each choice of constant delays, on channels that read u or d."""
    plant = evidence.problem.plant
    direct, others = np.hstack([plant.Dqu, plant.Dqd]), np.hstack([plant.Cq, plant.Dqw, plant.Dqp])
    delays = [
        (at, at.block.max_steps)
        for at in place(evidence.problem.uncertainty)
        if isinstance(at.block, Delay) and not others[at.q].any()
    ]
    for lags in product(*(range(most + 1) for _, most in delays)):
        ps = [np.zeros((len(trace), plant.np)) for trace in evidence.traces]
        for trace, p in zip(evidence.traces, ps, strict=True):
            q = np.vstack([trace.past, trace.known]) @ direct.T
            for (at, _), lag in zip(delays, lags, strict=True):
                p[:, at.p] = (np.roll(q, lag, axis=0) - q)[len(trace.past) :, at.q]
        yield ps


def _against_equations(evidence: Evidence, needs: Array | None) -> tuple[str, int, int] | None:
    from rmpc.validation.enclosure import Enclosure

    enclosure = Enclosure(evidence)
    steps = [(trace, k) for trace in evidence.traces for k in range(len(trace))]
    needs = np.full(len(steps), np.inf) if needs is None else needs
    suspects = np.flatnonzero(needs > 1)
    worst = suspects[np.argsort(-needs[suspects], kind="stable")[:_SUSPECTS]]
    for at in np.union1d(suspects[:_SUSPECTS], worst):
        trace, k = steps[at]
        if k + 1 < len(trace) and (output := enclosure.conflict(trace, k)) is not None:
            return _located(trace, Conflict(k + 1, output))
    return None
