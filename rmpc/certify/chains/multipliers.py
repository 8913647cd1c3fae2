"""Prove that a multiplier is an IQC of the uncertainty (theory.md, "Multipliers")."""

from collections.abc import Callable

from rmpc.certify.chains.iqc.base import Iqc, Subject
from rmpc.certify.chains.iqc.custom import prove_custom
from rmpc.certify.chains.iqc.delay import prove_delay
from rmpc.certify.chains.iqc.gain_bounded import prove_dynamic, prove_norm
from rmpc.certify.chains.iqc.vertex import prove_vertex
from rmpc.certify.chains.iqc.zames_falb import prove_zames_falb
from rmpc.certify.records.design import Multiplier
from rmpc.certify.records.fields import ensure, floats, indices, instance, sequence
from rmpc.model.uncertainty import Placed
from rmpc.support.limits import MAX_FILTER_ORDER

# A new family is registered here, under the name that certificates give it.
_FAMILIES: dict[str, Callable[[Subject], Iqc]] = {
    "vertex": prove_vertex,
    "norm": prove_norm,
    "dynamic": prove_dynamic,
    "delay": prove_delay,
    "zames_falb": prove_zames_falb,
    "custom": prove_custom,
}


def prove_iqc(multiplier: Multiplier, placed: list[Placed], rho: float, lags: int) -> Iqc:
    """Return the IQC that a multiplier stands for, if the uncertainty satisfies it at this ρ."""
    instance("A multiplier", multiplier, Multiplier)
    family = instance("family", multiplier.family, str)
    ensure(family in _FAMILIES, f"There is no family {family!r:.40}.")
    q = indices("channels", multiplier.channels, placed[-1].q.stop if placed else 0)
    ensure(q and q == sorted(set(q)), "channels must be ascending, and at least one.")
    order = len(floats("basis", multiplier.basis, None, None))
    ensure(order <= MAX_FILTER_ORDER, f"The basis has an order above {MAX_FILTER_ORDER}.")
    basis = floats("basis", multiplier.basis, order, order + 1)
    values = [instance("values", each, dict) for each in sequence("values", multiplier.values)]
    ensure(len(values) in (1, lags, 2 * lags), "values must hold one set, or one or two per lag.")
    met = [at for at in placed if any(at.q.start <= c < at.q.stop for c in q)]
    iqc = _FAMILIES[family](Subject(q, basis, values, met, rho))
    ensure(iqc.pointwise or len(values) == 1, "A ρ-hard IQC needs one multiplier for all lags.")
    return iqc
