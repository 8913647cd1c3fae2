"""The steady states of the nominal model under its LQR, and the one that a set-point asks for."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rmpc.analysis.loop import flushed
from rmpc.model.signals import stage_weight, tracked_matrix
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array

_NO_EFFECT = 1e-8  # a steady gain below this share of the transient's is rounding error
_TIE = 1e-6  # the weight of a tie-break, beside the cost whose ties it breaks


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """Under u = K x + θ and a drift n, x+ = A x + B u + n rests at `by_drift`·(B θ + n).

    Attributes:
        unit_move: A θ = unit_move·v costs ‖v‖² more than the LQR's own input, in one step.
        reach: The peak of each entry of (x, u) after a step of θ that has unit cost.
        theta_by_reference, theta_by_drift: The θ whose steady state is nearest to a set-point.
            Among equally near ones it has the least stage cost.
        detour: θ + detour·v misses that aim by an amount that grows like ‖v‖².
        felt: So many entries of that v change the tracked outputs. The rest change only the cost.
    """

    K: Array
    Phi: Array
    by_drift: Array
    by_theta: Array
    unit_move: Array
    reach: Array
    theta_by_reference: Array
    theta_by_drift: Array
    detour: Array
    felt: int

    @classmethod
    def of(cls, problem: StandardForm, A: Array, B: Array, K: Array, P: Array) -> Self:
        """Return them for the LQR gain K, whose cost is P."""
        (nx, nu), W, S = B.shape, stage_weight(problem), tracked_matrix(problem)
        Phi, both = A + B @ K, np.vstack([np.eye(nx), K])
        unit = np.linalg.inv(np.linalg.cholesky(W[nx:, nx:] + B.T @ P @ B)).T
        by_drift = np.linalg.inv(np.eye(nx) - Phi)
        at_rest = (both @ by_drift @ B + np.eye(nx + nu, nu, -nx)) @ unit
        reach = peaks(Phi, both, -at_rest[:nx], at_rest).max(axis=1)
        size = np.where(reach > _NO_EFFECT**2 * reach.max(), reach, reach.max())

        price = np.eye(len(S)) if problem.offset_weight is None else problem.offset_weight
        values, vectors = np.linalg.eigh(price)
        root = (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))).T
        missed = root @ S @ at_rest[:nx]
        row_size = np.abs(root @ S) @ size[:nx]
        _, gains, right = np.linalg.svd(missed / np.where(row_size > 0, row_size, 1.0)[:, None])
        felt, open_ = np.split(right.T, [int(np.sum(gains > _NO_EFFECT))], axis=1)

        stage = W + _TIE * np.diag(size**-2)
        cheapest = -open_ @ np.linalg.solve(
            open_.T @ at_rest.T @ stage @ at_rest @ open_, open_.T @ at_rest.T @ stage
        )
        orthogonal, triangle = np.linalg.qr(missed @ felt)
        nearer = (felt + cheapest @ at_rest @ felt) @ np.linalg.inv(triangle)
        by_reference = nearer @ orthogonal.T @ root
        by_state = cheapest @ both - by_reference @ S
        longest = np.linalg.norm(nearer, axis=0).max(initial=0.0) or 1.0
        detour = np.hstack([nearer / longest, open_ / np.sqrt(_TIE)])
        return cls(
            K, Phi, by_drift, by_drift @ B, unit, reach,
            unit @ by_reference, unit @ by_state @ by_drift, unit @ detour, felt.shape[1],
        )  # fmt: skip

    def nearest(self, reference: Array, drift: Array) -> tuple[Array, Array]:
        """Return θ and x of the steady state for a set-point, whatever the limits."""
        theta = self.theta_by_reference @ reference + self.theta_by_drift @ drift
        return theta, self.by_theta @ theta + self.by_drift @ drift


def peaks(Phi: Array, H: Array, starts: Array, offset: Array | float = 0.0) -> Array:
    """Return about the largest |offset + H Φᵏ·start| over k, for each row and each start."""
    if len(H) < starts.shape[1] and not np.any(offset):
        return peaks(Phi.T, starts.T, H.T).T
    peak, power = np.abs(offset + H @ starts), Phi
    for doubling in range(24):  # every step at first, then ever longer strides
        steps = [starts]
        for _ in range(max(len(Phi), 32) if not doubling else 4):
            steps.append(power @ steps[-1])
        peak, starts = np.maximum(peak, np.abs(offset + H @ np.array(steps)).max(axis=0)), steps[-1]
        if not (power := flushed(power @ power)).any():
            break
    return np.maximum(peak, np.abs(offset))
