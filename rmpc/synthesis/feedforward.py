"""Choose the response to a measured disturbance that leaves the most room at the set-points."""

from functools import cache

import numpy as np

from rmpc.analysis.loop import Loop, flushed
from rmpc.analysis.series import MOST_STATES, impulse_series
from rmpc.analysis.small_gain import propose_small_gain
from rmpc.certify.records.design import Feedforward, Series, Tube
from rmpc.certify.tubes.regulator import check_feedforward, known_loop
from rmpc.model.signals import reference_size
from rmpc.mpc.limits.check import OnlineProblem
from rmpc.mpc.limits.feedforward import KnownResponse
from rmpc.support.arrays import Array
from rmpc.support.digits import OUTWARD
from rmpc.support.errors import InvalidCertificateError, NotCertifiableError
from rmpc.synthesis.room import steady_room
from rmpc.tightening.lqr import lqr
from rmpc.tightening.nominal import Nominal

_EFFORTS = (1e-5, 1e5)  # the range of the weight on limited states, against that on the inputs
_STEPS = (10.0, 2.5)  # factors by which that weight is moved
_AMPLE = 3.0  # with room for this many times the margins, more is of no use
_SETTLED, _MOST_LAGS = 1e-3, 2**14  # a response is summed until its later half adds this share
_UNLIMITED = 1e-3  # the relative weight of a signal without a hard limit


def find_feedforward(nominal: Nominal, tube: Tube) -> Feedforward | None:
    """Return the verified feed-forward, if the problem has a measured disturbance."""
    problem = nominal.problem
    if problem.measured_disturbance is None:
        return None
    signals = list(dict.fromkeys(limit.signal for limit in problem.limits))
    wanted = [np.atleast_2d(value)[-1] for _, value in problem.references]
    wanted = wanted or [np.zeros(reference_size(problem))]
    thetas = [nominal.steady.nearest(r, nominal.drift)[0] for r in wanted]
    online = OnlineProblem(problem, tube, nominal)
    limited = online.limited

    @cache
    def tried(effort: float) -> float:
        """The score is the room at the set-points, provided that there is room anywhere."""
        known = KnownResponse(nominal, _preview_gain(nominal, effort))
        sums = _absolute_sums(known, known.outputs(signals))
        reserve = sums[:limited] + online.widths.whole[:limited] @ sums[len(signals) :]
        anywhere = steady_room(online, True, _AMPLE, reserve=reserve).factor
        there = np.array([steady_room(online, False, _AMPLE, t, reserve).factor for t in thetas])
        return round(1 + there.clip(min=0).mean() + anywhere / 100 if anywhere > 1 else anywhere, 3)

    best = 1.0
    for step in _STEPS:  # the score rises with the effort until the inputs run out of room
        for direction in (step, 1 / step):
            while _EFFORTS[0] <= direction * best <= _EFFORTS[1]:
                if tried(direction * best) <= tried(best):
                    break
                best *= direction
        if tried(best) >= 1 + _AMPLE:
            break
    known = KnownResponse(nominal, _preview_gain(nominal, best))
    found = _bounded(nominal, known, known.outputs(signals))
    try:
        check_feedforward(problem, nominal.center, found)
    except InvalidCertificateError as error:
        raise NotCertifiableError(
            f"The solver failed: the response to d did not verify ({error})."
        ) from None
    return found


def _preview_gain(nominal: Nominal, effort: float) -> Array:
    """Return the LQ gain on (x_d, d̄), which acts on each forecast before it comes true."""
    problem, G, (x_size, u_size) = nominal.problem, nominal.plant, nominal.sizes
    signals = list(dict.fromkeys(limit.signal for limit in problem.limits if not limit.soft))
    known, (_, D, _) = KnownResponse(nominal), nominal.outputs(signals)
    rows = np.hstack([known.outputs(signals), D]) / nominal.output_sizes(signals)[:, None]
    weights = np.r_[np.where(D[: len(signals)].any(axis=1), 1.0, effort), np.full(G.nq, _UNLIMITED)]
    rest = np.r_[effort * x_size**-2, np.zeros(len(known.A) - G.nx), u_size**-2]
    W = rows.T @ (weights[:, None] * rows) + _UNLIMITED * np.diag(rest)
    return lqr(known.A, known.by_u, W)[0]


def _absolute_sums(known: KnownResponse, outputs: Array) -> Array:
    """Return about σ(∞) for each output. The last stretch stands for the rest."""
    X, power = known.B * known.half_widths, known.A
    while X.shape[1] < _MOST_LAGS * known.B.shape[1]:
        later, power = power @ X, flushed(power @ power)
        X, sums = np.hstack([X, later]), np.abs(outputs @ later).sum(axis=1)
        whole = np.abs(outputs @ X).sum(axis=1)
        if X.shape[1] > 2 * len(X) and (sums <= _SETTLED * whole).all():
            break
    return whole + sums


def _bounded(nominal: Nominal, known: KnownResponse, outputs: Array) -> Feedforward:
    (n, nd), count = known.B.shape, len(outputs)
    # A series would follow a response of zero until it underflows.
    if n > MOST_STATES or not _absolute_sums(known, outputs).all():
        exact = known_loop(nominal.problem, nominal.center, known.u)
        if found := next(propose_small_gain(exact, 1, 1.0), None):
            rho, tables = OUTWARD * found.proof.rho, OUTWARD * found.bounds.table.swapaxes(0, 1)
            responses = (Series(rho, tuple(range(nd)), np.zeros((0, 0)), f) for f in tables)
            return Feedforward(known.u, tuple(responses), found.proof)
    loop = Loop(
        known.A, np.zeros((n, 0)), known.B * known.half_widths,
        np.zeros((0, n)), np.zeros((0, 0)), np.zeros((0, nd)),
        outputs, np.zeros((count, 0)), np.zeros((count, nd)),
        (1,) * nd, (),
    )  # fmt: skip
    return Feedforward(known.u, tuple(impulse_series(loop.with_output(i)) for i in range(count)))
