"""A proof against equations: a box that holds every next state misses the logged one."""

from collections.abc import Callable, Sequence

import numpy as np

from rmpc.model.plant import operating_point
from rmpc.model.sets import bounding_box
from rmpc.model.uncertainty import center_gain, place
from rmpc.standard.slopes.spans import Span, add, multiply
from rmpc.standard.slopes.tape import Tape
from rmpc.support.arrays import Array
from rmpc.validation.traces import SLACK, Evidence, Trace

Rates = Callable[[list[Span]], list[Span | None]]

_SUBSTEPS = (16, 256)  # the box of an Euler step is too wide by the square of its length
_GUESSES, _WIDER = 6, 0.2  # tries at a box for the whole step, each so much wider than the last


class Enclosure:
    """Interval arithmetic on the stated equations. Parameters may take any value at any time."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, problem = evidence, evidence.problem
        self._plant, stated = problem.plant, problem.plant.equations
        assert stated is not None
        self._continuous = stated.continuous
        tape = Tape([*stated.variables, *(each.name for each in stated.parameters)])
        self._f = tape.function([tape.record(tree) for tree in stated.trees[0]])
        self._w = _spans(*bounding_box(problem.disturbance, self._plant.nw))
        self._parameters = [each.bounds for each in stated.parameters]

    def conflict(self, trace: Trace, step: int) -> int | None:
        """Return an output whose reading at step + 1 no run from the readings at `step` reaches."""
        now, then = (self._state(trace.y[k]) for k in (step, step + 1))
        u = self._received(trace, step)
        if now is None or then is None or u is None:
            return None
        d = _spans(trace.d[step] + operating_point(self._plant, "d"), 0)

        def rates(x: list[Span]) -> list[Span | None]:
            return self._f([*x, *u, *self._w, *d, *self._parameters])

        for substeps in _SUBSTEPS if self._continuous else (0,):
            reached = _flow(rates, now, self._plant.dt or 1, substeps) if substeps else rates(now)
            for i, (can, did) in enumerate(zip(reached or (), then, strict=False)):
                if can is not None and (can[1] < did[0] or did[1] < can[0]):
                    return int(np.abs(self._evidence.outputs(self._plant).C[:, i]).argmax())
        return None

    def _state(self, y: Array) -> list[Span] | None:
        """Return the box of the states that fit the readings, if each state has one of its own."""
        evidence = self._evidence
        C = evidence.outputs(self._plant).C
        own = (C != 0) & (np.isfinite(y) & (np.count_nonzero(C, axis=1) == 1))[:, None]
        if not own.any(axis=0).all():
            return None
        rows = own.argmax(axis=0)
        gains = C[rows, np.arange(len(rows))]
        noise = (
            np.abs(evidence.noise.factor).sum(axis=1) + evidence.rounding + SLACK * evidence.size
        )
        return _spans(
            y[rows] / gains + operating_point(self._plant, "x"), noise[rows] / np.abs(gains)
        )

    def _received(self, trace: Trace, step: int) -> list[Span] | None:
        """Return the input behind the actuators, whose gains and delays act on it alone."""
        plant, blocks = self._plant, self._evidence.problem.uncertainty
        u, point = trace.u[step], operating_point(plant, "u")
        if plant.received is None:
            return _spans(u + point, 0)
        if plant.Dqp.any() or plant.Cq.any():
            return None
        known = np.vstack([trace.past, trace.known[: step + 1]])
        q, half = known[::-1, : plant.nu] @ plant.Dqu.T, np.zeros(plant.np)
        for at in place(blocks):
            if (taps := at.block._tap_bounds()) is None:
                return None
            half[at.p] = np.einsum("clpq,lq->cp", taps, np.abs(q[: taps.shape[1], at.q])).max(
                axis=0
            )
        centre = plant.received @ np.append(u, center_gain(blocks) @ q[0])
        return _spans(centre + point, np.abs(plant.received[:, plant.nu :]) @ half)


def _spans(centre: Array, half: Array | float) -> list[Span]:
    wide = half + 4 * np.spacing(np.abs(centre) + half)
    return list(zip((centre - wide).tolist(), (centre + wide).tolist(), strict=True))


def _flow(rates: Rates, x: list[Span], dt: float, substeps: int) -> Sequence[Span | None] | None:
    """Enclose x after dt. A box that holds x + [0, h]·f(box) holds the whole motion (Picard)."""
    h = dt / substeps  # exact, for a power of two

    def moved(slopes: list[Span | None], times: Span) -> list[Span] | None:
        pairs = [(at, slope) for at, slope in zip(x, slopes, strict=True) if slope is not None]
        return [add(at, multiply(times, s)) for at, s in pairs] if len(pairs) == len(x) else None

    for _ in range(substeps):
        box = x
        for _ in range(_GUESSES):
            if (swept := moved(slopes := rates(box), (0.0, h))) is None:
                return None
            if all(a[0] <= b[0] and b[1] <= a[1] for a, b in zip(box, swept, strict=True)):
                break
            box = [
                (low - (room := _WIDER * (high - low - (at[1] - at[0])) + 1e-300), high + room)
                for (low, high), at in zip(swept, x, strict=True)
            ]
        else:
            return None
        x = moved(slopes, (h, h)) or x
    return x
