"""The plain MPC of a plant with equations, and the steady states that it aims at."""

from typing import Any

import casadi as ca
import numpy as np

from rmpc.model.constraints import ends
from rmpc.simulation.plain.linear import is_hard, lqr, saturated
from rmpc.simulation.plain.nominal import NominalModel, meet_in_turn
from rmpc.simulation.run import last_input
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import Array, held

_NEWTON_STEPS, _CONVERGED = 60, 1e-11  # towards a steady state; of each signal's range
_LONGEST_MOVE = 0.25  # of a signal's range, in one of those steps
_MOST_RESTS = 4096  # steady states that are remembered
_PENALTY = 100.0  # times the cost of a whole range over the horizon: passing a limit never pays
_IPOPT = {
    "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.max_iter": 200, "print_time": False,
    "ipopt.mu_strategy": "adaptive", "show_eval_warnings": False, "calc_lam_p": False,
}  # fmt: skip


class NonlinearModel(NominalModel):
    """The equations with Δ, w and the parameters at their centres.

    Attributes:
        move: From (x, arrived, d, u, before) to the whole row and the next x, in absolute units.
        sizes: The range of each entry of the row, or 1 where limits do not tell.
    """

    def __init__(self, plant: TruePlant) -> None:
        super().__init__(plant)
        assert plant.equations is not None
        G, equations = plant.problem.plant, plant.equations
        x, arrived, d, u, before = given = [
            ca.SX.sym("s", n) for n in (G.nx, G.nu, G.nd, G.nu, G.nu)
        ]
        p, w = self.closed[plant.p, plant.arrived] @ arrived, equations.nominal[equations.w]
        received = plant.received @ ca.vertcat(arrived, p)
        v = ca.vertcat(received, w, d, equations.nominal[equations.parameters])
        row = ca.vertcat(x, arrived, p, w, d, u, before)
        row = ca.vertcat(row, equations.outputs(x, v) - plant.to_z[:, : plant.bias.start] @ row)
        self.move = ca.Function("move", given, [row, equations.step(x, v)])
        balance = equations.rate(x, v) - x * (not equations.continuous)
        both = ca.substitute([balance, row], [arrived, before], [u, u])
        free = ca.vertcat(x, u)
        self._rest = ca.Function(
            "rest", [free, d], [*both, *(ca.jacobian(each, free) for each in both)]
        )
        ranges = [np.subtract(*ends(plant.problem.constraints, G, kind)[::-1]) for kind in "xu"]
        self._ranges, self._rests = np.concatenate(ranges), dict[bytes, Array]()
        self.sizes = np.ones(len(plant.point))
        self.sizes[plant.x], self.sizes[plant.u] = (
            np.where(np.isfinite(r) & (r > 0), r, 1) for r in ranges
        )

    def rests(self, wanted: Array, d: Array) -> Array:
        if len(self._rests) > _MOST_RESTS:
            self._rests.clear()
        rows = []
        for goal, now in zip(wanted, d + self.plant.point[self.plant.d], strict=True):
            if (key := goal.tobytes() + now.tobytes()) not in self._rests:
                self._rests[key] = self._newton(goal, now)
            rows.append(self._rests[key])
        return np.array(rows)

    def _newton(self, wanted: Array, d: Array) -> Array:
        """Solve the linear model's problem on each tangent in turn, from the operating point."""
        point, at = self.plant.point, np.r_[self.plant.x, self.plant.u]
        free, move, rest = point[at], np.zeros(len(at)), point
        for _ in range(_NEWTON_STEPS):
            values = [each.full() for each in self._rest(free + move, d)]
            if not all(np.isfinite(each).all() for each in values):
                move = move / 2
                continue
            balance, row, on_balance, on_row = values
            free, rest, row = free + move, row.ravel(), row - point[:, None]
            goals = [(M @ on_row, goal - M @ row) for M, goal in self.aims(wanted[:, None])]
            move = meet_in_turn(
                [(on_balance, -balance), *goals], np.eye(len(at)), 0 * free[:, None]
            ).ravel()
            if (np.abs(move) <= _CONVERGED * self.sizes[at]).all():
                break
            move /= max(
                1.0,
                (np.abs(move) / np.where(self._ranges > 0, self._ranges, np.inf)).max()
                / _LONGEST_MOVE,
            )
        return rest


