"""Share an effort's time among the chains of one tube."""

from dataclasses import replace

import numpy as np

from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.loop import Loop
from rmpc.analysis.small_gain import Proposed
from rmpc.analysis.task import Solution
from rmpc.analysis.tuning import USEFUL_LOOKBACK, affordable_lookback, cost_of, seconds
from rmpc.support.effort import EFFORTS, Budget
from rmpc.tightening.error_system import ErrorSystem
from rmpc.tightening.margins import BoundSettings
from rmpc.tightening.needs import Needs, is_weak
from rmpc.tightening.stability import lengthened, state_tail, useful_lookback

_QUICK = 0.5  # seconds for one chain per signal: up to this, chains are always worth solving
_RATES = 4  # programs in a search over ρ that starts near the best
_JOINT_CHAINS = 3  # per signal: the peak, and the impulses of the disturbance and of the plan
_SHARE_PER_SIGNAL = 0.014  # of an analysis's time per program: large plants need more for any chain
_SHARES = (0.1, 0.6)  # the range of that share; a tube has many programs, an analysis few
_PEAK_ONLY = 4  # a program may cost this many times the budget, if there are only peak chains
_OVERRUN = 10  # times the effort's time: the most for chains that make a strong loop's bounds tight
_SHORT = 3  # a look-back counts as short below the effort's longest divided by this
_LONGEST = 80  # look-back of a long chain; the online problem keeps fewer lags than this


def program_budget(system: ErrorSystem, level: int) -> Budget:
    """Return the budget for each program of this tube."""
    budget = EFFORTS[level].bound
    share = float(np.clip(_SHARE_PER_SIGNAL * len(system.signals), *_SHARES))
    return budget._replace(seconds=share * budget.seconds)


def worth_solving(
    system: ErrorSystem, shared: tuple[Proposed, ...], needs: tuple[Needs, ...], level: int
) -> tuple[Needs, ...]:
    """Return the needs that can be met at a fair price, where small gain already gives bounds."""
    none = (Needs(),) * len(needs)
    if needs == none:
        return none
    loop, budget = _largest_task(system, needs), program_budget(system, level)
    if cost_of(loop, Settings()).multipliers > _PEAK_ONLY * budget.seconds:
        return none
    least = len(system.signals) * cost_of(loop, Settings()).seconds
    if least > _OVERRUN * EFFORTS[level].tube.seconds:
        return none
    if cost_of(loop, Settings(USEFUL_LOOKBACK)).multipliers > budget.seconds:
        needs = tuple(Needs(peak=each.peak) for each in needs)  # a short peak chain still gains
    elif not is_weak(system, shared):
        return needs
    wanted = useful_lookback(shared[0].proof.rho, level)
    each = seconds(loop, Settings(affordable_lookback(loop, Settings(), wanted, budget)))
    fair = len(system.signals) * each < max(
        _QUICK, EFFORTS[level].tube.seconds / _RATES / _JOINT_CHAINS
    )
    return needs if fair else none


def with_chains(
    bounding: BoundSettings, near: Solution, needs: tuple[Needs, ...], level: int
) -> BoundSettings:
    """Return settings that meet the needs as well as the effort affords."""
    system, effort = bounding.system, EFFORTS[level].tube
    loop, full = _largest_task(system, needs), [each for each in needs if not each.rough]
    settings = lengthened(loop, near, level, program_budget(system, level))
    # All chains of all signals, each with its search over ρ, against the time for a whole design.
    searches = effort.seconds / (_RATES * seconds(loop, settings))
    searched = sum(min(each.chains, _JOINT_CHAINS) for each in full) < searches
    bounding = replace(
        bounding,
        settings=settings,
        near=near,
        tolerance=effort.tolerance if searched else None,
        separate=sum(each.chains for each in full) < searches,
        needs=needs,
    )

    # Where programs afford only a short look-back, long chains without them are far tighter.
    enough = min(useful_lookback(near.chain.rho, level), EFFORTS[level].bound.lookback // _SHORT)
    signals = sum(bool(each.impulses) for each in full)
    if not signals or settings.lookback >= enough:
        return bounding
    if (tail := state_tail(system, bounding.q_size, near, bounding.margin)) is None:
        return bounding
    fitting = int(effort.entries / (signals * tail.chain.P[0].size))
    lookback = min(useful_lookback(tail.shape.rho, level), fitting, _LONGEST)
    return replace(bounding, tail=tail, long_lookback=max(lookback, settings.lookback))


def _largest_task(system: ErrorSystem, needs: tuple[Needs, ...]) -> Loop:
    """Return the loop with as many inputs as a chain may have: its cost stands for all."""
    chained = {b for each in needs if not each.rough for group in each.impulses for b in group}
    inputs = [b for b in system.plan if b in chained] or system.disturbances
    return system.loop.with_inputs(inputs, np.ones(len(inputs)))
