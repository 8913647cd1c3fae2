"""Check a chain of dissipation inequalities (theory.md, "The chain")."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from flint import fmpq

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.exact import Matrix, diagonal, form, rational, selectors, stack
from rmpc.certify.chains.iqc.base import Iqc
from rmpc.certify.chains.multipliers import prove_iqc
from rmpc.certify.loops import Loop
from rmpc.certify.records.design import Chain
from rmpc.certify.records.fields import (
    decay_rate,
    ensure,
    floats,
    indices,
    instance,
    magnitudes,
    sequence,
    symmetric,
    within,
)
from rmpc.model.sets import slices
from rmpc.model.uncertainty import place
from rmpc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class _Signals:
    """The loop with its filters: each signal from (χ, p, the covered blocks of v)."""

    chi: Matrix
    chi_next: Matrix
    x: Matrix
    z: Matrix
    psi: list[Matrix]
    psi_next: list[Matrix]
    s: list[Matrix]
    p_columns: range
    v_columns: list[range]


def check_chain(
    loop: Loop, chain: Chain, kind: str, *, superposed: bool, Q: Matrix | None = None
) -> None:
    """Prove the inequalities of a chain of this kind, which also make the loop well-posed.

    Args:
        superposed: Its bound will be added to others, so its IQCs must hold for parts of q.
        Q: The ellipsoid of a reach chain.
    """
    instance("The proof", chain, Chain)
    ensure(instance("kind", chain.kind, str) == kind, f"The proof must be a {kind} chain.")
    rho = decay_rate("rho", chain.rho)
    ensure(rho > 0, "rho must be positive.")
    inputs = covered_inputs(loop, chain.inputs)
    weights = magnitudes("weights", chain.weights, None, len(inputs))
    ensure(len(weights) >= 2, "weights must have at least two lags.")
    iqcs = _prove_iqcs(loop, chain, superposed)
    size = loop.nx + sum(len(iqc.filter.psi_next) for iqc in iqcs)
    storages = floats("P", chain.P, len(weights) - 1, size, size)
    P = [symmetric("P", storage, size) for storage in storages]
    signals = _augment(loop, iqcs, inputs)
    chi, chi_next, z = signals.chi, signals.chi_next, signals.z

    if Q is not None:
        ensure(is_positive(Q), "Q is not positive definite.")
        room = form(P[0], chi) - form(Q, signals.x) - _terminal_cost(iqcs, signals.psi, chi)
        ensure(is_positive(room, on=range(size)), "The storage P₀ does not dominate Q.")
    lags = len(weights)
    terms = list(_iqc_terms(iqcs, signals, 2 * lags if kind == "impulse" else lags))
    start = signals.p_columns.start
    set_off = [[start + c for c in _set_off(loop, b)] for b in inputs if kind == "impulse"]
    for j in range(kind == "reach", lags):
        stored = (
            form(P[j - 1], chi_next) if j else z.T @ z + _terminal_cost(iqcs, signals.psi_next, chi)
        )
        slack = form(P[min(j, len(P) - 1)] * rho, chi) + _supply(signals, weights[j]) - stored
        if kind == "impulse":
            entering = slack - terms[lags + j]
            holds = is_positive(slack - terms[j], on=[*range(size), *signals.p_columns]) and all(
                is_positive(entering, on=[*p, *v])
                for p, v in zip(set_off, signals.v_columns, strict=True)
            )
        else:
            holds = is_positive(slack - terms[j])
        ensure(holds, f"The {kind} inequality of lag {j} does not hold.")


def covered_inputs(loop: Loop, inputs: object) -> list[int]:
    """Return the distinct blocks of v that a proof covers."""
    blocks = indices("inputs", inputs, len(loop.sizes))
    ensure(len(set(blocks)) == len(blocks), "inputs must be distinct.")
    return blocks


def price(chain: Chain, radii: Mapping[int, float]) -> fmpq | None:
    """Return a checked chain's price for ‖v_b‖ ≤ radii[b], or None if it leaves out such a block.

    A peak chain proves ‖z‖² ≤ price, and a reach chain xᵀQx ≤ price / ρ.
    """
    if not radii.keys() <= set(chain.inputs):
        return None
    r = Matrix.of_diagonal([radii.get(b, 0.0) for b in chain.inputs])
    per_lag, rho = (Matrix.of(chain.weights) @ r @ r).row_norms(), rational(chain.rho)
    per_lag[-1] /= 1 - rho
    return sum(
        (rho**j * cost for j, cost in enumerate(per_lag) if j or chain.kind != "reach"), fmpq()
    )


def check_reach(
    loop: Loop, chain: Chain, Q: Matrix, radii: Mapping[int, float], *, superposed: bool
) -> None:
    """Prove xᵀQx ≤ 1 for ‖v_b‖ ≤ radii[b]."""
    check_chain(loop, chain, "reach", superposed=superposed, Q=Q)
    cost = price(chain, radii)
    ensure(cost is not None, "The proof leaves out an input.")
    ensure(cost <= rational(chain.rho), "The price of the weights is above rho.")


def _set_off(loop: Loop, block: int) -> list[int]:
    """Return the channels of p that an impulse on a block can move at once, in a loop at rest."""
    placed, columns = place(loop.uncertainty), list(loop.v[block])
    moved: set[int] = set()
    while True:
        feeds = loop.q[:, columns + [loop.p.start + c for c in sorted(moved)]].row_norms()
        before = len(moved)
        for at in placed:
            p, fed = range(at.p.start, at.p.stop), [norm != 0 for norm in feeds[at.q]]
            if at.block._channelwise:
                moved |= {c for c, is_fed in zip(p, fed, strict=True) if is_fed}
            elif any(fed) or at.block._assumption:
                moved |= set(p)
        if len(moved) == before:
            return sorted(moved)


def _prove_iqcs(loop: Loop, chain: Chain, superposed: bool) -> list[Iqc]:
    placed, iqcs = place(loop.uncertainty), []
    for i, multiplier in enumerate(sequence("multipliers", chain.multipliers)):
        with within(f"multiplier {i + 1}"):
            iqcs.append(prove_iqc(multiplier, placed, float(chain.rho), len(chain.weights)))
            ensure(
                iqcs[-1].of_parts or not superposed,
                "Effects of separate inputs are added here, which rules out Zames-Falb "
                "multipliers and a CustomIQC that is not linear.",
            )
    return iqcs


def _augment(loop: Loop, iqcs: list[Iqc], inputs: list[int]) -> _Signals:
    orders, sizes = [len(iqc.filter.psi_next) for iqc in iqcs], [loop.sizes[b] for b in inputs]
    *psi, x, p, v = selectors(*orders, loop.nx, len(loop.p), sum(sizes))
    columns = [i for b in inputs for i in loop.v[b]]
    own = Matrix.rows_of_identity(loop.x_next.shape[1], [*range(loop.p.stop), *columns])
    lift = own.T @ stack(x, p, v)
    q = loop.q @ lift
    feeds = [stack(state, q[iqc.q], p[iqc.p]) for state, iqc in zip(psi, iqcs, strict=True)]
    psi_next = [iqc.filter.psi_next @ feed for iqc, feed in zip(iqcs, feeds, strict=True)]
    s = [iqc.filter.s @ feed for iqc, feed in zip(iqcs, feeds, strict=True)]
    _, p_at, *v_at = (
        range(at.start, at.stop) for at in slices([sum(orders) + loop.nx, len(p), *sizes])
    )
    chi, chi_next = stack(*psi, x), stack(*psi_next, loop.x_next @ lift)
    return _Signals(chi, chi_next, x, loop.z @ lift, psi, psi_next, s, p_at, v_at)


def _iqc_terms(iqcs: list[Iqc], signals: _Signals, lags: int) -> Iterator[Matrix]:
    """Yield sᵀMⱼs for each lag, and then for each lag at which an impulse enters."""
    pairs, none = list(zip(iqcs, signals.s, strict=True)), signals.chi[:0]
    fixed = [(iqc, s) for iqc, s in pairs if len(iqc.M) == 1]
    varying = [(iqc, s) for iqc, s in pairs if len(iqc.M) > 1]
    shared = form(diagonal(*(iqc.M[0] for iqc, _ in fixed)), stack(none, *(s for _, s in fixed)))
    s = stack(none, *(s for _, s in varying))
    for j in range(lags):
        yield (
            shared + form(diagonal(*(iqc.M[j % len(iqc.M)] for iqc, _ in varying)), s)
            if varying
            else shared
        )


def _terminal_cost(iqcs: list[Iqc], psi: list[Matrix], chi: Matrix) -> Matrix:
    terms = (form(iqc.X, each) for iqc, each in zip(iqcs, psi, strict=True) if iqc.X is not None)
    return sum(terms, Matrix.zeros(chi.shape[1], chi.shape[1]))


def _supply(signals: _Signals, weights: Array) -> Matrix:
    """Return Σ_b λ_b ‖v_b‖²."""
    each = [weight for weight, block in zip(weights, signals.v_columns, strict=True) for _ in block]
    return Matrix.of_diagonal([0.0] * signals.p_columns.stop + each)
