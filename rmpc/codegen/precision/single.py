"""A design as single precision runs it: its margins also cover rounding, and a coarser solver."""

import re
from dataclasses import replace

import numpy as np

from rmpc.certify.records.design import SignalBound
from rmpc.codegen.precision.bound import SAME_INPUT, UNIT, errors
from rmpc.codegen.precision.ranges import WIDTHS, Peaks
from rmpc.codegen.sizes import Macros
from rmpc.codegen.targets.rehearsal import can_start
from rmpc.model.constraints import Limit, Signal
from rmpc.mpc.tables import Tables
from rmpc.mpc.tube import TubeLaw
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

MOST = 0.01
"""The share of a limit's range that rounding may take."""

_CHEAP = 0.002  # of a limit's range: the ranges are the widest that take no more,
_DEARER = 1.5  # or no more than so many times what the narrowest take
_FAR = 10  # times its range: such an operating point costs a signal most of its digits
_TOLERANCE = 1e-5  # of a row's scale: the solver's, about a hundred roundings
_LEEWAY = 2 * _TOLERANCE  # by which a plan may pass what the solver was asked for
_UP = re.compile(
    r"(margin|margin_now|growth|impulse|settled|whole|support|history|screen|rate|width_at_start"
    r"|u_min|d_error|d_half_range)$"
)
_DOWN = re.compile(r"(bound|room|u_max)$")


