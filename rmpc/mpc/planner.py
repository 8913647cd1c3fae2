"""Find a plan that passes the check, by the cheapest means that works."""

from copy import copy
from functools import cached_property

import numpy as np

from rmpc.mpc.backends.base import Backend
from rmpc.mpc.backends.lifted import Lifted
from rmpc.mpc.backends.registry import backend_for
from rmpc.mpc.cost.filter import NEAR, SAME_INPUT
from rmpc.mpc.cost.objective import Cost, Metric
from rmpc.mpc.limits.check import Plan, Proposal, StepData
from rmpc.mpc.limits.screen import Screen
from rmpc.support.arrays import Array
from rmpc.support.errors import is_panic

ROUNDING = 1e-9  # of a row's scale: a shifted plan that is further past a limit refutes the model
_WORTH_SCREENING = 30_000  # products in a check; with fewer, the calls of NumPy take the time
ON_ITS_LIMIT = ROUNDING / 2  # a wanted input may lie on its own limit, but for this rounding
MOST_LIFTED = 400_000  # entries of the margins' table; with more, Clarabel takes minutes
_LOOSENED, _CLOSE_ENOUGH = (1e-4, 1e4), 1.05  # shares of the scales, and the ratio to find one to
MORE_SLACK = 0.3  # in units that cost their square: a soft limit's back-off
AS_GOOD = 1.001  # a solver that ends within this factor of the shifted plan's cost confirms it


