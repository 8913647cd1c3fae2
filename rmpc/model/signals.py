"""A problem's signals as rows of matrices. The stated problem and its standard form share them."""

from typing import Protocol

import numpy as np

from rmpc.model.constraints import Constraints, Signal, mixed_rows, signal_names
from rmpc.model.feedback import Measurement
from rmpc.model.plant import Plant, operating_point
from rmpc.model.tracking import named_signals
from rmpc.support.arrays import Array


class WithSignals(Protocol):
    """A `Problem` or a `StandardForm`."""

    @property
    def plant(self) -> Plant: ...
    @property
    def constraints(self) -> Constraints: ...
    @property
    def measurement(self) -> Measurement | None: ...
    @property
    def tracked(self) -> Array | tuple[str, ...] | None: ...
    @property
    def Q(self) -> Array: ...
    @property
    def R(self) -> Array: ...
    @property
    def Qz(self) -> Array | None: ...


def signal_name(problem: WithSignals, signal: Signal) -> str:
    """Return the user's name for a signal."""
    if signal.kind == "h":
        return f"h{signal.entry + 1}"
    if signal.kind == "y" and problem.measurement:
        return problem.measurement.names[signal.entry]
    if signal.kind == "y":
        return problem.plant.x_names[signal.entry]
    return signal_names(problem.plant, signal.kind)[signal.entry]


def stage_weight(problem: WithSignals) -> Array:
    """Return W of the stage cost (x, u)ᵀ W (x, u), from Q, R and Qz."""
    plant = problem.plant
    W = np.zeros((plant.nx + plant.nu,) * 2)
    W[: plant.nx, : plant.nx], W[plant.nx :, plant.nx :] = problem.Q, problem.R
    if problem.Qz is not None:
        z = np.hstack([plant.Cz, plant.Dzu])
        W += z.T @ problem.Qz @ z
    return (W + W.T) / 2


def reference_size(problem: WithSignals) -> int:
    """Return the number of entries in a set-point."""
    return problem.plant.nx if problem.tracked is None else len(problem.tracked)


def tracked_signals(problem: WithSignals) -> list[Signal] | None:
    """Return the states and outputs that set-points are for, if the problem names them."""
    tracked = problem.tracked
    return named_signals(problem.plant, tracked) if isinstance(tracked, tuple) else None


def tracked_names(problem: WithSignals) -> tuple[str, ...]:
    """Return a name for each entry of a set-point: r1, r2, … where its row is no signal's."""
    plant, tracked = problem.plant, problem.tracked
    if isinstance(tracked, tuple):
        return tracked
    if tracked is None:
        return plant.x_names[: plant.nx - plant.carried_states]
    known = list(zip(plant.x_names + plant.z_names, (*np.eye(plant.nx), *plant.Cz), strict=True))
    return tuple(
        next((name for name, other in known if (row == other).all()), f"r{i + 1}")
        for i, row in enumerate(tracked)
    )


def tracked_matrix(problem: WithSignals) -> Array:
    """Return S, such that a set-point is one for S x, plus the feed-through of a named output."""
    tracked = problem.tracked
    if isinstance(tracked, tuple):
        signals, Cy = named_signals(problem.plant, tracked), problem.plant.Cy
        return signal_rows(problem, signals)[0] if Cy is None else Cy[[i for _, i in signals]]
    return np.eye(problem.plant.nx) if tracked is None else tracked


def tracked_point(problem: WithSignals) -> Array:
    """Return the value of what is tracked at the operating point."""
    plant, signals = problem.plant, tracked_signals(problem)
    if signals is None:
        return tracked_matrix(problem) @ operating_point(plant, "x")
    return np.array([operating_point(plant, kind)[entry] for kind, entry in signals])


def measured_point(problem: WithSignals) -> Array:
    """Return y at the operating point."""
    if problem.plant.Cy is not None:
        return operating_point(problem.plant, "z")
    return measured_matrix(problem) @ operating_point(problem.plant, "x")


def measured_matrix(problem: WithSignals) -> Array:
    """Return C of y = C x + v: the identity if the state is measured."""
    return problem.measurement.C if problem.measurement else np.eye(problem.plant.nx)


def signal_rows(
    problem: WithSignals, signals: list[Signal], plant: Plant | None = None
) -> tuple[Array, Array, Array, Array]:
    """Return (C, Du, Dp, Dw) with signals = C x + Du u + Dp p + Dw w, noise on y aside.

    A rate du counts as u here, and d is left out: the standard form has neither. `plant` stands in
    for the problem's own, such as after `shift_loop`.
    """
    plant = plant or problem.plant
    cuts = np.cumsum([plant.nx, plant.nu, plant.np, plant.nw])
    identity = np.eye(cuts[-1])
    x, u = identity[: cuts[0]], identity[cuts[0] : cuts[1]]
    Hx, Hu = mixed_rows(problem.constraints, plant)
    table = {
        "x": x,
        "u": u,
        "du": u,
        "z": np.hstack([plant.Cz, plant.Dzu, plant.Dzp, plant.Dzw]),
        "h": Hx @ x + Hu @ u,
        "y": measured_matrix(problem) @ x,
    }
    rows = np.array([table[kind][entry] for kind, entry in signals]).reshape(-1, cuts[-1])
    C, Du, Dp, Dw = np.split(rows, cuts[:-1], axis=1)
    return C, Du, Dp, Dw
