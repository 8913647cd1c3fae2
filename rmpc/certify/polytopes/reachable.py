"""Backward-reachable polytopes and their check (polytopes.md).

The plant at each vertex of Δ is rebuilt in rational numbers. The many sums of products that follow
are enclosed: each is evaluated in floats and must hold by more than its proved rounding error.
"""

from dataclasses import dataclass

import numpy as np

from rmpc.certify.arithmetic.exact import Matrix, selectors, stack
from rmpc.certify.loops import cover, respond
from rmpc.certify.polytopes.vertex_form import (
    MAX_MODELS,
    MAX_STATES,
    bounded_channels,
    vertex_form,
    vertex_gains,
)
from rmpc.certify.records.fields import ensure, floats, indices, instance, sequence, within
from rmpc.model.signals import signal_rows
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError, InvalidCertificateError

BACK_OFF = 1e-7  # the share of each bound that is proved to be left for the controller's rounding
MAX_SIMPLICES = 4000  # per set, which also bounds its faces and vertices, and the check's memory

# A sum of n products of rounded factors is off by at most about n·2⁻⁵³ times the sum of their
# magnitudes. This covers n up to 9,000, and the sums here are far shorter.
_ROUNDING = 1e-12
_LARGEST = 1e40  # no product of four such factors overflows, or lifts an underflow to 1/_LARGEST
_RAY = np.array([0.3719284411, 0.1537930217, 0.0691855379])  # slopes that no face is likely to have


@dataclass(frozen=True, eq=False)
class ReachableSet:
    """The states within the limits on x alone that have `faces`·(x − center) ≤ 1.

    Attributes:
        vertices: Distances from the centre, a row each, whose convex hull covers the set.
        inputs: For each vertex, the u − center_input that leads from it into the next set.
        simplices: The surface of that hull, as nx rows of `vertices` per simplex, in one list.
    """

    faces: Array
    vertices: Array
    inputs: Array
    simplices: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Polytopes:
    """Sets S₀, S₁, … of states of the standard form. From Sₖ an admissible input leads into Sₖ₋₁.

    Attributes:
        K: S₀ is invariant and admissible under u = center_input + K (x − center).
        q_max: Bounds that the sets keep on the q of blocks without vertices; see `vertex_form`.
    """

    center: Array
    center_input: Array
    K: Array
    sets: tuple[ReachableSet, ...]
    q_max: Array | None = None


def check_polytopes(problem: StandardForm, polytopes: Polytopes) -> None:
    """Prove that S₀ is invariant, that each other set leads into the one before, within the limits.

    Raises:
        InvalidCertificateError: The message names the part that is not proved.
    """
    instance("polytopes", polytopes, Polytopes)
    nx, nu = problem.plant.nx, problem.plant.nu
    center = _moderate("center", polytopes.center, nx)
    center_input = _moderate("center_input", polytopes.center_input, nu)
    K, sets = _moderate("K", polytopes.K, nu, nx), sequence("sets", polytopes.sets)
    ensure(sets, "There must be at least one set.")
    if polytopes.q_max is not None:
        q_max = _moderate("q_max", polytopes.q_max, int(bounded_channels(problem)[1].sum()))
        ensure(len(q_max) and (q_max > 0).all(), "q_max must be positive.")
        try:
            problem = vertex_form(problem, q_max)
        except InputError as error:
            raise InvalidCertificateError(f"q_max does not fit the problem: {error}") from None
    models = _Models(problem, center, center_input)
    for k, each in enumerate(sets):
        with within(f"set {k}"):
            instance("A set", each, ReachableSet)
            faces = _moderate("faces", each.faces, None, nx)
            vertices = _moderate("vertices", each.vertices, None, nx)
            inputs = _moderate("inputs", each.inputs, len(vertices), nu)
            _check_cover(faces, vertices, each.simplices)
            target = np.asarray(sets[max(k - 1, 0)].faces, dtype=float)
            models.check(vertices, inputs, np.abs(inputs), target)
            if k == 0:
                with within("K"):
                    models.check(vertices, vertices @ K.T, np.abs(vertices) @ np.abs(K.T), target)


