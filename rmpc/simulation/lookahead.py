"""A linear model of the closed loop, through which the adversary looks ahead."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmpc.certify.records.design import DesignRecord, standard_of, tube_feedback
from rmpc.model.feedback import LinearController
from rmpc.model.plant import shift_loop
from rmpc.model.problem import Problem
from rmpc.model.sets import UnitBalls, unit_balls
from rmpc.model.signals import measured_matrix, signal_rows, stage_weight
from rmpc.model.uncertainty import center_gain
from rmpc.simulation.true_plant import TruePlant
from rmpc.standard.carried_states import with_carried_states
from rmpc.standard.form import StandardForm
from rmpc.standard.operating_point import centred
from rmpc.support.arrays import Array

LAGS = 1000
"""The furthest that the adversary looks ahead."""

_MOST_REMEMBERED = 64  # limits whose worst inputs are kept, which bounds the memory
_TIE_BREAK = 1e-9  # a share that only decides where nothing else does


class WorstInputs(NamedTuple):
    """What drives one limit hardest, with a row per lag between cause and effect.

    Attributes:
        w, noise, initial_error, d, forecast_error: Points of their sets.
        p: The derivative of the limit's signal, towards the limit, with respect to p.
        u, next_x: Likewise, with respect to a change of the input, and to the next state.
        within: For a continuous plant, w, forecast_error and p again, by lag and sub-step.
    """

    w: Array
    noise: Array
    initial_error: Array
    d: Array
    forecast_error: Array
    p: Array
    u: Array
    next_x: Array
    within: tuple[Array, ...]


def likely_feedback(source: DesignRecord | Problem) -> LinearController:
    """Return the first tube's feedback, else the problem's, with LQR gains for what it lacks."""
    if isinstance(source, DesignRecord) and source.problem.plant.equations:
        source = source.problem  # a tube's gain knows nothing of the tangent
    if isinstance(source, DesignRecord):
        problem, tube = standard_of(source), source.tubes[0]
        law = tube_feedback(problem, tube.K, tube.L, center_gain(problem.uncertainty))
        return (
            law if problem.measurement else _carrying(law, problem, _linear_model(source.problem))
        )
    problem = StandardForm.of(_linear_model(source))
    center = center_gain(problem.uncertainty)
    if problem.feedback is not None:
        return problem.feedback
    plant, K, L = shift_loop(problem.plant, center), problem.K, None
    if K is None:
        W, nx = stage_weight(problem), plant.nx
        K = -_riccati_gain(plant.A, plant.Bu, W[:nx, :nx], W[nx:, nx:]) @ plant.A
    if seen := problem.measurement:
        noise = unit_balls(seen.noise, len(seen.C)).factor
        pushed = plant.Bw @ unit_balls(problem.disturbance, plant.nw).factor
        L = seen.L
        if L is None:
            L = _riccati_gain(plant.A.T, seen.C.T, pushed @ pushed.T, noise @ noise.T).T
    return tube_feedback(problem, K, L, center)


def _carrying(law: LinearController, standard: StandardForm, model: Problem) -> LinearController:
    """Turn a feedback on the standard form's state into one on the model's fewer states."""
    G, n = standard.plant, model.plant.nx
    if G.nx == n:
        return law
    order = G.nx - n + len(law.A)
    kept, xi, y = np.split(np.eye(order + n), [G.nx - n, order])
    x = np.vstack([y, kept])
    u = law.C @ xi + law.D @ x
    step = np.vstack([G.A[n:] @ x + G.Bu[n:] @ u, law.A @ xi + law.B @ x])
    return LinearController(A=step[:, :order], B=step[:, order:], C=u[:, :order], D=u[:, order:])


def no_feedback(problem: Problem) -> LinearController:
    """Return the feedback that leaves the loop open."""
    seen = measured_matrix(_linear_model(problem))
    return LinearController(D=np.zeros((problem.plant.nu, len(seen))))


class Lookahead:
    """The plant at the centre of its uncertainty, closed with a linear feedback."""

    def __init__(
        self, truth: TruePlant, feedback: LinearController, steps: int, region: UnitBalls
    ) -> None:
        self._stated, self._truth, self._region = truth.problem, truth, region
        self._lags, self._known = min(steps, LAGS) + 1, dict[int, WorstInputs]()
        problem = _linear_model(truth.problem)
        plant = shift_loop(problem.plant, center_gain(problem.uncertainty))
        C, nx, order = measured_matrix(problem), plant.nx, len(feedback.A)
        # Each signal is a matrix on (x, ξ, p, w, change of u, noise).
        self._cuts = np.cumsum([nx, order, plant.np, plant.nw, plant.nu])
        x, xi, p, w, change, noise = np.split(np.eye(self._cuts[-1] + len(C)), self._cuts)
        y = C @ x + noise
        u = feedback.C @ xi + feedback.D @ y + change
        self._next = np.vstack(
            [
                plant.A @ x + plant.Bu @ u + plant.Bp @ p + plant.Bw @ w,
                feedback.A @ xi + feedback.B @ y,
            ]
        )
        named = {limit.name: limit for limit in problem.limits}
        limits = [named[limit.name] for limit in self._stated.limits]
        Cx, Du, Dp, Dw = signal_rows(problem, [limit.signal for limit in limits], plant)
        signs = np.array([limit.sign for limit in limits]).reshape(-1, 1)
        self._limits = signs * (Cx @ x + Du @ u + Dp @ p + Dw @ w)

    def worst_inputs(self, limit: int) -> WorstInputs:
        """Return what drives the limit with this index hardest."""
        if limit not in self._known:
            if len(self._known) >= _MOST_REMEMBERED:
                self._known.clear()
            self._known[limit] = self._worst_inputs(limit)
        return self._known[limit]

    def _worst_inputs(self, limit: int) -> WorstInputs:
        rows = np.zeros((self._lags, self._next.shape[1]))
        rows[0] = self._limits[limit]
        for lag in range(1, self._lags):
            rows[lag] = rows[lag - 1, : len(self._next)] @ self._next
            if not 1e-100 < (size := np.abs(rows[lag]).max()) < 1e100:
                rows[lag] /= size or 1.0
        for lag in range(self._lags - 2, -1, -1):  # what has no effect yet serves the next step
            rows[lag] += _TIE_BREAK * rows[lag + 1] * (rows[lag] == 0)
        x, _, p, w, u, noise = np.split(rows, self._cuts, axis=1)
        plant, seen = self._stated.plant, self._stated.measurement
        w, d, x = w[:, : plant.nw], w[:, plant.nw :], x[:, : plant.nx]
        next_x = np.vstack([x[:1], x[:-1]])
        error, within = self._forecast_error(d), self._within(next_x)
        if known := self._stated.measured_disturbance:
            d = _extreme(unit_balls(known.range, plant.nd), d)
        if seen:
            noise = _extreme(unit_balls(seen.noise, len(seen.C)), noise[:, : len(seen.C)])
            x = _extreme(unit_balls(seen.initial_error, plant.nx), x)
        else:
            noise, x = np.zeros_like(x), np.zeros_like(x)
        return WorstInputs(_extreme(self._region, w), noise, x, d, error, p, u, next_x, within)

    def _within(self, next_x: Array) -> tuple[Array, ...]:
        """Follow the derivative with respect to the next x back through the sample."""
        if (flow := self._truth.continuous) is None:
            return ()
        with np.errstate(all="ignore"):
            rows = np.nan_to_num(np.einsum("lx,jxr->ljr", next_x[:, flow.x], flow.effects()))
        w, d, p = (rows[..., at] for at in (flow.w, flow.d, flow.p))
        return _extreme(self._region, w), self._forecast_error(d), p

    def _forecast_error(self, directions: Array) -> Array:
        if (known := self._stated.measured_disturbance) is None:
            return directions
        return _extreme(unit_balls(known.forecast_error, self._stated.plant.nd), directions)


def _linear_model(problem: Problem) -> Problem:
    """Return the problem with states for its past inputs, and with d as the last entries of w."""
    if problem.plant.equations:
        from rmpc.simulation.motion.equations import equation_plant

        problem = replace(problem, plant=equation_plant(problem).linearised())
    return with_carried_states(centred(problem))


def _extreme(region: UnitBalls, directions: Array) -> Array:
    largest = np.abs(directions).max(axis=-1, keepdims=True, initial=0)
    return region.extreme(directions / np.where(largest > 0, largest, 1.0))


def _riccati_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return (R + BᵀPB)⁻¹BᵀP, or zero if no feedback stabilises: then the open loop serves."""
    from scipy.linalg import solve_discrete_are

    Q, R = (M + _TIE_BREAK * (np.trace(M) or 1.0) * np.eye(len(M)) for M in (Q, R))
    try:
        P = solve_discrete_are(A, B, Q, R) if B.size else Q
        return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P), float)
    except (np.linalg.LinAlgError, ValueError):
        return np.zeros(B.T.shape)
