"""A reachable ellipsoid with the points that were reached."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from rmpc.report import canvas
from rmpc.report.canvas import INK, LITERAL, TRUE, TUBE
from rmpc.report.extents import extents

if TYPE_CHECKING:
    from rmpc.analysis.reach import ReachableSet


def plot_reach(found: ReachableSet, ax: Axes | None = None) -> Axes:
    """Draw the ellipsoid's shadow on the first two states; for one state, its interval."""
    return plot_shadow(found, found.certificate.plant.x_names, [0, 1], ax)


def plot_shadow(
    found: ReachableSet, names: Sequence[str], plane: list[int], ax: Axes | None = None
) -> Axes:
    """Draw the ellipsoid's shadow on the two states of `plane`."""
    style: dict[str, Any] = {"facecolor": (TUBE, 0.25), "edgecolor": TUBE, "linewidth": 1.5}
    if len(found.Q) == 1:
        ax = canvas.axes(ax, height=2.2)
        (radius,) = extents(found.Q)
        ax.fill(radius * np.array([-1, 1, 1, -1]), [-1, -1, 1, 1], label="proved interval", **style)
        points, plane = np.c_[found.points, 0 * found.points], [0]
        ax.set(yticks=[], ylim=(-3, 3))
    else:
        ax = canvas.axes(ax)
        scale = np.sqrt(np.diag(found.Q))
        shadow = np.linalg.inv(found.Q / np.outer(scale, scale))[np.ix_(plane, plane)]
        sizes, directions = np.linalg.eigh(shadow)
        angles = np.linspace(0, 2 * np.pi, 241)
        rim = directions * np.sqrt(sizes.clip(0)) @ [np.cos(angles), np.sin(angles)]
        ax.fill(*rim / scale[plane, None], label="proved ellipsoid", **style)
        points = found.points[:, plane]
        ax.set_ylabel(canvas.folded(names[plane[1]]), color=INK, **LITERAL)
    ax.plot(*points.T, "o", color=TRUE, markersize=3.5, label="reached points")
    ax.set_xlabel(canvas.folded(names[plane[0]]), color=INK, **LITERAL)
    canvas.plain_ticks(ax)
    canvas.legend(ax)
    return ax
