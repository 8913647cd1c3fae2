"""Choose the `constant` tube's limits on q̄: wider ones free the plan, and cost margin."""

from dataclasses import replace

import numpy as np

from rmpc.certify.records.design import Tube
from rmpc.mpc.limits.check import OnlineProblem
from rmpc.support.arrays import Array
from rmpc.synthesis.further_tubes import refusal_test
from rmpc.synthesis.measure import Measure
from rmpc.synthesis.room import steady_room
from rmpc.tightening.margins import BoundSettings, with_total
from rmpc.tightening.nominal import regulates
from rmpc.tightening.tube import constant_tube

_NARROWER, _NARROWINGS = 0.6, 12  # all limits shrink together first, to 0.4% at most
_REFINEMENTS = (1.5, 1.15)  # then each moves on its own by powers of these
_REFUSED = 100.0  # off the score, if the problem's own start has no plan: more than anything else
_MOST_REFINED = 4  # channels; each refinement builds ten online problems per channel


def fix_margins(tube: Tube, bounding: BoundSettings, measure: Measure) -> Tube:
    """Return the tube as a `constant` one."""
    problem = measure.nominal.problem
    by_ellipsoid, tracking = (
        problem.constant_bound == "ellipsoid",
        not regulates(problem),
    )
    if problem.q_max is not None or not problem.plant.nq:
        q_max = np.zeros(0) if problem.q_max is None else problem.q_max
        return constant_tube(tube, bounding, q_max, by_ellipsoid)

    def score(candidate: Tube) -> float:
        online = OnlineProblem(problem, candidate, measure.nominal)
        room = steady_room(online, tracking).factor
        if room <= 1:
            return -1e6 + max(room, -1e3)
        assert candidate.q_max is not None
        freedom = 0.0 if measure.manoeuvres.probes else np.log(candidate.q_max).mean()
        start = None if problem.measured_disturbance else problem.x0
        refused = start is not None and refusal_test(online, None)(start)
        return measure.of_tube(candidate) + freedom - _REFUSED * refused

    def summed(q_max: Array) -> float:
        signals = tuple(with_total(bound, q_max) for bound in tube.signals)
        return score(replace(tube, signals=signals, q_max=q_max))

    q_max = np.maximum(measure.peak_q, bounding.q_size)
    q_max = max((q_max * _NARROWER**n for n in range(_NARROWINGS)), key=summed)
    for step in _REFINEMENTS if len(q_max) <= _MOST_REFINED else ():
        for one in np.eye(len(q_max)):
            q_max = max((q_max * step ** (n * one) for n in (0, -2, -1, 1, 2)), key=summed)
    best = constant_tube(tube, bounding, q_max, by_ellipsoid)
    for _ in range(
        _NARROWINGS * by_ellipsoid
    ):  # the ellipsoid's margins are wider than the sums above
        q_max = _NARROWER * q_max
        narrower = constant_tube(tube, bounding, q_max, by_ellipsoid)
        if score(narrower) <= score(best):
            break
        best = narrower
    return best
