"""The Kalman filter of a plain MPC whose plant has no state that could be measured."""

import numpy as np

from rmpc.model.sets import unit_balls
from rmpc.model.signals import measured_point
from rmpc.simulation.plain.nominal import NominalModel
from rmpc.simulation.requests import input_box
from rmpc.support.arrays import Array

_JITTER = 0.01  # of each input's range: the noise that the filter expects on it
_DRIFT = 10.0  # times that noise's effect on an output: the steps of its bias, so that it is quick
_ROUNDS = 200  # of the Riccati recursion; its equation has no solution for a bias on an integrator


class Observer:
    """Estimates x and the load, which is w and a bias on each output, from the operating point.

    The load drifts only with `offset_free`. It is then the usual feedback of the process industry.
    """

    def __init__(self, model: NominalModel) -> None:
        self._model, plant, problem = model, model.plant, model.plant.problem
        assert problem.measurement is not None
        pick, n = np.eye(len(plant.point)), plant.x.stop
        self._state = np.r_[np.arange(n), model.load]
        self._next = np.vstack([plant.to_x @ model.closed, pick[model.load]])
        self._seen = plant.to_y @ model.closed
        A, C = self._next[:, self._state], self._seen[:, self._state]
        pushed = _JITTER * self._next[:, plant.arrived] * input_box(problem)[1]
        effects = [np.linalg.matrix_power(A, k) @ pushed for k in range(n)]
        sizes = np.sqrt(np.sum(np.square(C @ np.hstack(effects)), axis=1))
        w = unit_balls(problem.disturbance, problem.plant.nw).factor
        if problem.offset_free:
            load = np.eye(len(A))[:, n:]
            pushed = np.hstack([pushed, load[:, : len(w)] @ w, load[:, len(w) :] * _DRIFT * sizes])
        else:
            pushed = np.hstack(
                [pushed, np.pad(A[:n, n : n + len(w)] @ w, [(0, len(A) - n), (0, 0)])]
            )
        noise = unit_balls(problem.measurement.noise, len(C)).factor
        R, P = noise @ noise.T + np.diag(_JITTER * sizes) ** 2, pushed @ pushed.T
        for _ in range(_ROUNDS):
            self._gain = P @ C.T @ np.linalg.pinv(C @ P @ C.T + R, hermitian=True)
            kept = A @ (np.eye(len(A)) - self._gain @ C)
            P = kept @ P @ kept.T + A @ self._gain @ R @ self._gain.T @ A.T + pushed @ pushed.T
        self.reset()

    def reset(self) -> None:
        """Return to rest."""
        self._row = np.zeros(len(self._model.closed))
        self._row[self._model.load] = self._model.nominal_load

    def corrected(self, y: Array, d: Array) -> tuple[Array, Array]:
        """Return x and the load, given the outputs and the present d."""
        plant, row = self._model.plant, self._row
        row[plant.d] = d
        row[self._state] += self._gain @ (y - measured_point(plant.problem) - self._seen @ row)
        return row[plant.x].copy(), row[self._model.load]

    def advance(self, arrived: Array) -> None:
        """Move on by a step, with the input that reaches the plant."""
        self._row[self._model.plant.arrived] = arrived
        self._row[self._state] = self._next @ self._row
