"""From a problem to a verified design."""

from rmpc.certify.verify import check_tube
from rmpc.model.effort import effort_level
from rmpc.model.problem import Problem
from rmpc.model.uncertainty import center_gain
from rmpc.mpc.design import Design
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.tube import Work, draft_tube


def design(
    problem: Problem, *, effort: str = "normal", jobs: int = 1, scheduler: str | None = None
) -> Design:
    import numpy as np

    nominal = Nominal(problem, center_gain(problem.uncertainty))
    K, L = problem.K if problem.K is not None else nominal.lqr()[0], None
    if problem.measurement:
        L = np.array([[0.6], [1.0]])
    tube, _ = draft_tube(nominal, K, L, Work(effort_level(effort), jobs, scheduler))
    check_tube(problem, tube)
    return Design(problem, (tube,))
