"""Weights for a problem that is run for money, which may state none."""

from dataclasses import replace

import numpy as np

from rmpc.model.constraints import ends
from rmpc.model.signals import stage_weight, tracked_matrix
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array

_SLIGHT = 1e-6  # of the stated weights: makes the cost strictly convex, and changes no plan much


def with_weights(form: StandardForm) -> StandardForm:
    """Weigh each signal by its range, if nothing is weighed, and else each input slightly.

    The controller scales the prices so that such weights only break ties. A priced loop has no
    origin to steer to, so it tracks.
    """
    x, u = ranges(form, "x"), ranges(form, "u")
    R, tracked = np.diag(np.where(np.isfinite(u), u, 1.0) ** -2), tracked_matrix(form)
    if not (W := stage_weight(form)).any():
        return replace(form, Q=np.diag(x**-2), R=R, tracked=tracked, prices_only=True)
    stated = np.diag(W) @ np.where(np.isfinite(np.r_[x, u]), np.r_[x, u], 1.0) ** 2
    return replace(form, R=form.R + _SLIGHT * stated * R, tracked=tracked)


def ranges(form: StandardForm, kind: str) -> Array:
    """Return the width of each signal's limits; infinite if it has none to speak of."""
    low, high = ends(form.constraints, form.plant, kind)
    return np.where(high > low, high - low, np.inf)
