"""What the results' `.plot(ax=None)` methods call.

Each draws on `ax`, or on a new figure, and returns the axes: the first, if it made several.
"""

from rmpc.report.ellipsoid import plot_reach
from rmpc.report.identification import plot_identification
from rmpc.report.rates import plot_gain
from rmpc.report.tightened_set import plot_design
from rmpc.report.trajectories import plot_campaign, plot_run, plot_safety

__all__ = [
    "plot_campaign",
    "plot_design",
    "plot_gain",
    "plot_identification",
    "plot_reach",
    "plot_run",
    "plot_safety",
]
