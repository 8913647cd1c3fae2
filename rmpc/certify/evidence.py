"""What some checked proofs say about one output of a loop."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from flint import arb

from rmpc.certify.arithmetic.envelopes import (
    Envelope,
    as_balls,
    greatest,
    least,
    least_entries,
    least_total,
)
from rmpc.certify.arithmetic.exact import rational
from rmpc.certify.chains.chain import check_chain, price
from rmpc.certify.chains.series import check_series
from rmpc.certify.loops import Loop
from rmpc.certify.records.design import Chain, PiecewiseSmallGain, Series
from rmpc.certify.records.fields import ensure, instance, sequence, within
from rmpc.certify.small_gain.recursion import ImpulseBounds, check_recursion
from rmpc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """The impulse bounds f_b for each block of the input, and the peak chains.

    Attributes:
        cells: For each cover of the class, the peak that a unit ball can cause, by cell, entry
            of z and block.
    """

    envelopes: dict[int, list[Envelope]]
    peaks: list[Chain]
    cells: list[Array] = field(default_factory=list)

    def add(self, shared: ImpulseBounds, row: int) -> None:
        """Take this output's part of a proof that serves all."""
        for block, f in enumerate(shared.table[:, row].T):
            self.envelopes.setdefault(block, []).append(Envelope.of(f, shared.rate))
        if len(shared.peaks):
            self.cells.append(shared.peaks[:, [row]])

    def impulses(self, block: int) -> list[Envelope]:
        """Return every proved bound on the response to an impulse on a block."""
        ensure(block in self.envelopes, f"No proof bounds the response to input {block + 1}.")
        return self.envelopes[block]

    def peak(self, radii: Mapping[int, float]) -> arb:
        """Return the best bound on the output while ‖v_b‖ ≤ radii[b] and other blocks are zero."""
        prices = (price(chain, radii) for chain in self.peaks)
        bounds = [arb(each).sqrt() for each in prices if each is not None]
        for peaks in self.cells:
            effects = as_balls(peaks[..., list(radii)]) * as_balls(np.array(list(radii.values())))
            squares = (sum((sum(z, arb(0)) ** 2 for z in cell), arb(0)) for cell in effects)
            bounds.append(greatest(squares).sqrt())
        if not bounds or radii.keys() <= self.envelopes.keys():
            bounds.append(
                sum((least_total(self.impulses(b)) * r for b, r in radii.items()), arb(0))
            )
        return least(bounds)

    def effects(self, blocks: Iterable[int], count: int) -> np.ndarray:
        """Return Σ_b f_b(j) for the first lags j."""
        zero = np.full(count, arb(0), dtype=object)
        return sum((least_entries(self.impulses(b), count) for b in blocks), zero)


def weigh_proofs(loop: Loop, proofs: object, *, superposed: bool) -> Evidence:
    """Check series, chains and small-gain proofs, and collect what they prove."""
    evidence = Evidence({}, [])
    for i, proof in enumerate(sequence("proofs", proofs)):
        with within(f"proof {i + 1}"):
            if isinstance(proof, PiecewiseSmallGain):
                evidence.cells.append(check_recursion(loop, proof).peaks)
                continue
            if isinstance(proof, Series):
                check_series(loop, proof)
                found = [Envelope(f, rational(proof.rho)) for f in as_balls(proof.bounds).T]
            elif instance("kind", instance("A proof", proof, Chain).kind, str) == "impulse":
                check_chain(loop, proof, "impulse", superposed=True)
                found = _impulse_bounds(loop, proof)
            else:
                check_chain(loop, proof, "peak", superposed=superposed)
                evidence.peaks.append(proof)
                continue
        for block, envelope in zip(proof.inputs, found, strict=True):
            evidence.envelopes.setdefault(block, []).append(envelope)
    return evidence


def lag_weights(chain: Chain) -> list[Envelope]:
    """Return h_b(j) = ρʲ λⱼ_b for each block of a checked chain."""
    powers = np.array([arb(float(chain.rho)) ** j for j in range(len(chain.weights))], dtype=object)
    return [Envelope(powers * each, rational(chain.rho) ** 2) for each in as_balls(chain.weights).T]


def _impulse_bounds(loop: Loop, chain: Chain) -> list[Envelope]:
    envelopes, direct = [], loop.z[:, loop.p].is_zero()
    for block, h in zip(chain.inputs, lag_weights(chain), strict=True):
        squares = list(h.head)
        if direct:  # z = Dzv v at lag 0
            squares[0] = least([squares[0], arb(loop.z[:, loop.v[block]].squared_norm())])
        roots = np.array([square.sqrt() for square in squares], dtype=object)
        envelopes.append(Envelope(roots, rational(chain.rho)))
    return envelopes
