"""One run of the controller beside the plain MPC's, where it matters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from rmpc.report.canvas import LIMIT
from rmpc.report.panels import GIVEN, Panel, most_telling, panels
from rmpc.report.time_axes import finish, new_grid, title
from rmpc.report.trajectories import draw_panel, draw_plain
from rmpc.report.tube_ahead import telling_plan
from rmpc.simulation.plain.comparison import excess

if TYPE_CHECKING:
    from rmpc.simulation.run import Run
    from rmpc.simulation.sequel import Contrast

_CLOSE_UP = 2.0  # of the plain MPC's excess, or of our slack: the view on the safe side of a limit
_AROUND = 8  # steps of the close-up, at least, before and after the plain MPC is past the limit


def plot_contrast(contrast: Contrast) -> Axes:
    """Draw what is controlled. If the plain MPC breaks a limit, add that signal and a close-up."""
    run, plain = contrast.run, contrast.plain
    every = [each for each in panels(run.problem) if each.signal.kind not in GIVEN]
    lead = max(every, key=lambda each: _travel(run, each))
    if (broken := worst_excess(plain)) is None:
        prices = [each for each in panels(run.problem) if each.signal.kind == "price"][:1]
        more = most_telling([run], [each for each in every if each != lead], 2 - len(prices))
        shown = [each for each in every if each in (lead, *more)] + prices
    else:
        at_stake = next(each for each in every if broken[1] in each.columns)
        shown = [lead] * (lead != at_stake) + [at_stake] * 2
    grid = new_grid(len(shown), columns=len(shown), shared=False)
    for i, (panel, ax) in enumerate(zip(shown, grid, strict=True)):
        plans = telling_plan(contrast) if broken is None or i == len(shown) - 2 else {}
        draw_panel(ax, panel, run, (), plans, label="rmpc")
        if panel in every:
            draw_plain(ax, panel, plain)
        title(ax, panel.name, 28)
    if broken is not None:
        _close_in(grid[-1], shown[-1], contrast, *broken)
    return finish(grid, run, own=True)


def worst_excess(plain: Run) -> tuple[int, int] | None:
    """Return the step and the limit at which the plain MPC was furthest past one, if it was."""
    past = np.where(np.isfinite(plain.slack), excess(plain), 0)
    return divmod(int(past.argmax()), past.shape[1]) if past.any() else None


def _travel(run: Run, panel: Panel) -> float:
    """Return how far a signal is asked to go, for how far it moves; −1 without a set-point."""
    if panel.reference is None or run.references is None:
        return -1.0
    values = panel.values(run)
    asked = np.nan_to_num(run.references[:, panel.reference] - values[0])
    return float(np.abs(asked).max() / (np.ptp(np.nan_to_num(values)) or np.inf))


def _close_in(ax: Axes, panel: Panel, contrast: Contrast, step: int, column: int) -> None:
    run, slack = contrast.run, contrast.plain.slack[:, column]
    limit, dt = run.problem.limits[column], run.problem.plant.dt or 1
    past = np.flatnonzero(excess(contrast.plain)[:, column])
    first, last = max(past[0] - _AROUND, 0), min(past[-1] + _AROUND, run.steps)
    safe = _CLOSE_UP * max(-slack[step], run.slack[first : last + 1, column].min())
    edges = limit.bound + limit.sign * np.array([-safe, -1.4 * slack[step]])
    ax.axhspan(limit.bound, edges[1], color=LIMIT, alpha=0.08, linewidth=0)
    ax.set(xlim=(dt * first, dt * last), ylim=sorted(edges))
    ax.set_title("", loc="right")
    title(ax, f"close up: {limit.name}", 28)
