"""The problem that polytopes speak of, in which Δ lies within vertices (polytopes.md)."""

from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np

from rmpc.model.constraints import ends
from rmpc.model.sets import Ball, Product, sized
from rmpc.model.uncertainty import NormBounded, place
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array

MAX_STATES = 4  # past it a polytope with few vertices holds too little, and one with many is slow
MAX_MODELS = 32  # vertices of Δ; every one multiplies the rows of each projection and each QP
_ENLARGED = 1 + 1e-6  # covers the rounding of a radius, and a start that is just past a limit


def in_scope(problem: StandardForm) -> bool:
    """Tell whether a standard form is small, and its measured state is all that has a memory."""
    plant, forgets = problem.plant, all(block.memoryless for block in problem.uncertainty)
    unseen = problem.measurement or plant.nd or problem.constraints.between_samples
    return forgets and not unseen and problem.terms is None and plant.nx <= MAX_STATES


def bounded_channels(problem: StandardForm) -> tuple[np.ndarray, np.ndarray]:
    """Mark the entries of p and of q whose block has a bound on its norm and no vertices."""
    p, q = np.zeros(problem.plant.np, bool), np.zeros(problem.plant.nq, bool)
    for at in place(problem.uncertainty):
        if isinstance(at.block, NormBounded) and at.block._vertex_gains() is None:
            p[at.p] = q[at.q] = True
    return p, q


def vertex_form(problem: StandardForm, q_max: Array | None) -> StandardForm:
    """Take each block of `bounded_channels` for a disturbance, under hard limits |q| ≤ `q_max`."""
    if q_max is None:
        return problem
    G, (p, q), limits = problem.plant, bounded_channels(problem), problem.constraints
    bounds, kept, balls = np.zeros(G.nq), [], []
    bounds[q] = q_max
    for at in place(problem.uncertainty):
        if isinstance(at.block, NormBounded) and q[at.q].any():
            radius = _ENLARGED * at.block.gain * np.hypot.reduce(bounds[at.q])
            balls.append(Ball(radius, size=at.p.stop - at.p.start))
        else:
            kept.append(at.block)

    def rows(on_q: Array, on_z: Array) -> tuple[Array, Array]:
        return on_q[~q], np.vstack([on_z, on_q[q]])

    new: dict[str, Any] = {"Bp": G.Bp[:, ~p], "Bw": np.c_[G.Bw, G.Bp[:, p]], "w_names": None}
    new["Cq"], new["Cz"] = rows(G.Cq, G.Cz)
    new["Dqu"], new["Dzu"] = rows(G.Dqu, G.Dzu)
    new["Dqp"], new["Dzp"] = rows(G.Dqp[:, ~p], G.Dzp[:, ~p])
    new["Dqw"], new["Dzw"] = rows(np.c_[G.Dqw, G.Dqp[:, p]], np.c_[G.Dzw, G.Dzp[:, p]])
    new["z_names"] = (*G.z_names, *(f"channel {i + 1} of q" for i in np.flatnonzero(q)))
    low, high = ends(limits, G, "z")
    return replace(
        problem,
        plant=replace(G, source=None, **new),
        uncertainty=tuple(kept),
        disturbance=Product((*sized(problem.disturbance, G.nw), *balls)),
        constraints=replace(limits, z_min=np.r_[low, -q_max], z_max=np.r_[high, q_max]),
        q_max=None,
        Qz=None if problem.Qz is None else np.pad(problem.Qz, (0, len(q_max))),
    )


def vertex_gains(problem: StandardForm) -> list[Array] | None:
    """Return the vertices of Δ, or None if polytopes do not apply to this vertex form."""
    plant, placed = problem.plant, place(problem.uncertainty)
    if not in_scope(problem):
        return None
    lists = [gains for at in placed if (gains := at.block._vertex_gains()) is not None]
    if len(lists) < len(placed) or prod(map(len, lists)) > MAX_MODELS:
        return None
    # The vertices speak for a block's whole hull if it has rank one, or does not feed itself.
    feeds = np.array([[plant.Dqp[a.q, b.p].any() for b in placed] for a in placed], dtype=bool)
    for _ in placed:
        feeds = feeds | feeds @ feeds
    if any(feeds[i, i] and min(gains.shape[1:]) > 1 for i, gains in enumerate(lists)):
        return None
    vertices = []
    for choice in product(*lists):
        vertices.append(np.zeros((plant.np, plant.nq)))
        for at, gain in zip(placed, choice, strict=True):
            vertices[-1][at.p, at.q] = gain
    return vertices
