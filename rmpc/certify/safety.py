"""Check that a linear controller keeps the constraints (certificates.md, "Safety")."""

from typing import NamedTuple

import numpy as np
from flint import arb, arb_poly

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.envelopes import (
    float_above,
    greatest,
    least,
    least_entries,
    least_total,
    precise,
)
from rmpc.certify.arithmetic.exact import Matrix, form, selectors, stack
from rmpc.certify.chains.series import as_array, orbit, times
from rmpc.certify.evidence import Evidence, weigh_proofs
from rmpc.certify.loops import ErrorSystem, Feedback, Loop, cover, error_system, nominal
from rmpc.certify.records.fields import (
    ensure,
    floats,
    indices,
    instance,
    sequence,
    symmetric,
    within,
)
from rmpc.certify.records.safety import (
    MAX_FOLLOWED_STEPS,
    SafetyRecord,
    constrained_signals,
    linear_loop,
)
from rmpc.certify.tubes.tube import check_stability
from rmpc.model.constraints import Limit, Signal
from rmpc.model.problem import Problem
from rmpc.model.sets import Set
from rmpc.model.signals import measured_matrix, signal_name
from rmpc.standard.sampling.discrete_form import names_between_samples
from rmpc.support.errors import InputError, InvalidCertificateError, NotCertifiableError


class _Course(NamedTuple):
    """One signal of the nominal run: its first steps, and a ball that holds all later ones."""

    early: np.ndarray
    late: arb


def check_safety(record: SafetyRecord) -> list[float]:
    """Prove that every limit holds for all time, and return how far each signal can go."""
    extremes = prove_extremes(record)
    for limit, extreme in zip(record.problem.limits, extremes, strict=True):
        ensure(
            limit.sign * extreme <= limit.sign * limit.bound,
            f"{limit.name} is not proved: the limit is {limit.bound:g}, and the proof {extreme:g}.",
        )
    return extremes


@precise()
def prove_extremes(record: SafetyRecord) -> list[float]:
    """Return for each limit a value, rounded outward, that its signal never passes."""
    instance("problem", record.problem, Problem)
    try:
        problem = record.standard
        controller, start = linear_loop(problem)
    except (InputError, NotCertifiableError) as error:
        raise InvalidCertificateError(str(error)) from None
    feedback, signals = Feedback.of(controller), constrained_signals(problem)
    center = Matrix.of(floats("center", record.center, problem.plant.np, problem.plant.nq))
    system = error_system(problem, center, feedback, signals, start)
    check_stability(system.loop, record.state_scale, record.stability)
    courses = _nominal_run(record, center, feedback, start)
    proofs = sequence("proofs", record.proofs)
    ensure(len(proofs) == len(signals), "proofs must have an entry for each constrained signal.")

    reach = {}
    for row, signal in enumerate(signals):
        with within(signal_name(problem, signal)):
            loop = system.loop.with_output(row)
            evidence = weigh_proofs(loop, proofs[row], superposed=True)
            distance = _distance(system, loop, evidence, courses[len(signals) :], record.steps)
        state = np.append(*courses[row])
        for sign in (-1, 1):
            reach[signal, sign] = sign * float_above(greatest(sign * state + distance))
    return [_extreme(record, limit, reach) for limit in record.problem.limits]


def _extreme(record: SafetyRecord, limit: Limit, reach: dict[tuple[Signal, int], float]) -> float:
    """Return how far the signal of one of the user's limits goes, in the user's units."""
    names = {limit.name}
    if record.problem.constraints.between_samples:
        names |= set(names_between_samples(record.problem, limit))
    sign, rows = limit.sign, [each for each in record.standard.limits if each.name in names]
    height = max(sign * reach[row.signal, sign] for row in rows)
    if rows[0].bound != limit.bound:  # the standard form counts from the operating point
        height = float_above(arb(height) + sign * (arb(limit.bound) - rows[0].bound))
    return sign * height + 0.0


def _nominal_run(
    record: SafetyRecord, center: Matrix, feedback: Feedback, start: Set
) -> list[_Course]:
    """Return the signals, then q, with Δ, w and the start at their centres."""
    problem, plant = record.standard, record.standard.plant
    (steps,) = indices("steps", [record.steps], MAX_FOLLOWED_STEPS + 1)
    ensure(steps, "steps must be positive.")
    x, xi, one = selectors(plant.nx, len(feedback.A), 1)
    y = Matrix.of(measured_matrix(problem)) @ x
    w = Matrix.of(cover(problem.disturbance, plant.nw).center[:, None]) @ one
    u = feedback.C @ xi + feedback.D @ y
    x_next, outputs = nominal(problem, center, constrained_signals(problem), x, w, u)
    state, state_next = stack(x, xi), stack(x_next, feedback.A @ xi + feedback.B @ y)
    first = Matrix.of([cover(start, plant.nx).center]) @ x + one
    run = orbit(first, stack(state_next, one).T, steps + 1)

    Phi, H, P = state_next @ state.T, outputs @ state.T, symmetric("P", record.P, len(state))
    ensure(is_positive(P) and is_positive(P - form(P, Phi)), "P is no Lyapunov matrix.")
    to_steady, P_inverse = (state @ state.T - Phi).inverse(), P.inverse()
    assert to_steady is not None  # Φ is stable
    assert P_inverse is not None
    steady = state.T @ to_steady @ state_next @ one.T + one.T
    # dᵀPd never rises, for the distance d from the steady state.
    d = times(run[-1:] - as_array(steady.T.balls()), state.T)
    level = greatest([(times(d, P) * d).sum()])
    gains = as_array(form(P_inverse, H.T).balls()).diagonal()
    late = as_array((outputs @ steady).balls())[:, 0]
    late += np.array([arb(0, (level * gain).sqrt()) for gain in gains], dtype=object)
    return [_Course(*pair) for pair in zip(times(run[:-1], outputs.T).T, late, strict=True)]


def _distance(
    system: ErrorSystem, loop: Loop, evidence: Evidence, plan: list[_Course], steps: int
) -> np.ndarray:
    """Bound a signal's distance from its nominal run at each step, and then at all later ones."""
    margin = evidence.peak(dict.fromkeys(system.disturbances, 1.0))
    growth = evidence.effects(system.disturbances, steps).cumsum()
    early = np.array([least([each, margin]) for each in growth], dtype=object)
    early += evidence.effects(system.initial, steps + 1)[1:]
    late = margin
    for block in system.initial:
        late += least_total([f.after(steps + 1) for f in evidence.impulses(block)])

    for block, q in zip(system.plan, plan, strict=True):
        f, size = evidence.impulses(block), np.abs(np.append(*q))
        effect = arb_poly(list(least_entries(f, steps))) * arb_poly(list(size[:-1]))
        early += np.array([effect[k] for k in range(steps)], dtype=object)
        half = steps // 2  # lags up to this one meet only the second half of the run
        late += least_total(f) * greatest(size[steps - half :])
        late += least_total([each.after(half + 1) for each in f]) * greatest(size)

    if loop.z[:, loop.p].is_zero():  # step 0 is exact, so a start may touch a limit
        at_once = loop.z[:, : loop.nx] @ loop.x_next
        parts = [at_once[:, loop.v[b]] for b in system.initial]
        parts += [loop.z[:, loop.v[b]] for b in system.disturbances]
        early[0] = sum((arb(part.squared_norm()).sqrt() for part in parts), arb(0))
    return np.append(early, late)
