"""Choose and certify the tubes of one standard form."""

from dataclasses import replace
from typing import NamedTuple

from rmpc.certify.records.design import DesignRecord, Tube
from rmpc.certify.verify import check_tube
from rmpc.support.effort import EFFORTS, report_progress
from rmpc.support.errors import (
    InvalidCertificateError,
    NotCertifiableError,
)
from rmpc.synthesis.fixed_margins import fix_margins
from rmpc.synthesis.further_tubes import further_tubes
from rmpc.synthesis.gain_search import Gains, GainSearch
from rmpc.synthesis.room import fits
from rmpc.tightening.margins import BoundSettings
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.stability import MARGINS
from rmpc.tightening.tube import Work, draft_tube

_AS_GUESSED = 0.25  # a proved score this near to its guess shows that the guesses rank gains well
_PROBED = (1.0, 3.0)  # how far out along each probe further tubes are asked to serve a start
_MOST_PROBED = 10  # states; a larger plant gets further tubes for its own start only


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
                # Only the first refusal is shown, and equations have advice of their own.
                explained = not (drafts or failures or self._problem.terms)
                try:
                    draft = self._draft(
                        gains, replace(self._work, chains=chains, explained=explained)
                    )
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
                return self.finish(self._draft(gains, replace(self._work, explained=False)))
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
