"""Every error and warning that rmpc raises."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from rmpc.members.realisations import Realisation

Reason = Literal["unstable", "ill-posed", "uncertainty too large", "solver failed"]


class RmpcError(Exception):
    """The root of all errors of this package."""


class InputError(RmpcError, ValueError):
    """A value or file is malformed. The message names the key at fault."""


class InvalidCertificateError(RmpcError):
    """A well-formed certificate or design does not prove what it claims."""


class NotCertifiableError(RmpcError):
    """No bound could be proved.

    Attributes:
        reason: "unstable", "ill-posed", "uncertainty too large" or "solver failed".
        delta: An admissible uncertainty that makes the loop unstable or ill-posed, if one is known.
    """

    def __init__(
        self, message: str, reason: Reason = "solver failed", delta: Realisation | None = None
    ) -> None:
        super().__init__(message)
        self.reason = reason
        self.delta = delta


@dataclass(frozen=True, kw_only=True)
class Advice:
    """Changes that each make an infeasible problem feasible; None where none was found.

    Attributes:
        disturbance_scale: For `Problem.scaled(disturbance=...)`.
        uncertainty_scale: For `Problem.scaled(uncertainty=...)`.
        horizon: A horizon from which the start is feasible.
        limits: Pairs (name, bound) to take together, where the limits leave no point of rest. A
            `horizon` then goes with them.
    """

    disturbance_scale: float | None = None
    uncertainty_scale: float | None = None
    horizon: int | None = None
    limits: tuple[tuple[str, float], ...] | None = None


class InfeasibleError(RmpcError):
    """The tightened constraints leave no room, or no plan exists from the start.

    Attributes:
        constraints: The names of the constraints at fault.
    """

    def __init__(
        self,
        message: str,
        constraints: Sequence[str] = (),
        advice: Advice | Callable[[], tuple[Advice, str]] | None = None,
    ) -> None:
        super().__init__(message)
        self.constraints = tuple(constraints)
        self._advice = advice or Advice()

    @property
    def advice(self) -> Advice:
        """What would work. Finding it takes new designs, so that waits until it is first read."""
        if not isinstance(self._advice, Advice):
            self._advice, words = self._advice()
            self.args = (f"{self.args[0]} {words}".rstrip(),)
        return self._advice

    def __str__(self) -> str:
        return str(self.__reduce__()[1][0])

    def __reduce__(self) -> tuple[type, tuple[str, tuple[str, ...], Advice]]:
        advice = self.advice
        return type(self), (self.args[0], self.constraints, advice)


class RmpcWarning(UserWarning):
    """Something holds less generally than the user may think."""


def is_panic(error: BaseException) -> bool:
    """Tell whether a solver written in Rust has panicked. That class cannot be imported."""
    return type(error).__name__ == "PanicException"
