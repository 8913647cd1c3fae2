"""Limits, weights and a trial run for an identified rig, all scaled to what its logs cover."""

import numpy as np

from rmpc.modelling.identification.rig import Rig
from rmpc.support.arrays import Array

_HORIZON = (10, 30)  # steps beyond the dead time: about one lag, if that lies between these
_HOLD = (30, 120)  # steps at each set-point: about three lags, likewise
_ROOM = 0.05  # of an output's range must stay free on each side of the operating point
_WEAK = 0.1  # a direction with less than this share of the largest gain is not asked for
_REACH = 0.7  # set-points use this share of the room that the outputs and the inputs have


def horizon(rig: Rig) -> int:
    """Return the length of a plan."""
    return _steps(rig, 1, _HORIZON)


def hold(rig: Rig) -> int:
    """Return the steps for which the trial run keeps a set-point."""
    return _steps(rig, 3, _HOLD)


def room(rig: Rig) -> Array:
    """Return how far each output can move from the operating point, its bound aside."""
    (low, high), point = rig.output_range, rig.output_point
    return np.minimum(point - low, high - point) - [model.bound for model in rig.models]


def cramped(rig: Rig) -> Array:
    """Return which outputs have a bound that fills their range."""
    return room(rig) < _ROOM * np.ptp(rig.output_range, axis=0)


def needs_feedback(rig: Rig) -> Array:
    """Return which outputs can pass their limits while the inputs rest."""
    inputs = len(rig.names.inputs)
    pushed = [any(channel.gain for channel in model.channels[inputs:]) for model in rig.models]
    return rig.integrating | pushed


def set_points(rig: Rig) -> list[Array]:
    """Return two steady states, on either side of the operating point and within the limits."""
    inputs, (low, high) = len(rig.names.inputs), rig.driver_range
    travel = np.minimum(rig.driver_point - low, high - rig.driver_point)[:inputs]
    # Against a mismatch at one end of its bound, the model must go as far the other way.
    wide = np.maximum(room(rig) - [model.bound for model in rig.models], room(rig) / 4)
    wide = np.where(cramped(rig), np.ptp(rig.output_range, axis=0) / 4, wide)
    gains = rig.gains[:, :inputs] * travel / wide[:, None]
    # Of the input's moves that keep every integrator still, the one nearest to raising all else.
    still = np.eye(inputs) - np.linalg.pinv(gains[rig.integrating]) @ gains[rig.integrating]
    move = still @ np.linalg.pinv(gains @ still, rcond=_WEAK) @ ~rig.integrating
    move = move / max(np.abs(move).max(), np.abs(gains @ move).max(), 1)
    change = _REACH * wide * np.where(rig.integrating, _REACH, gains @ move)
    return [rig.output_point + change, rig.output_point - change]


def _steps(rig: Rig, lags: float, within: tuple[int, int]) -> int:
    channels = [each for model in rig.models for each in model.channels[: len(rig.names.inputs)]]
    lag = max(np.inf if each.integrates else each.lag for each in channels)
    delay = max(each.delay for each in channels)
    return int(np.ceil(delay / rig.dt) + np.clip(lags * lag / rig.dt, *within))
