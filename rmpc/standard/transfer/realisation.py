"""The states of a matrix of transfer functions.

Each input has one delay line. Terms of a row share their equal poles, as far as these can be put
last. A pole that does not decay must be realised no more often than the inputs can steer it. So
it is shared by the whole row, or by the column if it occurs in more rows than columns.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from flint import ctx

from rmpc.model.expressions.rational import Term
from rmpc.model.messages import located
from rmpc.model.transfer import Transfer, place_name
from rmpc.standard.transfer.factors import Domain, Factor, Shape
from rmpc.standard.transfer.gains import gain_parts
from rmpc.standard.transfer.lasting import without_idle_modes
from rmpc.standard.transfer.network import Network, Rows, Wire
from rmpc.standard.transfer.ranges import ParameterBox
from rmpc.standard.transfer.sampled import section, taps
from rmpc.support.errors import InputError

_BITS = 256  # a step response loses some bits per pole to the sampled denominator
_REMEMBERED = 16  # realisations: one run of a command needs the same few many times


class _Path(NamedTuple):
    """A term, from the input of its column to the output of its row."""

    row: int
    column: int
    gain: Term
    shape: Shape


@dataclass
class _Branch:
    """What enters a section: a wire, and the sections in front of it."""

    wire: Wire = field(default_factory=Wire)
    branches: "dict[Factor, _Branch]" = field(default_factory=dict)


@lru_cache(_REMEMBERED)
def realise(transfer: Transfer, dt: float, nu: int, nd: int) -> Rows:
    """Return the sampled plant. Its wires are the outputs z, and then those that are measured."""
    with ctx.workprec(_BITS):
        return _Builder(transfer, dt, nu, nd).rows()


class _Builder:
    def __init__(self, transfer: Transfer, dt: float, nu: int, nd: int) -> None:
        box = ParameterBox({name: (low, high) for name, low, high in transfer.parameters})
        self._transfer, self._domain = transfer, Domain(dt, transfer.discrete, box)
        self._sizes = {"u": nu, "d": nd, "w": len(transfer.entries[0]) - nu - nd}
        self._inputs = [(kind, i) for kind, size in self._sizes.items() for i in range(size)]
        self._network = Network()
        self._section = cache(partial(section, domain=self._domain))
        self._lasts = cache(self._domain.lasts)
        self._fronts: dict[tuple[int, tuple[Factor, ...]], Wire] = {}

    def rows(self) -> Rows:
        paths = []
        for i, j in self._transfer.places():
            with located(place_name(i, j)):
                paths += [_Path(i, j, *self._domain.split(t)) for t in self._transfer.sums[i][j]]
        lasting = list(
            dict.fromkeys(p for path in paths for p in path.shape.poles if self._lasts(p))
        )
        in_columns = [pole for pole in lasting if self._belongs_to_columns(pole, paths)]
        in_rows = [pole for pole in lasting if pole not in in_columns]
        outputs, measured = [], []
        for i in range(len(self._transfer.entries)):
            own = [path for path in paths if path.row == i]
            if not own:
                raise InputError(f"transfer, row {i + 1} is zero: leave this output out.")
            root, direct = _Branch(), Wire()
            for path in own:
                column = [other for other in paths if other.column == path.column]
                front, back = _shared(path, column, in_columns), _shared(path, own, in_rows)
                with located(place_name(i, path.column)):
                    direct += self._add(path, front, back, root)
            parts = [self._through(pole, branch) for pole, branch in root.branches.items()]
            last = (self._network.past(wire, 1) for wire in (*parts, root.wire) if wire.parts)
            measured.append(sum(last, Wire()))
            outputs.append(measured[-1] + direct)
        rows = self._network.rows(outputs + measured, self._sizes)
        if not len(rows.x):
            raise InputError("transfer holds nothing but the feed-through of w.")
        return without_idle_modes(rows, self._sizes, self._modes(lasting))

    def _belongs_to_columns(self, pole: Factor, paths: list[_Path]) -> bool:
        having = [path for path in paths if pole in path.shape.poles]
        rows, columns = {path.row for path in having}, {path.column for path in having}
        return len(columns) < len(rows) and max(columns) < self._sizes["u"]

    def _add(self, path: _Path, front: list[Factor], back: list[Factor], root: _Branch) -> Wire:
        """Feed a path into its row, and return what its feed-through adds to the measurement."""
        shared, own = Counter(front + back), Counter(path.shape.poles)
        lacking = [pole.polynomial for pole in (shared - own).elements()]
        gain, shape = self._domain.extended(path.gain, path.shape, lacking, lacking)
        kind, entry = self._inputs[path.column]
        network, source = self._network, self._front(path.column, tuple(front))
        first, rest, increments, direct = taps(shape, self._domain, remembered=kind != "w")
        wire = network.times([rest], network.past(source, first - 1))
        for j, coefficient in enumerate(increments, first):
            change = network.past(source, j - 1) - network.past(source, j)
            wire += network.times([coefficient], change)
        for pole in (*back, *(own - shared).elements()):
            root = root.branches.setdefault(pole, _Branch())
        gains = gain_parts(gain, self._domain.box)
        root.wire += network.times(gains, wire)
        if not (direct.centre or direct.radius):
            return Wire()
        if kind != "u" and any(each.radius for each in (rest, direct, *gains)):
            raise InputError(
                f"{kind} reaches the output at once, by a gain that is uncertain. Give that gain "
                "as a known term of its own, or give the term a pole or a dead time of one sample."
            )
        now = Wire.of(kind, entry)
        change = now if kind == "w" else now - network.past(now, 1)
        return network.times(gains, network.times([direct], change))

    def _front(self, column: int, poles: tuple[Factor, ...]) -> Wire:
        """Return an input behind the poles that its column shares."""
        if not poles:
            return Wire.of(*self._inputs[column])
        if (column, poles) not in self._fronts:
            before = _Branch(self._front(column, poles[:-1]))
            self._fronts[column, poles] = self._through(poles[-1], before)
        return self._fronts[column, poles]

    def _through(self, pole: Factor, branch: _Branch) -> Wire:
        parts = (self._through(*each) for each in branch.branches.items())
        return self._network.section(self._section(pole), pole.normalised, sum(parts, branch.wire))

    def _modes(self, poles: list[Factor]) -> list[complex]:
        """Return the eigenvalues of these poles' sections, at the centre of their ranges."""
        modes: list[complex] = []
        for pole in poles:
            feedback = [each.centre for each in self._section(pole).feedback]
            # ∇ⁿ + (1 − ∇) Σ βᵢ ∇ⁱ
            in_differences = np.convolve([1, -1], feedback) + np.eye(len(feedback) + 1)[-1]
            modes += [1 / (1 - root) for root in np.roots(in_differences[::-1]) if root != 1]
        return modes


def _shared(path: _Path, group: list[_Path], poles: list[Factor]) -> list[Factor]:
    """Return the shortest start of a group's chain of these poles that holds those of the path."""
    needs = [Counter(p for p in each.shape.poles if p in poles) for each in (path, *group)]
    most: Counter[Factor] = reduce(or_, needs[1:], Counter())
    links = [(pole, copy) for pole in most for copy in range(1, most[pole] + 1)]
    links.sort(key=lambda link: -sum(need[link[0]] >= link[1] for need in needs[1:]))
    length = max((i + 1 for i, (p, copy) in enumerate(links) if needs[0][p] >= copy), default=0)
    return [pole for pole, _ in links[:length]]
