"""A plan's signals in terms of its variables (theory.md, "The online problem")."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rmpc.certify.records.design import Terminal
from rmpc.model.constraints import Signal
from rmpc.model.sets import slices
from rmpc.support.arrays import Array
from rmpc.tightening.nominal import Nominal

_DENSE = 40  # states; a larger A is mostly the shift of a dead time


@dataclass(frozen=True, eq=False)
class Prediction:
    """Sparse matrices that act on ξ = (x̄(0), c, θ, states, 1).

    Up to the horizon ū = K x̄ + θ + c with the LQR gain K. From there on the terminal feedback
    steers to the steady state of θ. The condensed form has no `states`. The long form keeps
    x̄(1) … x̄(T) there, tied by `dynamics`.

    Attributes:
        start, moves, theta, states: Where each part lies in ξ.
        scale: The typical magnitude of each entry of ξ.
        x, u: x̄(0) … x̄(N) and ū(0) … ū(T − 1), stacked; in the long form, up to x̄(T).
        outputs: The signals followed by q̄, for k = 0 … T − 1 and then in the steady state.
        terminal: F d(T).
        dynamics: Zero on a plan.
        steady: (x_s, u_s).
        appended: The move c that follows the terminal feedback at step N; zero if that is K.
    """

    start: slice
    moves: slice
    theta: slice
    states: slice
    scale: Array
    x: Any
    u: Any
    outputs: Any
    terminal: Any
    dynamics: Any
    steady: Any
    appended: Any

    def course(self, nominal: Nominal, xi: Array) -> Array:
        """Return x̄(0) … x̄(T) of one plan. As a matrix on ξ, a long dead time makes that huge."""
        G, x = nominal.plant, [xi[self.start]]
        for u in (self.u @ xi).reshape(-1, G.nu):
            x.append(G.A @ x[-1] + G.Bu @ u + nominal.drift * xi[-1])
        return np.array(x)

    @property
    def decisions(self) -> slice:
        """Where (c, θ) lies in ξ."""
        return slice(self.moves.start, self.theta.stop)


def predict(
    nominal: Nominal, signals: list[Signal], K: Array, terminal: Terminal, *, long: bool = False
) -> Prediction:
    """Return the prediction in condensed or in long form."""
    problem, G = nominal.problem, nominal.plant
    N, T = problem.horizon, problem.horizon + terminal.steps
    parts = slices([G.nx, N * G.nu, G.nu, T * G.nx * long, 1])
    # The rows of the long form are nearly empty. Those of the other are quicker to build densely.
    kind, stack = (sparse.csr_matrix, sparse.vstack) if long else (np.asarray, np.vstack)
    identity = sparse.identity(parts[-1].stop, format="csr") if long else np.eye(parts[-1].stop)
    start, moves, theta, states, one = (identity[at] for at in parts)
    C, D, offset = nominal.outputs(signals)
    by_drift, turn = np.linalg.inv(np.eye(G.nx) - G.A - G.Bu @ K), kind(terminal.K - K)
    x_s = kind(by_drift @ G.Bu) @ theta + kind(by_drift @ nominal.drift[:, None]) @ one
    u_s = kind(K) @ x_s + theta
    drift, offset = (kind(each[:, None]) @ one for each in (nominal.drift, offset))
    Bu, C, D, K, K_f = map(kind, (G.Bu, C, D, K, terminal.K))
    A, tail = sparse.csr_matrix(G.A) if long or G.nx > _DENSE else G.A, theta - turn @ x_s

    x, xs, us, ys, dynamics = start, [start], [], [], [states[:0]]
    for k in range(T):
        us.append(K @ x + theta + moves[k * G.nu : (k + 1) * G.nu] if k < N else K_f @ x + tail)
        ys.append(C @ x + D @ us[-1] + offset)
        x = A @ x + Bu @ us[-1] + drift
        if long:
            x, reached = states[k * G.nx : (k + 1) * G.nx], x
            dynamics.append(x - reached)
        if long or k < N:
            xs.append(x)

    def rows(*each: Any) -> Any:
        return sparse.csr_matrix(stack(each))

    x_size, u_size = nominal.sizes
    return Prediction(
        start=parts[0],
        moves=parts[1],
        theta=parts[2],
        states=parts[3],
        scale=np.r_[x_size, np.tile(u_size, N + 1), np.tile(x_size, T * long), 1.0],
        x=rows(*xs),
        u=rows(*us),
        outputs=rows(*ys, C @ x_s + D @ u_s + offset),
        terminal=rows(kind(terminal.F) @ (x - x_s)),
        dynamics=rows(*dynamics),
        steady=rows(x_s, u_s),
        appended=rows(turn @ (xs[N] - x_s)),
    )
