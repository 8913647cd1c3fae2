"""From a problem to a verified design."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from rmpc.analysis.diagnosis import diagnosed
from rmpc.certify.records.design import DesignRecord, Tube, standard_of
from rmpc.certify.verify import check_tube
from rmpc.model.problem import Problem
from rmpc.model.uncertainty import center_gain
from rmpc.mpc.limits.check import OnlineProblem
from rmpc.standard.sampling.gaps import warn_of_sampling_gap
from rmpc.support.arrays import require
from rmpc.support.effort import EFFORTS, effort_level, report_progress
from rmpc.support.errors import (
    InfeasibleError,
    InputError,
    InvalidCertificateError,
    NotCertifiableError,
)
from rmpc.support.sdp_solver import using_sdp_solver
from rmpc.support.threads import one_thread
from rmpc.synthesis.backward_reach import with_polytopes
from rmpc.synthesis.design import Design, already_verified
from rmpc.synthesis.feedforward import find_feedforward
from rmpc.synthesis.fixed_margins import fix_margins
from rmpc.synthesis.further_tubes import further_tubes, serves_its_start
from rmpc.synthesis.gain_search import Gains, GainSearch
from rmpc.synthesis.regulator import find_regulator
from rmpc.synthesis.room import steady_room
from rmpc.tightening.margins import BoundSettings
from rmpc.tightening.nominal import Nominal, regulates
from rmpc.tightening.stability import MARGINS
from rmpc.tightening.tube import Work, draft_tube

_AS_GUESSED = 0.25  # a proved score this near to its guess shows that the guesses rank gains well
_PROBED = (1.0, 3.0)  # how far out along each probe further tubes are asked to serve a start
_SHORT_DELAY = 5  # channels; on increments a longer delay has wider margins at the origin
_MOST_PROBED = 10  # states; a larger plant gets further tubes for its own start only


def design(
    problem: Problem,
    *,
    effort: str = "normal",
    jobs: int = 1,
    scheduler: str | None = None,
    sdp_solver: str | None = None,
) -> Design:
    """Bound the tube, tighten the constraints, and verify the result.

    Args:
        effort: "low", "normal" or "high": trades time for tightness.
        jobs, scheduler: The number of processes, or the address of a Dask scheduler.
        sdp_solver: An installed solver of CVXPY, such as "MOSEK", in place of Clarabel.

    Raises:
        NotCertifiableError: No tube could be proved; the message says why.
        InfeasibleError: The margins leave no room; the message says what would work.
    """
    require("problem", problem, Problem, "a Problem")
    work = Work(effort_level(effort), jobs, scheduler)
    if not problem.plant.nu:
        raise InputError("The plant has no input to control it by: give Bu.")
    if not all(block._additive for block in problem.uncertainty):
        raise InputError(
            "A tube adds the effects of separate inputs: its CustomIQC must be linear."
        )
    with one_thread, using_sdp_solver(sdp_solver), diagnosed(problem.plant):
        warn_of_sampling_gap(problem)
        return already_verified(_with_or_without_forecast(DesignRecord(problem, ()), work))


def _with_or_without_forecast(bare: DesignRecord, work: Work) -> DesignRecord:
    """Plan for a measured d, unless its reserve loses a design or a start that a margin keeps."""
    if bare.problem.measured_disturbance is None:
        return _in_best_form(bare, work)
    found, refusals = [], []
    for d_in_tube in (False, True):
        try:
            found.append(_in_best_form(replace(bare, d_in_tube=d_in_tube), work))
        except (NotCertifiableError, InfeasibleError) as error:
            refusals.append(error)
            continue
        if serves_its_start(found[-1]):
            return found[-1]
    if not found:
        raise refusals[0]
    return found[0]


def _in_best_form(bare: DesignRecord, work: Work) -> DesignRecord:
    """Return the verified record, with short delays on increments where that has a design."""
    problem, plain = bare.problem, standard_of(bare)
    # The `constant` tube is for export, which speaks of the user's own states.
    delayed = any(block._lags for block in problem.uncertainty)
    if delayed and (problem.tube != "constant" or problem.plant.dead_time):
        rewritten = replace(bare, increments=True)
        extra = standard_of(rewritten).plant.nx - plain.plant.nx
        at_origin = regulates(plain) and not plain.plant.carried_states
        if extra and not (at_origin and extra > _SHORT_DELAY):
            # If this fails, the delay as it was stated may do, or else names the cause.
            with suppress(NotCertifiableError, InfeasibleError):
                return _designed(rewritten, work)
    return _designed(bare, work)


def _designed(bare: DesignRecord, work: Work) -> DesignRecord:
    standard = standard_of(bare)
    nominal = Nominal(standard, center_gain(standard.uncertainty))
    regulator, robust = find_regulator(nominal)
    designer = Designer(nominal, work, answering=not robust)
    tube = designer.finish(designer.best())
    feedforward = find_feedforward(nominal, tube)
    found = replace(bare, tubes=(tube,), regulator=regulator, feedforward=feedforward)
    if not fits(found):
        from rmpc.synthesis.no_room import no_room

        raise no_room(found, EFFORTS[work.level].name)
    return with_polytopes(replace(found, tubes=(tube, *designer.extras(found))))


def fits(record: DesignRecord) -> bool:
    """Tell whether the first tube leaves room for the controller's steady state."""
    problem = standard_of(record)
    online = OnlineProblem(problem, record.tubes[0], feedforward=record.feedforward)
    return steady_room(online, tracking=not regulates(problem)).factor > 1


