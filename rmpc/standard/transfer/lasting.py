"""Removing the copies of a pole that does not decay, where no input tells them apart.

From rest, such a mode stays at zero for ever, and so one state is a combination of the others.
"""

import numpy as np

from rmpc.standard.transfer.network import Rows
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

_IDLE = 1e-11  # a mode that the inputs reach by less is reached by rounding alone
_PIVOT = 1e-3  # the least share of a mode that the state which it replaces must have
_DECAYS = 1 - 1e-9


def without_idle_modes(rows: Rows, sizes: dict[str, int], modes: list[complex]) -> Rows:
    """Remove those of these modes that nothing moves, and refuse those that u cannot hold."""
    for mode in modes:
        while len(idle := _unreached(rows, mode, slice(len(rows.x), None))):
            rows = _eliminated(rows, idle)
    for mode in modes if sizes["u"] else ():
        first = len(rows.x) + sizes["w"] + sizes["d"]
        if abs(mode) > _DECAYS and len(_unreached(rows, mode, slice(first, first + sizes["u"]))):
            kind = "An integrator" if abs(mode - 1) < 1 - _DECAYS else "A pole that does not decay"
            raise InputError(
                f"transfer: {kind} is moved by a disturbance or a parameter in a way that no "
                "input u can undo. If it stands for one state that several entries share, give "
                "the plant as matrices or equations. If it stands for a drift, write a slow lag."
            )
    return rows


def _unreached(rows: Rows, mode: complex, inputs: slice) -> Array:
    """Return real rows l, per unit of each state's size, with l·x left alone by these inputs."""
    n, size = len(rows.x), _state_sizes(rows)
    A, B = rows.x[:, :n] * size / size[:, None], rows.x[:, inputs] / size[:, None]
    B = B / np.abs(B).max(axis=0, initial=np.finfo(float).tiny)
    left, values, _ = np.linalg.svd(np.hstack([A - mode * np.eye(n), B]))
    idle = left[:, values < _IDLE].T
    return np.vstack([idle.real, idle.imag]) if mode.imag else idle.real


def _state_sizes(rows: Rows) -> Array:
    """Return how far the inputs first move each state, so that units cannot decide a rank."""
    n = len(rows.x)
    reach, size = np.abs(rows.x[:, n:]), np.zeros(n)
    for _ in range(n):
        size = np.where(size > 0, size, reach.max(axis=1, initial=0))
        if size.all():
            break
        reach = np.abs(rows.x[:, :n]) @ size[:, None]
    return np.where(size > 0, size, 1.0)


def _eliminated(rows: Rows, idle: Array) -> Rows:
    """Put in, for one state per idle direction, what l·x = 0 makes of it."""
    n, size, gone = len(rows.x), _state_sizes(rows), []
    idle = idle.copy()
    for i, row in enumerate(idle):
        state = int(np.argmax(np.abs(idle[i:]).max(axis=0) > _PIVOT * np.abs(idle[i:]).max()))
        best = i + int(np.argmax(np.abs(idle[i:, state])))
        idle[[i, best]] = idle[[best, i]]
        row /= row[state]
        idle -= np.outer(idle[:, state] * (np.arange(len(idle)) != i), row)
        gone.append(state)
    idle[np.abs(idle) < _IDLE] = 0
    change = np.eye(rows.x.shape[1])
    change[gone, :n] = -idle * size[gone, None] / size
    change = np.delete(change, gone, axis=1)
    x = np.delete(rows.x, gone, axis=0)
    return rows._replace(x=x @ change, q=rows.q @ change, wires=rows.wires @ change)
