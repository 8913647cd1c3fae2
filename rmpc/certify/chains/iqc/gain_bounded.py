"""D-scalings of blocks of bounded gain (theory.md, "Multipliers")."""

from typing import Any

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.exact import diagonal, rational
from rmpc.certify.chains.iqc.base import Iqc, Subject, basis_filter
from rmpc.certify.records.fields import ensure, symmetric
from rmpc.model.uncertainty import Dynamic, NormBounded


def prove_norm(subject: Subject) -> Iqc:
    """Prove a static D-scaling of a time-varying matrix."""
    ensure(subject.order == 0, "A time-varying matrix takes no basis.")
    return _scaled_gain(subject, *subject.whole_block(NormBounded), pointwise=True)


def prove_dynamic(subject: Subject) -> Iqc:
    """Prove a filtered D-scaling of an LTI system."""
    block, p = subject.whole_block(Dynamic)
    ensure(rational(subject.rho) >= rational(block.decay) ** 2, "rho is below decay².")
    return _scaled_gain(subject, block, p, pointwise=False)


def _scaled_gain(subject: Subject, block: Any, p: list[int], pointwise: bool) -> Iqc:
    M = []
    for values in subject.values:
        D = symmetric("D", values.get("D"), subject.order + 1)
        ensure(is_positive(D, strict=False), "D ⪰ 0 does not hold.")
        M.append(diagonal(*[D * rational(block.gain) ** 2] * len(subject.q), *[-D] * len(p)))
    return Iqc(subject.q, p, basis_filter(subject.basis, len(subject.q) + len(p)), M, pointwise)
