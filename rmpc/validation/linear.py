"""A log against a linear plant whose p is known, or lies in a known box."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from rmpc.model.plant import Plant
from rmpc.model.sets import Set, slices, unit_balls
from rmpc.standard.sampling.source import continuous_model
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.validation.program import Program, System
from rmpc.validation.traces import SLACK, Evidence, Trace

PIECES = 4
"""A witness for a continuous plant holds w over so many equal parts of a sample."""

_HEAD = 2000  # steps that are solved for at least, where the rest follows by simulation
_LAGS = 25  # time constants after which a start has died away
_LOOKS = 50  # steps beyond the number of states, over which a state's effect is sized up
_LARGEST = 3_000_000  # unknowns in one program, which then needs some gigabytes


class Conflict(NamedTuple):
    """The first step of a trace that cannot be explained, and the output that shows it most."""

    step: int
    output: int


class Bounds(NamedTuple):
    """The factor of a witness, the least one that is possible, and where one is too little."""

    reached: float
    proved: float
    conflict: Conflict | None = None


def system_of(
    evidence: Evidence,
    plant: Plant,
    region: Set,
    trace: Trace,
    *,
    p: Array | None = None,
    p_radii: Array | None = None,
) -> System:
    """Return the system of a trace, in scaled signals.

    Args:
        plant, region: The stated plant and set of w, or what stands in for them.
        p, p_radii: For each step, the known part of p, and a box around the rest.
    """
    rows, w, noise = evidence.outputs(plant), unit_balls(region, plant.nw), evidence.noise
    steps, pieces = len(trace), _pieces(plant)
    p = np.zeros((steps, plant.np)) if p is None else p
    b = trace.u @ plant.Bu.T + trace.d @ plant.Bd.T + p @ plant.Bp.T + plant.Bw @ w.center
    y = trace.y - trace.u @ rows.Du.T - trace.d @ rows.Dd.T - p @ rows.Dp.T - rows.Dw @ w.center
    first = np.vstack([pieces[0], rows.Dw]) @ w.factor
    later = [np.vstack([piece, 0 * rows.Dw]) @ w.factor for piece in pieces[1:]]
    columns = [first, *later, block_diag(np.zeros((plant.nx, 0)), noise.factor)]
    sizes, radii = (
        w.sizes * len(pieces) + noise.sizes,
        np.ones((steps, sum(w.sizes) * len(pieces) + len(rows.C))),
    )
    if p_radii is not None:
        columns.append(np.vstack([plant.Bp, rows.Dp]))
        sizes, radii = sizes + (1,) * plant.np, np.hstack([radii, p_radii])

    C = rows.C / evidence.size[:, None] * trace.shown
    effect = state_effects(plant.A, C)
    shown = np.flatnonzero(effect)
    scale = effect[shown, None]
    G, H = np.split(np.hstack(columns), [plant.nx])
    G, H = scale * G[shown], H / evidence.size[:, None]
    blocks = [np.arange(len(G.T))[at] for at in slices(sizes) if G[:, at].any() or H[:, at].any()]
    used = np.concatenate([np.zeros(0, int), *blocks])
    return System(
        scale * plant.A[np.ix_(shown, shown)] / scale.T, G[:, used], C[:, shown] / scale.T,
        H[:, used], tuple(map(len, blocks)), evidence.rounding / evidence.size,
        b[:, shown] * scale.T, y / evidence.size, radii[:, used],
    )  # fmt: skip


def state_effects(A: Array, C: Array) -> Array:
    """Return the most that a unit of each state moves an output, growth aside."""
    shrunk, effects = A / max(spectral_radius(A), 1), np.zeros(len(A))
    for _ in range(len(A) + _LOOKS):
        effects, C = np.maximum(effects, np.abs(C).max(axis=0)), C @ shrunk
    # A state whose effect cancels to the last digit may still drive one that shows.
    for _ in range(len(A)):
        effects = np.where(effects > 0, effects, (np.abs(shrunk) * effects[:, None]).max(axis=0))
    return effects


def spectral_radius(A: Array) -> float:
    """Return the size of the largest eigenvalue."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def run_of(A: Array, x: Array, pushes: Array) -> Array:
    """Return the states of x+ = A x + push, one for each push."""
    states = np.empty((len(pushes), *x.shape))
    for k, push in enumerate(pushes):
        states[k], x = x, A @ x + push
    return states


def explain(system: System, *, locate: bool) -> Bounds:
    """Bound the least factor from both sides. With `locate`, find where one stops being enough."""
    head = _head(system)
    if head * (len(system.A) + sum(system.sizes)) > _LARGEST:
        raise InputError(
            f"{len(system)} steps without a gap are too many for this plant. Check the log in "
            f"parts of {_LARGEST // (len(system.A) + sum(system.sizes))} steps."
        )
    answer = Program(system.part(0, head)).answer
    reached, proved, window = answer.reached, answer.proved, (0, head)
    if head < len(system) and np.isfinite(reached):
        needs = _needs(system.part(head - 1, len(system)), answer.last_state)[1:]
        reached = max(reached, needs.max())
        # The steps before a miss pin the state down, so a proof needs no others.
        for step in (head + int((needs > 1).argmax()), head + int(needs.argmax())):
            around = step + 1 - head, step + 1
            found = Program(system.part(*around)).answer.proved
            proved, window = max(proved, found), around if proved <= 1 < found else window
    return Bounds(
        reached, proved, _first_conflict(system, *window) if locate and proved > 1 else None
    )


def _pieces(plant: Plant) -> list[Array]:
    """Return the effect on the next state of a w in each part of the sample."""
    model = plant.source and plant.nw and continuous_model(plant, ())
    if not model or plant.dt is None:
        return [plant.Bw]
    n, flowing = plant.nx, model.plant
    joint = np.block([[flowing.A, flowing.Bw], [np.zeros((plant.nw, n + plant.nw))]])
    part = expm(joint * plant.dt / PIECES)[:n]
    pieces = [np.linalg.matrix_power(part[:, :n], j) @ part[:, n:] for j in range(PIECES)][::-1]
    pieces[0][model.physical :] = plant.Bw[model.physical :]
    return pieces


def _head(system: System) -> int:
    """If no unknown moves the state, and each moves one output, only the start is open."""
    radius = spectral_radius(system.A)
    apart = set(system.sizes) <= {1} and (np.count_nonzero(system.H, axis=0) <= 1).all()
    if system.G.any() or not apart or radius >= 1:
        return len(system)
    return min(len(system), _HEAD + int(_LAGS / (1 - radius)))


def _needs(system: System, x: Array) -> Array:
    misses = np.abs(system.y - run_of(system.A, x, system.b) @ system.C.T) - system.rounding
    return np.nan_to_num(misses / (system.radii @ np.abs(system.H).T + SLACK)).max(axis=1)


def _first_conflict(system: System, start: int, stop: int) -> Conflict:
    """Bisect for the shortest beginning of these steps that is refuted."""
    explained, refuted = start, stop
    weights = Program(system.part(start, stop)).answer.weights
    while refuted - explained > 1:
        middle = (explained + refuted) // 2
        answer = Program(system.part(start, middle)).answer
        if answer.proved > 1:
            refuted, weights = middle, answer.weights
        else:
            explained = middle
    return Conflict(refuted - 1, int(weights[-1].argmax()))
