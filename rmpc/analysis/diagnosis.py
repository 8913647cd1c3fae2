"""Say why no bound was found."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.rate_search import best_rate
from rmpc.analysis.task import Task
from rmpc.model.plant import Plant
from rmpc.support.errors import InfeasibleError, NotCertifiableError
from rmpc.support.sdp_solver import chosen_sdp_solver

_SCALES = (0.9, 0.7, 0.5, 0.3, 0.1, 0.01)
_STEP_ANGLE = 0.3  # radians per step of the fastest mode: a usual choice
_FASTEST_GROWTH = 3.0  # per step, of a plant that anyone would sample


def continuous_hint(plant: Plant) -> str:
    """Return a sentence to follow a refusal, if the plant's poles suggest continuous time.

    No plant is sampled so slowly that an unstable mode changes its sign, or grows many times over,
    within one step.
    """
    poles = np.linalg.eigvals(plant.A)
    odd = poles[(np.abs(poles) >= 1) & (poles.real <= 0) | (np.abs(poles) > _FASTEST_GROWTH)]
    if plant.discretised or plant.transfer or not len(odd):
        return ""
    pole = odd[np.abs(odd).argmax()]
    dt = _STEP_ANGLE / np.abs(poles).max()
    text = f"{pole.real:.4g}" + f" ± {abs(pole.imag):.4g}j" * bool(pole.imag)
    return (
        f" A is read in discrete time, where its pole {text} is unstable. If it is the A of dx/dt, "
        f"give continuous = true (zero_order_hold in Python), with a dt such as {dt:.1g}."
    )


@contextmanager
def diagnosed(plant: Plant) -> Iterator[None]:
    """Name a failed factorisation as what it is, and add `continuous_hint` to any refusal."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NotCertifiableError(
            f"The solver failed: a matrix was too ill-conditioned ({error}). State the plant in "
            f"units of like size, and bring the weights nearer together.{continuous_hint(plant)}"
        ) from None
    except (NotCertifiableError, InfeasibleError) as error:
        error.args = (error.args[0] + continuous_hint(plant),)
        raise


def explain_failure(task: Task, rho: float | None = None) -> NotCertifiableError:
    """Explain a failed search, for a loop in which no unstable or ill-posed Δ was found."""
    blocks = task.loop.uncertainty
    if solver := chosen_sdp_solver():
        return NotCertifiableError(
            f"The solver {solver} found no point that satisfies the inequalities. It may not be "
            "accurate enough: leave sdp_solver out, for a bound or for the cause."
        )
    if rho is not None and (found := best_rate(task, Settings(), 0.05)):
        return NotCertifiableError(
            f"No bound was found at rho = {rho:g}: the loop may decay more slowly than that. "
            f"There is one at rho = {found.chain.rho:.4g}; leave rho out to search for the best.",
            "uncertainty too large",
        )
    if not all(block._scalable for block in blocks):
        return NotCertifiableError(
            "No bound was found with the multipliers of the CustomIQC. The uncertainty may be too "
            "large to certify with them.",
            "uncertainty too large",
        )
    for scale in _SCALES if blocks else ():
        smaller = replace(task.loop, uncertainty=tuple(block._scaled(scale) for block in blocks))
        if best_rate(replace(task, loop=smaller), Settings(), 1.0):
            return NotCertifiableError(
                "The uncertainty is too large for this search to certify, though no Δ was found "
                f"that makes the loop unstable. A bound exists for {scale:.0%} of it; a higher "
                "effort may go further.",
                "uncertainty too large",
            )
    return NotCertifiableError(
        "The solver failed: it found no point that satisfies the inequalities. "
        "The loop may be too close to instability."
    )
