"""The models of all outputs, with the ranges of the logs and an operating point within them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from rmpc.modelling.identification.diagnosis import check_logs, check_models
from rmpc.modelling.identification.log import Log, Names, ranges
from rmpc.modelling.identification.outputs import OutputModel, fit_output
from rmpc.support.arrays import Array
from rmpc.support.effort import report_progress

_INSIDE = 0.1  # the operating point keeps this share of each input's range from its ends
_CENTRAL = 0.3  # the weight on central inputs, beside 1 on central outputs
_HOLDING = 1e3  # that on an integrator's slope, which must vanish


@dataclass(frozen=True, eq=False)
class Rig:
    """What the logs say of a rig.

    Attributes:
        driver_range, output_range: The least and the largest value of each signal.
        driver_point: The drivers at the operating point.
        notes: Doubts about the models.
    """

    names: Names
    dt: float
    logs: tuple[Log, ...]
    models: tuple[OutputModel, ...]
    driver_range: tuple[Array, Array]
    output_range: tuple[Array, Array]
    driver_point: Array
    notes: tuple[str, ...]

    @property
    def gains(self) -> Array:
        """The steady gain, or an integrator's slope, of each output and driver."""
        return _gains(self.models)

    @property
    def integrating(self) -> Array:
        """Which outputs integrate."""
        return np.array([model.integrates for model in self.models])

    @property
    def steady(self) -> Array:
        """Each output at the operating point; for an integrator, the slope that is left there."""
        return np.array([model.offset for model in self.models]) + self.gains @ self.driver_point

    @property
    def output_point(self) -> Array:
        """The outputs at the operating point."""
        return np.where(self.integrating, np.mean(self.output_range, axis=0), self.steady)


def fit_rig(logs: Sequence[Log], names: Names, dt: float) -> Rig:
    """Identify every output.

    Raises:
        InputError: If the logs cannot support a model, with the reason.
    """
    check_logs(logs, names)
    models = []
    for output in range(len(names.outputs)):
        report_progress("Fitting the outputs", output, len(names.outputs))
        models.append(fit_output(logs, output, len(names.inputs), dt))
    notes = check_models(logs, names, models, dt)
    drivers, outputs = ranges([log.drivers for log in logs]), ranges([log.outputs for log in logs])
    point = _operating_point(models, len(names.inputs), drivers, outputs, dt * max(map(len, logs)))
    return Rig(names, dt, tuple(logs), tuple(models), drivers, outputs, point, tuple(notes))


def _gains(models: Sequence[OutputModel]) -> Array:
    return np.array([[channel.gain for channel in model.channels] for model in models])


def _operating_point(
    models: Sequence[OutputModel],
    inputs: int,
    drivers: tuple[Array, Array],
    outputs: tuple[Array, Array],
    duration: float,
) -> Array:
    """Return the steady state nearest to the middle of all ranges."""
    middle, width = np.mean(drivers, axis=0), np.ptp(drivers, axis=0)
    integrating, gains = np.array([model.integrates for model in models]), _gains(models)
    wanted = np.where(integrating, 0, np.mean(outputs, axis=0))
    miss = wanted - [model.offset for model in models] - gains @ middle
    weights = np.where(integrating, _HOLDING * duration, 1) / np.ptp(outputs, axis=0)
    rows = np.vstack([weights[:, None] * (gains * width)[:, :inputs], _CENTRAL * np.eye(inputs)])
    reach = 0.5 - _INSIDE
    shares = lsq_linear(
        rows, np.append(weights * miss, np.zeros(inputs)), (-reach, reach), "bvls"
    ).x
    return middle + width * np.append(shares, np.zeros(len(middle) - inputs))
