"""How well the loop did, in the words that the terminal and the report share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from rmpc.simulation.run import REACHED
from rmpc.support.digits import count

if TYPE_CHECKING:
    from rmpc.simulation.summary import Campaign

_MOST_NAMES = 6
_MANY_FALLBACKS = 0.1  # of the steps; a stray one is harmless, and only gets a note
_NOTICEABLE = 1.1  # a lower ratio needs no explanation
_SWAMPED = 0.01  # a lower ratio only tells how far an unstable plain MPC has run away
_POOR_RATIO = 2.0  # margins cost some tens of per cent; a multiple has another cause


def performance_lines(campaign: Campaign) -> list[str]:
    """Give the cost, the tracking error and the fallback share, beside a plain MPC's."""
    plain = campaign.plain
    runs = count(plain.runs, "run")
    runs = f"the same {runs}" if plain.runs == campaign.runs else f"the first {runs}"
    cost = f"Cost: {plain.cost_ratio or 0:#.3g} times a plain MPC's, in {runs}."
    if plain.cost_ratio is None:
        cost = f"Cost: no ratio to a plain MPC's, which is zero or has diverged in {runs}."
    elif plain.cost_ratio < _SWAMPED:
        cost = f"Cost: under {_SWAMPED} times that of a plain MPC, which lost control in {runs}."
    elif plain.cost_ratio > _NOTICEABLE and _pays_for_offset(campaign):
        cost += " That includes the input that removes the offset."
    if plain.bill is not None:
        cost = (
            f"Bill of a run: {plain.own_bill:.6g} on average, beside a plain MPC's "
            f"{plain.bill:.6g}, in {runs}."
        )
    if plain.violations:
        steps = count(plain.violations, "step")
        cost += f" That MPC broke a limit at {steps}, in {count(plain.violating_runs, 'run')}."
    elif any(not limit.soft for limit in campaign.problem.limits):
        cost += " That MPC broke no limit."
    lines = [cost]
    if (share := campaign.intervention_share) is not None:
        lines = [f"The filter acted at {_percent(share)} of the steps."]
    if campaign.tracking_error is not None:
        beside = "" if plain.tracking_error is None else f" (plain MPC: {plain.tracking_error:.3g})"
        lines.append(
            f"Tracking error at the end of a run: at most {campaign.tracking_error:.3g}{beside}."
        )
    if campaign.fallback_steps:
        steps = count(campaign.fallback_steps, "step")
        return [*lines, f"Fallback to the shifted plan: {_share(campaign)} of the steps ({steps})."]
    return [*lines, "Fallback to the shifted plan: never."]


def performance_cautions(campaign: Campaign) -> list[str]:
    """Say why a set-point was not reached, and which soft limits gave way."""
    found = []
    if blocking := campaign.blocking:
        share = _percent(max(blocking.values()) / sum(campaign.outcomes.values()))
        found.append(
            f"The {_goal(campaign)} was out of safe reach at {share} of the steps, because of "
            f"{listed(sorted(blocking, key=lambda name: -blocking[name]))}. The controller then "
            "goes as near to it as the margins allow."
        )
    if swing := campaign.swing:
        under = f" with {swing.model_error}" * bool(swing.model_error)
        found.append(
            f"Under constant conditions{under}, {swing.name} still moved by {swing.size:.3g} after "
            f"{count(swing.run.steps, 'step')}, with no sign of coming to rest."
        )
    if campaign.missed_runs:
        cure = "more steps" + ", or offset_free," * (not campaign.problem.offset_free)
        found.append(
            f"{campaign.missed_runs:,} of {count(campaign.runs, 'run')} never came "
            f"{1 - REACHED:.0%} of the way to the last set-point."
            + f" See whether {cure} would help."
            * (not blocking and not campaign.soft_violations)
        )
    if campaign.soft_violations:
        pairs = zip(campaign.problem.limits, campaign.approaches, strict=True)
        passed = [
            f"{m.name} by {-near.slack:.3g}" for m, near in pairs if m.soft and near.slack < 0
        ]
        found.append(
            f"Soft limits gave way at {count(campaign.soft_violations, 'step')}, at worst "
            f"{listed(passed)}. They are outside the guarantee."
        )
    return found


def shortfalls(campaign: Campaign) -> list[str]:
    """Return a clause for each way in which a loop, however safe, did its job badly."""
    found = []
    if campaign.swing:
        found.append("the loop did not settle")
    if campaign.blocking:
        found.append(f"the {_goal(campaign)} was out of safe reach")
    elif campaign.missed_runs:
        found.append(f"the set-point was not reached in {count(campaign.missed_runs, 'run')}")
    if campaign.fallback_share > _MANY_FALLBACKS:
        found.append(f"the controller fell back at {_share(campaign)} of the steps")
    judged = campaign.interventions is None and not _pays_for_offset(campaign)
    if judged and (ratio := campaign.cost_ratio or 0) > _POOR_RATIO:
        found.append(f"the cost was {ratio:.3g} times a plain MPC's")
    return found


def listed(names: Sequence[str]) -> str:
    """Join the first few names, and count the rest."""
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)


def _pays_for_offset(campaign: Campaign) -> bool:
    """Tell whether the controller leaves the nominal input by request, and tracks better for it."""
    ours, plain = campaign.tracking_error, campaign.plain.tracking_error
    return campaign.problem.offset_free and (ours is None or plain is None or ours < plain)


def _goal(campaign: Campaign) -> str:
    return "set-point" if campaign.problem.references else "operating point"


def _share(campaign: Campaign) -> str:
    return _percent(campaign.fallback_share)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
