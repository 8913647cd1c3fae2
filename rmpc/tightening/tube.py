"""Bound every signal for one tube feedback."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rmpc.analysis.coordinates import signal_sizes
from rmpc.analysis.diagnosis import explain_failure
from rmpc.analysis.instability import find_obstacle
from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.rate_search import rate_floor
from rmpc.analysis.task import OUTWARD, Solution, Task
from rmpc.analysis.tuning import BUDGETS, Budget, Fixed, affordable_lookback, seconds, tightest
from rmpc.certify.records import Tube
from rmpc.certify.small_gain import small_gain_bounds
from rmpc.certify.tubes import exact_error_system
from rmpc.model.arrays import Array
from rmpc.model.effort import report_progress
from rmpc.model.errors import InvalidCertificateError
from rmpc.model.workers import spread
from rmpc.tightening.error_system import ErrorSystem, error_system
from rmpc.tightening.margins import Recipe, bound_signal, with_total
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.small_gain import propose_small_gain
from rmpc.tightening.terminal import terminal_ingredients

MARGINS = (2e-7, 6e-6, 2e-4)
"""Each is tried if the verifier refuses the one before."""

_WEAK_LOOP = 0.7  # up to this loop gain, small gain beats the short chains of a large plant
_TAIL = (0.1, 0.003, 3e-4)  # by effort: the look-back lasts until the loop has decayed to this


@dataclass(frozen=True)
class Work:
    """How hard to work, and where.

    Attributes:
        level: The effort, from 0 to 2.
        margin: How strictly the balanced inequalities must hold.
    """

    level: int = 1
    jobs: int = 1
    scheduler: str | None = None
    margin: float = MARGINS[0]


def draft_tube(nominal: Nominal, K: Array, L: Array | None, work: Work) -> tuple[Tube, Recipe]:
    """Return a tube with the LQR terminal feedback. It is no bound until it has been verified."""
    system = error_system(nominal.problem, K, L)
    state_scale, stability, q_size = _stability(nominal, system, work)
    recipe = _recipe(nominal, system, stability, q_size, work)
    small_gain = propose_small_gain(system.loop)
    if small_gain:
        exact = exact_error_system(nominal.problem, K, L, nominal.center).loop
        try:
            shared = small_gain_bounds(exact, small_gain.proof), small_gain.proof.rate
        except InvalidCertificateError:  # the chains stand without it
            small_gain = None
        else:
            chains = recipe.separate or small_gain.loop_gain > _WEAK_LOOP
            recipe = replace(recipe, small_gain=shared, chains=chains)
    bounds, rows = [], range(len(system.signals))
    for bound in spread(
        partial(bound_signal, recipe), rows, jobs=work.jobs, scheduler=work.scheduler
    ):
        bounds.append(bound)
        report_progress("Bounding the signals", len(bounds), len(rows))
    terminal = terminal_ingredients(nominal, system.signals, nominal.lqr()[0])
    tube = Tube(K, L, nominal.center, tuple(bounds), state_scale, stability.chain, terminal)
    return replace(tube, small_gain=small_gain.proof if small_gain else None), recipe


def constant_tube(tube: Tube, recipe: Recipe, q_max: Array, by_ellipsoid: bool) -> Tube:
    """Add one fixed margin per signal that holds while the planned |q| stays within `q_max`."""
    system, loop = recipe.system, recipe.system.loop
    inputs = system.disturbances + system.plan
    radii = np.r_[np.ones(len(system.disturbances)), q_max]
    tube, bounds = replace(tube, q_max=q_max), []
    if by_ellipsoid and inputs:
        lookback = affordable_lookback(loop, recipe.settings, 20, BUDGETS[1])
        found = replace(recipe, settings=replace(recipe.settings, lookback=lookback)).solve(
            "reach", loop, inputs, radii
        )
        tube = replace(tube, ellipsoid=found.Q, ellipsoid_proof=found.chain)
    for row, bound in enumerate(tube.signals):
        one = loop.with_output(row)
        if tube.ellipsoid is not None and not one.Dzp.any() and not one.Dzv.any():
            support = np.sqrt(one.Cz[0] @ np.linalg.solve(tube.ellipsoid, one.Cz[0]))
            bounds.append(replace(bound, total=OUTWARD**100 * float(support)))
        elif system.plan and recipe.chains:
            peak = recipe.solve("peak", one, inputs, radii)
            bound = replace(bound, proofs=(*bound.proofs, peak.chain))
            bounds.append(with_total(bound, q_max, peak.value))
        else:
            bounds.append(with_total(bound, q_max))
    return replace(tube, signals=tuple(bounds))


def _stability(nominal: Nominal, system: ErrorSystem, work: Work) -> tuple[Array, Solution, Array]:
    """Bound the whole error state, choosing the basis of the multipliers on the way."""
    loop, q_size = system.loop, nominal.output_sizes([])
    radii = np.r_[np.ones(len(loop.sizes) - len(q_size)), q_size]
    inputs, floor = tuple(range(len(loop.sizes))), rate_floor(loop)
    task, found = Task("peak", loop, inputs, radii, work.margin), None
    if floor < 1:
        scale = 1 / signal_sizes(loop.with_inputs(inputs, radii), (1 + floor) / 2)[2]
        task = replace(task, loop=loop.with_state_output(np.diag(scale)))
        budget = _budget(system, work)._replace(tolerance=(0.2, 0.02, 0.005)[work.level])
        found = tightest(task, Fixed(lookback=0, superposed=True), budget)
    if found is None:
        raise find_obstacle(system.as_plant(), loop.uncertainty) or explain_failure(task)
    return scale, found, q_size


def _budget(system: ErrorSystem, work: Work) -> Budget:
    budget = BUDGETS[work.level]
    return budget._replace(seconds=budget.seconds * max(0.1, min(len(system.signals) / 70, 0.6)))


def _recipe(
    nominal: Nominal, system: ErrorSystem, near: Solution, q_size: Array, work: Work
) -> Recipe:
    loop = system.loop.with_inputs(system.plan, q_size)
    decay = np.log(near.chain.rho) / 2
    wanted = int(np.ceil(np.log(_TAIL[work.level]) / decay))
    lookback = affordable_lookback(loop, near.settings, wanted, _budget(system, work))
    settings: Settings = replace(near.settings, lookback=lookback)
    # All chains of all signals, each with its search over ρ, against the time for a whole design.
    each = seconds(loop, settings) * len(system.signals)
    allowance = (0.5, 20.0, 200.0)[work.level]
    return Recipe(
        system,
        settings,
        near,
        tolerance=(0.05, 2e-3, 5e-4)[work.level] if 12 * each < allowance else None,
        separate=4 * (2 + len(system.plan)) * each < allowance,
        q_size=q_size,
        conic=nominal.problem.tube == "conic",
        margin=work.margin,
    )
