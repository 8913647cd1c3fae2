"""Signals over time, in their tubes and against their limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from rmpc.report import canvas
from rmpc.report.canvas import DELTA, FAINT, GOOD, LIMIT, PLAIN, TRUE, TUBE
from rmpc.report.panels import GIVEN, Panel, most_telling, panels
from rmpc.report.time_axes import HUGE, MOST_POINTS, curve, draw_limits, finish, new_grid, title
from rmpc.report.tube_ahead import draw_ahead, has_width, telling_plan
from rmpc.support.errors import InputError

if TYPE_CHECKING:
    from rmpc.mpc.status import Prediction
    from rmpc.safety.controller import Safety
    from rmpc.simulation.run import Run
    from rmpc.simulation.sequel import Contrast
    from rmpc.simulation.summary import Campaign

MOST_PANELS = 12
_MOST_OTHER_RUNS = 8
_RUNAWAY = 1.0  # the plain MPC may widen a view by so many of its heights on each side


def plot_run(run: Run, ax: Axes | Sequence[Axes] | None = None) -> Axes:
    """Draw a panel per signal. Given fewer axes than signals, draw those nearest to a limit."""
    return _draw(run, (), ax)


def plot_campaign(campaign: Campaign, ax: Axes | Sequence[Axes] | None = None) -> Axes:
    """Draw the run with the least slack as `plot_run` does, with the plain MPC's in its place.

    The other kept runs lie behind them.
    """
    worst = campaign.worst
    others = [run for run in campaign.kept if run is not worst]
    return _draw(worst, others, ax, contrast=campaign.contrast(worst))


def plot_safety(safety: Safety, ax: Axes | Sequence[Axes] | None = None) -> Axes:
    """Draw the run that came nearest to a limit, with the extremes that are proved."""
    if safety.closest is None:
        raise InputError("There is no run to plot: give the CustomIQC some members.")
    return _draw(safety.closest, (), ax, [extreme.proved for extreme in safety.limits])


def _draw(
    run: Run,
    others: Sequence[Run],
    ax: Any,
    proved: Sequence[float | None] = (),
    contrast: Contrast | None = None,
) -> Axes:
    given = None if ax is None else [canvas.axes(each) for each in np.ravel(ax)]
    if given == []:
        raise InputError("ax must hold at least one of matplotlib's Axes.")
    shown = most_telling([run, *others], panels(run.problem), len(given) if given else MOST_PANELS)
    others = sorted(others, key=lambda other: other.worst_slack)[:_MOST_OTHER_RUNS]
    grid = given or new_grid(len(shown))
    plans = telling_plan(contrast) if contrast else {}
    for panel, each in zip(shown, grid, strict=False):
        draw_panel(each, panel, run, others, plans)
        if contrast and run.wanted is None and panel.signal.kind not in GIVEN:
            draw_plain(each, panel, contrast.plain)
        for level in (proved[i] for i in panel.columns if proved):
            if level is not None:
                each.axhline(level, color=GOOD, linestyle="--", label="proved extreme")
                each.autoscale(axis="y")
    return finish(grid, run, own=not given)


def draw_panel(
    ax: Axes,
    panel: Panel,
    run: Run,
    others: Sequence[Run],
    plans: Mapping[int, Prediction],
    label: str = "true signal",
) -> None:
    """Draw a signal with its set-point and limits, its tube, and the tubes ahead of some plans."""
    dt = run.problem.plant.dt or 1
    for i, other in enumerate(others):
        name = None if i else "other runs"
        ax.plot(*curve(run, panel, panel.values(other)), color=FAINT, linewidth=0.7, label=name)
    if (
        panel.columns
        and run.planned is not None
        and (widths := run.half_widths) is not None
        and has_width(run, panel, widths)
    ):
        plan, width = run.planned[:, panel.columns[0]], widths[:, panel.columns[0]]
        times, low, high = curve(run, panel, plan - width, plan + width)
        ax.fill_between(times, low, high, color=TUBE, alpha=0.4, linewidth=0, label="tube")
        ax.plot(*curve(run, panel, plan), color=TRUE, linewidth=0.9, linestyle=":", label="plan")
    else:
        for step, prediction in plans.items():
            draw_ahead(ax, panel, run, step, prediction)
    if panel.reference is not None and run.references is not None:
        wanted = curve(run, panel, run.references[:, panel.reference])
        ax.plot(*wanted, color=GOOD, linestyle="--", drawstyle="steps-post", label="set-point")
        if run.safe_references is not None:
            safe = run.safe_references[:, panel.reference]
            if not (np.isnan(safe) | np.isclose(safe, run.references[:, panel.reference])).all():
                name = "nearest safe one"
                ax.plot(
                    *curve(run, panel, safe),
                    color=GOOD,
                    linewidth=1,
                    drawstyle="steps-post",
                    label=name,
                )
    values = panel.values(run)
    if panel.signal.kind == "u" and run.wanted is not None:
        asked = curve(run, panel, run.wanted[:, panel.signal.entry])
        ax.plot(*asked, color=DELTA, linewidth=1, label="wanted")
    ax.plot(*curve(run, panel, values), color=TRUE, linewidth=1.6, zorder=2.1, label=label)
    hard = [i for i in panel.columns if not run.problem.limits[i].soft]
    broken = np.flatnonzero(run.slack[: len(values), hard].min(axis=1, initial=0) < 0)
    broken = broken[np.abs(values[broken]) < HUGE][:MOST_POINTS]
    if broken.size:
        ax.plot(dt * broken, values[broken], "x", color=LIMIT, zorder=2.2, label="violation")
    noted = draw_limits(ax, [run.problem.limits[i] for i in panel.columns])
    title(ax, panel.name, 26 if noted else 44)
    ax.set_xlim(0, dt * max(each.steps for each in (run, *others)))


def draw_plain(ax: Axes, panel: Panel, plain: Run) -> None:
    """Add the plain MPC's signal. Where it runs away, it leaves the view and does not widen it."""
    (low, high), (times, values) = ax.get_ylim(), curve(plain, panel, panel.values(plain))
    ax.plot(times, values, color=PLAIN, linewidth=1.2, label="plain MPC")
    ax.autoscale(axis="y")
    wider, room = ax.get_ylim(), _RUNAWAY * (high - low)
    ax.set_ylim(max(wider[0], low - room), min(wider[1], high + room))
