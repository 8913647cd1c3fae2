"""Whether a tube's margins leave room for a steady state."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from rmpc.certify.records.design import DesignRecord, standard_of
from rmpc.mpc.limits.check import OnlineProblem
from rmpc.support.arrays import Array
from rmpc.support.errors import NotCertifiableError
from rmpc.tightening.nominal import regulates

_INFEASIBLE = 2  # the status of linprog
_FAINT = 1e-6  # of the largest multiplier: a smaller one is rounding


class Room(NamedTuple):
    """The largest factor on the margins that leaves a steady state, and the limits that then bind.

    The factor is negative if the limits themselves leave none, and is cut off at a cap.
    """

    factor: float
    binding: list[int]


def fits(record: DesignRecord) -> bool:
    """Tell whether the first tube leaves room for the controller's steady state."""
    return room_of(record) > 1


def room_of(record: DesignRecord, cap: float = 2.0) -> float:
    """Return the factor by which the first tube's margins could grow, up to a cap."""
    problem = standard_of(record)
    online = OnlineProblem(problem, record.tubes[0], feedforward=record.feedforward)
    return steady_room(online, not regulates(problem), cap).factor


def steady_room(
    online: OnlineProblem,
    tracking: bool,
    cap: float = 2.0,
    at: Array | None = None,
    reserve: Array | float = 0.0,
) -> Room:
    """Return the room at the best steady state if tracking, or else `at` one θ; zero by default.

    `reserve` is added to the steady margin of each limited signal.
    """
    nq, hard = online.problem.plant.nq, np.isfinite(online.ceiling[-1])
    if not hard.any():
        return Room(cap, [])
    unit, steady, z = _steady_rows(online, hard)
    steady_q = np.arange(len(online.q_index) - nq, len(online.q_index))
    q, scale, limits = steady[online.q_index[steady_q]], online.scale[hard], np.flatnonzero(hard)
    gains = online.widths.linear[online.width_index[-1, hard]][:, steady_q]
    gains = gains * ~online.nominal.anchored
    margin = np.maximum((online.margin[-1] + reserve)[online.columns[hard]], 1e-9 * scale)
    allowed = (online.ceiling[-1] - 2 * online.back_off[-1])[hard] - z[:, -1]
    # The variables are θ, |q_s| and the factor.
    rows = [np.column_stack([z[:, :-1], gains, margin]) / scale[:, None]]
    rows += [np.column_stack([sign * q[:, :-1], -np.eye(nq), np.zeros(nq)]) for sign in (1, -1)]
    fixed = np.zeros(len(unit) - 1) if at is None else at / unit[:-1]
    theta = [(None, None) if tracking else (each, each) for each in fixed]
    found = linprog(
        -np.eye(rows[0].shape[1])[-1],
        np.vstack(rows),
        np.r_[allowed / scale, -q[:, -1], q[:, -1]],
        bounds=theta + [(0, None)] * nq + [(None, cap)],
    )
    if found.status == _INFEASIBLE:
        return Room(-np.inf, limits[allowed < margin].tolist() or limits.tolist())
    binding = _binding(found)[: len(limits)] if tracking else allowed < margin
    return Room(float(found.x[-1]), limits[binding].tolist())


def bare_room(online: OnlineProblem) -> Room:
    """Return the share of their scales by which a steady state can lie inside the hard limits."""
    hard = np.isfinite(online.ceiling[-1])
    z, scale = _steady_rows(online, hard)[2], online.scale[hard]
    rows = np.column_stack([z[:, :-1] / scale[:, None], np.ones(len(z))])
    allowed = (online.ceiling[-1, hard] - z[:, -1]) / scale
    bounds = [(None, None)] * (rows.shape[1] - 1) + [(None, 1)]
    found = linprog(-np.eye(rows.shape[1])[-1], rows, allowed, bounds=bounds)
    binding = _binding(found)
    return Room(float(found.x[-1]), np.flatnonzero(hard)[binding].tolist())


def _steady_rows(online: OnlineProblem, hard: Array) -> tuple[Array, Array, Array]:
    """Return the unit of (θ, 1), and in that unit all outputs and sign·z_s of these limits."""
    G = online.prediction
    unit = np.r_[G.scale[G.theta], 1.0]
    steady = online.outputs[:, np.r_[G.theta, -1]] * unit
    return unit, steady, (online.sign[:, None] * steady[online.z_index[-1]])[hard]


def _binding(found: Any) -> Array:
    if found.x is None:
        raise NotCertifiableError(f"The solver failed to place a steady state: {found.message}")
    return found.ineqlin.marginals < _FAINT * found.ineqlin.marginals.min()
