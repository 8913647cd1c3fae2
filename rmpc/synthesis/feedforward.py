"""Choose the response to a measured disturbance that leaves the most room at the set-points."""

import numpy as np

from rmpc.analysis.loop import Loop
from rmpc.analysis.series import impulse_series
from rmpc.certify.records.design import Feedforward, Tube
from rmpc.certify.tubes.regulator import check_feedforward
from rmpc.model.signals import reference_size
from rmpc.mpc.limits.check import OnlineProblem
from rmpc.mpc.limits.feedforward import KnownResponse
from rmpc.support.arrays import Array
from rmpc.support.errors import InvalidCertificateError, NotCertifiableError
from rmpc.synthesis.room import steady_room
from rmpc.tightening.lqr import lqr
from rmpc.tightening.nominal import Nominal

_EFFORTS = (1e-5, 1e5)  # the range of the weight on limited states, against that on the inputs
_STEPS = (10.0, 2.5, 1.4)  # factors by which that weight is moved
_AMPLE = 3.0  # with room for this many times the margins, more is of no use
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

    def tried(effort: float) -> tuple[float, float, Feedforward]:
        """The score is the room at the set-points, provided that there is room anywhere."""
        known = KnownResponse(nominal, _preview_gain(nominal, effort))
        found = _bounded(known, known.outputs(signals))
        online = OnlineProblem(problem, tube, nominal, feedforward=found)
        anywhere = steady_room(online, True, _AMPLE).factor
        there = np.array([steady_room(online, False, _AMPLE, theta).factor for theta in thetas])
        score = 1 + there.clip(min=0).mean() + anywhere / 100 if anywhere > 1 else anywhere
        return round(score, 3), effort, found

    best = tried(1.0)
    for step in _STEPS:  # the score rises with the effort until the inputs run out of room
        for direction in (step, 1 / step):
            while _EFFORTS[0] <= direction * best[1] <= _EFFORTS[1]:
                if (other := tried(direction * best[1]))[0] <= best[0]:
                    break
                best = other
    try:
        check_feedforward(problem, nominal.center, best[2])
    except InvalidCertificateError as error:
        raise NotCertifiableError(f"The response to d did not verify ({error}).") from None
    return best[2]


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


def _bounded(known: KnownResponse, outputs: Array) -> Feedforward:
    (n, nd), count = known.B.shape, len(outputs)
    loop = Loop(
        known.A, np.zeros((n, 0)), known.B * known.half_widths,
        np.zeros((0, n)), np.zeros((0, 0)), np.zeros((0, nd)),
        outputs, np.zeros((count, 0)), np.zeros((count, nd)),
        (1,) * nd, (),
    )  # fmt: skip
    return Feedforward(known.u, tuple(impulse_series(loop.with_output(i)) for i in range(count)))
