"""What a proof of an IQC is given and returns, and the filters that the families share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.exact import Matrix, form, selectors, stack
from rmpc.certify.records.fields import ensure, floats, symmetric
from rmpc.model.uncertainty import Placed
from rmpc.support.arrays import Array

Values = dict[str, Array]


class Filter(NamedTuple):
    """ψ+ and s, each from (ψ, q, p)."""

    psi_next: Matrix
    s: Matrix


class Iqc(NamedTuple):
    """A proved IQC on some channels, with one M for all lags or one for each.

    Attributes:
        of_parts: It also holds for the responses to separate inputs, which add up to the whole.
    """

    q: list[int]
    p: list[int]
    filter: Filter
    M: list[Matrix]
    pointwise: bool
    X: Matrix | None = None
    of_parts: bool = True


@dataclass(frozen=True)
class Subject:
    """A multiplier whose fields are well-formed, with the blocks that its channels meet."""

    q: list[int]
    basis: Array
    values: list[Values]
    blocks: list[Placed]
    rho: float

    @property
    def order(self) -> int:
        return len(self.basis)

    @property
    def p(self) -> list[int]:
        """The channel of p for each one of q, in blocks that act channel by channel."""
        return [at.p.start + c for at in self.blocks for c in self.inside(at)]

    def inside(self, at: Placed) -> list[int]:
        return [c - at.q.start for c in self.q if at.q.start <= c < at.q.stop]

    def whole_block(self, kind: Any) -> tuple[Any, list[int]]:
        """Return the one block that the channels make up, and its channels of p."""
        at = self.blocks[0]
        ensure(self.q == list(range(at.q.start, at.q.stop)), "It must take exactly one block.")
        ensure(isinstance(at.block, kind), f"It does not hold for a {at.block.kind} block.")
        return at.block, list(range(at.p.start, at.p.stop))


def in_each_mode(
    subject: Subject, values: Values, state: Matrix, state_next: Matrix, modes: list[Matrix]
) -> Matrix:
    """Return M, once the IQC is proved for each mode's s."""
    M = symmetric("M", values.get("M"), len(modes[0]))
    for j, s in enumerate(modes):
        supply = form(M, s)
        if subject.order:
            storages = floats("Y", values.get("Y"), len(modes), len(state), len(state))
            Y = symmetric("Y", storages[j], len(state))
            ensure(is_positive(-Y, strict=False), f"Y ⪯ 0 does not hold in mode {j + 1}.")
            supply = supply + form(Y, state_next) - form(Y, state) * subject.rho
        ensure(is_positive(supply, strict=False), f"The IQC does not hold in mode {j + 1}.")
    return M


def basis_filter(basis: Array, channels: int) -> Filter:
    """Return the basis on each channel, with the output (φ, r) for each in turn."""
    order, width = len(basis), channels * (len(basis) + 1)
    outputs = [[*range(c * order, (c + 1) * order), channels * order + c] for c in range(channels)]
    s = [Matrix.rows_of_identity(width, output) for output in outputs]
    step = Matrix.of(basis)
    return Filter(stack(*(step @ each for each in s)), stack(*s))


def registers(n: int, q_length: int, p_length: int) -> Filter:
    """Return the shift registers that show the present and past of q, then those of p."""
    q_past, p_past, q, p = selectors(n * q_length, n * p_length, n, n)
    q_all, p_all = stack(q, q_past), stack(p, p_past)
    return Filter(stack(q_all[: len(q_past)], p_all[: len(p_past)]), stack(q_all, p_all))