class Draft(NamedTuple):
    """A tube that is not yet verified, with the settings that made it."""

    tube: Tube
    bounding: BoundSettings


class Designer:
    """Chooses and certifies the tubes of one problem."""

    def __init__(self, nominal: Nominal, work: Work, *, answering: bool = False) -> None:
        """`answering`: the LQR is not robustly stable, so the tube gain's own cost counts too."""
        self._problem, self._nominal, self._work = nominal.problem, nominal, work
        self._search = GainSearch(nominal, work.level, answering=answering)

    def best(self) -> Draft:
        """Return the draft with the best score.

        Chains take most of a design's time. So they wait until small gain, with any of the gains,
        has fallen clearly short of what was guessed.
        """
        search, budget = self._search, EFFORTS[self._work.level].gains
        drafts: list[tuple[float, Draft]] = []
        quick = search.free and self._problem.tube == "linear" and budget.shortfall
        for chains in (False, True) if quick else (True,):
            failures, known = list[NotCertifiableError](), len(drafts)
            for gains in search.candidates():
                guess = search.guess(gains) if search.free else 0.0
                if drafts and guess < max(score for score, _ in drafts) + budget.least_gain:
                    continue
                try:
                    draft = self._draft(gains, replace(self._work, chains=chains))
                except NotCertifiableError as error:
                    failures.append(error)
                    continue
                drafts.append((search.score(draft.tube) if search.free else 0.0, draft))
                enough = len(drafts) - known > chains * (self._work.level + 1)
                if enough or drafts[-1][0] > guess - _AS_GUESSED:
                    break
            if quick and drafts and drafts[-1][0] > search.promise - budget.shortfall:
                break
        if not drafts:
            lead = (
                "No tube gain was found that can be certified. With the best"
                if search.free
                else "With this tube gain"
            )
            first = failures[0]
            raise NotCertifiableError(f"{lead}: {first}", first.reason, first.delta)
        return max(drafts, key=lambda pair: pair[0])[1]

    def extras(self, record: DesignRecord) -> list[Tube]:
        """Return verified tubes for starts that the record's first cannot serve."""
        search, first = self._search, record.tubes[0]
        # Equations have a plan only once it has been anchored, which no test here does.
        if self._problem.tube == "constant" or self._problem.terms:
            return []

        def other_gain() -> Tube | None:
            if not search.free:
                return None
            gains = search.for_the_start(Gains(first.K, first.L))
            try:
                return self.finish(self._draft(gains, self._work))
            except NotCertifiableError:  # the design stands without it
                return None

        cautions, starts = EFFORTS[self._work.level].gains.cautions, []
        if cautions and self._problem.plant.nx <= _MOST_PROBED:
            work = search.measure.manoeuvres
            centre = work.centre.start
            starts = [centre + far * (m.start - centre) for m in work.probes for far in _PROBED]
        tubes = further_tubes(record, self._nominal, starts, cautions, other_gain)
        return [tube for tube in tubes if fits(replace(record, tubes=(tube,)))]

    def finish(self, draft: Draft) -> Tube:
        """Return the verified tube. If the verifier refuses, solve again with more margin."""
        gains = Gains(draft.tube.K, draft.tube.L)
        for margin in MARGINS:
            if margin != MARGINS[0]:
                draft = self._draft(gains, replace(self._work, margin=margin))
            tube = draft.tube
            if self._problem.tube == "constant":
                tube = fix_margins(tube, draft.bounding, self._search.measure)
            report_progress("Verifying", 0)
            try:
                check_tube(self._problem, tube, draft.bounding.shared)
            except InvalidCertificateError as error:
                refusal = error
            else:
                return tube
        raise NotCertifiableError(f"The solver failed: its result did not verify ({refusal}).")

    def _draft(self, gains: Gains, work: Work) -> Draft:
        return Draft(*draft_tube(self._nominal, *gains, work))