class Single:
    """The tables and constants of the code in single precision.

    Attributes:
        tables: Those of the design with wider margins, and without polytopes.
        ranges: The magnitudes within which the margins cover rounding.
        shares: For each hard limit, the share of its range that this takes.
        drift: The most that a row changes when it is computed anew, in its scale.
    """

    def __init__(self, tables: Tables) -> None:
        design, peaks = tables.design, Peaks(tables.design)
        laws = [tables.tube(i) for i in range(len(design.tubes))]

        def margins_for(width: tuple[float, float]) -> list[Array]:
            self.ranges, self.shares, self.drift = peaks.ranges(*width), dict[str, float](), 0.0
            return [self._margins(tables, law) for law in laws]

        margins_for(WIDTHS[-1])
        self._refuse_too_much(tables)
        budget = np.clip(_DEARER * self.share, _CHEAP, MOST)
        for width in WIDTHS:
            margins = margins_for(width)
            if self.share <= budget:
                break
        tubes = tuple(
            replace(tube, signals=tuple(map(_widened, tube.signals, more)))
            for tube, more in zip(design.tubes, margins, strict=True)
        )
        self.tables = Tables(replace(design, tubes=tubes, polytopes=None))
        if can_start(tables) and not can_start(self.tables):
            raise InputError(
                "In single precision there is no plan from x0, since the polytopes are left out "
                "and the margins are wider: start further from the limits, or use double."
            )

    @property
    def share(self) -> float:
        """The largest of the shares."""
        return max(self.shares.values(), default=0.0)

    @property
    def macros(self) -> Macros:
        """The constants that take the place of double precision's."""
        terms = self.tables.form.plant.nx + len(self.ranges.feedback) + 8
        return {
            "SINGLE": (True, "float stands for double"),
            "TOLERANCE": (_TOLERANCE, "of the solver, in a signal's scale"),
            "LEEWAY": (_LEEWAY, "by which a plan may pass what the solver was asked for"),
            "PLAN_ROUNDING": (_LEEWAY + self.drift, "a shifted plan may lie so far past a limit"),
            "SAME_INPUT": (SAME_INPUT, "of a range: a smaller difference is rounding"),
            "WATCH_ROUNDING": (UNIT * terms, "of the terms of a predicted measurement"),
            "COST_TOLERANCE": (1e-3, "of a plan's cost"),
            "COST_FLOOR": (1e-6, "no smaller cost counts"),
            "TARGET_TOLERANCE": (0.2, "of INTERIOR"),
            "CONVERGED": (1e-5, "of a typical size: an iteration that changes less is the last"),
            "STILL": (1e-3, "an input that turns by less is at rest"),
            "MOVED": (1e-2, "an input that leaves its rest by this is disturbed"),
        }

    @property
    def note(self) -> str:
        """The ranges, as a comment for the header."""
        signals, ranges = self.tables.signals, self.ranges
        groups = {
            "state": (signals.x_op[: signals.physical], ranges.x),
            "u": (signals.u_op, ranges.u),
        }
        lines = [
            f" *   {key}[{i}]  {middle - most:.6g} to {middle + most:.6g}"
            for key, pair in groups.items()
            for i, (middle, most) in enumerate(zip(*pair, strict=False))
        ]
        head = "/* The margins cover rounding within these ranges. Outside, status.guaranteed is 0."
        return "\n".join(["", "", head, *lines, " */"])

    def stored(self, name: str, values: Array) -> Array:
        """Return a table in single precision: bounds go outward, and the rest to the nearest."""
        signals = self.tables.signals
        if name == "d_error" and self.tables.form.plant.nd:
            values = values + 4 * UNIT * (np.abs(signals.d_center) + signals.d_half + values)
        if name in ("u_min", "u_max"):  # so that adding u_op rounds to no value past the limit
            inward = 3 * UNIT * (np.abs(signals.u_op) + np.nan_to_num(np.abs(values)))
            values = values + (1 if name == "u_min" else -1) * inward * (signals.u_op != 0)
        side = 1 if _UP.search(name) else -1 if _DOWN.search(name) else 0
        with np.errstate(over="ignore", invalid="ignore"):
            near = values.astype(np.float32)
            further = np.nextafter(near, np.float32(np.inf if side > 0 else -np.inf))
            return np.where(side * (values - near) > 0, further, near)

    def _margins(self, tables: Tables, law: TubeLaw) -> Array:
        """Return what each signal's margin gains, and note the shares and the drift."""
        online, bounds = law.online, law.online.tube.signals
        with np.errstate(invalid="ignore"):
            loop, rows, by_q = errors(tables, law, self.ranges)
        places = {bound.signal: i for i, bound in enumerate(bounds)}
        places |= {Signal("q", c): len(bounds) + c for c in range(by_q.shape[1])}
        at, leeway = [places[limit.signal] for limit in online.limits], np.zeros(len(rows))
        np.maximum.at(leeway, at, _LEEWAY * online.scale)
        more = np.nan_to_num(loop + rows + leeway + by_q @ leeway[len(bounds) :], nan=np.inf)
        self.drift = max([self.drift, *(2 * rows[at] / online.scale)])
        for limit, i, scale in zip(online.limits, at, online.scale, strict=True):
            if not limit.soft and limit.signal.kind != "q":
                share = float(more[i] / _span(limit, online.limits, scale))
                self.shares[limit.name] = max(share, self.shares.get(limit.name, 0.0))
        return more

    def _refuse_too_much(self, tables: Tables) -> None:
        name, share = max(self.shares.items(), key=lambda pair: pair[1], default=("", 0.0))
        if share <= MOST:
            return
        signals, ranges = tables.signals, self.ranges
        far = np.abs(np.r_[signals.measured_op, signals.u_op]) / np.r_[ranges.y, ranges.u]
        cause = (
            f"An operating point is {far.max():.0f} times the range of its signal: state the "
            "problem in distances from it, or"
            if far.max() > _FAR
            else "It grows with the loop's gains, with the uncertainty, and with the distance of "
            "the start and the set-points from the operating point: reduce those, or"
        )
        taken = f"{100 * share:.2g}% of" if share < 1 else "all"
        raise InputError(
            f"In single precision, rounding could take {taken} the range of {name}, and "
            f"{MOST:.0%} is the most. {cause} use --precision double."
        )


def _span(limit: Limit, limits: list[Limit], scale: float) -> float:
    """Return the distance to the opposite limit, or else the size of the signal."""
    ends = [each.bound for each in limits if each.signal == limit.signal]
    return float(np.ptp(ends) or max(abs(limit.bound), scale))


def _widened(bound: SignalBound, more: float) -> SignalBound:
    total = None if bound.total is None else bound.total + more
    return replace(bound, margin=bound.margin + more, growth=bound.growth + more, total=total)
