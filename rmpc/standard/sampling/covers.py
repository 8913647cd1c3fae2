"""One norm-bounded block, and one ball, in place of bounds that hold entry by entry."""

from typing import NamedTuple

import numpy as np

from rmpc.model.constraints import ends
from rmpc.model.problem import Problem
from rmpc.standard.sampling.balls import above, exact, nearest, norms, times
from rmpc.standard.sampling.flow import STEPS, Flow
from rmpc.support.arrays import Array


class Cover(NamedTuple):
    """The term columns·Δ·diag(weights)·r[read], for a full Δ with ‖Δ‖ ≤ 1."""

    columns: Array
    weights: Array
    read: np.ndarray


def cover(bounds: Array, states: int, usual: Array) -> Cover:
    """Cover every e with |e| ≤ bounds·|r|: the first `states` entries at once, each other alone.

    By Cauchy and Schwarz, eᵢ² ≤ (Σⱼ Eᵢⱼ tⱼ)(Σⱼ Eᵢⱼ rⱼ²/tⱼ) for any positive t. That is tight where
    |r| is in proportion to t, so t is the `usual` size of r.
    """
    read, used = (np.flatnonzero(bounds.any(axis=axis)) for axis in (0, 1))
    E, t, hit = exact(bounds[:, read]), exact(usual[read]), used[used < states]
    radii = above((E * t).sum(axis=1))
    shares = E[used] / exact(radii[used, None])
    shares[len(hit) :] /= max(len(used) - len(hit), 1)  # together as much as one state
    weights = above(np.sqrt(shares.sum(axis=0) / t))
    columns = np.zeros((len(bounds), max(len(hit), 1)))
    columns[hit, np.arange(len(hit))] = radii[hit]
    columns[states:, 0] = above(norms(E[states:] / exact(weights)))
    return Cover(columns, weights, read)


def ball_around(bounds: Array, states: int) -> Array:
    """Return columns by which a unit ball covers |e| ≤ bounds, in the sense of `cover`."""
    hit = np.flatnonzero(bounds[:states])
    columns = np.zeros((len(bounds), max(len(hit), int(bounds.any()))))
    columns[hit, np.arange(len(hit))] = above(exact(bounds[hit]) * np.sqrt(exact([len(hit)])))
    columns[states:, :1] = bounds[states:, None]
    return columns


def usual_sizes(problem: Problem, flow: Flow, anchored: bool) -> tuple[Array, Array]:
    """Return rough sizes of dx/ds and of q, which affect only how tight a cover is.

    An `anchored` q is about one step's motion, beside the value that it has at rest.
    """
    limits = np.abs(ends(problem.constraints, problem.plant, "u"))
    largest = np.where(np.isfinite(limits), limits, 0.0).max(axis=0)
    u = exact(np.where(largest > 0, largest, 1.0))
    B = np.hstack([flow["Bu"] * u, *flow.pushes])
    rates = flow.usual_size(flow["A"], B) + nearest(np.abs(B).sum(axis=1))
    q = flow.usual_size(flow["Cq"], B) + nearest(np.abs(flow["Dqu"] * u).sum(axis=1))
    if anchored:
        at_rest = nearest(np.abs(times(flow["Dqw"], exact(flow.w_center)[:, None])))[:, 0]
        rates, q = rates / STEPS, q / STEPS + at_rest
    return np.where(rates > 0, rates, 1.0), np.where(q > 0, q, 1.0)
