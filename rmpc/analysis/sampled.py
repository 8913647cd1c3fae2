"""Lower bounds for a sampled plant: the runs of the search, played again on the continuous plant.

The search holds p over each sample, which the continuous plant does not. Here w and the gains are
held, and p follows q.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from rmpc.analysis.lower.bounds import Reached, optimal_design, reached_points, worst_peak
from rmpc.members.kinds import Linear
from rmpc.members.loop import Loop
from rmpc.members.realisations import Witness
from rmpc.model.plant import shift_loop
from rmpc.model.problem import Problem
from rmpc.model.uncertainty import Block, Interval, place
from rmpc.standard.sampling.source import ContinuousModel, continuous_model, held_matrices
from rmpc.support.arrays import Array

_ROUNDING = 1e-12  # of the largest singular value: rounding must not pass for volume


def true_peak(problem: Problem, level: int) -> Witness:
    """Search for the run of the user's plant that drives ‖z‖ highest."""
    model, blocks = _searched(problem)
    witness = worst_peak(problem.plant, blocks, problem.disturbance, level=level)
    return witness if model is None else _play(problem, model, witness)[0]


def true_points(problem: Problem, Q: Array, level: int) -> Reached:
    """Search for states of the user's plant that lie far out in the ellipsoid of Q."""
    model, blocks = _searched(problem)
    found = reached_points(problem.plant, blocks, problem.disturbance, Q, level=level)
    if model is None:
        return found
    witnesses, ends = zip(*(_play(problem, model, each) for each in found.witnesses), strict=True)
    scale, n = np.sqrt(np.diag(Q)), len(Q)
    points = np.array(ends) * scale
    sizes = np.linalg.svd(np.sqrt(optimal_design(points))[:, None] * points, compute_uv=False)
    sizes = np.pad(np.maximum(sizes - _ROUNDING * sizes[0], 0), (0, n - len(sizes)))
    with np.errstate(divide="ignore"):
        volume = 2 * np.log(sizes / scale).sum() + n * np.log(n)
    return Reached(np.array(ends), witnesses, float(volume))


def _searched(problem: Problem) -> tuple[ContinuousModel | None, list[Block]]:
    """Return the model if p moves in it, and blocks whose moving members are all linear."""
    model = continuous_model(problem.plant, problem.uncertainty)
    if model is None or not any(model.moving):
        return None, list(problem.uncertainty)
    blocks: list[Block] = []
    for block, moving in zip(problem.uncertainty, model.moving, strict=True):
        if moving and (curves := block._curves):
            blocks += [Interval(curves.bounds, time_varying=False)] * block._size[0]
        else:
            blocks.append(block)
    return model, blocks


def _play(problem: Problem, model: ContinuousModel, witness: Witness) -> tuple[Witness, Array]:
    """Return the witness with its true peak, and its last state."""
    plant, n, parts = problem.plant, model.physical, witness.delta.parts
    assert plant.dt is not None
    moves = np.zeros((plant.np, 1), dtype=bool)
    for at, moving in zip(place(problem.uncertainty), model.moving, strict=True):
        moves[at.p] = moving
    loop, x, peak = Loop(witness.delta, plant.Dqp), np.zeros(plant.nx), 0.0
    flows: dict[bytes, dict[str, Array]] = {}
    for k, w in enumerate(witness.w):
        p = loop.step(plant.Cq @ x + plant.Dqw @ w)
        peak = max(peak, float(np.linalg.norm(plant.Cz @ x + plant.Dzp @ p + plant.Dzw @ w)))
        gains = (
            part.gain(k) if isinstance(part, Linear) else np.zeros(part.shape) for part in parts
        )
        gain = moves * block_diag(*gains)
        if (key := gain.tobytes()) not in flows:
            flows[key] = held_matrices(shift_loop(model.plant, gain), plant.dt)
        flow = flows[key]
        moved = flow["A"] @ x + flow["Bp"] @ (~moves[:, 0] * p) + flow["Bw"] @ w
        x = np.r_[moved[:n], (plant.A @ x + plant.Bp @ p + plant.Bw @ w)[n:]]
    return replace(witness, peak=peak), x
