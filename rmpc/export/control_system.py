"""A controller as a discrete-time system of python-control.

python-control takes the output and update functions to be pure, and calls them several times per
step, also with provisional inputs. So each call steps a copy of the controller, and the system's
one state is the number under which a copy is kept. Zero is the controller at rest.
"""

import warnings
from collections import OrderedDict
from copy import copy
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from rmpc.model.signals import reference_size
from rmpc.modelling.interop import control_labels
from rmpc.mpc.controller import Controller
from rmpc.support.arrays import Array, as_flag, require
from rmpc.support.errors import InfeasibleError, InputError, RmpcError
from rmpc.synthesis.design import Design

_KEPT = 256  # copies; the least recently used one goes


def controller_system(
    design: Design,
    *,
    tracking: bool = False,
    estimate: Any = None,
    solver: str = "auto",
    recover: bool = False,
) -> Any:
    """Return the design's controller as a `control.NonlinearIOSystem`, from x or y to u.

    Its state must start at zero. A start without a plan raises InfeasibleError at the first update.

    Args:
        tracking: Add the inputs r1, r2, … for the reference.
        estimate: As for `Controller.reset`.
        solver, recover: As for `Design.controller`.
    """
    try:
        import control
    except ImportError:
        raise RmpcError("This needs python-control: pip install 'rmpc[control]'.") from None
    require("design", design, Design, "a Design")
    problem, plant = design.problem, design.problem.plant
    controller = design.controller(solver, recover=recover)
    controller.reset(estimate)
    inputs = problem.measurement.names if problem.measurement else plant.x_names
    steps = _Steps(controller, len(inputs), plant.nu)
    if as_flag("tracking", tracking):
        size = reference_size(problem)
        inputs += tuple(f"r{i + 1}" for i in range(size))
    # Functions, unlike bound methods, stay shared when python-control copies the system.
    return control.nlsys(
        lambda t, state, signals, params: steps.update(state, signals),
        lambda t, state, signals, params: steps.output(state, signals),
        inputs=control_labels(inputs) or len(inputs),
        outputs=control_labels(plant.u_names) or plant.nu,
        states=["memory"],
        dt=plant.dt or True,
    )


class _Step(NamedTuple):
    """One call's result. Its warnings and error count only if the step is taken."""

    u: Array
    state: int
    warned: list[warnings.WarningMessage]
    error: InfeasibleError | None


class _Steps:
    def __init__(self, controller: Controller, measured: int, nu: int) -> None:
        self._at_rest, self._measured, self._nu = controller, measured, nu
        self._copies: OrderedDict[float, Controller] = OrderedDict()
        self._tried: OrderedDict[tuple[float, bytes], _Step] = OrderedDict()
        self._numbers = count(1)

    def output(self, state: Array, signals: Array) -> Array:
        return self._try(state, signals).u.copy()

    def update(self, state: Array, signals: Array) -> Array:
        step = self._try(state, signals)
        if step.error is not None:
            raise step.error
        for warning in step.warned:
            warnings.warn(warning.message, stacklevel=2)
        return np.array([float(step.state)])

    def _try(self, state: Array, signals: Array) -> _Step:
        number, signals = float(np.ravel(state)[0]), np.array(signals, float).ravel()
        key = number, signals.tobytes()
        if key in self._tried:
            return self._tried[key]
        controller = copy(self._recall(number))
        y, reference = np.split(signals, [self._measured])
        u, error = np.zeros(self._nu), None
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                u = controller.step(y, reference if reference.size else None)
            except InfeasibleError as refusal:
                error = refusal
        step = self._tried[key] = _Step(u, next(self._numbers), warned, error)
        self._copies[step.state] = controller
        # A step is forgotten before the copy that it leads to.
        for memory, most in ((self._tried, _KEPT // 4), (self._copies, _KEPT)):
            if len(memory) > most:
                memory.popitem(last=False)
        return step

    def _recall(self, number: float) -> Controller:
        if number == 0:
            return self._at_rest
        if number not in self._copies:
            raise InputError(
                f"The controller's state {number:g} is none that it remembers. Start it at 0, "
                "which is at rest, or go on from the last state of its latest simulation."
            )
        self._copies.move_to_end(number)
        return self._copies[number]
