"""A run in a tube whose plant has equations: each term is measured from the last plan."""

import numpy as np

from rmpc.mpc.cost.goal import Goal, Mode
from rmpc.mpc.cost.linearisation import Linearisation, Lineariser
from rmpc.mpc.cost.objective import Equations
from rmpc.mpc.cost.target import Aim
from rmpc.mpc.limits.anchors import Anchors, Course, shifted
from rmpc.mpc.limits.check import Plan, StepData
from rmpc.mpc.limits.feedforward import KnownResponse
from rmpc.mpc.model import Model
from rmpc.mpc.planner import Planner
from rmpc.mpc.tube import Applied, Start, TubeLaw, TubeState
from rmpc.support.arrays import Array

FIRST_ROUNDS = 25  # of planning and anchoring anew, for a start
SETTLED = 1e-3  # of a typical size: a first plan that moves less from its course is final
LOOSENINGS = (0.02, 0.1, 0.5, 2.5, 12.5)
"""Of each limit's scale. Anchors that are far off leave no plan, but one within looser limits shows
where to put them."""


class NonlinearLaw(TubeLaw):
    """The same law, with a known input in the nominal model."""

    def __init__(
        self, planner: Planner, known: KnownResponse | None, rounding: Array, model: Model
    ) -> None:
        super().__init__(planner, known, rounding)
        online, N = self.online, self.online.problem.horizon
        self.model, self.anchors = model, Anchors(online)
        self.lineariser = Lineariser(self.cost, self.anchors, model)
        G, plant = online.prediction, online.problem.plant
        self._x = G.x[: (N + 1) * plant.nx].toarray().reshape(N + 1, plant.nx, -1)
        self._inputs = G.u[: N * plant.nu].toarray().reshape(N, plant.nu, -1)
        self._steady = G.steady.toarray()
        self._by_d = known and (known.ahead(known.x, N + 1), known.ahead(known.u, N))

    def begin(self, start: Start) -> TubeState:
        """Return the state of a run that has no past, and whose course stays where it is."""
        N, u = self.online.problem.horizon, np.zeros(self.online.problem.plant.nu)
        course = Course(np.tile(start.x, (N + 1, 1)), np.tile(u, (N, 1)), np.r_[start.x, u])
        state = super().begin(start)._replace(course=course, linear=self.lineariser.first)
        return self.renewed(state, start.goal)

    def first(
        self, start: Start, *, insist: bool = True
    ) -> tuple[TubeState, StepData, Aim, Plan] | None:
        state, found = self.begin(start), None
        for _ in range(FIRST_ROUNDS):
            now, aim = self.step_data(state, start.y, start.goal)
            if plan := self.planner.first(now, insist=False):
                found = state, now, aim, plan
            elif found:
                break
            else:
                loose = (self.planner.loosened(now, share) for share in LOOSENINGS)
                if (plan := next(filter(None, loose), None)) is None:
                    break
            course, last = self._course(state, now, plan), state.course
            moved = np.vstack(
                [np.c_[course.x[1:] - last.x[1:], course.u - last.u], course.steady - last.steady]
            )
            if (np.abs(moved) <= SETTLED * self.lineariser.size).all():
                break
            state = self.renewed(state._replace(course=course), start.goal)
        return found

    def renewed(self, state: TubeState, goal: Goal) -> TubeState:
        """Return the state with new anchors on the last plan, and the cost linearised there."""
        course = expected = state.course
        if goal.mode is Mode.ANSWERING:  # the next plan will answer the error much as the LQR does
            start, e = self.online.prediction.start, goal.estimate.x - course.x[0]
            x, u = course.x + self._x[..., start] @ e, course.u + self._inputs[..., start] @ e
            expected = Course(x, u, course.steady)
        linear: Linearisation = self.lineariser.renewed(state.linear, expected, goal)
        if goal.mode is Mode.ANCHORED:
            return state._replace(linear=linear)
        x, u, steady = expected if self.online.resets else course
        rows = np.vstack([np.hstack([x[:-1], u, x[1:]]), np.r_[steady, steady[: x.shape[1]]]])
        return state._replace(anchors=self.model.anchors(rows), linear=linear)

    def step_data(self, state: TubeState, y: Array, goal: Goal) -> tuple[StepData, Aim]:
        linear, a = state.linear, state.anchors
        aim = linear.aim._replace(theta=self.lineariser.way_out(a[-1], goal))
        more = Equations(aim, linear.theta, self.anchors.effects(a))
        return self.cost.step_data(goal, y, state.x, state.xi, state.history, state.known, more)

    def apply(
        self, state: TubeState, now: StepData, plan: Plan, y: Array, estimate: Array
    ) -> Applied:
        applied, anchored = super().apply(state, now, plan, y, estimate), now.anchored
        assert anchored is not None
        later, online, (x, u, steady) = applied.state, self.online, self._course(state, now, plan)
        assert later.shifted is not None
        end = online.prediction.moves.stop
        turn = online.tube.terminal.K - online.lqr.K
        later.shifted.xi[end - len(turn) : end] += turn @ (anchored.x[len(u)] - anchored.x_s)
        later = later._replace(
            x=later.x + anchored.x[1],
            anchors=shifted(state.anchors),
            course=Course(shifted(x), shifted(u), steady),
        )
        return applied._replace(state=later)

    def _course(self, state: TubeState, now: StepData, plan: Plan) -> Course:
        anchored, N = now.anchored, len(self._inputs)
        assert anchored is not None
        x, u = self._x @ plan.xi + anchored.x[: N + 1], self._inputs @ plan.xi + anchored.u[:N]
        if self._by_d:
            x, u = x + self._by_d[0] @ state.known, u + self._by_d[1] @ state.known
        return Course(x, u, self._steady @ plan.xi + np.r_[anchored.x_s, anchored.u[-1]])
