"""Find an invariant polytope of a linear gain, and step back from it (polytopes.md)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import QhullError

from rmpc.certify.polytopes.reachable import MAX_SIMPLICES, Polytopes, ReachableSet, check_polytopes
from rmpc.certify.polytopes.vertex_form import bounded_channels, in_scope, vertex_form, vertex_gains
from rmpc.certify.records.design import DesignRecord, standard_of
from rmpc.model.constraints import ends
from rmpc.model.sets import bounding_box
from rmpc.model.uncertainty import center_gain, place
from rmpc.mpc.limits.approach import Approach, VertexModels
from rmpc.mpc.step import serves
from rmpc.mpc.tables import Tables
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array
from rmpc.support.errors import RmpcError
from rmpc.synthesis.hulls import Hull, corners, distinct, hull, inner_hull
from rmpc.tightening.lqr import riccati_gain
from rmpc.tightening.nominal import Nominal

_MARGIN = 1e-5  # the share of each bound left free: far above Qhull's error and the proved back-off
_INSIDE = 1e-9  # faces move inwards by this share, so that the vertices provably cover the set
_OVERLAP = 1.02  # hulls reach past the limits on x, which are kept apart, so starts on them count
_FAR = 4.0  # a signal without a limit is boxed at this many times its typical size
_CENTRAL = 0.02  # the origin is the centre if every limit is this many typical sizes away
# A new face of S₀ cuts deeper by a share of the decay per step, for fewer faces. The second share
# is for a set that the first leaves empty.
_DEEPER = (0.1, 0.005)
_TOLERANCE = 1e-4  # a vertex that adds less than this share along its ray is left out
_LEAST_GROWTH = 1e-4  # of the volume; a step back that adds less is the last
_MOST_SETS = 40
_MOST_CUTS = 100  # rounds of new faces for S₀; a gain that needs more is too slow to be of use
_MOST_VERTICES = {1: 2, 2: 64, 3: 160, 4: 96}  # per set, by the number of states
_MOST_INVARIANT = 400  # vertices of S₀, none of which can be left out
_MOST_STORED = 2500  # vertices in all sets, which keeps the data of a generated controller small
_SIMPLICES = {1: 1, 2: 1, 3: 2, 4: 6, 5: 25, 6: 120}  # of a hull, per point, by its dimension
_WORK = 100_000  # simplices in all hulls together, each of which costs Qhull some microseconds
_CAUTIONS = (1.0, 30.0, 1 / 30)  # weights on u of LQR gains to try, in units of typical sizes
_PROBES = 16  # states near the widest set's boundary that the tubes are asked to serve
_PROBE_DEPTH = 0.98  # a rim thinner than this is not worth the data


def with_polytopes(record: DesignRecord) -> DesignRecord:
    """Return the record with polytopes, if they hold a start that its tubes refuse."""
    if record.problem.tube == "constant":  # asked for by those who want its very region
        return record
    tables = cache(lambda: Tables(record))
    gains = [tube.K for tube in record.tubes]
    found = find_polytopes(standard_of(record), gains, lambda x: serves(tables(), x))
    return record if found is None else replace(record, polytopes=found)


def find_polytopes(
    problem: StandardForm, gains: Sequence[Array], served: Callable[[Array], bool]
) -> Polytopes | None:
    """Return verified polytopes, if they apply and hold a start that is not `served` already.

    Args:
        problem: A standard form.
        gains: Those of the tubes, to try for S₀ before any other.
    """
    plant = problem.plant
    if plant.nx + plant.nu not in _SIMPLICES or all(limit.soft for limit in problem.limits):
        return None
    if not in_scope(problem) or bounded_channels(problem)[1].all():  # then a tube loses little
        return None
    try:
        nominal = Nominal(problem, center_gain(problem.uncertainty))
        q_max = _q_bounds(nominal) if bounded_channels(problem)[1].any() else None
        if len(vertex_gains(vertex_form(problem, q_max)) or ()) < 2:
            return None
        found = _Construction(nominal, q_max).polytopes(gains)
        if found is None or all(map(served, _probes(problem, found))):
            return None
        check_polytopes(problem, found)
    except (QhullError, RmpcError):  # the design stands without them
        return None
    return found


class _Construction:
    """Works on z = (x − center, u − center_input) / size, in which sets are about round."""

    def __init__(self, nominal: Nominal, q_max: Array | None) -> None:
        problem = vertex_form(nominal.problem, q_max)
        self._q_max, self._nx, self._work = q_max, problem.plant.nx, _WORK
        self._size = _sizes(nominal)
        self._center = np.split(_center(nominal, self._size), [self._nx])
        self._models = VertexModels(problem, *self._center)
        reach = _FAR + np.abs(np.concatenate(self._center)) / self._size
        limits = np.pad(self._models.state_rows, [(0, 0), (0, problem.plant.nu)]) * self._size
        self._frame = np.vstack([limits / _OVERLAP, np.diag(1 / reach), -np.diag(1 / reach)])

    def polytopes(self, gains: Sequence[Array]) -> Polytopes | None:
        """Return the sets of the first gain that has an invariant one."""
        if not (self._models.room > 0).all():
            return None
        for K in self._candidates(gains):
            if (first := self._invariant(K)) is not None:
                (center, center_input), sets = self._center, tuple(self._steps_back(*first))
                return Polytopes(center, center_input, K, sets, self._q_max)
        return None

    def _candidates(self, gains: Sequence[Array]) -> Iterator[Array]:
        """Yield the given gains, then LQR gains of the least stable vertex."""
        (x, u), step = np.split(self._size, [self._nx]), self._models.step
        radii = np.abs(np.linalg.eigvals(step[..., : len(x)])).max(axis=1)
        A, B = np.split(step[radii.round(9).argmax(), :, : len(self._size)], [len(x)], axis=1)
        yield from {K.tobytes(): K for K in gains if K.shape == B.T.shape}.values()
        for caution in _CAUTIONS:
            if found := riccati_gain(A, B, np.diag(x**-2), caution * np.diag(u**-2)):
                yield found[0]

    def _invariant(
        self, K: Array, deeper: Sequence[float] = _DEEPER
    ) -> tuple[ReachableSet, float] | None:
        """Cut off the states that leave the set under K until none does. Also return its volume."""
        x_size = self._size[: self._nx]
        closed = np.vstack([np.eye(self._nx), K]) * x_size / self._size[:, None]
        loops = self._models.step[..., : len(closed)] @ np.vstack([np.eye(self._nx), K])
        rows, decay = self._frame @ closed, 1 - np.abs(np.linalg.eigvals(loops)).max()
        for _ in range(_MOST_CUTS if decay > 0 else 0):
            if not self._afford(rows):
                break
            points, bounding = corners(rows)
            rows = rows[bounding]
            if len(points) > _MOST_INVARIANT:
                break
            if (leading := self._leading_into(rows / x_size)) is None:
                return self._invariant(K, deeper[1:]) if deeper[1:] else None
            heights = leading @ closed @ points.T
            if heights.max() <= 1:
                return self._stored(hull(points), points @ closed.T, rows)
            # Only the deepest cut at each vertex is made: most others would prove redundant.
            cuts = np.unique(heights.argmax(axis=0)[heights.max(axis=0) > 1])
            rows = np.vstack([rows, leading[cuts] @ closed * (1 + deeper[0] * decay)])
        return None

    def _steps_back(self, last: ReachableSet, volume: float) -> Iterator[ReachableSet]:
        """Yield S₀, then the shadows on x of the (x, u) that lead into the set before."""
        nx, stored = self._nx, 0
        for _ in range(_MOST_SETS):
            yield last
            stored += len(last.vertices)
            if stored > _MOST_STORED or (leading := self._leading_into(last.faces)) is None:
                return
            if not self._afford(rows := np.vstack([self._frame, leading])):
                return
            points = corners(rows)[0]
            found = inner_hull(points[:, :nx], _TOLERANCE, _MOST_VERTICES[nx])
            if found.volume < volume * (1 + _LEAST_GROWTH) or len(found.simplices) > MAX_SIMPLICES:
                return
            last, volume = self._stored(found, points, distinct(found.faces))

    def _leading_into(self, faces: Array) -> Array | None:
        """Return rows·z ≤ 1 for the z that lead inside these faces; None if the centre does not."""
        G, g = self._models.leading_into(faces)
        return G * self._size / (g - _MARGIN)[:, None] if (g > 2 * _MARGIN).all() else None

    def _afford(self, rows: Array) -> bool:
        """Pay for the hull of these rows, if enough work is left."""
        cost = len(rows) * _SIMPLICES[rows.shape[1]]
        self._work -= cost
        return self._work >= 0

    def _stored(self, found: Hull, points: Array, faces: Array) -> tuple[ReachableSet, float]:
        """Return the record of a hull of points z, in the problem's units, and its volume."""
        used, simplices = np.unique(found.simplices, return_inverse=True)
        vertices, inputs = np.split(points[used] * self._size, [self._nx], axis=1)
        faces = faces / self._size[: self._nx] * (1 + _INSIDE)
        listed = tuple(simplices.ravel().tolist())
        return ReachableSet(faces, vertices, inputs, listed), found.volume


