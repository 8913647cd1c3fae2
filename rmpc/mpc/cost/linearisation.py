"""The cost of a plant with equations: a true steady state, and the LQR along the last plan."""

from typing import NamedTuple

import numpy as np

from rmpc.mpc.cost.goal import Goal
from rmpc.mpc.cost.objective import Cost
from rmpc.mpc.cost.target import Aim
from rmpc.mpc.limits.anchors import Anchors
from rmpc.mpc.model import Model
from rmpc.support.arrays import Array, held

ITERATIONS = 3  # per step, of the target and of its cost to go; the next step goes on from there
FIRST_ITERATIONS = 200  # of each, for a run that has no past
RETREAT = 0.98  # of an iterate from which no safe steady state is found: the origin is one
CONVERGED = 1e-9  # of a typical size: an iteration that changes less is the last


class Linearisation(NamedTuple):
    """What the cost keeps from step to step.

    Attributes:
        steady, P: The (x, u) of the target, and the lower triangle of the LQR's cost there.
        rest: The (x, u) of the plan's own steady state, near where its horizon ends.
        aim, theta: This step's target, and θ* along its course.
    """

    steady: Array
    P: Array
    rest: Array
    aim: Aim | None = None
    theta: Array = np.zeros(0)


class Lineariser:
    """Finds the target by fixed-point iteration, and θ* by a backward pass along a course.

    Attributes:
        first: The linearisation at the origin, which is a steady state.
        size, P_size: The typical magnitudes of `Linearisation.steady` and `Linearisation.P`.
        by_reference: Gives the (x, u) of the nominal model's steady state from a set-point.
    """

    def __init__(self, cost: Cost, anchors: Anchors, model: Model) -> None:
        self._cost, self._anchors, self._model = cost, anchors, model
        online, steady = cost.online, cost.steady
        self.size, root = np.concatenate(online.nominal.sizes), np.sqrt(np.diag(online.lqr.P))
        self.P_size = np.outer(root, root)[model.lower]
        self.first = Linearisation(0 * self.size, online.lqr.P[model.lower], 0 * self.size)
        self._input_range = np.outer([-1, 1], np.full(online.problem.plant.nu, np.inf))
        for limit in online.limits:
            if limit.signal.kind == "u" and not limit.soft:
                self._input_range[int(limit.sign > 0), limit.signal.entry] = limit.bound
        x = steady.by_theta @ steady.theta_by_reference
        self.by_reference = np.vstack([x, steady.K @ x + steady.theta_by_reference])

    def renewed(self, last: Linearisation, x: Array, u: Array, goal: Goal) -> Linearisation:
        """Return this step's, along the course that the true plant is expected to take."""
        cost, model, (load, _) = self._cost, self._model, self._cost.lasting(goal)
        most, N = FIRST_ITERATIONS if last.aim is None else ITERATIONS, len(u)
        aim, iterate = self._aim(last.steady, goal, most)
        steady, pushed = np.concatenate([aim.x, aim.u]), cost.regulator.directions @ load

        P = last.P if np.isfinite(last.P).all() else self.first.P
        at_target = np.concatenate([steady, goal.forecast[-1], pushed, steady])
        for _ in range(most):
            P, before = model.swept(np.r_[P, 0 * aim.x], at_target)[0][: len(P)], P
            if (np.abs(P - before) <= CONVERGED * self.P_size).all():
                break

        references = held(goal.references, N)
        earlier = (references != cost.at_horizon(goal)).any(axis=1, keepdims=True)
        targets = steady + earlier * (references - aim.tracked) @ self.by_reference.T
        parts = x[:N], u, held(goal.forecast, N), held(pushed[None], N), targets
        theta = model.best_theta(self._to_go(P, aim), np.hstack(parts))
        return Linearisation(iterate, P, last.rest, aim, theta)

    def resting(self, last: Linearisation, end: Array, goal: Goal) -> Linearisation:
        """Move the plan's steady state to the safe one nearest to where its horizon ends."""
        cost, model, rest = self._cost, self._model, _finite(last.rest)
        steady, drift = cost.steady, cost.online.nominal.drift
        for _ in range(FIRST_ITERATIONS if last.aim is None else ITERATIONS):
            a = model.anchor_at(rest)
            pushed = self._anchors.to_state @ a
            wanted = steady.nearest(cost.target.tracked @ end, drift + pushed)[0]
            if (theta := cost.target.safe(wanted, self._known(pushed, a, goal))) is None:
                rest = RETREAT * rest
                continue
            x = steady.by_theta @ theta + steady.by_drift @ (drift + pushed)
            rest, before = np.concatenate([x, steady.K @ x + theta]), rest
            if (np.abs(rest - before) <= CONVERGED * self.size).all():
                break
        return last._replace(rest=rest)

    def rolled_out(self, now: Linearisation, x: Array, goal: Goal) -> tuple[Array, Array]:
        """Return a course from x under the target's LQR, a step at a time and within u's limits."""
        online, model, aim, d = self._cost.online, self._model, now.aim, goal.forecast[-1]
        assert aim is not None
        to_go, states, inputs = self._to_go(now.P, aim), [x], [aim.u]
        for _ in range(online.problem.horizon):
            row = np.concatenate([states[-1], inputs[-1], d, 0 * x, aim.x, aim.u])
            u = online.lqr.K @ states[-1] + model.swept(to_go, row)[1]
            inputs.append(np.clip(u, *self._input_range))
            states.append(model.next_state(states[-1], inputs[-1], d))
        return np.array(states), np.array(inputs[1:])

    def way_out(self, a: Array, goal: Goal) -> Array:
        """Return the θ that is nearest to the set-point, if the steady state's known input is a."""
        return self._under(self._anchors.to_state @ a, a, goal, consistent=False).theta

    def _to_go(self, P: Array, aim: Aim) -> Array:
        """Return the (P, s) of the LQR about the aim."""
        whole, lower = np.zeros((len(aim.x),) * 2), self._model.lower
        whole[lower] = whole[lower[::-1]] = P
        return np.r_[P, -whole @ aim.x]

    def _aim(self, steady: Array, goal: Goal, most: int) -> tuple[Aim, Array]:
        """Return the aim, and the (x, u) from which the next iteration goes on."""
        G, d, steady = self._cost.online.nominal.plant, goal.forecast[-1], _finite(steady)
        for _ in range(most):
            x, u = steady[: G.nx], steady[G.nx :]
            pushed = self._model.next_state(x, u, d) - G.A @ x - G.Bu @ u - G.Bd @ d
            pushed -= self._cost.online.nominal.drift
            a = self._model.anchor_at(steady - self._cost.lasting(goal)[1])  # where the plan rests
            if not (aim := self._under(pushed, a, goal, consistent=True)).found:
                steady = RETREAT * steady
                continue
            steady, before = np.concatenate([aim.x, aim.u]), steady
            if (np.abs(steady - before) <= CONVERGED * self.size).all():
                break
        return aim, steady

    def _under(self, pushed: Array, a: Array, goal: Goal, *, consistent: bool) -> Aim:
        cost, known = self._cost, self._known(pushed, a, goal)
        reference, drift = cost.at_horizon(goal), cost.online.nominal.drift + pushed
        return cost.target.under(
            reference, goal.forecast[-1], *cost.lasting(goal), known, drift, consistent
        )

    def _known(self, pushed: Array, a: Array, goal: Goal) -> Array:
        """Return what a push on x+, and a itself, add to the steady (signals, q)."""
        anchors = self._anchors
        known = anchors.rest_outputs @ (anchors.at_rest @ pushed) + anchors.to_outputs @ a
        known[len(known) - len(goal.past_q) :] += goal.past_q
        return known


def _finite(steady: Array) -> Array:
    return steady if np.isfinite(steady).all() else np.zeros(len(steady))
