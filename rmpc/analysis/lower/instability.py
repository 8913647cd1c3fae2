"""Search for an admissible Δ that rules out every bound."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from rmpc.analysis.lower.augmented import Augmented, GradientAscent
from rmpc.certify.arithmetic.exact import Matrix
from rmpc.certify.small_gain.responses import is_stable
from rmpc.model.plant import Plant
from rmpc.model.uncertainty import Block
from rmpc.support.arrays import Array
from rmpc.support.errors import NotCertifiableError

_ONE = 1 - 1e-13  # a computed eigenvalue on the unit circle may fall short of it by rounding
_PERIODS = (2, 3, 4, 6, 10, 17, 40)  # of switching, spread evenly on a logarithmic scale
_LARGE = 40  # from this size on only the `_SHORT` first periods are tried, as each costs a climb
_SHORT = 3
_LONGEST_PERIOD = 1000  # of a resonance; a product over more steps costs too much
_DETUNED = 1.1  # switching shifts the resonance, so a slightly longer period is tried too
_ORDER = 2  # of an LTI Δ: enough for any gain and phase at one frequency
_ENTRIES = 40_000  # in the matrices of all candidates, which keeps this check a small part of a run
_CANDIDATES = (2, 24)  # their least and largest number
_PROBES = 8  # members whose mean gain gives the loop's typical poles
_SINGULAR = 1e-13  # an eigenvalue this small is zero, up to rounding
_REAL = 1e-12  # an imaginary part this small, relative to the eigenvalue, is rounding
_SINGULAR_STEPS, _GROWTH_STEPS = 12, 25  # of each climb at most; most reach a vertex in a few
_PROGRESS, _PATIENCE = 1e-5, 3  # a climb ends after more steps than this with a smaller rise


@np.errstate(all="ignore")
def find_obstacle(plant: Plant, blocks: Sequence[Block]) -> NotCertifiableError | None:
    """Return an error with a Δ that makes the loop ill-posed or unstable. None proves nothing."""
    if not all(block._has_members for block in blocks):
        return None
    system, rng = Augmented(plant, blocks, _ORDER), np.random.default_rng(0)
    if not blocks:
        radius = np.abs(np.linalg.eigvals(plant.A)).max()
        message = f"The plant is unstable: A has the spectral radius {radius:.6g}, not below 1."
        error = NotCertifiableError(message, "unstable", system.realisation([]))
        return error if radius >= _ONE and _grows(plant.A) else None
    size = max(*system.Bp.shape, len(system.Cq))
    count = int(np.clip(_ENTRIES // size**2, *_CANDIDATES))
    if plant.Dqp.any() and (points := _singular(system, rng, count)) is not None:
        delta = system.realisation(points)
        message = f"The loop is ill-posed: I − Dqp Δ is singular for the admissible {delta}."
        return NotCertifiableError(message, "ill-posed", delta)
    periods = [1]
    if system.switching:
        periods += sorted(
            {*_PERIODS[: None if size < _LARGE else _SHORT], *_resonances(system, rng)}
        )
    for period in periods:
        radius, points = _fastest_growth(system, rng, count, period)
        if radius >= _ONE:
            delta = system.realisation(points)
            message = (
                f"The loop is unstable for the admissible {delta}: its spectral radius is "
                f"{radius ** (1 / period):.6g} per step, not below 1."
            )
            return NotCertifiableError(message, "unstable", delta)
    return None


def _grows(A: Array) -> bool:
    """Confirm a computed pole: rounding scatters a cluster of stable ones across the circle."""
    return not is_stable(Matrix.of(A) * (1 / _ONE))


def _singular(system: Augmented, rng: Generator, count: int) -> list[Array] | None:
    """Seek a singular loop on segments from a member G₀ to a member G.

    I − (G₀ + t (G − G₀)) Dqp is singular where 1/t is a real eigenvalue of
    (I − G₀ Dqp)⁻¹ (G − G₀) Dqp, so G climbs on the largest one.
    """
    convex = [at.family.convex for at in system.placed]
    ascent = GradientAscent(system, system.draw(rng, count, 1), rng)
    bases = [
        np.broadcast_to(point.mean(axis=1, keepdims=True), point.shape) if free else point
        for point, free in zip(ascent.points, convex, strict=True)
    ]
    G0 = system.gain(bases)[0]
    loop = np.eye(G0.shape[1]) - G0 @ system.Dqp
    nearest = np.abs(np.linalg.eigvals(loop)).min(axis=1)
    if nearest.min() < _SINGULAR:
        return [base[:, nearest.argmin()] for base in bases]
    inverse = np.linalg.inv(loop)
    for _ in range(_SINGULAR_STEPS):
        ends = [p if free else b for p, b, free in zip(ascent.points, bases, convex, strict=True)]
        values, right = np.linalg.eig(inverse @ (system.gain(ends)[0] - G0) @ system.Dqp)
        real = np.where(np.abs(values.imag) <= _REAL * np.abs(values), values.real, -np.inf)
        if real.max() >= _ONE:
            i, t = real.max(axis=1).argmax(), min(1 / real.max(), 1.0)
            return [(b + t * (end - b))[:, i] for b, end in zip(bases, ends, strict=True)]
        left, right = _eigenvectors(right, values.real.argmax(axis=1))
        ascent.climb((left[:, None] @ inverse)[None, :, 0].real, (right @ system.Dqp.T)[None].real)
    return None


def _resonances(system: Augmented, rng: Generator) -> list[int]:
    """Return half and whole periods of the slowest oscillation, at which switching pumps it."""
    H = np.nan_to_num(system.closed_gain(system.draw(rng, _PROBES, 1))[0]).mean(axis=0)
    poles = np.linalg.eigvals(system.A + system.Bp @ H @ system.Cq)
    poles = poles[poles.imag > 0]
    if not poles.size:
        return []
    half = np.pi / np.angle(poles[np.abs(poles).argmax()])
    return [round(n) for n in (half, _DETUNED * half, 2 * half) if 2 <= n <= _LONGEST_PERIOD]


def _fastest_growth(
    system: Augmented, rng: Generator, count: int, period: int
) -> tuple[float, list[Array]]:
    """Climb on the spectral radius of the loop over one period; return the largest, and where."""
    s, ascent = system, GradientAscent(system, system.draw(rng, count, period), rng)
    record, where, stalled = 0.0, [point[:, 0] for point in ascent.points], 0
    for _ in range(_GROWTH_STEPS):
        H = np.broadcast_to(s.closed_gain(ascent.points), (period, count, *s.Dqp.T.shape))
        product = np.eye(len(s.A))
        for gain in H:
            product = s.A @ product + s.Bp @ (gain @ (s.Cq @ product))
        product[~np.isfinite(product).all(axis=(1, 2))] = 0
        values, vectors = np.linalg.eig(product)
        index = np.abs(values).argmax(axis=1)
        pole = values[np.arange(count), index]
        radius = np.abs(pole)
        stalled = 0 if radius.max() > record * (1 + _PROGRESS) else stalled + 1
        if radius.max() >= _ONE and not _grows(product[radius.argmax()]):
            break
        if radius.max() > record:
            record, where = radius.max(), [point[:, radius.argmax()] for point in ascent.points]
        if record >= _ONE or stalled > _PATIENCE:
            break
        costate, state = _eigenvectors(vectors, index)
        costate = costate * pole.conj()[:, None]
        mu, q = [], []
        for ahead, behind in zip(H, H[::-1], strict=True):
            p = (ahead @ (state @ s.Cq.T)[..., None])[..., 0]
            q.append(state @ s.Cq.T + p @ s.Dqp.T)
            on_q = ((costate @ s.Bp)[:, None] @ behind)[:, 0]
            mu.append(costate @ s.Bp + on_q @ s.Dqp)
            state, costate = state @ s.A.T + p @ s.Bp.T, costate @ s.A + on_q @ s.Cq
        ascent.climb(np.array(mu[::-1]), np.array(q))
    return float(record), where


def _eigenvectors(vectors: Array, index: Array) -> tuple[Array, Array]:
    """Return one left and right eigenvector of each matrix, with the product one."""
    each = np.arange(len(index))
    scale = np.abs(vectors).max(axis=2, keepdims=True)
    scale = np.where(scale > 0, scale, 1.0)
    left = np.linalg.pinv(vectors / scale) / scale.mT
    return left[each, index], vectors[each, :, index]
