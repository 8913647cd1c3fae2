"""What a solver back end provides."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from rmpc.mpc.limits.check import Plan, Proposal, StepData
from rmpc.support.arrays import Array

if TYPE_CHECKING:
    from rmpc.mpc.cost.objective import Cost

Built = TypeVar("Built")


class Backend(ABC):
    """A solver for one online problem. It only proposes: the planner checks every plan.

    Copies of a controller share their back end, so it keeps nothing of a run.
    """

    conic: ClassVar[bool]
    """It can solve the `conic` tube."""

    def __init__(self, cost: Cost, time_limit: float | None) -> None:
        self.cost, self.time_limit, self._built = cost, time_limit, _PerThread()

    @abstractmethod
    def solve(self, now: StepData, target: Array, guesses: list[Plan]) -> Proposal | None:
        """Return the best plan whose rows stay below `target`, or None.

        `guesses` holds the unconstrained optimum, and then the shifted plan if there is one.
        """

    def once(self, key: Any, build: Callable[[], Built]) -> Built:
        """Return what `build` gave at this thread's first call with this key."""
        built = vars(self._built)
        if key not in built:
            built[key] = build()
        return built[key]


class _PerThread(threading.local):
    """Solver objects serve one thread and cannot be pickled, so a copy starts without them."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _PerThread, ()
