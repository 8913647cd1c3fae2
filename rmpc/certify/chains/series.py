"""Check impulse bounds of a loop without uncertainty (theory.md, "Impulse")."""

import numpy as np
from flint import arb, arb_mat

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.envelopes import as_balls, float_above, precise
from rmpc.certify.arithmetic.exact import Matrix, form, rational
from rmpc.certify.chains.chain import covered_inputs
from rmpc.certify.loops import Loop
from rmpc.certify.records.design import Series
from rmpc.certify.records.fields import decay_rate, ensure, magnitudes, symmetric


@precise()
def check_series(loop: Loop, series: Series) -> None:
    """Prove that the series bounds each Markov parameter, and that its tail bounds the rest."""
    ensure(
        not loop.uncertainty and len(loop.z) == 1, "A series needs one output and no uncertainty."
    )
    rho, inputs = decay_rate("rho", series.rho), covered_inputs(loop, series.inputs)
    bounds = magnitudes("bounds", series.bounds, None, len(inputs))
    ensure(len(bounds) >= 2, "bounds must have at least two lags.")
    A, P = loop.x_next[:, : loop.nx], symmetric("P", series.P, loop.nx)
    ensure(is_positive(P * rho - form(P, A)), "AᵀPA ≺ ρP does not hold.")

    *_, g = rows = orbit(loop.z[:, : loop.nx], A, len(bounds) - 1)
    ensure(dominates_square(P, g), "P does not cover the tail of the series.")
    Dzv, Bv = loop.z[:, loop.nx :], loop.x_next[:, loop.nx :]
    responses = np.vstack([as_array(Dzv.balls()), times(rows[:-1], Bv)])
    for b, f in zip(inputs, bounds.T, strict=True):
        block = responses[:, [column - loop.nx for column in loop.v[b]]]
        holds = (block * block).sum(axis=1) <= as_balls(f[:-1]) ** 2
        ensure(
            holds.all(),
            f"The response to input {b + 1} is above its bound at lag {holds.argmin()}.",
        )
        room = Matrix.rows_of_identity(loop.sizes[b]) * rational(f[-1]) ** 2
        ensure(
            is_positive(room - form(P, loop.x_next[:, loop.v[b]]), strict=False),
            f"The response to input {b + 1} is above the bound on its tail.",
        )


def orbit(row: Matrix, A: Matrix, count: int) -> np.ndarray:
    """Return balls around row·Aʲ for j < count. Doubling keeps their radii small."""
    rows, power = as_array(row.balls()), A.balls()
    while len(rows) < count:
        rows = np.vstack([rows, times(rows[: count - len(rows)], power)])
        power = power * power
    return rows


def times(rows: np.ndarray, M: Matrix | arb_mat) -> np.ndarray:
    """Return balls around rows·M."""
    right = M.balls() if isinstance(M, Matrix) else M
    return as_array(arb_mat(*rows.shape, rows.ravel().tolist()) * right)


def as_array(balls: arb_mat) -> np.ndarray:
    """Return the entries as an array of objects."""
    entries = balls.entries()
    return np.fromiter(entries, object, len(entries)).reshape(balls.nrows(), balls.ncols())


def dominates_square(P: Matrix, g: np.ndarray) -> bool:
    """Tell whether gᵀg ⪯ P for every row g within these balls.

    With g = m + r for the nearest floats m, (g x)² ≤ (1 + ε)(m x)² + (1 + 1/ε) n Σ rᵢ² xᵢ².
    """
    middle = [float(entry) for entry in g]
    radii = [float_above(abs(entry - arb(m))) for entry, m in zip(g, middle, strict=True)]
    if not np.isfinite(middle + radii).all():
        return False
    m, r = Matrix.of([middle]), Matrix.of_diagonal(radii)
    return is_positive(P - m.T @ m * (1 + 2.0**-26) - r @ r * ((1 + 2**26) * len(g)), strict=False)
