"""The known input of a plant with nonlinear terms, and what it does to a plan (theory.md).

Each step k < T has an anchor r°(k), and one more serves all later steps and the steady state. For
any anchors in the box of the slopes the rows hold, with a = (ψ(r°), r°) as a known input.
"""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from rmpc.mpc.limits.check import Anchored, OnlineProblem
from rmpc.support.arrays import Array


class Anchors:
    """The nominal model's response to a.

    Attributes:
        to_state, to_outputs: What a adds at once to x+, and to (signals, q).
        at_rest: Gives the steady state from a constant drift of x+, under the LQR.
        rest_outputs: Gives that state's (signals, q).
    """

    def __init__(self, online: OnlineProblem) -> None:
        problem, G, n = online.problem, online.nominal.plant, online.problem.plant.nx
        self.to_state, z, q = closed_with_center(online)
        none = np.zeros(q.shape[1])
        self.to_outputs = np.vstack([*(z[i] if k == "z" else none for k, i in online.signals), q])
        self._online, self._K = online, (K := online.lqr.K)
        self._C, self._D, _ = online.nominal.outputs(online.signals)
        self.at_rest = np.linalg.inv(np.eye(n) - G.A - G.Bu @ K)
        self.rest_outputs = self._C + self._D @ K
        self._turn = online.tube.terminal.K - K

        # x(k + 1) − Φ x(k) = push(k) is a banded triangular system in x(1) … x(T).
        self._bands = np.zeros((2 * n, online.steps * n), order="F")
        rows, columns = np.indices((n, n))
        for k in range(1, online.steps):
            Phi = G.A + G.Bu @ (K if k < problem.horizon else online.tube.terminal.K)
            self._bands[n + rows - columns, (k - 1) * n + columns] = -Phi

    def effects(self, a: Array) -> Anchored:
        """Return the response to a, which has a row for each anchor."""
        online, N, T = self._online, self._online.problem.horizon, self._online.steps
        pushes = a @ self.to_state.T
        x_s = self.at_rest @ pushes[T]
        pushes[N:] -= online.nominal.plant.Bu @ (self._turn @ x_s)
        later = dtbtrs(self._bands, pushes[:T].reshape(-1, 1), uplo="L", diag="U")[0]
        x = np.vstack([0 * x_s, later.reshape(T, -1)])
        seen = np.vstack([x[:T], x_s])
        u = seen @ self._K.T
        u[N:] += (seen[N:] - x_s) @ self._turn.T
        y = seen @ self._C.T + u @ self._D.T + a @ self.to_outputs.T
        outputs = np.concatenate([y.ravel(), online.tube.terminal.F @ (x[T] - x_s)])
        return Anchored(a, x, u, x_s, outputs)


def closed_with_center(online: OnlineProblem) -> tuple[Array, Array, Array]:
    """Return what a adds at once to the nominal model's x+, z and q."""
    own, terms, center = online.problem.plant, online.problem.terms, online.nominal.center
    assert terms is not None
    q = np.linalg.solve(np.eye(own.nq) - own.Dqp @ center, terms.Dqa)
    return terms.Ba + own.Bp @ center @ q, terms.Dza + own.Dzp @ center @ q, q


def shifted(rows: Array) -> Array:
    """Return rows one step later. Under an a so shifted, the shifted plan keeps its rows."""
    return np.vstack([rows[1:], rows[-1]])
