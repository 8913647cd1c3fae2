"""The small-gain recursion as files of format 1 hold it: one cell, and a storage for the tail.

Their claims are this recursion's results to nine digits, so it must stay as it is. The Markov
parameters come from ball arithmetic.
"""

import numpy as np
from flint import arb, arb_mat

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.envelopes import float_above, precise
from rmpc.certify.arithmetic.exact import Matrix, form, rational, selectors, stack
from rmpc.certify.loops import Loop
from rmpc.certify.records.design import SmallGain
from rmpc.certify.records.fields import decay_rate, ensure, indices, instance, symmetric
from rmpc.certify.small_gain.recursion import MAX_LAGS
from rmpc.certify.small_gain.responses import LEAST, up
from rmpc.model.sets import slices
from rmpc.model.uncertainty import center_gain, place
from rmpc.support.arrays import Array


@precise()
def small_gain_bounds(loop: Loop, proof: SmallGain) -> Array:
    """Return f by lag, output and block of the input. Past the last lag it shrinks by the rate."""
    instance("The proof", proof, SmallGain)
    rate, (lags,) = decay_rate("rate", proof.rate), indices("lags", [proof.lags], MAX_LAGS + 1)
    ensure(lags >= 2 and rate**lags > 1e-30, "lags must be at least 2, and rate^lags above 1e-30.")
    gains, signals, blocks = _gains(loop), len(loop.z), len(loop.sizes)
    G, rest = _weighted_responses(loop, proof)
    by_v, by_p = G[..., :blocks], up(G[..., blocks:] @ gains)
    whole = up(up(G.sum(axis=0) + rest)[:, blocks:] @ gains)
    # The last lag stands for all later ones: the largest responses, and the whole loop at once.
    largest = np.maximum.accumulate(by_p[::-1])[::-1]
    closing = {0: _closed(by_p[0, signals:]), 1: _closed(whole[signals:])}
    F = np.zeros(by_v.shape)
    for j in range(lags + 1):
        last = int(j == lags)
        earlier = (largest if last else by_p)[j:0:-1]
        free = up(by_v[j] + np.tensordot(earlier, F[:j, signals:], ((0, 2), (0, 1))))
        F[j, signals:] = q = up(closing[last] @ free[signals:])
        F[j, :signals] = up(free[:signals] + (whole if last else by_p[0])[:signals] @ q)
    ensure(np.isfinite(F).all(), "The recursion overflows.")
    return up(F[:, :signals] * (rate ** np.arange(lags + 1))[:, None, None])


def _gains(loop: Loop) -> Array:
    """Return Γ with |p − center·q| ≤ Γ|q|, entry by entry."""
    center = center_gain(loop.uncertainty)
    gains = np.zeros(center.shape)
    for at in place(loop.uncertainty):
        taps = at.block._tap_bounds() if at.block.memoryless else None
        ensure(taps is not None, f"It does not hold for a {at.block.kind} block.")
        gains[at.p, at.q] = np.asarray(taps)[:, 0].max(axis=0)
    return up(gains)


def _weighted_responses(loop: Loop, proof: SmallGain) -> tuple[Array, Array]:
    """Bound |response at lag j| / rateʲ from (v, p − center·q) to (z, q), for j up to the last lag.

    The last row bounds every later lag too. The second result bounds the sum past it.
    """
    rho, rate, P = decay_rate("rho", proof.rho), float(proof.rate), symmetric("P", proof.P, loop.nx)
    ensure(rational(rho) < rational(rate) ** 2, "rate must exceed the root of rho.")
    center, (x, v, p) = (
        Matrix.of(center_gain(loop.uncertainty)),
        selectors(loop.nx, sum(loop.sizes), len(loop.p)),
    )
    inverse = (Matrix.rows_of_identity(len(loop.q)) - loop.q[:, loop.p] @ center).inverse()
    ensure(inverse is not None, "The loop is ill-posed at the centre of the uncertainty.")
    true = stack(x, p + center @ instance("inverse", inverse, Matrix) @ loop.q @ stack(x, p, v), v)
    step, outputs = loop.x_next @ true, stack(loop.z, loop.q) @ true
    A, B = step[:, : loop.nx], step[:, loop.nx :]
    ensure(is_positive(P) and is_positive(P * rho - form(P, A)), "AᵀPA ≺ ρP does not hold.")

    rows = [_magnitudes(outputs[:, loop.nx :].balls())]
    g, ahead, pushed = outputs[:, : loop.nx].balls() / arb(rate), A.balls() / arb(rate), B.balls()
    for _ in range(1, proof.lags):
        rows.append(_magnitudes(g * pushed))
        g = g * ahead
    seen = g * P.balls().solve(g.transpose(), nonstop=True)
    stored = pushed.transpose() * P.balls() * pushed
    rows.append(up(np.outer(*(up(np.sqrt(np.diag(_magnitudes(m)))) for m in (seen, stored)))))
    table, blocks = np.array(rows), slices(loop.sizes + (1,) * len(loop.p))
    G = up(np.stack([np.sqrt((table[..., at] ** 2).sum(axis=2)) for at in blocks], axis=2))
    shrink = arb(rho).sqrt() / arb(rate)
    return G, up(G[-1] * float_above(shrink / (1 - shrink)))


def _closed(M: Array) -> Array:
    """Return N ≥ Σ Mᵏ, which I + M N ≤ N proves."""
    N, power = np.eye(len(M)), M
    with np.errstate(all="ignore"):
        for _ in range(30):
            N, power = N + N @ power, power @ power
        N = up(N + 1e-8 * N @ N)
        holds = np.isfinite(N).all() and (up(np.eye(len(M)) + M @ N) <= N).all()
    ensure(holds, "The loop gain is not below one.")
    return N


def _magnitudes(balls: arb_mat) -> Array:
    uppers = [0.0 if ball == 0 else max(float(ball.abs_upper()), LEAST) for ball in balls.entries()]
    ensure(np.isfinite(uppers).all(), "A response could not be bounded.")
    return up(np.reshape(uppers, (balls.nrows(), balls.ncols())))
