"""A design's polytopes, or their shadow on two states."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from rmpc.certify.records.design import standard_of
from rmpc.model.plant import operating_point
from rmpc.mpc.limits.approach import Approach
from rmpc.report import canvas
from rmpc.report.canvas import FAINT, GOOD, INK, LITERAL, TRUE, TUBE
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.synthesis.hulls import corners, hull

if TYPE_CHECKING:
    from rmpc.simulation.summary import Campaign
    from rmpc.synthesis.design import Design

_MOST_RUNS = 10
_MOST_POINTS = 2000


def plot_polytopes(
    design: Design, campaign: Campaign | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the sets on the first two states, with the campaign's kept runs.

    A single state is drawn against the number of steps to the invariant set.
    """
    shadows, plant = _shadows(design), design.problem.plant
    ax, names = canvas.axes(ax), [canvas.folded(name) for name in plant.x_names[:2]]
    if plant.nx == 1:
        low, high = np.array([(each.min(), each.max()) for each in shadows]).T
        ax.barh(range(len(low)), high - low, left=low, color=TUBE, label="polytopes")
        ax.barh(0, high[0] - low[0], left=low[0], color=GOOD, label="invariant set")
        names.append("steps to the invariant set")
    else:
        of = "" if standard_of(design).plant.nx == 2 else "shadow of the "
        for k, shadow in reversed(list(enumerate(map(_outline, shadows)))):
            label = {len(shadows) - 1: f"{of}polytopes", 0: f"{of}invariant set"}.get(k)
            face, edge = ("#e3f2fb", TUBE) if k else ("#d9f1ea", GOOD)
            ax.fill(*shadow.T, facecolor=face, edgecolor=edge, linewidth=0.7, label=label)
        for i, run in enumerate(() if campaign is None else campaign.kept[:_MOST_RUNS]):
            path = run.x[:_MOST_POINTS, :2]
            path = path[(np.abs(path) < 1e100).all(axis=1)]
            ax.plot(*path.T, color=FAINT if i else TRUE, linewidth=0.8, label=None if i else "runs")
            ax.plot(*path[:1].T, "o", color=INK, markersize=4)
    ax.set_xlabel(names[0], color=INK, **LITERAL)
    ax.set_ylabel(names[1], color=INK, **LITERAL)
    canvas.plain_ticks(ax)
    canvas.legend(ax)
    return ax


def _shadows(design: Design) -> list[Array]:
    """Return the vertices of each set, cut by the limits, on the user's first two states."""
    if design.polytopes is None:
        raise InputError("This design has no polytopes.")
    limits = Approach(standard_of(design), design.polytopes).models.state_rows
    origin = operating_point(design.problem.plant, "x")[:2]
    center, shadows = origin + design.polytopes.center[: len(origin)], []
    for each in design.polytopes.sets:
        size = np.abs(each.vertices).max(axis=0)
        vertices = corners(np.vstack([each.faces, limits]) * size)[0] * size
        shadows.append(center + vertices[:, : len(origin)])
    return shadows


def _outline(points: Array) -> Array:
    """Return the corners of the hull of points in a plane, in order."""
    scaled = (points - points.mean(axis=0)) / np.ptp(points, axis=0)
    outer = np.unique(hull(scaled).simplices)
    return points[outer[np.argsort(np.arctan2(*scaled[outer].T))]]