class _Models:
    """x+ − center and the excess over each hard limit, from (x − center, u − center_input, 1, v).

    Here w = centre + factor·v. A limit on x alone is taken at x+, and any other at this step.
    """

    def __init__(self, problem: StandardForm, center: Array, center_input: Array) -> None:
        plant, gains = problem.plant, vertex_gains(problem)
        if gains is None:
            raise InvalidCertificateError(
                f"They need a linear plant, a measured state of at most {MAX_STATES} entries, no "
                f"measured disturbance, and Δ within at most {MAX_MODELS} vertices."
            )
        balls = cover(problem.disturbance, plant.nw)
        offset, du, one, v = selectors(plant.nx, plant.nu, 1, plant.nw)
        x_center = Matrix.of(center[:, None]) @ one
        x, u = offset + x_center, du + Matrix.of(center_input[:, None]) @ one
        w = Matrix.of(balls.center[:, None]) @ one + Matrix.of(balls.factor) @ v

        self._limits = [limit for limit in problem.limits if not limit.soft]
        signs = np.array([limit.sign for limit in self._limits])[:, None]
        C, Du, Dp, Dw = (signs * M for M in signal_rows(problem, [m.signal for m in self._limits]))
        signed = signs * np.array([m.bound for m in self._limits])[:, None]
        bounds = Matrix.of(signed) @ one
        direct = np.hstack([Du, Dp, Dw]).any(axis=1, keepdims=True)
        rows = Matrix.of(np.hstack([C * ~direct, C * direct, Du, Dp, Dw]))
        at_center = C @ center + _ROUNDING * (np.abs(C) @ np.abs(center))
        ensure((direct | (at_center[:, None] < signed)).all(), "center must lie inside the limits.")

        free_q = respond(plant, x, Matrix.zeros(plant.np, x.shape[1]), w, u)[1]
        maps, orientations = [], set()
        for gain in map(Matrix.of, gains):
            loop = Matrix.rows_of_identity(plant.nq) - Matrix.of(plant.Dqp) @ gain
            inverse = loop.inverse()
            orientations.add(loop.numerator.det() > 0)
            if inverse is None or len(orientations) > 1:
                raise InvalidCertificateError("The plant is ill-posed for some Δ.")
            p = gain @ inverse @ free_q
            x_next = respond(plant, x, p, w, u)[0]
            maps.append(stack(x_next - x_center, rows @ stack(x_next, x, u, p, w) - bounds).rounded)
        self._maps = _moderate("The plant's matrices", np.array(maps), None, None, None)
        self._blocks, self._one = balls.blocks, plant.nx + plant.nu

    def check(self, vertices: Array, inputs: Array, input_sizes: Array, target: Array) -> None:
        """Prove that these inputs keep the limits and reach `target`, for every Δ and w."""
        one, nx = self._one, vertices.shape[1]
        # The centre is one more vertex: it takes the weight that a simplex leaves.
        points = np.column_stack([np.hstack([vertices, inputs]).T, np.zeros(one)])
        sizes = np.hstack([np.abs(vertices), input_sizes]).T
        for M in self._maps:
            rows = np.vstack([target @ M[:nx], M[nx:]])
            magnitudes = np.vstack([np.abs(target) @ np.abs(M[:nx]), np.abs(M[nx:])])
            rows[: len(target), one] -= 1
            magnitudes[: len(target), one] += 1
            worst = (rows[:, :one] @ points).max(axis=1) + rows[:, one]
            for block in self._blocks:
                worst += np.linalg.norm(rows[:, one + 1 :][:, block], axis=1)
            error = (magnitudes[:, :one] @ sizes).max(axis=1) + magnitudes[:, one:].sum(axis=1)
            room = np.r_[np.ones(len(target)), np.abs(M[nx:, one])]
            holds = worst + _ROUNDING * error + 1 / _LARGEST <= -BACK_OFF * room
            ensure(holds[: len(target)].all(), "A vertex's input does not lead into the next set.")
            for limit, kept in zip(self._limits, holds[len(target) :], strict=True):
                ensure(kept, f"A vertex's input does not keep {limit.name}.")


def _check_cover(faces: Array, vertices: Array, listed: tuple[int, ...]) -> None:
    """Prove that each point with `faces`·x ≤ 1 lies between the origin and one of the simplices."""
    nx = vertices.shape[1]
    flat = indices("simplices", listed, len(vertices))
    ensure(flat and len(flat) % nx == 0, f"simplices must list {nx} vertices for each simplex.")
    simplices = np.sort(np.reshape(flat, (-1, nx)), axis=1)
    count = max(len(simplices), len(faces), len(vertices))
    ensure(count <= MAX_SIMPLICES, f"A set has at most {MAX_SIMPLICES} simplices, faces, vertices.")
    ensure((np.diff(simplices) > 0).all(), "A simplex names a vertex twice.")

    beyond = vertices @ faces.T - _ROUNDING * (1 + np.abs(vertices) @ np.abs(faces.T)) >= 1
    ensure(beyond[simplices].all(axis=1).any(axis=1).all(), "A simplex cuts through the set.")

    # A closed surface that one ray crosses an odd number of times is met by every ray.
    ridges = np.vstack([np.delete(simplices, i, axis=1) for i in range(nx)])
    counts = np.unique(ridges @ len(vertices) ** np.arange(nx - 1), return_counts=True)[1]
    ensure((counts % 2 == 0).all(), "The simplices leave a hole.")
    ensure(_crossings(vertices[simplices]) % 2, "The simplices do not enclose the centre.")


def _crossings(corners: Array) -> int:
    """Count the simplices that a fixed ray crosses. It must not graze any."""
    sizes = np.abs(corners).max(axis=(0, 1))
    ensure((sizes > 1 / _LARGEST).all(), "The simplices do not enclose the centre.")
    slopes = _RAY[: len(sizes) - 1] * sizes[1:] / sizes[0]
    # Rounding is monotone, so a strict comparison with a rounded product holds for the exact one.
    side, line = corners[..., 1:], corners[..., :1] * slopes
    aside = ((side > line).all(axis=1) | (side < line).all(axis=1)).any(axis=1)
    ray, count = Matrix.of([np.r_[1.0, slopes]]), 0
    for simplex in map(Matrix.of, corners[~aside & (corners[..., 0] > 0).any(axis=1)]):
        if (inverse := simplex.inverse()) is None:
            grazes = stack(simplex, ray).numerator.rank() == simplex.numerator.rank()
        else:
            least = min((ray @ inverse).entries())
            count, grazes = count + (least > 0), least == 0
        ensure(not grazes, "The simplices are not shown to enclose the centre.")
    return count


def _moderate(name: str, value: Array, *shape: int | None) -> Array:
    array = floats(name, value, *shape)
    ensure((np.abs(array) <= _LARGEST).all(), f"{name} must not exceed {_LARGEST:g}.")
    return array
