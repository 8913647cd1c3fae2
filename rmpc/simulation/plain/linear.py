"""The plain MPC of a linear plant."""

import daqp
import numpy as np

from rmpc.model.problem import Problem
from rmpc.model.sets import slices
from rmpc.simulation.plain.nominal import NominalModel
from rmpc.simulation.plain.observer import Observer
from rmpc.simulation.requests import input_box
from rmpc.simulation.run import last_input
from rmpc.support.arrays import Array, held

_SOFT = 8  # DAQP's mark for a row that may give way
_NO_BOUND = 1e30  # DAQP's infinity
_NO_EFFECT = 1e-12  # of a limit's largest row: what rounding leaves of one that no input moves
_CURVATURE = 1e-5  # of the price of an input's whole range: makes a linear program a QP
_LEAST_WEIGHT = 1e-9  # of the least stated weight, for states without one: then the LQR exists


class PlainMpc:
    """A textbook MPC on the nominal model, which sees the true state, or else has an `Observer`::

        minimise    Σ ‖row(k) − rest(k)‖²_W + ‖s(T) − its rest‖²_P + Σ price(k)·u(k)
        subject to  the limits on u and its rate, and, softly, all other limits

    rest(k) is the steady state of the set-point and the forecast for step k, s is x with the past
    inputs, and P is the LQR's cost. The inputs are the LQR's plus a free move at each step of the
    horizon, which keeps the condensed QP well conditioned. T is the horizon plus the dead time.
    """

    def __init__(self, model: NominalModel) -> None:
        self._model, self._plant, problem = model, model.plant, model.plant.problem
        known, longest = problem.measured_disturbance, int(model.plant.late.max(initial=0))
        self._stages, self._depth = problem.horizon + longest, max(longest, 1)
        moving = any(value.ndim == 2 for _, value in problem.references)
        self._set_points = self._stages + 1 if moving else 1
        self._forecasts = min(known.preview, self._stages) + 1 if known else 1
        self._prices = problem.horizon * problem.priced
        self._hard = is_hard(problem)
        self._observer = None if problem.plant.Cy is None else Observer(model)
        self._room = model.plant.signs * (
            model.plant.bounds - model.plant.to_limits @ model.plant.point
        )
        with np.errstate(all="ignore"):  # the prediction of a hopeless plant overflows
            self._condense()
        self._solvable = bool(self._H.size and np.isfinite(self._H).all())
        self.reset()

    def reset(self) -> None:
        """Return to the input before the first step."""
        plant = self._plant
        self._past = np.tile(last_input(plant.problem) - plant.point[plant.u], self._depth)
        if self._observer:
            self._observer.reset()

    def step(
        self,
        x: Array,
        reference: Array | None = None,
        d: Array | None = None,
        price: Array | None = None,
    ) -> Array:
        """Return the input. If the QP fails, that is the LQR's, cut back to the input's limits."""
        plant, point = self._plant, self._plant.point
        wanted, forecast = self._model.ahead(reference, d)
        observer, nu = self._observer, len(plant.late)
        x, load = (
            observer.corrected(x, forecast[0])
            if observer
            else (x - point[plant.x], self._model.nominal_load)
        )
        ahead = held(wanted, self._set_points).ravel(), held(forecast, self._forecasts).ravel()
        data = np.concatenate([x, self._past, *ahead, load, [1.0]])
        with np.errstate(all="ignore"):
            gradient, upper, u = (M @ data for M in (self._gradient, self._upper, self._u))
            if price is not None:
                gradient += held(price, self._prices).ravel() @ self._bought / 2
            if self._solvable and np.isfinite(upper).all():
                u += self._moves(gradient, upper)[: len(u)]
            u = saturated(plant.problem, point[plant.u] + u, point[plant.u] + self._past[:nu])
        line = np.concatenate([u - point[plant.u], self._past])
        self._past = line[: len(self._past)]
        if observer:
            observer.advance(line[plant.late * nu + np.arange(nu)])
        return u

    def _moves(self, gradient: Array, upper: Array) -> Array:
        """Solve the QP. Prices would buy their way past a soft row, so all are first tried hard."""
        lower = np.full(len(upper), -_NO_BOUND)
        for sense in [0 * self._sense] * bool(self._prices) + [self._sense.copy()]:
            moves, _, flag, _ = daqp.solve(self._H, gradient, self._rows, upper, lower, sense)
            if flag > 0:
                return np.asarray(moves)
        return np.zeros(len(gradient))

    def _condense(self) -> None:
        """Write cost and limits as matrices on (moves, s, set-points, forecasts, load, 1)."""
        model, plant, G = self._model, self._plant, self._plant.problem.plant
        horizon, size = plant.problem.horizon, len(model.tracked)
        to_row, to_past, to_rest = self._one_step()
        W = model.weight.copy()
        if (price := plant.problem.price) is not None:
            half = input_box(plant.problem)[1]
            W[plant.u, plant.u] += np.diag(
                _CURVATURE * ((np.abs(price) * half).max() or 1) / half**2
            )
        K, P = lqr(np.vstack([plant.to_x @ to_row, to_past]), to_row.T @ W @ to_row)
        counts = [horizon * G.nu, len(P), self._set_points * size, self._forecasts * G.nd]
        counts += [len(model.load), 1]
        identity, free = np.eye(sum(counts)), counts[0]
        moves, s, set_points, forecasts, load, one = (identity[at] for at in slices(counts))
        cost, limits, sense, inputs = np.zeros((free, len(identity))), [], [], []
        signed = plant.signs[:, None] * plant.to_limits
        on_x_alone = ~plant.to_limits[:, plant.x.stop :].any(axis=1)
        for k in range(self._stages + 1):
            d = np.split(forecasts, self._forecasts)[min(k, self._forecasts - 1)]
            wanted = np.split(set_points, self._set_points)[min(k, self._set_points - 1)]
            rest = model.steady @ np.vstack([wanted, d, load])
            error = s - to_rest @ rest
            u = rest[plant.u] + K @ error + (np.split(moves, horizon)[k] if k < horizon else 0)
            both = np.vstack([s, u])
            row = to_row @ both + model.closed[:, plant.d] @ d + model.closed[:, model.load] @ load
            inputs.append(u)
            if k < self._stages:
                cost += (row - rest)[:, :free].T @ W @ (row - rest)
            else:
                cost += error[:, :free].T @ P @ error
            kept = (on_x_alone | (k < self._stages)) & (~self._hard | (k < horizon))
            limits.append((signed @ row - self._room[:, None] @ one) * kept[:, None])
            sense.append(np.where(self._hard, 0, _SOFT))
            s = np.vstack([plant.to_x @ row, to_past @ both])
        self._u, self._bought = inputs[0][:, free:], np.vstack(inputs[:horizon])[:, :free]
        excess = np.array(limits)
        effect = np.abs(excess[:, :, :free]).max(axis=2, initial=0)
        movable = effect > _NO_EFFECT * effect.max(axis=0)
        self._H, self._gradient = (cost[:, :free] + cost[:, :free].T) / 2, cost[:, free:]
        self._rows, self._upper = excess[movable][:, :free].copy(), -excess[movable][:, free:]
        self._sense = np.array(sense, dtype=np.intc)[movable]

    def _one_step(self) -> tuple[Array, Array, Array]:
        """Return the maps from (s, u) to the row and the next past inputs, and from rest to s."""
        plant, nx, nu = self._plant, self._plant.x.stop, len(self._plant.late)
        x, past, u = np.split(np.eye(nx + (self._depth + 1) * nu), [nx, nx + self._depth * nu])
        line = np.vstack([u, past])
        row, pick = np.zeros((len(plant.point), x.shape[1])), np.eye(len(plant.point))
        row[plant.x], row[plant.u], row[plant.before] = x, u, past[:nu]
        row[plant.arrived] = line[plant.late * nu + np.arange(nu)]
        to_rest = np.vstack([pick[plant.x], *[pick[plant.u]] * self._depth])
        return self._model.closed @ row, line[: len(past)], to_rest