class Planner:
    """Plans for one tube. It remembers nothing from step to step."""

    def __init__(self, cost: Cost, solver: str, time_limit: float | None) -> None:
        self.cost, self.online = cost, cost.online
        online, self._solver, self._time_limit = cost.online, solver, time_limit
        self._backend = backend_for(solver, online.widths.conic)(cost, time_limit)
        self._target = online.ceiling - online.back_off
        self._accepted = online.ceiling - online.back_off / 2
        work = online.outputs.size + online.widths.linear.size
        self._screens = work > _WORTH_SCREENING and not (
            online.widths.conic or online.problem.terms
        )
        self._highest = online.ceiling + ROUNDING * online.scale

    def without_reset(self) -> "Planner":
        """Return the planner on the same tables whose plans all have ν = 1."""
        cost = copy(self.cost)
        cost.online = copy(self.online)
        cost.online.resets = False
        return Planner(cost, self._solver, self._time_limit)

    @property
    def is_small(self) -> bool:
        """An interior-point method can solve the whole problem in seconds."""
        return self.online.widths.linear.size <= MOST_LIFTED

    def first(self, now: StepData, *, insist: bool = True) -> Plan | None:
        """Return a plan without a past, or None. To `insist` is to ask a second solver too."""
        online, free = self.online, self.unconstrained(now)
        if self.passes(free, now):
            return free
        # A start may lie on a limit, which no plan can then leave at once.
        back_off = online.back_off * online.movable
        if (free.values > online.ceiling)[~online.movable].any():
            return None
        target, accepted = online.ceiling - back_off, online.ceiling - back_off / 2
        if (plan := self._ask(self._backend, now, target, accepted, [free])) or not insist:
            return plan
        # A start has no plan to fall back on, so neither one solver nor the clock may refuse it,
        # and a steady state may then lie as near to a limit as any other step.
        target[-1], accepted[-1] = target[-2], accepted[-2]
        backend = self._second_opinion if self.is_small else self._backend
        return self._ask(backend, now, target, accepted, [free])

    def following(self, now: StepData, free: Plan, shifted: Plan) -> Plan | None:
        """Return the best plan given that the shifted one is feasible, or None if none passed."""
        target, accepted = (np.maximum(t, shifted.values) for t in (self._target, self._accepted))
        plan = self._ask(self._backend, now, target, accepted, [free, shifted])
        # Convergence rests on each plan being no dearer than the shifted one.
        if (
            plan is None
            or now.metric == Metric.FILTERING
            or self.cost.no_dearer(plan, shifted, now)
        ):
            return plan
        as_good = self.cost.value(plan, now) <= AS_GOOD * self.cost.value(shifted, now)
        return shifted if as_good else None

    def anew(self, now: StepData, free: Plan, shifted: Plan) -> Plan | None:
        """Return the best plan under new anchors, where the shifted one is only a good guess."""
        return self._ask(self._backend, now, self._target, self._accepted, [free, shifted])

    def loosened(self, now: StepData, share: float) -> Plan | None:
        """Return the best plan within limits that are wider by a share of their scales."""
        target = self.online.ceiling + share * self.online.scale
        accepted = target + self.online.back_off
        return self._checked(self._backend, now, target, accepted, [self.unconstrained(now)])

    def least_loosened(self, now: StepData) -> Plan | None:
        """Return a plan within limits that are all loosened by about as little as will do."""
        (low, high), plan = _LOOSENED, None
        while high > _CLOSE_ENOUGH * low:
            found = self.loosened(now, middle := (low * high) ** 0.5)
            low, high, plan = (low, middle, found) if found else (middle, high, plan)
        return plan

    def softened(self, now: StepData) -> Plan | None:
        """Return the plan that breaks the limits least. It carries no guarantee."""
        from rmpc.mpc.backends.clarabel import solve_lifted

        if not self.is_small:
            return self.least_loosened(now)
        v = np.array(solve_lifted(self._relaxed, self._relaxed.step(now, self._target)).x)
        if not np.isfinite(v).all():
            return None
        return self.online.plan(self._relaxed.proposal(v, now), now)

    def unconstrained(self, now: StepData) -> Plan:
        """Return the plan of least cost if there were no limits."""
        online, nu = self.online, float(not self.online.resets)
        plan = online.plan(Proposal(now.free.copy(), nu), now)
        if not online.widths.conic:
            return plan
        planned_q = plan.a[: online.widths.squares.shape[1]]
        if (plan.values <= self._target).all():
            return plan._replace(b=0 * planned_q)
        return online.plan(Proposal(plan.xi, nu, planned_q.copy()), now)

    @cached_property
    def screen(self) -> Screen:
        """The quick test that no limit binds."""
        cost = self.cost
        return Screen(self.online, cost.soft.limit, cost.known_outputs)

    def clearly_free(self, now: StepData, known: Array) -> Plan | None:
        """Return the plan of least cost if the screen passes it, where that saves any time."""
        return self.screen.passed(now, known) if self._screens else None

    def passes(self, plan: Plan, now: StepData) -> bool:
        """Tell whether a plan leaves the whole back-off to every limit, hard or soft."""
        if len(now.soft) and (self.cost.soft.excess(plan.y, plan.nu, now) > 0).any():
            return False
        return bool((plan.values <= self._target).all())

    def keeps_limits(self, plan: Plan) -> bool:
        """Tell whether a plan keeps the hard limits themselves."""
        return bool((plan.values <= self._highest).all())

    def _ask(
        self, backend: Backend, now: StepData, target: Array, accepted: Array, guesses: list[Plan]
    ) -> Plan | None:
        """Return a back end's plan. If that begins near a wanted input, try that very input."""
        plan = self._checked(backend, now, target, accepted, guesses)
        if plan is None or now.metric != Metric.FILTERING:
            return plan
        v, size = self.cost.v(plan, now), self.cost.size
        if not SAME_INPUT < np.abs(v[: self.online.problem.plant.nu]).max() < NEAR:
            return plan
        pinned = now._replace(metric=Metric.PINNED)
        online, target, accepted = self.online, target.copy(), accepted.copy()
        highest = (online.ceiling[0] + ON_ITS_LIMIT * online.scale)[online.of_input]
        target[0, online.of_input] = accepted[0, online.of_input] = highest
        exact = self._checked(backend, pinned, target, accepted, [*guesses, plan])
        if exact and (self.cost.soft.slacks(exact, now) <= v[size:] + MORE_SLACK).all():
            return exact
        return plan

    def _checked(
        self, backend: Backend, now: StepData, target: Array, accepted: Array, guesses: list[Plan]
    ) -> Plan | None:
        proposal: Proposal | None
        try:
            proposal = backend.solve(now, target, guesses)
        except BaseException as error:
            # A solver may fail in any way, even by a Rust panic: the shifted plan is still safe.
            if not isinstance(error, Exception) and not is_panic(error):
                raise
            return None
        if proposal is None or not np.isfinite(proposal.xi).all():
            return None
        plan = self.online.plan(proposal, now)
        in_range = 0 <= plan.nu <= 1 if self.online.resets else plan.nu == 1
        return plan if in_range and (plan.values <= accepted).all() else None

    @cached_property
    def _second_opinion(self) -> Backend:
        return backend_for("clarabel", True)(self.cost, None)

    @cached_property
    def _relaxed(self) -> Lifted:
        return Lifted(self.cost, relaxed=True)
