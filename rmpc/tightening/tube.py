"""Bound every signal for one tube feedback."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rmpc.analysis import series
from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.small_gain import propose_small_gain, stable_by_small_gain
from rmpc.analysis.tuning import affordable_lookback
from rmpc.certify.records.design import Tube
from rmpc.certify.tubes.tube import exact_error_system
from rmpc.support.arrays import Array
from rmpc.support.effort import EFFORTS, report_progress
from rmpc.support.errors import NotCertifiableError
from rmpc.support.workers import spread
from rmpc.tightening.allowance import program_budget, with_chains, worth_solving
from rmpc.tightening.error_system import error_system
from rmpc.tightening.margins import BoundSettings, bound_signal, with_total
from rmpc.tightening.needs import Needs, chains_needed
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.stability import MARGINS, bound_state
from rmpc.tightening.terminal import terminal_ingredients

_WORTH = 1.5  # a chain must be able to gain so many times what the cells were allowed to lose
_ROUGH = 10  # times the tolerance, for the chain that only picks the basis and a first ρ
_ELLIPSOID_LOOKBACK = 20  # the volume hardly falls past this
_SOLVE_ROUNDING = 1 + 1e-7  # covers the error of solving with an ill-conditioned ellipsoid


@dataclass(frozen=True)
class Work:
    """How hard to work, and where.

    Attributes:
        level: The effort, from 0 to 2.
        margin: How strictly the balanced inequalities must hold.
        chains: Solve those that can tighten a bound. Without, it is small gain or no tube.
        explained: A refusal is to say what share of Δ has a tube.
    """

    level: int = 1
    jobs: int = 1
    scheduler: str | None = None
    margin: float = MARGINS[0]
    chains: bool = True
    explained: bool = True


def draft_tube(
    nominal: Nominal, K: Array, L: Array | None, work: Work
) -> tuple[Tube, BoundSettings]:
    """Return a tube with the LQR terminal feedback. It is no bound until it has been verified.

    Small gain comes first, since it needs no solver. Chains follow only where they can gain.
    """
    problem, effort = nominal.problem, EFFORTS[work.level].tube
    system, q_size = error_system(problem, K, L), nominal.output_sizes([])
    exact = exact_error_system(problem, K, L, nominal.center).loop
    report_progress("Bounding the signals", 0, len(system.signals))
    if problem.uncertainty or exact.nx > series.MOST_STATES:
        shared = tuple(propose_small_gain(exact, effort.cells, effort.least_gain))
        piecewise = tuple(each.proof for each in shared)
    else:  # each signal gets its exact series, so only stability is left
        shared, piecewise = (), tuple(filter(None, [stable_by_small_gain(exact)]))
    limited = len({limit.signal for limit in problem.limits})
    sizes = nominal.output_sizes(system.signals)[:limited]
    needs = (Needs(),) * len(system.signals)
    bounding = BoundSettings(
        system, Settings(superposed=True), None, None, False, q_size, problem.tube == "conic",
        work.margin, tuple(each.bounds for each in shared), needs,
        dead_time=nominal.lines.length,
    )  # fmt: skip

    state_scale, stability = np.ones(len(system.loop.A)), None
    by_ellipsoid = problem.tube == "constant" and problem.constant_bound == "ellipsoid"
    essential = not piecewise or by_ellipsoid or (bounding.conic and bool(system.plan))
    if essential and not work.chains:
        raise NotCertifiableError("Small gain gives no bound.")
    if work.chains and problem.uncertainty:
        needs = chains_needed(system, q_size, sizes, shared, _WORTH * effort.least_gain)
    if shared and not essential:
        needs = worth_solving(system, shared, needs, work.level)
    if essential or any(each.chains for each in needs):
        try:
            budget = program_budget(system, work.level)._replace(
                tolerance=_ROUGH * effort.tolerance
            )
            explained = essential and work.explained
            state_scale, near = bound_state(
                system, q_size, budget, work.margin, explained=explained
            )
        except NotCertifiableError:
            if essential:
                raise
        else:
            stability, bounding = near.chain, with_chains(bounding, near, needs, work.level)

    bounds, rows = [], range(len(system.signals))
    for bound in spread(
        partial(bound_signal, bounding), rows, jobs=work.jobs, scheduler=work.scheduler
    ):
        bounds.append(bound)
        report_progress("Bounding the signals", len(bounds), len(rows))
    terminal = terminal_ingredients(nominal, system.signals, nominal.lqr()[0])
    tube = Tube(K, L, nominal.center, tuple(bounds), state_scale, stability, terminal)
    return replace(tube, piecewise=piecewise), bounding


def constant_tube(tube: Tube, bounding: BoundSettings, q_max: Array, by_ellipsoid: bool) -> Tube:
    """Add one fixed margin per signal that holds while the planned |q| stays within `q_max`."""
    system, loop = bounding.system, bounding.system.loop
    inputs = system.disturbances + system.plan
    radii = np.r_[np.ones(len(system.disturbances)), q_max]
    tube, bounds = replace(tube, q_max=q_max), []
    if by_ellipsoid and inputs:
        budget = EFFORTS[1].bound
        lookback = affordable_lookback(loop, bounding.settings, _ELLIPSOID_LOOKBACK, budget)
        longer = replace(bounding, settings=replace(bounding.settings, lookback=lookback))
        found = longer.solve("reach", loop, inputs, radii)
        tube = replace(tube, ellipsoid=found.Q, ellipsoid_proof=found.chain)
    for row, bound in enumerate(tube.signals):
        one, total = loop.with_output(row), bounding.shared_peak(row, inputs, radii)
        if tube.ellipsoid is not None and not one.Dzp.any() and not one.Dzv.any():
            support = np.sqrt(one.Cz[0] @ np.linalg.solve(tube.ellipsoid, one.Cz[0]))
            bounds.append(replace(bound, total=_SOLVE_ROUNDING * float(support)))
            continue
        wanted = system.plan and bounding.needs_of(row).peak
        if wanted and (peak := bounding.attempt("peak", one, inputs, radii)):
            bound = replace(bound, proofs=(*bound.proofs, peak.chain))
            total = min(total, peak.value)
        bounds.append(with_total(bound, q_max, total))
    return replace(tube, signals=tuple(bounds))
