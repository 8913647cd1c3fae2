"""Bound the whole state of an error system, which the bounds on its signals start from."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from rmpc.analysis.coordinates import signal_sizes
from rmpc.analysis.diagnosis import explain_failure
from rmpc.analysis.iqc.selection import Settings, uses_order
from rmpc.analysis.long_chain import Tail, fastest_tail
from rmpc.analysis.loop import Loop
from rmpc.analysis.lower.instability import find_obstacle
from rmpc.analysis.rate_search import rate_floor
from rmpc.analysis.small_gain import exact_loop, stable_by_small_gain
from rmpc.analysis.task import Solution, Task, solve
from rmpc.analysis.tuning import Fixed, affordable_lookback, seconds, tightest
from rmpc.certify.records.design import Stability
from rmpc.certify.tubes.tube import check_stable
from rmpc.support.arrays import Array
from rmpc.support.effort import EFFORTS, Budget
from rmpc.support.errors import InvalidCertificateError, NotCertifiableError
from rmpc.tightening.error_system import ErrorSystem

MARGINS = (2e-7, 6e-6, 2e-4)
"""How strictly the balanced inequalities must hold. Each is tried if the verifier refuses one."""

_RATE_SHARES = (0.7, 0.995)  # of the way from the slowest member to one; the first is better posed
_POLE = 0.5  # of the one dynamic multiplier that is tried, as a share of the loop's slowest
_QUICK = 0.05  # seconds that a quick proof may spend on one program


def prove_stable(system: ErrorSystem) -> Stability | None:
    """Return the cheapest proof that the loop is robustly stable, for `check_stable`.

    None proves nothing: only small gain and a few short chains are tried.
    """
    loop = system.loop
    if (floor := rate_floor(loop)) >= 1:
        return None
    exact = exact_loop(loop)
    if proof := stable_by_small_gain(exact):
        return Stability(proof)
    scale, task = _whole_state(loop, np.ones(len(loop.sizes)), floor, MARGINS[1])
    orders = (0, 1) if uses_order(loop.uncertainty, superposed=True) else (0,)
    for order, share in product(orders, _RATE_SHARES):
        settings = Settings(0, order, _POLE * np.sqrt(floor), shared=True, superposed=True)
        if seconds(loop, settings) > _QUICK:
            break
        if found := solve(task, settings, floor + share * (1 - floor)):
            with suppress(InvalidCertificateError):
                check_stable(exact, stability := Stability(found.chain, scale))
                return stability
    return None


def bound_state(
    system: ErrorSystem, q_size: Array, budget: Budget, margin: float, *, explained: bool = True
) -> tuple[Array, Solution]:
    """Return weights on the state and a peak chain for it, whose basis suits the loop.

    Raises:
        NotCertifiableError: There is none. Finding out why takes long, so only `explained` does.
    """
    loop, floor = system.loop, rate_floor(system.loop)
    radii = np.r_[np.ones(len(loop.sizes) - len(q_size)), q_size]
    task, found = replace(Task.whole("peak", loop), radii=radii, margin=margin), None

    @cache
    def refute() -> None:
        if obstacle := find_obstacle(system.as_plant(), loop.uncertainty):
            raise obstacle

    if floor < 1:
        scale, task = _whole_state(loop, radii, floor, margin)
        found = tightest(task, Fixed(lookback=0, superposed=True), budget, hopeless=refute)
    if found is None:
        refute()
        raise explain_failure(task) if explained else NotCertifiableError("No chain was found.")
    return scale, found


def state_tail(system: ErrorSystem, q_size: Array, near: Solution, margin: float) -> Tail | None:
    """Return the tail for long impulse chains, from a result of `bound_state`."""
    loop = system.loop
    radii = np.r_[np.ones(len(loop.sizes) - len(q_size)), q_size]
    return fastest_tail(_whole_state(loop, radii, rate_floor(loop), margin)[1], near)


def lengthened(loop: Loop, near: Solution, level: int, budget: Budget) -> Settings:
    """Return the settings of `near` with the longest look-back that is useful and affordable."""
    wanted = useful_lookback(near.chain.rho, level)
    return replace(near.settings, lookback=affordable_lookback(loop, near.settings, wanted, budget))


def useful_lookback(rho: float, level: int) -> int:
    """Return the look-back past which a chain at this rate gains too little for the effort."""
    return int(np.ceil(2 * np.log(EFFORTS[level].tube.tail) / np.log(rho)))


def _whole_state(loop: Loop, radii: Array, floor: float, margin: float) -> tuple[Array, Task]:
    task = replace(Task.whole("peak", loop), radii=radii, margin=margin)
    scale = 1 / signal_sizes(loop.with_inputs(task.inputs, radii), (1 + floor) / 2)[2]
    return scale, replace(task, loop=loop.with_state_output(np.diag(scale)))
