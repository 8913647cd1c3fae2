"""Systems of python-control and scipy.signal in, and closed loops out."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.equations import refuse_equations
from rmpc.model.feedback import LinearController, check_sample_time
from rmpc.model.plant import MATRICES, Plant, shift_loop
from rmpc.model.problem import Problem
from rmpc.model.uncertainty import NormBounded
from rmpc.modelling.discretisation import zero_order_hold
from rmpc.standard.reduction import with_carried_states
from rmpc.support.arrays import Array, as_array, as_matrix, as_number, as_vector, require
from rmpc.support.errors import InputError, RmpcError


def plant_from_system(
    system: Any, *, inputs: str | None = None, outputs: str | None = None, dt: float | None = None
) -> Plant:
    """Return the plant for a system of python-control or scipy.signal.

    Args:
        system: A state-space model or transfer function. Its signal names are kept. The states
            of a transfer function are hidden, so set-points are for its outputs.
        inputs: A letter for each input: u, w, d or p, as in "uww". All u by default.
        outputs: A letter for each output: z or q. All z by default.
        dt: The sample time. A continuous-time system needs it, for `zero_order_hold`.
    """
    matrices, own_dt = state_space(system)
    A, B, C, D = matrices.A, matrices.B, matrices.C, matrices.D
    n = len(A)
    into, out_of = (
        _roles("inputs", inputs, "uwdp", B.shape[1]),
        _roles("outputs", outputs, "zq", len(C)),
    )
    whole = np.block([[A, B], [C, D]])
    rows, columns = np.array(list("x" * n + out_of)), np.array(list("x" * n + into))
    fields: dict[str, Any] = {
        key: whole[np.ix_(rows == row, columns == column)]
        for key, (row, column) in MATRICES.items()
    }
    for signal, side, roles in (
        ("x", "state", "x" * n),
        ("u", "input", into),
        ("w", "input", into),
        ("d", "input", into),
        ("z", "output", out_of),
    ):
        labels = getattr(system, f"{side}_labels", None) or []
        if len(labels) == len(roles) and not any(re.fullmatch(r"[xuy]\[\d+]", s) for s in labels):
            fields[f"{signal}_names"] = [
                s for s, r in zip(labels, roles, strict=True) if r == signal
            ]
    plant = Plant(hidden_states=not hasattr(system, "A"), **fields)
    if own_dt == 0:
        if dt is None:
            raise InputError("The system is in continuous time: give dt, the sample time.")
        return zero_order_hold(plant, dt)
    check_sample_time("The system", own_dt, None if dt is None else as_number("dt", dt))
    return replace(plant, dt=dt if own_dt is None else own_dt)


def controller_from_system(system: Any) -> LinearController:
    """Return the controller u = system(y) for a discrete-time system. It keeps signs and dt."""
    controller, dt = state_space(system)
    if dt == 0 and len(controller.A):
        raise InputError(
            "The controller is in continuous time. Sample it first, the way that you will "
            "implement it: system.sample(dt) in python-control, system.to_discrete(dt) in scipy."
        )
    return replace(controller, dt=dt or None)


def closed_loop_system(
    plant: Plant,
    feedback: Array | LinearController | None = None,
    *,
    delta: Array | None = None,
    C: Array | None = None,
) -> Any:
    """Return the loop from w to (x, u, z) as a `control.StateSpace`, about the operating point.

    A loop of one state without w gets one input that does nothing.

    Args:
        plant: Its state comes first in the loop's, then its dead time's, then the controller's.
        feedback: A gain K for u = K y, or a `LinearController`. Without it, u = 0.
        delta: A static Δ for p = Δ q: a matrix, its diagonal, or one number. Zero by default.
        C: The measured outputs, y = C x. The whole state by default.
    """
    try:
        import control
    except ImportError:
        raise RmpcError("This needs python-control: pip install 'rmpc[control]'.") from None
    require("plant", plant, Plant, "a Plant")
    refuse_equations(plant, "closed_loop_system")
    plant = shift_loop(plant, _static_gain(delta, plant))
    y = np.eye(plant.nx) if C is None else as_matrix("C", C, columns=plant.nx)
    if not isinstance(feedback, LinearController):
        feedback = LinearController(D=as_matrix("feedback", feedback, plant.nu, len(y)))
    as_matrix("feedback.D", feedback.D, plant.nu, len(y))
    check_sample_time("feedback", feedback.dt, plant.dt)
    names = plant.x_names + plant.u_names + plant.z_names
    shown, idle = plant.nx, [NormBounded(0, (plant.np, plant.nq))] if plant.np else []
    if plant.dead_time:
        plant = with_carried_states(Problem(replace(plant, x_op=None), tuple(idle))).plant
    x, xi, w = np.split(
        np.eye(plant.nx + len(feedback.A) + plant.nw), [plant.nx, plant.nx + len(feedback.A)]
    )
    u = feedback.C @ xi + feedback.D @ y @ x[:shown]
    z = plant.Cz @ x + plant.Dzw @ w + plant.Dzu @ u
    step = np.vstack(
        [plant.A @ x + plant.Bw @ w + plant.Bu @ u, feedback.A @ xi + feedback.B @ y @ x[:shown]]
    )
    seen, n = np.vstack([x[:shown], u, z]), len(step)
    if n == 1 and not plant.nw:  # python-control cannot hold a B of one row and no column
        step, seen = (np.pad(rows, [(0, 0), (0, 1)]) for rows in (step, seen))
    return control.ss(
        *(step[:, :n], step[:, n:], seen[:, :n], seen[:, n:]),
        dt=plant.dt or feedback.dt or True,
        inputs=control_labels(plant.w_names),
        outputs=control_labels(names),
    )


def state_space(system: Any) -> tuple[LinearController, float | None]:
    """Return a system's matrices and sample time: 0 in continuous time, None if unstated."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(system).__mro__}
    try:
        if "control" in libraries and hasattr(system, "poles"):
            import control

            model = control.ss(system)
            dt = model.dt
        elif "scipy" in libraries and hasattr(system, "to_ss"):
            model = system.to_ss()
            dt = model.dt or 0
        else:
            raise TypeError(f"it is a {type(system).__name__}")
    except (TypeError, ValueError, NotImplementedError, ImportError) as error:
        raise InputError(
            f"Expected a proper linear system of python-control or scipy.signal: {error}"
            + ". plant_from_transfer takes a matrix of transfer functions without it."
            * ("slycot" in str(error).lower())
        ) from None
    matrices: dict[str, Any] = {
        key: as_array(f"The system's {key}", getattr(model, key)) for key in "ABCD"
    }
    return LinearController(**matrices), None if dt is None or dt is True else float(dt)


def _roles(key: str, given: str | None, letters: str, count: int) -> str:
    if given is None:
        return letters[0] * count
    if not isinstance(given, str) or len(given) != count or not set(given) <= set(letters):
        raise InputError(
            f"{key} must have one of the letters {', '.join(letters)} for each of the system's "
            f"{count} {key}, not {given!r:.60}."
        )
    return given


def _static_gain(delta: Any, plant: Plant) -> Array:
    if delta is not None and plant.np == plant.nq and (given := as_array("delta", delta)).ndim < 2:
        return np.eye(plant.np) * (as_vector("delta", given, plant.np) if given.ndim else given)
    return as_matrix("delta", delta, plant.np, plant.nq)


def control_labels(names: tuple[str, ...]) -> list[str] | None:
    """python-control takes no dots in names and no name twice; None leaves it its defaults."""
    labels = [name.replace(".", "_") for name in names]
    return labels if labels and len(set(labels)) == len(labels) else None
