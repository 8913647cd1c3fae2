"""Typical magnitudes of a problem's signals, which scale tolerances and numerical work.

A size is how far a signal moves, and not where it lies. It comes from the signal's own range, or
else from what the start, the set-points, the disturbance and the other limits make it do. Weights
of zero and distances that are rounding error set no size.
"""

import numpy as np

from rmpc.model.constraints import Signal
from rmpc.model.signals import reference_size
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array
from rmpc.tightening.steady_states import SteadyStates, peaks

_STAND_IN = 30.0  # a limit this many times as far out as the opposite one stands in for none
_SATURATED = 3.0  # plans go this many times as far as the LQR alone can within the limits
_FAR_LIMIT = 1e3  # a limit past this many times a signal's movement does not set its size
_ROUNDING = 1e-9  # of the numbers that a distance is the difference of


def signal_sizes(
    problem: StandardForm,
    steady: SteadyStates,
    signals: list[Signal],
    outputs: tuple[Array, Array, Array],
    pushes: Array,
    drift: Array,
) -> Array:
    """Return a positive size for each signal. The first must be all of x, and then all of u.

    Args:
        outputs: (C, D, offset) of the signals.
        pushes, drift: What w adds to x+: a column per entry of its unit balls, and its centre.
    """
    (C, D, offset), Phi, nx = outputs, steady.Phi, len(steady.Phi)
    H = C + D @ steady.K

    def step_response(by_x: Array, direct: Array | float = 0.0) -> Array:
        return peaks(Phi, H, -by_x, H @ by_x + direct)

    set_points = [np.atleast_2d(value) for _, value in problem.references]
    ends = [end for rows in set_points for end in (rows.min(axis=0), rows.max(axis=0))]
    rests = [steady.nearest(r, drift) for r in ends or [np.zeros(reference_size(problem))]]
    if problem.x0 is not None:
        rests = [
            _within_reach(problem, steady, signals, outputs, drift, theta) for theta, _ in rests
        ]
    centre = H @ rests[0][1] + D @ rests[0][0] + offset
    ranges, distances = _limits(problem, signals, centre)

    start = rests[0][1] if problem.x0 is None else problem.x0
    moves = [step_response(steady.by_drift @ pushes).sum(axis=1)]
    for _, x in rests:
        if np.abs(start - x).max() > _ROUNDING * np.abs(x).max():
            move = peaks(Phi, H, (start - x)[:, None])[:, 0]
            move = np.maximum(move, np.abs(C @ (start - x)))
            # A set-point far out of reach is no measure of what the plant will do.
            moves.append(move / max(1.0, (move / ranges).max() / _STAND_IN))
    moved = np.max(moves, axis=0)

    kicked = step_response(steady.by_theta @ steady.unit_move, D @ steady.unit_move).max(axis=1)
    known = ranges if np.isfinite(ranges).any() else distances
    filled = (kicked / known).max()
    inputs = slice(nx, nx + problem.plant.nu)
    level = float((moved[inputs] / kicked[inputs]).max())
    if filled > _ROUNDING * kicked.max() / known.min():
        level = max(level, _SATURATED / filled)
    size = np.maximum(moved, (level or 1.0) * kicked)

    # A signal that nothing moves gets a share of the size at which it would start to matter.
    matters = np.minimum(np.minimum(ranges, distances), size.max())
    felt = np.where(size > _ROUNDING * matters, size, matters)
    by_state = (peaks(Phi, H[inputs], np.eye(nx)) / felt[inputs, None]).max(axis=0)
    matters[:nx] = np.minimum(matters[:nx], 1 / np.maximum(by_state, 1 / size.max()))
    size = np.maximum(size, matters / _FAR_LIMIT)
    limited = np.where(np.isfinite(ranges), ranges, np.maximum(distances, size / _STAND_IN))
    return np.where(np.isfinite(limited), np.minimum(limited, _FAR_LIMIT * size), size)


def _within_reach(
    problem: StandardForm,
    steady: SteadyStates,
    signals: list[Signal],
    outputs: tuple[Array, Array, Array],
    drift: Array,
    theta: Array,
) -> tuple[Array, Array]:
    """Return θ and x of a steady state, moved towards the start if it lies far past a limit."""
    (C, D, offset), idle = outputs, steady.by_drift @ drift
    reach = steady.reach[: len(idle)] + _ROUNDING * steady.reach.max()
    by_move = steady.by_theta @ steady.unit_move / reach[:, None]
    start = steady.unit_move @ np.linalg.lstsq(by_move, (problem.x0 - idle) / reach, _ROUNDING)[0]
    H = C + D @ steady.K
    here, there = (H @ (steady.by_theta @ t + idle) + D @ t + offset for t in (start, theta))
    share = 1.0
    for limit in problem.limits:
        i = signals.index(limit.signal)
        room, wanted = limit.sign * (limit.bound - here[i]), limit.sign * (there[i] - here[i])
        if wanted > room > _ROUNDING * wanted:
            share = min(share, _SATURATED * room / wanted)
    theta = start + share * (theta - start)
    return theta, steady.by_theta @ theta + idle


def _limits(problem: StandardForm, signals: list[Signal], centre: Array) -> tuple[Array, Array]:
    """Return the size of each two-sided range, and the distance to each lone limit, or infinity."""
    ranges, distances = np.full((2, len(signals)), np.inf)
    bounds: dict[Signal, list[float]] = {}
    for limit in problem.limits:
        bounds.setdefault(limit.signal, []).append(limit.bound)
    for i, signal in enumerate(signals):
        own = bounds.get(signal, [])
        if len(own) == 2 and own[0] < 0 < own[1]:
            near, far = sorted(np.abs(own))
            ranges[i] = min(far, _STAND_IN * near)
        elif len(own) == 2 and own[0] < own[1]:
            ranges[i] = (own[1] - own[0]) / 2
        elif own and abs(own[0] - centre[i]) > _ROUNDING * np.abs(centre).max():
            distances[i] = abs(own[0] - centre[i])
    return ranges, distances
