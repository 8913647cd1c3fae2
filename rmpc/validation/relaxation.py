"""Systems whose runs include every run of the problem. Only these can refute it.

Δ gives way to any p within a box, which follows from a bound on |q| at each step.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmpc.model.constraints import ends
from rmpc.model.forecast import MeasuredDisturbance
from rmpc.model.plant import Plant, operating_point, shift_loop
from rmpc.model.problem import Problem
from rmpc.model.sets import Box, bounding_box
from rmpc.model.uncertainty import center_gain, place
from rmpc.standard.operating_point import centred
from rmpc.standard.sampling.discrete_form import with_sampling_error
from rmpc.support.arrays import Array
from rmpc.support.errors import RmpcError
from rmpc.validation.linear import run_of, spectral_radius, system_of
from rmpc.validation.program import System
from rmpc.validation.traces import SLACK, Evidence, Trace

_LAGS = 40  # time constants of an impulse response that are summed: the rest is below rounding
_LONGEST = 200_000  # steps of one
_SHOWN = 1e-12  # of a row of Cq: what may be left of it beside the outputs
_OUTWARD = 1 + 1e-6  # covers those two rests, and the rounding of the sums


class Relaxation(NamedTuple):
    """A system for each trace.

    Attributes:
        exact: Its least factor bounds that of the problem, and not only tells whether that is 1.
        assumes_past: The inputs before the logs are taken to have kept their limits.
    """

    systems: list[System]
    exact: bool
    assumes_past: bool


def relax(evidence: Evidence) -> Relaxation | None:
    """Return the relaxation, or None if no bound on p can be had."""
    try:
        cover = _discrete(evidence.problem)
        plant = shift_loop(cover.plant, center_gain(cover.uncertainty))
    except RmpcError:
        return None
    if not plant.np:
        systems = [system_of(evidence, plant, cover.disturbance, t) for t in evidence.traces]
        return Relaxation(systems, True, False)
    if (taps := _taps(cover)) is None:
        return None
    systems, assumes_past = [], False
    for trace in evidence.traces:
        bound = _from_outputs(evidence, cover, plant, trace, lagged=taps.shape[1] > 1)
        assumes_past |= bound is None
        bound = bound or _from_inputs(evidence, cover, plant, trace)
        if bound is None or (radii := _radii(bound, taps)) is None:
            return None
        systems.append(system_of(evidence, plant, cover.disturbance, trace, p_radii=radii))
    return Relaxation(systems, False, assumes_past)


class _Reach(NamedTuple):
    """|q| ≤ base + echo·sup|p|, with a row of `base` per step, from as far back as Δ reads."""

    base: Array
    echo: Array
    peak: Array


def _discrete(problem: Problem) -> Problem:
    plant = problem.plant
    if plant.source is None:
        return problem
    if plant.nd:  # logs have the true d
        known = Box(np.ones(plant.nd), operating_point(plant, "d"))
        problem = replace(problem, measured_disturbance=MeasuredDisturbance(known))
    return with_sampling_error(centred(problem)).problem


def _taps(problem: Problem) -> Array | None:
    """Return T as (block, lag, np, nq), with |p| ≤ Σ T |q| over the blocks and lags."""
    placed = place(problem.uncertainty)
    found = [at.block._tap_bounds() for at in placed]
    if any(own is None for own in found):
        return None
    cases, lags = (max(own.shape[axis] for own in found if own is not None) for axis in (0, 1))
    taps = np.zeros((cases, lags, problem.plant.np, problem.plant.nq))
    for at, own in zip(placed, found, strict=True):
        assert own is not None
        taps[: len(own), : own.shape[1], at.p, at.q] = own
    return taps


def _radii(reach: _Reach, taps: Array) -> Array | None:
    total = taps.sum(axis=1).max(axis=0)
    loop = reach.echo @ total
    if spectral_radius(loop) >= 1:
        return None
    q = reach.base + loop @ np.linalg.solve(np.eye(len(loop)) - loop, reach.peak)
    lags, steps = taps.shape[1], len(q) - taps.shape[1] + 1
    cases = [sum(q[lags - 1 - j :][:steps] @ case[j].T for j in range(lags)) for case in taps]
    return _OUTWARD * np.max(cases, axis=0)


def _largest_w(problem: Problem) -> Array:
    centre, half = bounding_box(problem.disturbance, problem.plant.nw)
    return np.abs(centre) + half


def _from_outputs(
    evidence: Evidence, cover: Problem, plant: Plant, trace: Trace, lagged: bool
) -> _Reach | None:
    """Read q off the log, if the outputs show all that it takes from the state."""
    rows, read = evidence.outputs(plant), np.isfinite(trace.y).all(axis=0, keepdims=True).T
    M = plant.Cq @ np.linalg.pinv(rows.C * read)
    rest = np.abs(plant.Cq - M @ rows.C).max(axis=1)
    if (rest > _SHOWN * np.abs(plant.Cq).max(axis=1)).any():
        return None
    direct = np.hstack([plant.Dqu - M @ rows.Du, plant.Dqd - M @ rows.Dd])
    q = np.vstack([trace.past @ direct.T, trace.known @ direct.T + np.nan_to_num(trace.y) @ M.T])
    noise = np.abs(evidence.noise.factor).sum(axis=1) + evidence.rounding + SLACK * evidence.size
    base = np.abs(q) + np.abs(M) @ noise + np.abs(plant.Dqw - M @ rows.Dw) @ _largest_w(cover)
    echo = np.abs(plant.Dqp - M @ rows.Dp)
    delayed = [at.q for at in place(cover.uncertainty) if not at.block.memoryless]
    if lagged and any(M[at].any() or echo[at].any() for at in delayed):
        return None  # that q is unknown before the first row
    return _Reach(base, echo, base.max(axis=0))


def _from_inputs(evidence: Evidence, cover: Problem, plant: Plant, trace: Trace) -> _Reach | None:
    """Bound q of a stable plant by its inputs: the logged ones, and before those their limits."""
    radius = spectral_radius(plant.A)
    if radius >= 1 or (steps := plant.nx + int(_LAGS / (1 - radius))) > _LONGEST:
        return None
    known = np.vstack([trace.past, trace.known])
    before = np.maximum(np.abs(known).max(axis=0), _limits(evidence.problem))
    B, D = (np.hstack([getattr(plant, m + s) for s in "udwp"]) for m in ("B", "Dq"))
    later = np.abs(plant.Cq @ run_of(plant.A, B, np.zeros(steps)))
    tails = np.cumsum(later[::-1], axis=0)[::-1]
    of_known, of_w, echo = np.split(
        np.abs(D) + tails[0], np.cumsum([len(before), plant.nw]), axis=1
    )
    forced = run_of(plant.A, np.zeros(plant.nx), known @ B[:, : len(before)].T) @ plant.Cq.T
    base = np.abs(forced + known @ D[:, : len(before)].T) + of_w @ _largest_w(cover)
    base += tails[np.minimum(np.arange(len(known)), steps - 1), :, : len(before)] @ before
    return _Reach(base, echo, of_known @ before + of_w @ _largest_w(cover))


def _limits(problem: Problem) -> Array:
    """Return how far u and d may lie from the operating point; zero where nothing is stated."""
    plant, known = problem.plant, problem.measured_disturbance
    u = np.abs(np.array(ends(problem.constraints, plant, "u")) - operating_point(plant, "u"))
    d = np.zeros(plant.nd)
    if known:
        centre, half = bounding_box(known.range, plant.nd)
        d = np.abs(centre - operating_point(plant, "d")) + half
    return np.append(np.where(np.isfinite(u), u, 0).max(axis=0), d)
