"""Further tubes, for starts that the first cannot serve."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from rmpc.analysis.loop import spectral_radius
from rmpc.certify.arithmetic.exact import Matrix
from rmpc.certify.records.design import DesignRecord, Feedforward, Regulator, Tube, standard_of
from rmpc.certify.tubes.terminal import check_terminal
from rmpc.model.signals import stage_weight
from rmpc.mpc.cost.estimator import Estimate
from rmpc.mpc.cost.goal import Goal
from rmpc.mpc.cost.objective import Cost
from rmpc.mpc.limits.approach import Approach
from rmpc.mpc.limits.check import OnlineProblem
from rmpc.mpc.limits.feedforward import KnownResponse
from rmpc.mpc.planner import Planner
from rmpc.mpc.tables import model_of
from rmpc.mpc.tube import Start, TubeLaw
from rmpc.support.arrays import Array
from rmpc.support.effort import report_progress
from rmpc.support.errors import InputError, InvalidCertificateError, NotCertifiableError
from rmpc.tightening.lqr import lqr
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.terminal import terminal_ingredients

# Factors on R for gentler terminal feedbacks, which saturate later. They stand in for a longer
# horizon. The problem's own start is tried with all of them.
_CAUTIONS = (30.0, 1e3, 3e4, 1e6)
_TOWARDS_TUBE = (0.1, 0.3, 1.0)  # from the LQR to the tube's gain, which stabilises every slope


def further_tubes(
    record: DesignRecord,
    nominal: Nominal,
    probes: list[Array],
    cautions: int,
    other_gain: Callable[[], Tube | None],
) -> Iterator[Tube]:
    """Yield verified tubes that each serve a start which none before does.

    Args:
        probes, cautions: Starts beside the problem's own, and the feedbacks to try for them.
        other_gain: Returns a verified tube with a gain that suits the problem's own start.
    """
    first, x0 = record.tubes[0], nominal.problem.x0
    own, others = [] if x0 is None else [x0], probes * bool(cautions)
    own, others = _unserved(record, nominal, first, own, others)
    for tried, caution in enumerate(_CAUTIONS):
        others = others * (tried < cautions)
        if (own or others) and (tube := _gentler(nominal, first, caution)):
            before = len(own) + len(others)
            own, others = _unserved(record, nominal, tube, own, others)
            if len(own) + len(others) < before:
                yield tube
    if own and (other := other_gain()):
        for tube in (other, *(_gentler(nominal, other, caution) for caution in _CAUTIONS[:2])):
            if tube and not _unserved(record, nominal, tube, own)[0]:
                yield tube
                return


def serves_its_start(record: DesignRecord) -> bool:
    """Tell whether the problem's own start, if it has one within the limits, has a plan."""
    nominal = Nominal(standard_of(record), record.tubes[0].center)
    x0, sets = nominal.problem.x0, record.polytopes
    if (
        x0 is None
        or nominal.problem.terms
        or (sets and Approach(nominal.problem, sets).level(x0) is not None)
    ):
        return True
    return any(not _unserved(record, nominal, tube, [x0])[0] for tube in record.tubes)


def holding_tubes(record: DesignRecord, nominal: Nominal) -> list[Tube]:
    """Return a tube whose terminal feedback stabilises a plant's equations, if the LQR does not.

    The LQR is that of the central slopes, which may lie far from those at the origin. Under it the
    terminal steps would run away from any anchors.
    """
    first, model = record.tubes[0], model_of(record)
    if model is None or model.holds(first.terminal.K):
        return []
    G, (A, B) = nominal.plant, np.hsplit(model.jacobian, [nominal.plant.nx])
    gains = [first.terminal.K + share * (first.K - first.terminal.K) for share in _TOWARDS_TUBE]
    with suppress(NotCertifiableError):
        gains.insert(0, lqr(A, B, stage_weight(nominal.problem))[0])
    stable = (K for K in gains if model.holds(K) and spectral_radius(G.A + G.Bu @ K) < 1)
    return list(islice(filter(None, (_with_feedback(nominal, first, K) for K in stable)), 1))


def _gentler(nominal: Nominal, tube: Tube, caution: float) -> Tube | None:
    try:
        return _with_feedback(nominal, tube, nominal.lqr(caution)[0])
    except NotCertifiableError:  # the design stands without it
        return None


def _with_feedback(nominal: Nominal, tube: Tube, K: Array) -> Tube | None:
    report_progress("Looking for further starts", 0)
    signals = [bound.signal for bound in tube.signals]
    try:
        terminal = terminal_ingredients(nominal, signals, K)
        check_terminal(nominal.problem, Matrix.of(tube.center), signals, terminal)
    except (InvalidCertificateError, NotCertifiableError):  # the design stands without it
        return None
    return replace(tube, terminal=terminal)


def _unserved(
    record: DesignRecord, nominal: Nominal, tube: Tube, *groups: list[Array]
) -> list[list[Array]]:
    """Return those starts of each group that keep the limits, but have no plan in this tube."""
    if not any(groups):
        return list(groups)
    try:
        online = OnlineProblem(
            nominal.problem,
            tube,
            nominal,
            lqr=record.tubes[0].terminal,
            feedforward=record.feedforward,
        )
    except InputError:  # too large to solve online
        return list(groups)
    refused = refusal_test(online, record.feedforward)
    return [list(filter(refused, starts)) for starts in groups]


def refusal_test(online: OnlineProblem, feedforward: Feedforward | None) -> Callable[[Array], bool]:
    """Return a function that tells whether a start keeps the limits, and yet has no plan."""
    problem, nominal, G = online.problem, online.nominal, online.nominal.plant
    known = KnownResponse(nominal, feedforward.K) if feedforward else None
    planner = Planner(Cost(online, Regulator.none(problem, online.tube.L), known), "auto", None)
    law = TubeLaw(planner, known, np.zeros(1))
    reference = np.zeros((1, nominal.steady.theta_by_reference.shape[1]))
    forecast = np.zeros((known.preview + 1 if known else 1, G.nd))

    def refused(x: Array) -> bool:
        y = problem.measurement.C @ x if problem.measurement else x
        start = Start(x, y, Goal(Estimate(x, np.zeros(0)), reference, forecast, np.zeros(G.nq)))
        return not law.broken_at(start) and law.first(start, insist=False) is None

    return refused