class NonlinearMpc:
    """The problem of `PlainMpc` on the equations, by multiple shooting and IPOPT.

    All T inputs are free, and P is the cost of the LQR at the last steady state ahead.
    """

    def __init__(self, model: NonlinearModel) -> None:
        self._model, self._plant, problem = model, model.plant, model.plant.problem
        longest = int(model.plant.late.max(initial=0))
        self._stages, self._depth = problem.horizon + longest, max(longest, 1)
        self._terminal: tuple[bytes, Array] = b"", np.zeros(0)
        self._one_step, self._tangent = self._step_functions()
        self._solver, self._bounds = self._program()
        self.reset()

    def reset(self) -> None:
        """Return to the input before the first step."""
        self._past = np.tile(last_input(self._plant.problem), self._depth)
        self._guess: Array | None = None

    def step(
        self,
        x: Array,
        reference: Array | None = None,
        d: Array | None = None,
        price: Array | None = None,
    ) -> Array:
        """Return the input. If IPOPT fails, that is its last iterate, or else the last input."""
        plant, model, stages, nu = self._plant, self._model, self._stages, len(self._plant.late)
        wanted, forecast = (held(each, stages + 1) for each in model.ahead(reference, d))
        rests, s, before = model.rests(wanted, forecast), np.r_[x, self._past], self._past[:nu]
        prices = np.zeros((stages, nu)) if price is None else held(price, stages)
        given = np.r_[s, rests.ravel(), self._terminal_cost(rests[-1]).ravel(), prices.ravel()]
        if self._guess is None:
            stage = np.r_[before, s]
            self._guess = np.tile(
                np.pad(stage, (0, len(self._bounds["lbx"]) // stages - len(stage))), (stages, 1)
            )
        plan = (
            self._solver(x0=self._guess.ravel(), p=given, **self._bounds)["x"]
            .full()
            .reshape(stages, -1)
        )
        usable = np.isfinite(plan).all()
        self._guess = (
            held(plan[min(1, stages - 1) :], stages) if self._solver.stats()["success"] else None
        )
        u = saturated(plant.problem, plan[0, :nu] if usable else before, before)
        self._past = np.r_[u, self._past][: len(self._past)]
        return u

    def _step_functions(self) -> tuple[Any, Any]:
        """Return the map from (s, u, d) to the row and the next s, and its Jacobians on (s, u)."""
        plant, G = self._plant, self._plant.problem.plant
        s, u, d = (ca.SX.sym("s", n) for n in (G.nx + self._depth * G.nu, G.nu, G.nd))
        line = ca.vertcat(u, s[G.nx :])
        arrived = line[(plant.late * G.nu + np.arange(G.nu)).tolist()]
        row, x = self._model.move(s[: G.nx], arrived, d, u, s[G.nx : G.nx + G.nu])
        both = row, ca.vertcat(x, line[: self._depth * G.nu])
        slopes = [ca.jacobian(each, ca.vertcat(s, u)) for each in both]
        return ca.Function("step", [s, u, d], list(both)), ca.Function("tangent", [s, u, d], slopes)

    def _at_rest(self, rest: Any) -> Any:
        return ca.vertcat(rest[self._plant.x], *[rest[self._plant.u]] * self._depth)

    def _terminal_cost(self, rest: Array) -> Array:
        if self._terminal[0] != rest.tobytes():
            slopes = self._tangent(self._at_rest(rest), rest[self._plant.u], rest[self._plant.d])
            to_row, step = (np.nan_to_num(each.full()) for each in slopes)
            self._terminal = rest.tobytes(), lqr(step, to_row.T @ self._model.weight @ to_row)[1]
        return self._terminal[1]

    def _program(self) -> tuple[Any, dict[str, Array]]:
        """Return IPOPT on (u, next s, excess over soft limits) of each stage, and its bounds."""
        model, plant, stages = self._model, self._plant, self._stages
        problem, n, nu = plant.problem, self._one_step.size1_in(0), len(plant.late)
        hard = is_hard(problem)
        rates = hard & np.array([limit.signal.kind == "du" for limit in problem.limits], bool)
        signed, room = plant.signs[:, None] * plant.to_limits, plant.signs * plant.bounds
        soft, sizes = np.flatnonzero(~hard).tolist(), np.abs(signed) @ model.sizes
        on_x_alone = ~signed[:, plant.x.stop :].any(axis=1)
        price = 0 if problem.price is None else (np.abs(problem.price) @ model.sizes[plant.u]).max()
        penalty = _PENALTY * stages * ((np.diag(model.weight) * model.sizes**2).max() + price)
        start, rests = ca.SX.sym("s", n), ca.SX.sym("rest", len(plant.point), stages + 1)
        P, prices = ca.SX.sym("P", n, n), ca.SX.sym("price", nu, stages)
        plan = ca.SX.sym("plan", nu + n + len(soft), stages)
        s, cost, equal, below = start, 0, [], []
        for k in range(stages):
            u, after, excess = ca.vertsplit(plan[:, k], [0, nu, nu + n, plan.size1()])
            row, moved = self._one_step(s, u, rests[plant.d, k])
            cost += ca.bilin(ca.sparsify(ca.DM(model.weight)), row - rests[:, k]) + ca.dot(
                prices[:, k], u
            )
            cost += penalty * ca.sum1(excess)
            # A limit on x alone is asked of the next state, which this stage can still move.
            past = ca.sparsify(ca.DM(signed * ~on_x_alone[:, None])) @ row - room
            past = (
                past + ca.sparsify(ca.DM(signed[:, plant.x] * on_x_alone[:, None])) @ after[plant.x]
            ) / sizes
            equal.append(after - moved)
            below += [past[i] - excess[j] for j, i in enumerate(soft)]
            below += [past[int(i)] for i in np.flatnonzero(rates)]
            s = after
        cost += ca.bilin(P, s - self._at_rest(rests[:, -1]))
        given = ca.vertcat(start, *map(ca.vec, (rests, P, prices)))
        program = {"x": ca.vec(plan), "p": given, "f": cost, "g": ca.vertcat(*equal, *below)}
        low, high = (saturated(problem, np.full(nu, end), None) for end in (-np.inf, np.inf))
        bounds = {
            "lbx": np.tile(np.r_[low, np.full(n, -np.inf), np.zeros(len(soft))], stages),
            "ubx": np.tile(np.r_[high, np.full(n + len(soft), np.inf)], stages),
            "lbg": np.r_[np.zeros(n * stages), np.full(len(below), -np.inf)],
            "ubg": np.zeros(n * stages + len(below)),
        }
        return ca.nlpsol("plain", "ipopt", program, _IPOPT), bounds
