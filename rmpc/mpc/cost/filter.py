"""The cost of a safety filter: the first input's distance from the wanted one (theory.md)."""

import numpy as np

from rmpc.standard.prices import ranges
from rmpc.support.arrays import Array
from rmpc.tightening.nominal import Nominal

LOOSENESS = 300.0  # a later input may stray so many times as far for the same cost
NEAR = 0.01  # of a range: a first input this near may have been moved by the later ones' cost
FARTHEST_WANTED = 100.0  # ranges; a wanted input further from the last is drawn in towards it
SAME_INPUT = 1e-10  # of a range: an input this near to the wanted one differs by rounding


def input_ranges(nominal: Nominal) -> Array:
    """Return the units of that distance: each input's range, or else its typical size."""
    widths = ranges(nominal.problem, "u")
    return np.where(np.isfinite(widths), widths, nominal.sizes[1])


def within_reach(wanted: Array, last: Array, units: Array) -> Array | None:
    """Return a wanted input of a size that the solvers can bear; None if it is not finite."""
    if not np.isfinite(wanted).all():
        return None
    with np.errstate(over="ignore"):
        far = np.abs((wanted - last) / units).max() / FARTHEST_WANTED
    return last + (wanted - last) / far if far > 1 else wanted
