"""pₖ = qₖ₋τ − qₖ, with one mode per delay τ (theory.md, "Multipliers")."""

from rmpc.certify.arithmetic.exact import selectors, stack
from rmpc.certify.chains.iqc.base import Iqc, Subject, in_each_mode, registers
from rmpc.certify.records.fields import ensure
from rmpc.model.uncertainty import Delay


def prove_delay(subject: Subject) -> Iqc:
    """Prove the IQC for each delay in turn."""
    block, p = subject.whole_block(Delay)
    n, order, length = len(p), subject.order, block.max_steps + subject.order
    ensure(not (order and block.time_varying), "An order above 0 needs a constant delay.")
    q = selectors(*[n] * (length + 1))
    modes = [
        stack(*q, *(q[i + tau] - q[i] for i in range(order + 1)))
        for tau in range(block.max_steps + 1)
    ]
    history = stack(*q)
    state, state_next = history[n:], history[: n * length]
    M = [in_each_mode(subject, values, state, state_next, modes) for values in subject.values]
    return Iqc(subject.q, p, registers(n, length, order), M, order == 0)
