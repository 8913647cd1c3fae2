"""The terminal cost, steps and set of a feedback (theory.md, "The online problem")."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_sylvester

from rmpc.analysis.loop import gramian, spectral_radius
from rmpc.analysis.solvers.affine import form
from rmpc.certify.records.design import Combination, Terminal
from rmpc.model.constraints import Signal
from rmpc.model.signals import stage_weight
from rmpc.support.arrays import Array
from rmpc.support.limits import MAX_HORIZON
from rmpc.tightening.delay_lines import sparse_box, typical_offsets
from rmpc.tightening.nominal import Nominal

_DECAY = 0.03  # the terminal steps shrink any distance from the steady state to this share
_MOST_STEPS = 150
_MOST_ENTRIES = 4e6  # of the online problem's matrix, if the choice of steps is ours
_SLACK = 1 + 1e-6  # on a support, so that it verifies
_APART = 2.7  # modes whose rates of decay differ by this factor can be split accurately
_MOST_GROUPS = 4  # each costs a variable online
_WORST_SPLIT = 1e5  # the condition of a split that rounding still leaves invariant
_SHAPED = 8  # up to so many modes, the signals' own rows shape a set: it then takes few of them
_LOOSEST = 1e3  # the factor by which a box may be widened for modes that the signals barely see
_GIVEN_UP = 0.02  # the share of the slowest mode's decay that the proof of invariance keeps spare
_WIDENING = (
    0.1  # the share by which that may widen the box from one end of a delay line to the other
)
_NEGLIGIBLE = (
    1e-14  # of the largest multiplier in its row; the verifier accounts for what is left out
)

Rows = list[dict[int, float]]


class _Set(NamedTuple):
    """‖F d‖∞ ≤ α for one group of modes, with the multipliers of its invariance and support."""

    F: Array
    successors: Rows
    covers: Rows
    contraction: float


def terminal_ingredients(nominal: Nominal, signals: list[Signal], K: Array) -> Terminal:
    """Return the ingredients for the stabilising terminal feedback K.

    Each slow group of modes gets a set of its own size. A mode that no limit sees, such as an
    aircraft's speed, then cannot hold the others back. A long dead time gets one sparse set.
    """
    problem, G = nominal.problem, nominal.plant
    Phi, (C, D, _) = G.A + G.Bu @ K, nominal.outputs(signals)
    H, x_size, size = C + D @ K, nominal.sizes[0], nominal.output_sizes(signals)
    width = len(signals) * max(G.nq, G.nu)
    most = int(np.clip(np.sqrt(_MOST_ENTRIES / width) - problem.horizon, 10, _MOST_STEPS))
    if nominal.lines.length:
        bases = projections = [np.eye(G.nx)]
        blocks, sets = [Phi], [_delayed_set(nominal, Phi, H)]
    else:
        bases = [x_size[:, None] * V for V in _groups(Phi * x_size / x_size[:, None], most)]
        cuts = np.cumsum([V.shape[1] for V in bases])[:-1]
        projections = np.split(np.linalg.inv(np.hstack(bases)), cuts)
        blocks = [W @ Phi @ V for W, V in zip(projections, bases, strict=True)]
        sets = [
            _invariant_set(block, H @ V, size, V / x_size[:, None])
            for block, V in zip(blocks, bases, strict=True)
        ]

    # The boxes come first, so that the first rows of F are invertible.
    rows = [(g, i) for g, each in enumerate(sets) for i in range(len(each.F))]
    rows.sort(key=lambda row: row[1] >= len(blocks[row[0]]))
    place = {row: at for at, row in enumerate(rows)}
    F = np.array([sets[g].F[i] @ projections[g] for g, i in rows])
    successors = [{place[g, j]: y for j, y in sets[g].successors[i].items()} for g, i in rows]
    covers = [
        {place[g, j]: y for g, each in enumerate(sets) for j, y in each.covers[i].items()}
        for i in range(len(H))
    ]
    support = np.array(
        [[sum(map(abs, cover.values())) for cover in each.covers] for each in sets]
    ).T
    support = _SLACK * support + 1e-9 * size[:, None]
    if len(sets) > 1:  # rounding leaks from group to group, which each group's decay must cover
        leak = np.finfo(float).eps * G.nx * np.linalg.cond(F[: G.nx] * x_size)
        spare = np.array([1 - each.contraction for each in sets])
        support += support.sum(axis=1, keepdims=True) * np.minimum(leak / spare, 0.1)

    stage = form(stage_weight(problem), np.vstack([np.eye(G.nx), K]))
    strict = 1e-9 * np.diag(x_size**-2) * (x_size @ np.abs(stage) @ x_size or 1.0)
    P = gramian(Phi.T, stage + strict + 1e-11 * np.diag(np.diag(gramian(Phi.T, stage))))
    steps = problem.terminal_steps
    if steps is None and nominal.lines.length:
        steps = _delayed_steps(nominal, Phi, F * (support[:, 0] / size).max(), most)
    elif steps is None:
        steps = max(
            _steps(block, each.F[: len(block)], most)
            for g, (block, each) in enumerate(zip(blocks, sets, strict=True))
            if g == 0 or spectral_radius(block) ** most < 0.5  # or else more steps gain nothing
        )
    invariance, admissibility = _sparse(successors), _sparse(covers)
    if len(sets) == 1:
        return Terminal(K, P, steps, F, invariance, support[:, 0], admissibility)
    return Terminal(K, P, steps, F, invariance, support, admissibility, tuple(g for g, _ in rows))


def _groups(Phi: Array, steps: int) -> list[Array]:
    """Return bases of invariant subspaces: of the modes that decay in `steps`, then slower ones."""
    moduli = np.sort(np.abs(np.linalg.eigvals(Phi))).clip(min=1e-3)
    rates = -np.log(moduli)
    gaps = np.flatnonzero((rates[:-1] > _APART * rates[1:]) & (moduli[1:] ** steps > _DECAY))
    bases, rest, block = [], np.eye(len(Phi)), Phi
    for gap in gaps[: _MOST_GROUPS - 1]:
        edge = np.exp(-np.sqrt(rates[gap] * rates[gap + 1]))
        T, Z, n = schur(block, sort=lambda re, im, edge=edge: np.hypot(re, im) < edge)
        coupling = solve_sylvester(T[:n, :n], -T[n:, n:], -T[:n, n:])
        if np.abs(coupling).max(initial=0.0) < _WORST_SPLIT and 0 < n < len(T):
            bases.append(rest @ Z[:, :n])
            rest, block = rest @ (Z[:, :n] @ coupling + Z[:, n:]), T[n:, n:]
    return [*bases, rest]


def _invariant_set(Phi: Array, H: Array, size: Array, state: Array) -> _Set:
    """Return the largest set in which a box and the scaled signals stay below one under Φ/λ."""
    contraction = 1 - _GIVEN_UP * (1 - spectral_radius(Phi))
    unit = H / size[:, None]
    shape = gramian(Phi.T / contraction, unit.T @ unit + 0.01 * state.T @ state)
    box = np.linalg.cholesky(shape).T
    inverse = np.linalg.inv(box)
    # Loose enough for the signals' own rows to shape the set, where that takes few rows.
    widest = np.linalg.norm(unit @ inverse, axis=1).max(initial=0.0)
    loosen = 2 / max(widest, 2 / _LOOSEST)
    box, inverse = box / loosen, inverse * loosen
    own = np.flatnonzero((np.abs(unit @ inverse).sum(axis=1) > 1) & (1 < len(Phi) <= _SHAPED))

    return _completed(
        Phi, H, np.vstack([box, unit[own]]), contraction, dict(zip(own, size[own], strict=True))
    )


def _delayed_set(nominal: Nominal, Phi: Array, H: Array) -> _Set:
    """Return a set whose size is linear in a long dead time."""
    decay = min(_GIVEN_UP * (1 - spectral_radius(Phi)), _WIDENING / nominal.lines.length)
    box = sparse_box(nominal.plant, nominal.lines, Phi, nominal.sizes[0], 1 - decay)
    return _completed(Phi, H, box, 1 - decay, {})


def _completed(
    Phi: Array, H: Array, first: Array, contraction: float, own: dict[int, float]
) -> _Set:
    """Follow each row under Φ/λ until the box covers it.

    Args:
        first: The box, then a row for each signal in `own`, which gives the factor on that row.
    """
    F, successors, inverse = list(first), Rows(), np.linalg.inv(first[: len(Phi)])

    def by_the_box(row: Array) -> dict[int, float]:
        weights = row @ inverse
        return {
            int(j): weights[j]
            for j in np.flatnonzero(np.abs(weights) > _NEGLIGIBLE * np.abs(weights).max())
        }

    while len(successors) < len(F):
        following = F[len(successors)] @ Phi
        if np.abs(following @ inverse).sum() <= contraction * (1 + _NEGLIGIBLE):
            successors.append(by_the_box(following))
        else:
            successors.append({len(F): contraction})
            F.append(following / contraction)
    covers = [by_the_box(row) for row in H]
    for position, (row, factor) in enumerate(own.items()):
        covers[row] = {len(Phi) + position: factor}
    return _Set(np.array(F), successors, covers, contraction)


def _delayed_steps(nominal: Nominal, Phi: Array, F: Array, most: int) -> int:
    """Return the steps after which typical offsets leave ‖F d‖∞ small, the dead time included."""
    offsets = typical_offsets(nominal.lines, nominal.sizes[0])
    longest = min(most + 2 * nominal.lines.length, MAX_HORIZON)
    for steps in range(longest):
        if steps >= nominal.lines.length and np.abs(F @ offsets).max() <= _DECAY:
            return steps
        offsets = Phi @ offsets
    return longest


def _steps(Phi: Array, box: Array, most: int) -> int:
    Phi, power = box @ Phi @ np.linalg.inv(box), np.eye(len(Phi))
    for steps in range(most):
        if np.linalg.norm(power, 2) <= _DECAY:
            return steps
        power = Phi @ power
    return most


def _sparse(rows: Rows) -> Combination:
    entries = [(i, j, value) for i, row in enumerate(rows) for j, value in row.items()]
    i, j, values = zip(*entries or [(0, 0, 0.0)], strict=True)
    return Combination(i, j, np.array(values))
