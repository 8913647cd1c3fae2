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


@dataclass(frozen=True, eq=False)
class Prediction:
    """Sparse matrices that act on ξ = (x̄(0), c, θ, states, 1).

    Up to the horizon ū = K x̄ + θ + c with the LQR gain K. From there on the terminal feedback
    steers to the steady state of θ. The condensed form has no `states`. The long form keeps
    x̄(1) … x̄(T) there, tied by `dynamics`.

    Attributes:
        start, moves, theta, states: Where each part lies in ξ.
        scale: The typical magnitude of each entry of ξ.
        x, u: x̄(0) … x̄(T) and ū(0) … ū(T − 1), stacked.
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
    identity = sparse.identity(parts[-1].stop, format="csr")
    start, moves, theta, states, one = (identity[at] for at in parts)
    drift = _each(1, nominal.drift[:, None]) @ one
    x_s = _each(1, np.linalg.inv(np.eye(G.nx) - G.A - G.Bu @ K)) @ (_each(1, G.Bu) @ theta + drift)
    u_s = _each(1, K) @ x_s + theta

    gains = [K] * N + [terminal.K] * (T - N)
    tail = theta + _each(1, K - terminal.K) @ x_s
    free = sparse.vstack([_repeat(N, theta) + moves, _repeat(T - N, tail)], "csr")
    push = _each(T, G.Bu) @ free + _repeat(T, drift)
    feedback = sparse.block_diag([_each(N, K), _each(T - N, terminal.K)], "csr")
    if long:
        x = sparse.vstack([start, states], "csr")
        dynamics = states - (_each(T, G.A) + _each(T, G.Bu) @ feedback) @ x[: -G.nx] - push
    else:
        rows = [start.toarray()]
        for gain, pushed in zip(gains, np.split(push.toarray(), T), strict=True):
            rows.append((G.A + G.Bu @ gain) @ rows[-1] + pushed)
        x, dynamics = sparse.csr_matrix(np.vstack(rows)), states
    u = feedback @ x[: -G.nx] + free

    C, D, offset = nominal.outputs(signals)
    outputs = _each(T + 1, C) @ sparse.vstack([x[: -G.nx], x_s])
    outputs += _each(T + 1, D) @ sparse.vstack([u, u_s]) + _repeat(T + 1, offset[:, None]) @ one
    x_size, u_size = nominal.sizes
    return Prediction(
        start=parts[0],
        moves=parts[1],
        theta=parts[2],
        states=parts[3],
        scale=np.r_[x_size, np.tile(u_size, N + 1), np.tile(x_size, T * long), 1.0],
        x=x,
        u=u.tocsr(),
        outputs=outputs.tocsr(),
        terminal=_each(1, terminal.F) @ (x[-G.nx :] - x_s),
        dynamics=dynamics,
        steady=sparse.vstack([x_s, u_s], "csr"),
        appended=_each(1, terminal.K - K) @ (x[N * G.nx : (N + 1) * G.nx] - x_s),
    )


def _each(count: int, matrix: Array) -> Any:
    return sparse.kron(sparse.identity(count), sparse.csr_matrix(matrix), "csr")


def _repeat(count: int, rows: Any) -> Any:
    return sparse.kron(np.ones((count, 1)), sparse.csr_matrix(rows), "csr")
