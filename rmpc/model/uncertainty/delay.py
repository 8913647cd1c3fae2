"""A delay of a whole number of steps."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from rmpc.members.drawing import Draw
from rmpc.members.families import Family, Modes
from rmpc.members.kinds import Lag, Member
from rmpc.model.uncertainty.block import Parametric, StateSpace
from rmpc.model.uncertainty.polytope import Polytope
from rmpc.support.arrays import Array, as_count, as_flag, assign
from rmpc.support.limits import MAX_DELAY, MAX_SIGNALS


@dataclass(frozen=True, eq=False)
class Delay(Parametric):
    """pₖ = qₖ₋τ − qₖ on `repeat` channels, with one delay τ from 0 to `max_steps`."""

    kind = "delay"
    _channelwise = True
    _ignores_constants = True
    max_steps: int
    _: KW_ONLY
    repeat: int = 1
    time_varying: bool = True

    def __post_init__(self) -> None:
        assign(
            self,
            max_steps=as_count("max_steps", self.max_steps, 0, MAX_DELAY),
            repeat=as_count("repeat", self.repeat, 1, MAX_SIGNALS),
            time_varying=as_flag("time_varying", self.time_varying),
        )

    @property
    def _size(self) -> tuple[int, int]:
        return self.repeat, self.repeat

    def _scaled(self, scale: float) -> Self:
        return replace(self, max_steps=int(self.max_steps * scale))

    def _finite_members(self) -> list[StateSpace] | None:
        if self.time_varying:
            return None
        return [self._system(delay) for delay in range(self.max_steps + 1)]

    def _switched_taps(self, midway: bool) -> tuple[StateSpace, Array, Array]:
        middle, lags = midway * self.max_steps // 2, np.arange(self.max_steps + 1)
        levels = (lags == lags[:, None]) != (lags == middle)
        steps = (lags < lags[:, None]) != (lags < middle)
        centre = self._system(middle, middle)
        return centre, levels.astype(float), steps.astype(float)

    def _on_increments(self, most: int) -> Polytope | None:
        # The proofs of a time-varying polytope need no filter, and so afford twice the channels.
        if not 0 < self.max_steps * self.repeat <= most * (1 + self.time_varying):
            return None
        vertices = -np.tri(self.max_steps + 1, self.max_steps, -1)
        return Polytope(np.repeat(vertices, self.repeat, axis=1), self.time_varying)

    def _tap_bounds(self, *, increments: bool = False) -> Array:
        lags = np.eye(self.max_steps + 1)
        # qₖ − qₖ₋τ is the sum of the last τ increments.
        taps = 1 - lags[-1:] if increments else np.abs(lags - lags[0])
        return taps[..., None, None] * np.eye(self.repeat)

    @property
    def _spread(self) -> Array:
        return np.eye(self.repeat)

    @property
    def _lags(self) -> int:
        return self.max_steps

    def _draw(self, draw: Draw) -> list[Member]:
        spell, count = draw.spells(self._switching)
        if draw.style == "extreme":
            return [Lag((self.max_steps,), self.repeat)]
        jumps = self.time_varying and not draw.inside
        choices = [0, self.max_steps] if jumps else range(self.max_steps + 1)
        return [Lag(tuple(draw.rng.choice(choices, count)[spell]), self.repeat)]

    def _extremes(self) -> list[StateSpace]:
        delays = sorted({0, (self.max_steps + 1) // 2, self.max_steps})
        return [self._system(delay) for delay in delays]

    def _families(self, order: int) -> list[Family]:
        taps = np.array([self._tap(delay) for delay in range(self.max_steps + 1)])
        return [Modes(taps, self._switching, self._sequence, self.max_steps)]

    def _hardest(self, mu: Array, q: Array) -> Array:
        return self._tap(int((q.reshape(-1, self.repeat) @ mu).argmax()))

    def _sequence(self, gains: Array) -> Member:
        return Lag(tuple(gains[:, 0, :: self.repeat].argmax(axis=1)), self.repeat)

    def _tap(self, delay: int) -> Array:
        """Return the gain from (qₖ, …, qₖ₋max_steps) to pₖ for one delay."""
        shape = (self.repeat, (self.max_steps + 1) * self.repeat)
        return np.eye(*shape, delay * self.repeat) - np.eye(*shape)

    def _system(self, delay: int, length: int | None = None) -> StateSpace:
        """Return one constant delay, on a shift register of `length` or `max_steps` samples."""
        size = (self.max_steps if length is None else length) * self.repeat
        step, tap = np.eye(size, size + self.repeat), self._tap(delay)[:, : size + self.repeat]
        (B, A), (D, C) = (np.hsplit(rows, [self.repeat]) for rows in (step, tap))
        return StateSpace(A, B, C, D)
