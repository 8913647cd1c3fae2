"""A plain nominal MPC and a steady Kalman filter, which share no code with rmpc."""

from dataclasses import dataclass

import daqp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, null_space, solve_discrete_are

Array = NDArray[np.float64]

SOFT = 8  # DAQP's mark for a row that may give way
RANK_TOLERANCE = 1e-9  # far above rounding noise, and far below any slow mode or weak input


@dataclass(frozen=True)
class Task:
    """The model x+ = A x + B u + drift, its cost, and its limits.

    u_min ≤ u ≤ u_max is hard, and low ≤ Hx x + Hu u ≤ high is soft. Set-points are for tracked·x.
    """

    A: Array
    B: Array
    drift: Array
    Q: Array
    R: Array
    horizon: int
    tracked: Array
    u_min: Array
    u_max: Array
    Hx: Array
    Hu: Array
    low: Array
    high: Array

    def steady_state(self, reference: Array) -> tuple[Array, Array]:
        """Return the (x, u) at rest nearest to the set-point, of least uᵀRu. Limits are ignored."""
        nx, nu = self.B.shape
        balance = np.hstack([np.eye(nx) - self.A, -self.B])
        rest, free = np.linalg.lstsq(balance, self.drift, rcond=None)[0], null_space(balance)
        x, u = np.split(np.eye(nx + nu), [nx])
        for rows, goal in ((self.tracked @ x, reference), (np.linalg.cholesky(self.R).T @ u, 0)):
            left, sizes, right = np.linalg.svd(rows @ free)
            rank = (sizes > RANK_TOLERANCE * np.abs(rows).max()).sum()
            move = left[:, :rank].T @ (goal - rows @ rest) / sizes[:rank]
            rest, free = rest + free @ right[:rank].T @ move, free @ right[rank:].T
        return x @ rest, u @ rest


class PlainMpc:
    """Minimise Σ xᵀQx + uᵀRu + x_Nᵀ P x_N about the steady state, with the LQR's P.

    The QP is condensed once. A step is one product with the state and one call of DAQP.
    """

    def __init__(self, task: Task) -> None:
        A, B, N, (nx, nu) = task.A, task.B, task.horizon, task.B.shape
        # Each stage's x and u, as rows over (the start, the plan).
        start, *u = np.split(np.eye(nx + N * nu), nx + nu * np.arange(N))
        x = [start]
        for k in range(N):
            x.append(A @ x[k] + B @ u[k])
        P = solve_discrete_are(A, B, task.Q, task.R)
        stages = np.vstack([*x, *u])
        cost = stages.T @ block_diag(*[task.Q] * N, P, *[task.R] * N) @ stages

        # A limit on the state alone is kept at steps 1 to N, and one with the input at 0 to N − 1.
        direct = task.Hu.any(axis=1, keepdims=True)
        rows = np.vstack(
            [
                np.where(direct, task.Hx @ x[k] + task.Hu @ u[k], task.Hx @ x[k + 1])
                for k in range(N)
            ]
        )
        self._movable = rows[:, nx:].any(axis=1)
        rows = rows[self._movable]

        self._task, self._nu, self._size = task, nu, N * nu
        self._H, self._rows = cost[nx:, nx:].copy(), rows[:, nx:].copy()
        self._from_state = np.vstack([cost[nx:, :nx], np.zeros((N * nu, nx)), rows[:, :nx]])
        self._sense = np.repeat([0, SOFT], [N * nu, len(rows)]).astype(np.intc)
        self.aim(np.zeros(len(task.tracked)))

    def step(self, x: Array, reference: Array | None = None) -> Array:
        """Return the input for the state x. A set-point holds until the next is given."""
        if reference is not None:
            self.aim(reference)
        terms = self._from_state @ (x - self._x)
        gradient, shift = terms[: self._size], terms[self._size :]
        plan, _, flag, _ = daqp.solve(
            self._H, gradient, self._rows, self._high - shift, self._low - shift, self._sense
        )
        if flag < 1:
            raise ArithmeticError(f"The plain MPC's QP failed: DAQP returned {flag}.")
        return self._u + plan[: self._nu]

    def aim(self, reference: Array) -> None:
        task = self._task
        self._x, self._u = task.steady_state(reference)
        at_rest = task.Hx @ self._x + task.Hu @ self._u
        self._low, self._high = (
            np.r_[
                np.tile(hard - self._u, task.horizon),
                np.tile(soft - at_rest, task.horizon)[self._movable],
            ]
            for hard, soft in ((task.u_min, task.low), (task.u_max, task.high))
        )


class FilteredMpc:
    """A plain MPC on a steady Kalman filter's estimate, from y = C x + v.

    W and V are the covariances of the state's disturbance and of v.
    """

    def __init__(self, task: Task, C: Array, W: Array, V: Array, estimate: Array) -> None:
        P = solve_discrete_are(task.A.T, C.T, W, V)
        self._L = P @ C.T @ np.linalg.pinv(C @ P @ C.T + V)
        self._task, self._C, self._predicted, self._mpc = task, C, estimate, PlainMpc(task)

    def step(self, y: Array, reference: Array | None = None) -> Array:
        """Return the input for the measurement y."""
        estimate = self._predicted + self._L @ (y - self._C @ self._predicted)
        u = self._mpc.step(estimate, reference)
        self._predicted = self._task.A @ estimate + self._task.B @ u + self._task.drift
        return u
