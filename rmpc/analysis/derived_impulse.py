"""Impulse chains of large plants, derived from a peak chain on the same inputs in O(n³).

A peak chain already satisfies the impulse inequalities. Its storages allow for further inputs at
every lag, though, so they are rebuilt backwards from the output without those.
"""

import numpy as np
from scipy.linalg import eigh

from rmpc.analysis.affine import form
from rmpc.analysis.chain import Balanced, Shape
from rmpc.analysis.riccati import inverse
from rmpc.model.arrays import Array

_SCALES = 2.0 ** np.arange(-9, 2.5, 0.5)


def impulse_from_peak(shape: Shape, peak: Balanced) -> Balanced | None:
    """Return the best impulse chain whose multipliers are multiples of the peak chain's."""
    chains = []
    for scale in _SCALES:
        try:
            chains.append(_rebuild(shape, peak, scale))
        except np.linalg.LinAlgError:
            continue
    factors = np.sqrt(shape.rho) ** np.array(shape.lags)
    factors[-1] /= 1 - np.sqrt(shape.rho)
    return min(chains, key=lambda c: factors @ np.sqrt(c.weights).sum(axis=1), default=None)


def _rebuild(shape: Shape, peak: Balanced, scale: float) -> Balanced:
    signals, margin = shape.signals, 5 * shape.margin
    state, last = np.sqrt(shape.rho) * signals.chi, shape.lags[-1]
    scales = np.full(last + 1, scale)
    P: list[Array] = []
    weights = []
    for j in shape.lags:
        ahead = form(P[-1], signals.chi_next) if j else signals.z.T @ signals.z
        ahead = ahead + scales[j] * peak.iqc_terms[j] + margin * np.eye(len(ahead))
        push = ahead @ signals.p.T
        worst = ahead + push @ inverse(-signals.p @ push)[0] @ push.T if push.size else ahead
        weights.append([max(np.linalg.eigvalsh(form(worst, v.T))[-1], margin) for v in signals.v])
        least = form(worst, state.T)
        if j < last - 1:
            P.append(least)
        elif j == last - 1:  # the tail is the peak chain's, scaled to fit
            if all(len(per_lag) > 1 for per_lag in peak.values):
                scales[last] = max(eigh(least, peak.P[-1], eigvals_only=True)[-1], margin)
            else:
                inverse(scale * peak.P[-1] - least)
            P.append(scales[last] * peak.P[-1])
    values = [
        [
            {name: scales[j] * array for name, array in each.items()}
            for j, each in enumerate(per_lag)
        ]
        for per_lag in peak.values
    ]
    return Balanced(np.array(P), np.array(weights), values, scales[:, None, None] * peak.iqc_terms)