def is_hard(problem: Problem) -> Array:
    """Tell for each limit whether a plain MPC keeps it for certain."""
    return np.array([m.signal.kind in ("u", "du") and not m.soft for m in problem.limits], bool)


def saturated(problem: Problem, u: Array, before: Array | None) -> Array:
    """Cut an input back to its hard limits. Rates, if the input `before` is given, yield to u."""
    u = u.copy()
    for limit in problem.limits[::-1]:
        (kind, i), bound = limit.signal, limit.bound
        if kind == "du" and before is not None:
            kind, bound = "u", bound + before[i]
        if kind == "u" and not limit.soft:
            u[i] = min(u[i], bound) if limit.sign > 0 else max(u[i], bound)
    return u


def lqr(step: Array, W: Array) -> tuple[Array, Array]:
    """Return K and P for s+ = step·(s, u) and the cost (s, u)ᵀW(s, u); zero if none stabilises."""
    from scipy.linalg import solve_discrete_are

    n, weights = len(step), np.diag(W)
    A, B, R, S = step[:, :n], step[:, n:], W[n:, n:], W[:n, n:]
    Q = (W[:n, :n] + W[:n, :n].T) / 2 + _LEAST_WEIGHT * min(
        weights[weights > 0], default=0
    ) * np.eye(n)
    try:
        P = solve_discrete_are(A, B, Q, (R + R.T) / 2, s=S)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T), P
    except (np.linalg.LinAlgError, ValueError):
        return np.zeros(B.T.shape), np.zeros_like(Q)
