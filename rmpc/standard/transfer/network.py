"""A sampled plant, put together from delays, sections and uncertain coefficients."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rmpc.standard.transfer.ranges import Coefficient
from rmpc.standard.transfer.sampled import Section
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_SIGNALS, MAX_STATES

Source = tuple[str, int]
"""An entry of x, u, d, w or p."""


@dataclass(frozen=True)
class Wire:
    """A linear combination of sources at the present step."""

    parts: tuple[tuple[Source, float], ...] = ()

    @classmethod
    def of(cls, kind: str, entry: int) -> "Wire":
        return cls((((kind, entry), 1.0),))

    def __add__(self, other: "Wire") -> "Wire":
        weights = dict(self.parts)
        for source, weight in other.parts:
            weights[source] = weights.get(source, 0.0) + weight
        return Wire(tuple(part for part in weights.items() if part[1]))

    def __sub__(self, other: "Wire") -> "Wire":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "Wire":
        return Wire(tuple((source, factor * weight) for source, weight in self.parts if factor))


class Rows(NamedTuple):
    """The rows of x+, q and further wires on (x, w, d, u, p), as `Plant` splits them.

    Attributes:
        repeats: The number of channels of each δ.
        carried: So many of the last states are past values of u.
    """

    x: Array
    q: Array
    wires: Array
    repeats: list[int]
    carried: int


@dataclass
class Network:
    """Hands out states and channels. A delay or a channel that exists already is used again."""

    _next: list[Wire] = field(default_factory=list)
    _delayed: dict[Wire, Wire] = field(default_factory=dict)
    _channels: dict[Hashable, dict[Wire, int]] = field(default_factory=dict)
    _count: int = 0

    def past(self, wire: Wire, steps: int) -> Wire:
        """Return a wire's value so many steps ago."""
        for _ in range(steps):
            if wire not in self._delayed:
                self._delayed[wire] = self._state(wire)
            wire = self._delayed[wire]
        return wire

    def times(self, parts: Iterable[Coefficient], wire: Wire) -> Wire:
        """Return a wire times a sum of coefficients."""
        total = Wire()
        for centre, radius, key in parts:
            total += centre * wire
            if radius and wire.parts:
                total += radius * self._channel(key, wire)
        return total

    def section(self, section: Section, normalised: bool, wire: Wire) -> Wire:
        """Pass a wire through a section. Its states are the last output and its differences."""
        first = len(self._next)
        states = [self._state(Wire()) for _ in section.feedback]
        if normalised:
            change = self.times(section.feedback[:1], wire - states[0])
        else:
            change = self.times([section.weight], wire) - self.times(
                section.feedback[:1], states[0]
            )
        for coefficient, state in zip(section.feedback[1:], states[1:], strict=True):
            change -= self.times([coefficient], state)
        for i in reversed(range(len(states))):
            self._next[first + i] = change = states[i] + change
        self._delayed[change] = states[0]
        return change

    def rows(self, wires: list[Wire], sizes: dict[str, int]) -> Rows:
        """Return the matrices, given the number of entries of w, d and u."""
        carried: list[int] = []
        for i, wire in enumerate(self._next):
            copied = [entry if kind == "x" else kind for (kind, entry), w in wire.parts if w == 1]
            if len(wire.parts) == len(copied) == 1 and copied[0] in ("u", *carried):
                carried.append(i)
        states = [i for i in range(len(self._next)) if i not in carried] + carried
        channels = [pair for shared in self._channels.values() for pair in shared.items()]
        sources = [
            *(("x", i) for i in states),
            *((kind, i) for kind in "wdu" for i in range(sizes[kind])),
            *(("p", i) for _, i in channels),
        ]
        column = {source: i for i, source in enumerate(sources)}

        def matrix(rows: list[Wire]) -> Array:
            result = np.zeros((len(rows), len(sources)))
            for row, wire in zip(result, rows, strict=True):
                for source, weight in wire.parts:
                    row[column[source]] = weight
            return result

        return Rows(
            matrix([self._next[i] for i in states]),
            matrix([wire for wire, _ in channels]),
            matrix(wires),
            [len(shared) for shared in self._channels.values()],
            min(len(carried), len(states) - 1),
        )

    def _state(self, following: Wire) -> Wire:
        if len(self._next) == MAX_STATES:
            raise InputError(
                f"The poles and dead times take over {MAX_STATES} states, the limit. Take a "
                "longer dt."
            )
        self._next.append(following)
        return Wire.of("x", len(self._next) - 1)

    def _channel(self, key: Hashable, wire: Wire) -> Wire:
        shared = self._channels.setdefault(key, {})
        if wire not in shared:
            if self._count == MAX_SIGNALS:
                raise InputError(
                    f"The parameters take over {MAX_SIGNALS} channels, the limit. Each sample by "
                    "which a dead time is uncertain takes one: take a longer dt."
                )
            shared[wire], self._count = self._count, self._count + 1
        return Wire.of("p", shared[wire])
