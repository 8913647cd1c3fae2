"""The true plant of a problem's equations, and a plain nonlinear MPC on IPOPT.

Of rmpc they use the parsed formulas and the problem's settings alone.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

import rmpc
from rmpc.model.constraints import ends
from rmpc.model.expressions.tree import FUNCTIONS, OPERATORS, evaluate
from rmpc.model.sets import bounding_box
from rmpc.model.signals import tracked_matrix

Array = np.ndarray

SOFT = 1e4  # the price of passing a limit on x, beside a unit of cost
TRUE_PARTS, MODEL_PARTS = 16, 2  # steps of Runge and Kutta in a sample
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
IN_CASADI = OPERATORS | {name: getattr(ca, name, None) for name in FUNCTIONS}
IN_CASADI |= {"^": ca.power, "abs": ca.fabs, "min": ca.fmin, "max": ca.fmax}


class Model:
    """The state s is x, and then the past inputs that a dead time or a rate needs.

    v is (w, d, θ), and `corners` has it at the low end, the centre and the high end of its range.
    """

    def __init__(self, problem: rmpc.Problem) -> None:
        plant, known = problem.plant, problem.measured_disturbance
        self.problem, self._equations = problem, plant.equations
        self.late = plant.dead_time or (0,) * plant.nu
        self.rated = np.isfinite(ends(problem.constraints, plant, "du")).any()
        self.depth = max(*self.late, int(self.rated))
        boxes = [bounding_box(problem.disturbance, plant.nw)]
        boxes += [bounding_box(known.range, plant.nd)] if known else []
        bounds = np.reshape([each.bounds for each in self._equations.parameters], (-1, 2))
        center, half = np.hstack([*boxes, (bounds.mean(axis=1), np.ptp(bounds, axis=1) / 2)])
        self.corners = center + np.outer([-1, 0, 1], half)
        self.d = slice(plant.nw, plant.nw + plant.nd)

    def stepper(self, parts: int) -> ca.Function:
        """Return s+ of (s, u, v)."""
        plant = self.problem.plant
        x, past = ca.SX.sym("x", plant.nx), ca.SX.sym("past", plant.nu, self.depth)
        u, v = ca.SX.sym("u", plant.nu), ca.SX.sym("v", self.corners.shape[1])
        line = ca.horzcat(u, past)
        arrived = ca.vertcat(*(line[i, steps] for i, steps in enumerate(self.late)))
        names = [*self._equations.variables, *(each.name for each in self._equations.parameters)]

        def f(state: ca.SX) -> ca.SX:
            values = dict(zip(names, ca.vertsplit(ca.vertcat(state, arrived, v)), strict=True))
            trees = self._equations.trees[0]
            return ca.vertcat(*(evaluate(tree, values, IN_CASADI, ca.SX) for tree in trees))

        end, h = x if self._equations.continuous else f(x), (plant.dt or 1) / parts
        for _ in range(parts * self._equations.continuous):
            k1 = f(end)
            k2 = f(end + h / 2 * k1)
            k3 = f(end + h / 2 * k2)
            end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(end + h * k3))
        after = ca.vertcat(ca.cse(end), ca.vec(line[:, : self.depth]))
        return ca.Function("step", [ca.vertcat(x, ca.vec(past)), u, v], [after])

    def at_rest(self, x: Array, u: Array) -> Array:
        return np.r_[x, np.tile(u, self.depth)]

    def target(self, reference: Array | None, v: Array) -> tuple[Array, Array]:
        """Return (s, u) of the steady state at a set-point, by Newton's method."""
        plant = self.problem.plant
        s, u = self.at_rest(plant.x_op, plant.u_op), plant.u_op
        if reference is None:
            return s, u
        both, size = ca.SX.sym("both", len(s) + len(u)), len(s)
        missed = ca.vertcat(
            self.stepper(TRUE_PARTS)(both[:size], both[size:], v) - both[:size],
            tracked_matrix(self.problem) @ both[: plant.nx] - reference,
        )
        newton, point = ca.Function("f", [both], [missed, ca.jacobian(missed, both)]), np.r_[s, u]
        for _ in range(50):
            residual, jacobian = map(np.array, newton(point))
            point = point - np.linalg.lstsq(jacobian, residual.ravel())[0] / 2
        return point[:size], point[size:]


class NonlinearMpc:
    """Multiple shooting with the problem's weights and horizon, and the LQR's cost at the target.

    Limits on x are soft. Each solve starts from the last solution, shifted.
    """

    def __init__(self, model: Model) -> None:
        problem, plant, N = model.problem, model.problem.plant, model.problem.horizon
        self._model, self._step = model, model.stepper(MODEL_PARTS)
        n, m = self._step.size1_in(0), plant.nu
        self._Q = np.pad(problem.Q, (0, n - plant.nx))
        S, U, E = ca.SX.sym("s", n, N), ca.SX.sym("u", m, N), ca.SX.sym("slack", 1, N)
        given = [
            ca.SX.sym("p", *shape) for shape in ((n,), (n,), (m,), (n, n), (len(model.corners.T),))
        ]
        now, s_aim, u_aim, P, v = given
        x_range, u_range, du_range = (ends(problem.constraints, plant, k) for k in ("x", "u", "du"))
        cost, rows, size = SOFT * ca.sum2(E), [], np.nan_to_num(np.ptp(x_range, axis=0), posinf=1)
        for k in range(N):
            before, x = S[:, k - 1] if k else now, S[: plant.nx, k]
            cost += ca.bilin(P if k == N - 1 else self._Q, S[:, k] - s_aim)
            cost += ca.bilin(problem.R, U[:, k] - u_aim)
            rows += [
                (self._step(before, U[:, k], v) - S[:, k], np.zeros(n), np.zeros(n)),
                (x + size * E[k], x_range[0], np.full(plant.nx, np.inf)),
                (x - size * E[k], np.full(plant.nx, -np.inf), x_range[1]),
            ]
            if model.rated:
                rows.append((U[:, k] - before[plant.nx : plant.nx + m], *du_range))
        g, low, high = zip(*rows, strict=True)
        nlp = {
            "x": ca.vec(ca.vertcat(S, U, E)),
            "p": ca.veccat(*given),
            "f": cost,
            "g": ca.vertcat(*g),
        }
        self._solver = ca.nlpsol("mpc", "ipopt", nlp, QUIET)
        self._bounds = {
            "lbx": np.tile(np.r_[np.full(n, -np.inf), u_range[0], 0], N),
            "ubx": np.tile(np.r_[np.full(n, np.inf), u_range[1], np.inf], N),
            "lbg": np.concatenate(low),
            "ubg": np.concatenate(high),
        }
        self._linear, self._plan = self._step.jacobian(), np.zeros((0, 0))

    def aim(self, target: tuple[Array, Array], v: Array) -> None:
        A, B, _ = map(np.array, self._linear(*target, v, 0))
        P = solve_discrete_are(A, B, self._Q, self._model.problem.R)
        self._fixed = np.r_[np.concatenate(target), P.ravel(), v]
        self._u_aim = target[1]

    def reset(self) -> None:
        self._plan = np.zeros((0, 0))

    def step(self, s: Array) -> Any:
        horizon = self._model.problem.horizon
        if not self._plan.size:
            self._plan = np.tile(np.r_[s, self._u_aim, 0], (horizon, 1))
        start = np.vstack([self._plan[1:], self._plan[-1:]]).ravel()
        found = self._solver(x0=start, p=np.r_[s, self._fixed], **self._bounds)
        self._plan = np.reshape(found["x"].full(), (horizon, -1))
        return self._plan[0, len(s) : -1]
