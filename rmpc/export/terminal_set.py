"""A design's terminal steps and terminal set as one polytope (integration.md).

With the limits G d ≤ 1 on the distance d from the steady state, and Ψ = Φ/λ, the set is ::

    G Ψᵏ d ≤ 1 for k < M,      ‖F Ψᴹ d‖∞ ≤ α,      ‖F d‖∞ ≤ 10⁴ α.

The design proves that Φ does not enlarge ‖F d‖∞, and that ‖F d‖∞ ≤ α keeps the limits. So each row
holds at Φ d by the next one. A λ just below one allows for rounding. The last rows bound it.
"""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from rmpc.certify.records.design import Terminal
from rmpc.support.arrays import Array
from rmpc.support.effort import report_progress

_SHRINK = 1e-6  # 1 − λ, unless the design proves less
FAR = 1e4
_CLEARLY_BELOW_ONE = 1 - 1e-9
_MOST_PROGRAMS = 2000
_MOST_WORK = 1e8  # states times entries of H, for the programs that find the bounding box


def terminal_rows(terminal: Terminal, Phi: Array, G: Array, support: Array) -> Array:
    """Return H of the invariant set H d ≤ 1, given G d ≤ `support`·‖F d‖∞ row by row."""
    Y = terminal.invariance
    contraction = np.bincount(Y.rows, np.abs(Y.values)).max()
    Psi = Phi / max(1 - _SHRINK, (1 + contraction) / 2)
    F = terminal.F * (support.max(initial=0.0) or 1.0)
    both, rows, power = np.vstack([F, -F]), [], np.eye(len(Phi))
    for _ in range(terminal.steps):
        rows.append(G @ power)
        power = power @ Psi
    H = np.vstack([*rows, both @ power, both / FAR])
    H = H[np.sort(np.unique(H, axis=0, return_index=True)[1])]
    # In the coordinates F[:nx] d the set is well scaled, and lies in a box of half-width FAR.
    return H[_needed(H @ np.linalg.inv(F[: len(Phi)]))]


def _needed(H: Array) -> Any:
    """Mark the rows to keep. One that stays below one on the whole set is no face of it."""
    axes = np.eye(H.shape[1])
    if len(axes) * H.size > _MOST_WORK:
        return H.any(axis=1)
    high, low = (np.array([support_bound(H, sign * axis) for axis in axes]) for sign in (1, -1))
    keep = H.clip(min=0) @ high - H.clip(max=0) @ low >= _CLEARLY_BELOW_ONE
    doubtful = np.flatnonzero(keep)[::-1]
    if len(doubtful) <= _MOST_PROGRAMS:
        for done, i in enumerate(doubtful):
            report_progress("Dropping redundant rows", done, len(doubtful))
            keep[i] = support_bound(H[keep], H[i]) >= _CLEARLY_BELOW_ONE
    return keep


def support_bound(H: Array, direction: Array) -> float:
    """Bound direction·z on H z ≤ 1 from above, by multipliers that need not be right."""
    found = linprog(-direction, H, np.ones(len(H)), bounds=(None, None))
    y = np.zeros(len(H)) if found.x is None else (-found.ineqlin.marginals).clip(min=0)
    return float(y.sum() + FAR * np.abs(direction - y @ H).sum())
