"""The peak bound as a function of ρ, for plots."""

import numpy as np

from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.rate_search import rate_floor
from rmpc.analysis.task import Task, solve
from rmpc.analysis.tuning import affordable_lookback, cost_of
from rmpc.certify.records.design import Chain, PiecewiseSmallGain, Series
from rmpc.support.arrays import Array
from rmpc.support.effort import EFFORTS


def rate_curve(
    task: Task, proof: Chain | Series | PiecewiseSmallGain, lookback: int | None = None
) -> tuple[Array, Array]:
    """Return rates, and the value at each with the basis of `proof`; NaN if none is found quickly.

    The look-back is the proof's, or as much of it as is quick. The values are checked in floating
    point only: they illustrate the search, and are no bounds.
    """
    settings = Settings()
    if isinstance(proof, Chain):
        basis = max((m.basis for m in proof.multipliers), key=len, default=np.zeros((0, 1)))
        settings = Settings(len(proof.P) - 1, len(basis), float(basis[0, 0]) if len(basis) else 0.0)
    if lookback is None:
        budget = EFFORTS[0].bound._replace(lookback=settings.lookback)
        lookback = affordable_lookback(task.loop, settings, settings.lookback, budget)
    settings = Settings(lookback, settings.order, settings.pole)
    floor = max(rate_floor(task.loop), settings.pole**2)
    rates = floor + (1 - floor) / (1 + np.exp(-np.linspace(-4, 2.5, 12)))
    if cost_of(task.loop, settings).multipliers > EFFORTS[0].bound.seconds:
        return rates, np.full(len(rates), np.nan)
    solutions = [solve(task, settings, rho) for rho in rates]
    return rates, np.array([found.value if found else np.nan for found in solutions])
