"""A warning for transfer functions on which a w that moves within a sample does much more."""

import warnings

import numpy as np

from rmpc.model.plant import Plant
from rmpc.model.transfer import Ratio
from rmpc.support.errors import RmpcWarning

_POINTS = 32  # within a sample
_SAMPLES = 64  # what hides between samples is fast, and shows within so many
_NOTABLE = 1.2  # the ratio of the two peaks from which the user should know


def warn_if_holding_hides_w(plant: Plant) -> None:
    """Compare the peak that a moving w can cause, at the central parameters, with a held one's."""
    if plant.transfer is None or plant.transfer.discrete or plant.dt is None or not plant.nw:
        return
    terms = plant.transfer.terms({name: (a + b) / 2 for name, a, b in plant.transfer.parameters})
    for output, row in zip(plant.z_names, terms, strict=True):
        for name, entry in zip(plant.w_names, row[-plant.nw :], strict=True):
            with np.errstate(all="ignore"):
                steps = [_step_response(term, plant.dt) for term in entry]
                moving, held = (
                    sum(np.abs(np.diff(step[::stride], prepend=0)).sum() for step in steps)
                    for stride in (1, _POINTS)
                )
            if moving > _NOTABLE * held:
                warnings.warn(
                    f"The bounds take {name} as held over each sample, and its effect on {output} "
                    "turns within one, so a faster disturbance could do much more. Shorten dt, or "
                    "give the plant as continuous matrices or equations.",
                    RmpcWarning,
                    stacklevel=4,
                )


def _step_response(term: Ratio, dt: float) -> np.ndarray:
    """Return it without its dead time, from the controllable canonical form."""
    from scipy.linalg import expm

    n = len(term.denominator) - 1
    flow = np.eye(n + 1, k=1)  # of v, its derivatives, and the step
    flow[n - 1 : n, :n] = -term.denominator[:0:-1] / term.denominator[0]
    derivatives = np.vstack([np.eye(n, n + 1), flow[n - 1] if n else [1.0]])
    output = term.numerator[::-1] @ derivatives[: len(term.numerator)] / term.denominator[0]
    states, step = np.eye(n + 1)[:, n:], expm(flow * dt / _POINTS)
    while states.shape[1] < _POINTS * _SAMPLES:
        states, step = np.hstack([states, step @ states]), step @ step
    return np.append(output @ states, output @ step[:, n])
