"""Diagonal gains in a polytope (theory.md, "Multipliers")."""

from itertools import product
from math import prod

import numpy as np

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.exact import Matrix, form, selectors, stack
from rmpc.certify.chains.iqc.base import Iqc, Subject, basis_filter, in_each_mode
from rmpc.certify.records.fields import ensure, instance
from rmpc.model.uncertainty import Interval, Placed, Polytope, Sector
from rmpc.support.limits import MAX_VERTICES


def prove_vertex(subject: Subject) -> Iqc:
    """Prove a full-block multiplier at each vertex, which M₂₂ ⪯ 0 extends to their hull."""
    n, order = len(subject.q), subject.order
    factors = [factor for at in subject.blocks for factor in _vertex_factors(subject, at)]
    ensure(prod(map(len, factors)) <= MAX_VERTICES, f"It has more than {MAX_VERTICES} vertices.")
    (state_next, Phi_q), state = basis_filter(subject.basis, n), selectors(n * order, n)[0]
    modes = [
        stack(Phi_q, Matrix.of_diagonal(np.repeat(np.concatenate(delta), order + 1)) @ Phi_q)
        for delta in product(*factors)
    ]
    M = [in_each_mode(subject, values, state, state_next, modes) for values in subject.values]
    Phi_p = selectors(len(Phi_q), len(Phi_q))[1]
    for each in M:
        ensure(is_positive(-form(each, Phi_p.T), strict=False), "M₂₂ ⪯ 0 does not hold.")
    return Iqc(subject.q, subject.p, basis_filter(subject.basis, 2 * n), M, order == 0)


def _vertex_factors(subject: Subject, at: Placed) -> list[list[tuple[float, ...]]]:
    """Return the vertices of each independent set of gains that a block has on these channels."""
    block, inside = at.block, subject.inside(at)
    constant = isinstance(block, Polytope | Interval) and not block.time_varying
    ensure(constant or not subject.order, "A basis of order above 0 needs time-invariant gains.")
    if isinstance(block, Polytope):
        return [sorted(set(map(tuple, block.vertices[:, inside].tolist())))]
    ensure(isinstance(block, Interval | Sector), f"It does not hold for a {block.kind} block.")
    ends = sorted(set(instance("block", block, Interval | Sector).bounds))
    if isinstance(block, Interval):
        return [[(end,) * len(inside) for end in ends]]
    return [[(end,) for end in ends] for _ in inside]
