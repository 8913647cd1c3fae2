"""The peak bound γ against the squared decay rate ρ."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.loop import open_loop
from rmpc.analysis.rate_curve import rate_curve
from rmpc.analysis.task import Task
from rmpc.analysis.tuning import affordable_lookback
from rmpc.certify.records.design import Chain, PiecewiseSmallGain, Series
from rmpc.report import canvas
from rmpc.report.canvas import FAINT, GOOD, INK, LITERAL, TRUE, TUBE
from rmpc.standard.sampling.open_loop import open_loop_form
from rmpc.support.digits import down, up
from rmpc.support.effort import EFFORTS

if TYPE_CHECKING:
    from rmpc.analysis.gain import GainBound

_SECONDS_PER_POINT = 0.06  # by the analysis's fixed model of time
_LOOKBACK = 6


def plot_gain(bound: GainBound, ax: Axes | None = None) -> Axes:
    """Draw what the search over ρ saw, with the proved bound and the peak that was reached."""
    stated = bound.certificate
    form = open_loop_form(stated.plant, stated.uncertainty, stated.disturbance)
    task = Task.whole("peak", open_loop(*form))
    return plot_rates(task, stated.proof, bound.upper, bound.lower, "peak of ‖z‖", ax)


def basis_of(proof: Chain | Series | PiecewiseSmallGain) -> Settings:
    """Return settings that cost as much as the proof's multipliers do at look-back 0."""
    multipliers = proof.multipliers if isinstance(proof, Chain) else ()
    return Settings(order=max((len(m.basis) for m in multipliers), default=0))


def plot_rates(
    task: Task,
    proof: Chain | Series | PiecewiseSmallGain,
    upper: float,
    lower: float,
    name: str,
    ax: Axes | None,
) -> Axes:
    """Draw γ(ρ) at look-back 0, and at a longer one where the proof has it and it is quick."""
    ax = canvas.axes(ax)
    wanted = len(proof.P) - 1 if isinstance(proof, Chain) else _LOOKBACK
    budget = EFFORTS[0].bound._replace(seconds=_SECONDS_PER_POINT, lookback=_LOOKBACK)
    longer = affordable_lookback(task.loop, basis_of(proof), wanted, budget)
    top = upper
    for lookback, color in {0: FAINT, longer: TUBE}.items():
        rates, values = rate_curve(task, proof, lookback)
        ax.plot(rates, values, ".-", color=color, label=f"look-back {lookback}")
        top = max(top, np.nanmin(values) if np.isfinite(values).any() else 0)
    ax.axhline(upper, color=TRUE, linewidth=1.2, label=f"proved: {up(upper, 5)}")
    ax.axhline(lower, color=GOOD, linestyle="--", linewidth=1.2, label=f"reached: {down(lower, 5)}")
    if isinstance(proof, Chain):
        ax.plot(proof.rho, upper, "o", color=TRUE)
    if top > 0:
        ax.set_ylim(max(lower - 0.1 * top, 0), 1.7 * top)
    ax.set_xlabel("squared decay rate ρ", color=INK)
    ax.set_ylabel(canvas.folded(f"γ: {name}"), color=INK, **LITERAL)
    canvas.plain_ticks(ax)
    canvas.legend(ax)
    return ax
