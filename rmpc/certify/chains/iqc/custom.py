"""The user's own filter and cone of multipliers (theory.md, "Multipliers")."""

import numpy as np

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.exact import Matrix
from rmpc.certify.chains.iqc.base import Filter, Iqc, Subject
from rmpc.certify.records.fields import ensure, floats
from rmpc.model.custom_iqc import CustomIQC
from rmpc.support.arrays import Array


def prove_custom(subject: Subject) -> Iqc:
    """Prove that the multipliers lie in the user's cone."""
    block, p = subject.whole_block(CustomIQC)
    ensure(subject.rho >= block.min_rho, "rho is below min_rho.")
    thetas = [floats("theta", each.get("theta"), len(block.multipliers)) for each in subject.values]
    for theta in thetas:
        inside = [is_positive(_combine(theta, F), strict=False) for F in block.conditions]
        ensure(all(inside or theta >= 0), "theta is outside its cone.")
    filters = Filter(
        *(Matrix.of(np.hstack(row)) for row in ((block.A, block.B), (block.C, block.D)))
    )
    M = [_combine(theta, block.multipliers) for theta in thetas]
    X = _combine(thetas[0], block.terminal_costs)
    return Iqc(subject.q, p, filters, M, block.pointwise, X, block.linear)


def _combine(theta: Array, matrices: Array) -> Matrix:
    terms = [Matrix.of(matrix) * weight for weight, matrix in zip(theta, matrices, strict=True)]
    return sum(terms[1:], terms[0])
