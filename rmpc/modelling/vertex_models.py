"""From a list of vertex plants to one plant with a polytopic uncertainty."""

from collections.abc import Callable, Sequence

import numpy as np

from rmpc.model.plant import Plant, operating_point, require_matrices
from rmpc.model.uncertainty import Block, Polytope, Uncertainty, as_blocks
from rmpc.modelling.channels import (
    ROUNDING,
    add_channels,
    check_channel_count,
    rank_factors,
    system_matrix,
)
from rmpc.modelling.discretisation import zero_order_hold
from rmpc.standard.sampling.source import continuous_model
from rmpc.support.arrays import Array, as_flag, require
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_ENTRIES, MAX_VERTICES


def plant_from_vertices(
    vertices: Sequence[Plant], *, time_varying: bool = True, uncertainty: Uncertainty = None
) -> tuple[Plant, tuple[Block, ...]]:
    """Return a plant and uncertainty that stand for the convex hull of the vertices' matrices.

    The nominal plant is their mean, with the names of the first. A `Polytope` follows
    `uncertainty`, the blocks on channels that all the vertices have already. Vertices from
    `zero_order_hold` stand for the hull of their continuous-time matrices.

    >>> plant, (hull,) = plant_from_vertices([Plant(A=0.5, Bu=1), Plant(A=1, Bu=1)])
    >>> plant.A.item(), plant.Cq.item(), hull.vertices.tolist()
    (0.75, 0.25, [[-1.0], [1.0]])
    """
    first = _check_vertices(vertices)
    blocks, time_varying = as_blocks(uncertainty, first), as_flag("time_varying", time_varying)
    if first.source is not None and first.received is None and first.dt is not None:
        models = [continuous_model(vertex, blocks) for vertex in vertices]
        if len(sources := [model.plant for model in models if model]) == len(vertices):
            hull, blocks = plant_from_vertices(
                sources, time_varying=time_varying, uncertainty=blocks
            )
            return zero_order_hold(hull, first.dt), blocks
    stack = np.array([system_matrix(vertex) for vertex in vertices])
    varies = (stack != stack[0]).any(axis=0)
    entries, nominal = stack[:, varies], stack[0].copy()
    nominal[varies] = entries.mean(axis=0)
    noise = ROUNDING * np.abs(stack).max(axis=0)
    coordinates, directions = _affine_basis(entries - nominal[varies], noise[varies])

    def factors(direction: Array) -> tuple[Array, Array]:
        matrix = np.zeros_like(nominal)
        matrix[varies] = direction
        return rank_factors(matrix, noise)

    coordinates, directions = _lower_ranks(coordinates, directions, lambda d: len(factors(d)[1]))
    left, right, ranks = nominal[:, :0], nominal[:0], []
    for direction in directions:
        into, out_of = factors(np.where(np.abs(direction) > noise[varies], direction, 0.0))
        left, right = np.hstack([left, into]), np.vstack([right, out_of])
        check_channel_count(len(right))
        ranks.append(len(out_of))
    if len(right):
        corners = np.unique(np.repeat(coordinates, ranks, axis=1), axis=0)
        blocks += (Polytope(corners, time_varying),)
    return add_channels(first, nominal, left, right), blocks


def check_vertex_count(count: int, plant: Plant) -> None:
    """Refuse `count` vertices of the size of `plant` if they are past the limits."""
    if count > MAX_VERTICES:
        raise InputError(f"There are {count} vertices; the limit is {MAX_VERTICES}.")
    if count * system_matrix(plant).size > MAX_ENTRIES:
        raise InputError(
            f"The vertices hold more than {MAX_ENTRIES} entries, the limit: use parameters."
        )


def _check_vertices(vertices: Sequence[Plant]) -> Plant:
    if not isinstance(vertices, list | tuple) or not vertices:
        raise InputError("vertices must be a list of plants, such as Plant(A=A1, Bu=B1).")
    first = vertices[0]
    for number, vertex in enumerate(vertices, 1):
        require(f"Vertex {number}", vertex, Plant, "a Plant")
        require_matrices(vertex, "plant_from_vertices")
        for key in ("nx", "nu", "nw", "nd", "np", "nq", "nz", "dt", "discretised", "dead_time"):
            if getattr(vertex, key) != getattr(first, key):
                raise InputError(
                    f"Vertex {number} has {key} = {getattr(vertex, key)}, "
                    f"but vertex 1 has {getattr(first, key)}."
                )
        for signal in "xud":
            if (operating_point(vertex, signal) != operating_point(first, signal)).any():
                raise InputError(
                    f"Vertex {number} has another {signal}_op than vertex 1: state all vertices "
                    "about one operating point, and put their offsets into w."
                )
    check_vertex_count(len(vertices), first)
    return first


def _affine_basis(offsets: Array, noise: Array) -> tuple[Array, Array]:
    """Return (coordinates, directions) whose product is `offsets`: a row per vertex.

    Each coordinate is one of the entries, scaled to at most 1, and the directions are in echelon
    form. Entries with few distinct values go first: they tend to follow one physical parameter
    each, whose direction has a low rank. An orthogonal basis would mix the parameters.
    """
    spread = np.abs(offsets).max(axis=0, initial=np.finfo(float).tiny)
    unit = offsets / spread
    distinct = (np.diff(np.sort(unit, axis=0), axis=0) > 1e-9).sum(axis=0)
    rest = unit.copy()
    pivots: list[int] = []
    while (live := np.abs(rest).max(axis=0) * spread > noise).any():
        length = np.linalg.norm(rest, axis=0) * live
        sound = np.flatnonzero(length >= 0.1 * length.max())
        pivot = sound[np.argmin(distinct[sound])]
        pivots.append(int(pivot))
        check_channel_count(len(pivots))
        axis = rest[:, pivot] / length[pivot]
        rest -= np.outer(axis, axis @ rest)
    pivots.sort()
    coordinates = unit[:, pivots]
    directions = np.linalg.lstsq(coordinates, offsets)[0]
    directions[:, pivots] = np.diag(spread[pivots])
    return coordinates, np.where(np.abs(directions) > noise, directions, 0.0)


def _lower_ranks(
    coordinates: Array, directions: Array, rank: Callable[[Array], int]
) -> tuple[Array, Array]:
    """Swap directions for edges of the polytope where that saves channels.

    Along an edge of a box only one physical parameter moves, even if no entry follows it alone.
    """
    count, ranks = len(directions), []
    for direction in directions:
        ranks.append(rank(direction))
        check_channel_count(sum(ranks))
    if sum(ranks) == count:
        return coordinates, directions
    edges = (coordinates[1:] - coordinates[0]) / 2
    edges = edges[np.abs(edges).max(axis=1) > 1e-3]
    edges = edges[np.argsort(np.count_nonzero(edges, axis=1), kind="stable")[: 16 * count]]
    candidates = np.vstack([np.eye(count), edges])
    costs = np.array(ranks + [rank(edge @ directions) for edge in edges])
    rest = candidates / np.linalg.norm(candidates, axis=1, keepdims=True)
    chosen = []
    for i in np.argsort(costs, kind="stable"):
        if (length := np.linalg.norm(rest[i])) > 0.5 / np.sqrt(count):
            chosen.append(i)
            rest -= np.outer(rest @ rest[i], rest[i]) / length**2
    basis = candidates[chosen]
    if costs[chosen].sum() >= sum(ranks) or np.linalg.cond(basis) > 100:
        return coordinates, directions
    # Rounded, so that the corners of a box share their coordinates exactly.
    return np.linalg.solve(basis.T, coordinates.T).T.round(13), basis @ directions
