"""The stage cost that disturbances cause in the nominal loop with a linear controller."""

from typing import NamedTuple

import numpy as np

from rmpc.analysis.iqc.selection import spread
from rmpc.analysis.loop import gramian
from rmpc.model.feedback import LinearController
from rmpc.model.sets import unit_balls
from rmpc.model.signals import measured_matrix, reference_size, stage_weight
from rmpc.support.arrays import Array
from rmpc.tightening.nominal import Nominal

_TYPICAL_Q = 0.03  # of its size: how far q is taken to stray from its steady value
_UNIFORM = 1 / 3  # the variance of a value drawn evenly within its bound


class LoopCost(NamedTuple):
    """The mean stage cost of w and Δ as `white` noise and `held`, and of sensor `noise`."""

    white: float
    held: float
    noise: float


def model_error(nominal: Nominal) -> Array:
    """Return what w and Δ typically add to x+, with a column per independent cause."""
    problem, steady = nominal.problem, nominal.steady
    first = np.atleast_2d(problem.references[0][1])[-1] if problem.references else None
    theta, x = steady.nearest(
        np.zeros(reference_size(problem)) if first is None else first, nominal.drift
    )
    C, D, offset = nominal.outputs([])
    q = np.abs(C @ x + D @ (steady.K @ x + theta) + offset) * ~nominal.anchored
    q += _TYPICAL_Q * nominal.output_sizes([])
    return np.hstack([nominal.pushes, nominal.plant.Bp * (spread(problem.uncertainty) @ q)])


def loop_cost(nominal: Nominal, law: LinearController, pushes: Array) -> LoopCost:
    """Return the costs under these pushes on x+, for a loop that is stable."""
    problem, G, C = nominal.problem, nominal.plant, measured_matrix(nominal.problem)
    A = np.block([[G.A + G.Bu @ law.D @ C, G.Bu @ law.C], [law.B @ C, law.A]])
    stage, pushes = stage_weight(problem), np.pad(pushes, [(0, len(law.A)), (0, 0)])
    signals = np.vstack([np.eye(G.nx, len(A)), np.hstack([law.D @ C, law.C])])
    W = signals.T @ stage @ signals
    to_go, held = gramian(A.T, W), np.linalg.solve(np.eye(len(A)) - A, pushes)
    noise = 0.0
    if problem.measurement:
        v = unit_balls(problem.measurement.noise, len(C)).factor
        later, now = np.vstack([G.Bu @ law.D, law.B]) @ v, law.D @ v
        noise = np.trace(later.T @ to_go @ later) + np.trace(now.T @ stage[G.nx :, G.nx :] @ now)
    white = np.trace(pushes.T @ to_go @ pushes)
    return LoopCost(_UNIFORM * white, np.trace(held.T @ W @ held), _UNIFORM * noise)
