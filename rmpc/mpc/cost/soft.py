"""Soft limits: rows on the predicted true trajectory, each with a slack at a high price."""

import numpy as np

from rmpc.mpc.cost.penalties import SLACK_PRICE
from rmpc.mpc.limits.check import OnlineProblem, Plan, StepData
from rmpc.support.arrays import Array

BACK_OFF = 1e-4  # of the scale: more than the price lets an avoidable slack become
_WIDEST = 0.45  # of a two-sided range, for each of its margins


class SoftLimits:
    """sign·(z̄ + known + error) + margin − sign·bound ≤ slack, at the first N steps that u moves.

    The margin is what w and Δ can add before an input can answer.

    Attributes:
        index, sign, scale: For each row: its place in `Plan.y`, its side and its signal's scale.
        step, limit: For each row, which it is.
        bounds, margin, gains, widest: Its margin is margin + gains·|q_s|, but at most `widest`.
        steps: The rows lie within so many steps.
    """

    def __init__(self, online: OnlineProblem) -> None:
        problem, T = online.problem, online.steps
        moved = np.count_nonzero(online.outputs[:, online.prediction.moves], axis=1) > 0
        moved = moved[online.z_index[:T]]
        first = moved.argmax(axis=0)
        pairs = [
            (k, i)
            for i, limit in enumerate(online.limits)
            if limit.soft and moved[:, i].any()
            for k in range(first[i], min(first[i] + problem.horizon, T))
        ]
        step, limit = np.array(pairs, dtype=int).reshape(-1, 2).T
        self.step, self.limit = step, limit
        self.index, self.steps = online.z_index[step, limit], int(step.max(initial=0)) + 1
        self.sign, self.scale = online.sign[limit], online.scale[limit]
        self.bounds = online.bounds[limit] - BACK_OFF * self.scale

        reply, column = first[limit], online.columns[limit]
        self.margin = online.widths.by_disturbance[reply, column]
        self.gains = online.widths.impulse.cumsum(axis=0)[reply, column]
        self._steady_q = online.q_index[len(online.q_index) - problem.plant.nq :]
        sides, span = np.bincount(online.columns), np.bincount(online.columns, online.bounds)
        self.widest = np.where(sides == 2, _WIDEST * span, np.inf)[column]

    def margins(self, steady: Array) -> Array:
        """Return margin − sign·bound for each row, given the `Plan.y` of the target."""
        margin = self.margin + self.gains @ np.abs(steady.take(self._steady_q))
        return np.minimum(margin, self.widest) - self.bounds

    def excess(self, y: Array, nu: float, now: StepData) -> Array:
        """Return the left side of each row, in units of its scale."""
        return (self.sign * y.take(self.index) + now.soft + nu * now.soft_by_reset) / self.scale

    def slacks(self, plan: Plan, now: StepData) -> Array:
        """Return the slacks that a plan needs, in units in which they cost their square."""
        return SLACK_PRICE**0.5 * self.excess(plan.y, plan.nu, now).clip(min=0)
