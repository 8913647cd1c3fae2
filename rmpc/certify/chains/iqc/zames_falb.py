"""Zames-Falb multipliers of one nonlinearity of limited slope (theory.md, "Multipliers")."""

import numpy as np
from flint import fmpq

from rmpc.certify.arithmetic.exact import Matrix, rational, selectors
from rmpc.certify.chains.iqc.base import Iqc, Subject, registers
from rmpc.certify.records.fields import ensure, instance, magnitudes
from rmpc.model.uncertainty import Sector


def prove_zames_falb(subject: Subject) -> Iqc:
    """Prove that the taps, weighted by ρ, are doubly dominant."""
    order, rho = subject.order, rational(subject.rho)
    slope = block.slope if isinstance(block := subject.blocks[0].block, Sector) else None
    ensure(slope and len(subject.q) == 1, "It holds for one channel of a sector with a slope.")
    low, high = instance("slope", slope, tuple)
    taps = magnitudes("h", subject.values[0].get("h"), 2 * order + 1)
    h0, *rest = map(rational, taps)
    h, g = rest[:order], rest[order:]
    for first, second in ((h, g), (g, h)):
        used = sum((first[j] / rho ** (j + 1) + second[j] for j in range(order)), fmpq())
        ensure(used <= h0, "The later taps outweigh h₀.")
    q, p = selectors(order + 1, order + 1)
    u, y = q * high - p, p - q * low
    weights = np.zeros((order + 1, order + 1))  # of the products uₖ₋ᵢ yₖ₋ⱼ
    weights[0, 0], weights[1:, 0], weights[0, 1:] = (
        taps[0],
        -taps[1 : order + 1],
        -taps[order + 1 :],
    )
    M = u.T @ Matrix.of(weights) @ y
    filters = registers(1, order, order)
    return Iqc(subject.q, subject.p, filters, [(M + M.T) * 0.5], False, of_parts=False)