def _sizes(nominal: Nominal) -> Array:
    """Return a typical size of each state and input. A past input has that of the input."""
    G, size = nominal.plant, np.concatenate(nominal.sizes)
    for i in range(G.nx - G.carried_states, G.nx):
        size[i] = np.abs(np.r_[G.A[i], G.Bu[i]]) @ size or size[i]
    return size


def _q_bounds(nominal: Nominal) -> Array:
    """Return bounds on the q of blocks without vertices, wide enough to cut off little."""
    problem, G = nominal.problem, nominal.problem.plant
    sides = np.abs(np.hstack([ends(problem.constraints, G, kind) for kind in "xu"])).max(axis=0)
    signals = np.r_[
        _OVERLAP * np.minimum(sides, _FAR * _sizes(nominal)),
        np.abs(bounding_box(problem.disturbance, G.nw)).sum(axis=0),
    ]
    free = np.abs(np.hstack([G.Cq, G.Dqu, G.Dqw])) @ signals
    gain = np.zeros((G.np, G.nq))
    for at in place(problem.uncertainty):
        gain[at.p, at.q] = at.block._spread + np.abs(at.block._center)
    q = (free + np.abs(G.Dqp) @ gain @ free)[bounded_channels(problem)[1]]
    return np.maximum(q, _MARGIN * (q.max() or 1.0))


