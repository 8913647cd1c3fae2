"""What all plots over time share: their grid, curves, limits and legend."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rmpc.model.constraints import Limit
from rmpc.report import canvas
from rmpc.report.canvas import INK, LIMIT, LITERAL
from rmpc.report.panels import Panel
from rmpc.support.arrays import Array

if TYPE_CHECKING:
    from rmpc.simulation.run import Run

MOST_POINTS = 4000
HUGE = 1e100  # a run that diverges is drawn up to here, past which the axes overflow
_LEGEND_WIDTH = 8  # entries that fit in one line
_FAR = 8  # a limit further off than this many ranges of the signal would flatten the plot


def title(ax: Axes, name: str, width: int = 44) -> None:
    """Name a panel."""
    ax.set_title(canvas.folded(name, width), loc="left", fontsize=10.5, color=INK, **LITERAL)


def finish(grid: list[Axes], run: Run, own: bool) -> Axes:
    """Mark the time. A figure of our `own` has it under each column, and one legend on top."""
    dt, entries = run.problem.plant.dt, {}
    for ax in grid:
        canvas.plain_ticks(ax)
        if not dt:
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        if not own or ax.get_xlabel():
            ax.set_xlabel("time" if dt else "step", color=INK)
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries[label] = handle
    if own:
        style: dict[str, Any] = {"loc": "outside upper center", "frameon": False, "fontsize": 9}
        columns = len(entries) if len(entries) <= _LEGEND_WIDTH else -(-len(entries) // 2)
        grid[0].figure.legend(list(entries.values()), list(entries), ncols=columns, **style)
    return grid[0]


def curve(run: Run, panel: Panel, *rows: Array, start: int = 0) -> tuple[Array, ...]:
    """Return the times and values to draw. An input is held over its step."""
    steps, values = start + np.arange(len(rows[0])), np.where(np.abs(rows) < HUGE, rows, np.nan)
    if panel.held:
        steps, values = np.c_[steps, steps + 1].ravel(), values.repeat(2, axis=1)
    keep = _thinned(values)
    return (run.problem.plant.dt or 1) * steps[keep], *values[:, keep]


def new_grid(count: int, columns: int = 0, *, shared: bool = True) -> list[Axes]:
    """Return new axes, of which the lowest in each column has a label on x."""
    columns = columns or (1 if count <= 3 else 2)
    rows = -(-count // columns)
    figure = canvas.new_figure(10.8, 0.8 + max(1.9 * rows, 2.8))
    grid: list[Axes] = []
    for i in range(count):
        ax = figure.add_subplot(rows, columns, i + 1, sharex=grid[0] if grid and shared else None)
        grid.append(canvas.styled(ax))
        if i + columns >= count:
            ax.set_xlabel("step")
    return grid


def draw_limits(ax: Axes, limits: list[Limit]) -> bool:
    """Draw the limits, and tell whether some are so far off that a note stands in for them."""
    low, high = ax.dataLim.intervaly
    size = max(high - low, 1e-3 * max(abs(low), abs(high)))
    near = [m for m in limits if not size > 0 or low - _FAR * size <= m.bound <= high + _FAR * size]
    for limit in near:
        style, label = ("-.", "soft limit") if limit.soft else ("-", "limit")
        again = label in ax.get_legend_handles_labels()[1]
        ax.axhline(
            limit.bound, color=LIMIT, linewidth=1.2, ls=style, label=None if again else label
        )
    if near:
        ax.autoscale(axis="y")
        ax.margins(y=0.08)
    far = [
        f"{'max' if m.sign > 0 else 'min'} {m.bound + 0.0:.10g}" for m in limits if m not in near
    ]
    if far:
        ax.set_title("off scale: " + "\n".join(far), loc="right", fontsize=8.5, color=LIMIT)
    return bool(far)


def _thinned(values: Array) -> Any:
    """Pick the points of a long run that keep every peak: the extremes of each short stretch."""
    length = values.shape[1]
    if length <= MOST_POINTS:
        return slice(None)
    stretch = -(-2 * length // MOST_POINTS)
    padded = np.pad(np.nan_to_num(values), ((0, 0), (0, -length % stretch)), mode="edge")
    parts, starts = padded.reshape(len(values), -1, stretch), np.arange(0, length, stretch)
    extremes = np.r_[starts + parts.argmin(axis=2), starts + parts.argmax(axis=2)]
    return np.unique(np.r_[0, extremes.ravel(), length - 1])
