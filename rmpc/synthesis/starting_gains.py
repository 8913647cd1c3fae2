"""Gains from which the search for a tube gain starts: by LMI, by LQR weights, and observers."""

from dataclasses import replace

import numpy as np

from rmpc.analysis.iqc.selection import spread
from rmpc.analysis.solvers.affine import Affine, form
from rmpc.analysis.solvers.program import ConicProgram
from rmpc.certify.tubes.tube import bounded_signals
from rmpc.model.sets import slices, unit_balls
from rmpc.model.signals import stage_weight
from rmpc.model.uncertainty import center_gain, place
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array
from rmpc.support.errors import NotCertifiableError
from rmpc.tightening.lqr import kalman_gain, riccati_gain
from rmpc.tightening.nominal import Nominal

MOST_LMI_STATES = 14
"""Past this `robust_gain` takes longer than all the rest of a design."""

_SPARE = 1.2  # a gain that holds this much more than Δ likely has a tube with room
_SLOWEST = 0.9999  # the squared rate of decay that such a gain must reach
_EVERYWHERE = 1e-3  # a push on every state, relative to w's, which keeps the ellipsoid full
_MARGIN = 1e-6  # of the LMI; the gain is only a start, and its tube is proved afresh
_LOG_RANGE = 15  # weights stay within e^±15, past which Riccati solvers lose their digits
_STATE_WEIGHT = 1e-4  # on every state, relative to the limited signals, so that all are detectable
_LEAST_NOISE = 1e-4  # of each measurement's size, so that a Kalman gain exists without noise
_MODEL_ERROR = 1e-3  # of each state's size at weight one, so that modes that w misses are followed


def robust_gain(nominal: Nominal, rho: float) -> Array | None:
    """Return a gain with a small invariant ellipsoid for every Δ of bounded gain, if one exists.

    With X the ellipsoid's shape, K = Y X⁻¹ and a scaling S that commutes with Δ, it asks::

        diag(X, S) ⪰ (A X + Bu Y; Cq X + Dqu Y) (ρX)⁻¹ (·)ᵀ + (Bp; Dqp) S (·)ᵀ + (Bw; Dqw) (·)ᵀ

    and minimises the ellipsoid's extent along the constrained signals. A block that ignores
    constants, as a delay does, is left out, since no static scaling suits it.
    """
    problem, G, (x_size, u_size) = nominal.problem, nominal.plant, nominal.sizes
    signals, program = bounded_signals(problem), ConicProgram()
    size = nominal.output_sizes(signals)
    q_size, gains = size[len(signals) :], spread(problem.uncertainty)
    per = 1 / np.r_[x_size, q_size][:, None]
    X, Y = program.symmetric(G.nx), program.matrix(G.nu, G.nx)
    now, x_next, q = (np.eye(2 * G.nx + G.nq)[at] for at in slices([G.nx, G.nx, G.nq]))
    ahead = np.vstack([x_next, q])

    def closed(by_x: Array, by_u: Array) -> Affine:
        return (by_x * x_size) @ X + (by_u * u_size) @ Y

    by_w = per * np.vstack([G.Bw, G.Dqw]) @ unit_balls(problem.disturbance, G.nw).factor
    pushed = by_w @ by_w.T / (np.sum(by_w**2) or 1.0) + _EVERYWHERE * np.eye(len(per))
    step = ahead.T @ closed(per * np.vstack([G.A, G.Cq]), per * np.vstack([G.Bu, G.Dqu])) @ now
    room = rho * form(X, now) + form(X, x_next) + step + step.T - form(pushed, ahead)
    by_p = per * np.vstack([G.Bp, G.Dqp])
    for at in place(problem.uncertainty):
        rows, columns = range(at.q.start, at.q.stop), range(at.p.start, at.p.stop)
        parts = [([i], [j]) for i, j in zip(rows, columns, strict=False)]
        for i, j in parts if at.block._channelwise else [(list(rows), list(columns))]:
            gain = 0.0 if at.block._ignores_constants else gains[np.ix_(j, i)].max()
            inside, out = q[i] / q_size[i, None], gain * by_p[:, j].T @ ahead
            room = room + program.scalar() * (
                q_size[i].max() ** 2 * (inside.T @ inside - out.T @ out)
            )
    program.positive(room)

    C, D, _ = nominal.outputs(signals)
    top, rest = np.split(np.eye(G.nx + 1), [1])
    extents = [program.scalar() for _ in signals]
    for extent, c, d, scale in zip(extents, C, D, size, strict=False):
        row = top.T @ closed(c[None] / scale, d[None] / scale) @ rest
        program.positive(form(extent, top) + row + row.T + form(X, rest))
    if program.minimise(sum(extents[1:], extents[0]), _MARGIN) <= 0:
        return None
    return u_size[:, None] * np.linalg.solve(program.value(X), program.value(Y).T).T / x_size


def seems_to_have_a_tube(problem: StandardForm) -> bool:
    """Tell whether one gain holds a somewhat larger Δ, which takes far less time than a design."""
    if problem.plant.nx > MOST_LMI_STATES:
        return True
    larger = replace(problem, uncertainty=tuple(b._scaled(_SPARE) for b in problem.uncertainty))
    try:
        return robust_gain(Nominal(larger, center_gain(problem.uncertainty)), _SLOWEST) is not None
    except NotCertifiableError:
        return False


class Weights:
    """Gains and observers from a few logarithmic weights, so that large plants can be searched."""

    def __init__(self, nominal: Nominal) -> None:
        self._nominal, problem = nominal, nominal.problem
        signals = [s for s in bounded_signals(problem) if s.kind != "u"]
        self._rows = nominal.outputs(signals)[0] / nominal.output_sizes(signals)[:, None]
        self._count = len(signals)

    def gain(self, logs: Array) -> Array | None:
        """Return the LQR gain for weights on the limited signals, on q and on the user's cost."""
        G, (x_size, u_size), problem = (
            self._nominal.plant,
            self._nominal.sizes,
            self._nominal.problem,
        )
        signal, q, own = np.exp(np.clip(logs, -_LOG_RANGE, _LOG_RANGE))
        limited, channels = np.split(self._rows, [self._count])
        Q = signal * (limited.T @ limited + _STATE_WEIGHT * np.diag(x_size**-2))
        Q += q * channels.T @ channels
        W = stage_weight(problem)
        Q += own * W[: G.nx, : G.nx] / (u_size**2 @ np.diag(W)[G.nx :] / G.nu)
        found = riccati_gain(G.A, G.Bu, Q, np.diag(u_size**-2))
        return None if found is None else found[0]

    def observer(self, logs: Array) -> Array:
        """Return the Kalman gain for weights on the disturbance, and on errors in every state."""
        G, problem, x_size = self._nominal.plant, self._nominal.problem, self._nominal.sizes[0]
        assert problem.measurement is not None
        C, (disturbance, anywhere) = (
            problem.measurement.C,
            np.exp(np.clip(logs, -_LOG_RANGE, _LOG_RANGE)),
        )
        noise = unit_balls(problem.measurement.noise, len(C)).factor
        by_w = G.Bw @ unit_balls(problem.disturbance, G.nw).factor
        V = noise @ noise.T + np.diag((_LEAST_NOISE * np.abs(C) @ x_size) ** 2 + 1e-100)
        W = disturbance * by_w @ by_w.T + anywhere * np.diag((_MODEL_ERROR * x_size) ** 2)
        return kalman_gain(G.A, C, W, V)
