"""Check the terminal cost and set (theory.md, "The online problem")."""

from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from flint import fmpq

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.exact import Matrix, form, rational, stack
from rmpc.certify.loops import nominal
from rmpc.certify.records.design import Combination, Terminal
from rmpc.certify.records.fields import (
    ensure,
    floats,
    indices,
    instance,
    magnitudes,
    symmetric,
    within,
)
from rmpc.model.constraints import Signal
from rmpc.model.signals import stage_weight
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array
from rmpc.support.errors import InvalidCertificateError
from rmpc.support.limits import MAX_HORIZON

_NEAR = 10**9  # a guessed inverse must be exact to one part in so many


def check_terminal(
    problem: StandardForm, center: Matrix, signals: list[Signal], terminal: Terminal
) -> None:
    """Prove that the set shrinks, that it bounds each signal, and that the cost falls enough."""
    instance("terminal", terminal, Terminal)
    nx, nu, nw = problem.plant.nx, problem.plant.nu, problem.plant.nw
    (steps,) = indices("steps", [terminal.steps], MAX_HORIZON + 1)
    ensure(problem.terminal_steps in (None, steps), "steps is not the problem's terminal_steps.")
    K, d = Matrix.of(floats("K", terminal.K, nu, nx)), Matrix.rows_of_identity(nx)
    Phi, H = nominal(problem, center, signals, d, Matrix.zeros(nw, nx), K)

    F = Matrix.of(floats("F", terminal.F, None, nx))
    inverse = _near_inverse(F[:nx]) if len(F) >= nx else None
    if inverse is None:
        raise InvalidCertificateError("The first rows of F must form an invertible matrix.")
    groups = indices("groups", terminal.groups, nx) or [0] * len(F)
    ensure(len(groups) == len(F), "groups must have an entry per row of F.")
    count = max(groups) + 1
    ensure(len(set(groups[:nx])) == count, "Each group needs one of the first rows of F.")
    with within("invariance"):
        gains = _supports(F @ Phi, F, inverse, terminal.invariance, groups)
        # α+ ≤ Λ α, for the sizes α of the groups.
        Lambda = [gains[np.equal(groups, g)].max(axis=0) for g in range(count)]
        shrinks = all(sum(row) < 1 for row in Lambda)
        ensure(shrinks, "The terminal feedback is not shown to shrink the set.")
    with within("admissibility"):
        shape = (len(H), count) if terminal.groups else (len(H),)
        claimed = magnitudes("support", terminal.support, *shape).reshape(len(H), count)
        for row, gain in enumerate(_supports(H, F, inverse, terminal.admissibility, groups)):
            kappa = np.array([rational(each) for each in claimed[row]], dtype=object)
            ensure((gain <= kappa).all(), f"support {row + 1} is below what is proved.")
            ensure((kappa @ np.array(Lambda) <= kappa).all(), f"support {row + 1} may grow.")

    # Φ is stable by now, so this also gives P ⪰ 0.
    P, stage = symmetric("P", terminal.P, nx), form(Matrix.of(stage_weight(problem)), stack(d, K))
    ensure(
        is_positive(P - form(P, Phi) - stage, strict=False),
        "The terminal cost does not fall by the stage cost.",
    )


class _Inverse(NamedTuple):
    """A guess X of F₁⁻¹, such that ‖r F₁⁻¹ − r X‖₁ ≤ `error`·‖r X‖₁ for every row r."""

    X: Matrix
    error: fmpq


def _near_inverse(F: Matrix) -> _Inverse | None:
    """F⁻¹ = X (I − E)⁻¹ for E = I − F X. The exact inverse has too many digits to come first."""
    with suppress(np.linalg.LinAlgError):
        if np.isfinite(guess := np.linalg.inv(F.rounded)).all():
            X = Matrix.of(guess)
            if (size := max((Matrix.rows_of_identity(len(F)) - F @ X).row_norms())) * _NEAR < 1:
                return _Inverse(X, size / (1 - size))
    exact = F.inverse()
    return None if exact is None else _Inverse(exact, fmpq(0))


def _supports(G: Matrix, F: Matrix, inverse: _Inverse, Y: Combination, groups: list[int]) -> Array:
    """Return κ with |Gᵢ d| ≤ Σ_g κᵢ_g α_g, from G = Y F + (G − Y F) F₁⁻¹ F₁; F₁ is square."""
    instance("The multipliers", Y, Combination)
    rows, columns = indices("rows", Y.rows, len(G)), indices("columns", Y.columns, len(F))
    ensure(len(rows) == len(columns), "rows and columns must be equally many.")
    values, entries = floats("values", Y.values, len(rows)), defaultdict(list)
    kappa = np.full((len(G), max(groups) + 1), fmpq(0), dtype=object)
    for k, row in enumerate(rows):
        entries[row].append(k)
        kappa[row, groups[columns[k]]] += abs(rational(values[k]))
    weights = [Matrix.of([values[entries[row]]]) for row in range(len(G))]
    images = [y @ F[[columns[k] for k in entries[row]]] for row, y in enumerate(weights)]
    residuals, first = (G - stack(G[:0], *images)) @ inverse.X, groups[: len(inverse.X)]
    parts = [residuals[:, np.equal(first, g)].row_norms() for g in range(kappa.shape[1])]
    norms = np.array(parts, dtype=object).T
    return kappa + norms + norms.sum(axis=1, keepdims=True) * inverse.error