def _center(nominal: Nominal, size: Array) -> Array:
    """Return the nominal steady state (x, u) that lies deepest inside the limits."""
    problem, G = nominal.problem, nominal.plant
    limits = [limit for limit in problem.limits if not limit.soft]
    C, D, offset = (M[: len(limits)] for M in nominal.outputs([m.signal for m in limits]))
    signs = np.array([limit.sign for limit in limits])
    rows, room = (
        signs[:, None] * np.hstack([C, D]) * size,
        signs * ([m.bound for m in limits] - offset),
    )
    lengths = np.abs(rows).sum(axis=1)
    if (room > _CENTRAL * lengths).all() and not nominal.w.any():
        return np.zeros(len(size))
    # Maximise the depth t, in typical sizes, up to one.
    steady = np.hstack([G.A - np.eye(G.nx), G.Bu]) * size / size[: G.nx, None]
    found = linprog(
        np.r_[np.zeros(len(size)), -1.0],
        np.column_stack([rows, lengths]),
        room,
        np.pad(steady, [(0, 0), (0, 1)]),
        -G.Bw @ nominal.w / size[: G.nx],
        bounds=[(None, None)] * len(size) + [(None, 1.0)],
    )
    return found.x[:-1] * size if found.success else np.zeros(len(size))


def _probes(problem: StandardForm, polytopes: Polytopes) -> Iterator[Array]:
    """Yield states of the sets that a tube is least likely to serve: x0, and outer ones."""
    approach = Approach(problem, polytopes)
    if problem.x0 is not None and approach.level(problem.x0) is not None:
        yield problem.x0
    vertices = polytopes.sets[-1].vertices
    for vertex in vertices[:: -(-len(vertices) // _PROBES)]:
        past_limits = (approach.models.state_rows @ vertex).max(initial=1.0)
        yield polytopes.center + _PROBE_DEPTH * vertex / past_limits
