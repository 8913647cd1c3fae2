"""Uncertainty between the commanded input and the one that the plant receives.

Each function puts its effect in front of those added before, so they compose. `inputs` names the
inputs concerned, all by default, and `uncertainty` holds the blocks that the plant has already.
Like the plant's equations, the effects act on the distance of u from `u_op`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.plant import MATRICES, Plant, require_matrices
from rmpc.model.uncertainty import Block, Delay, Dynamic, Interval, Uncertainty, as_blocks
from rmpc.modelling.channels import add_channels, layout, received_input, system_matrix
from rmpc.modelling.path_delay import delay_paths
from rmpc.modelling.weights import as_weight_filter
from rmpc.support.arrays import Array, as_choice, as_count, as_range, require
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_DEAD_TIME, MAX_DELAY

Inputs = str | Sequence[str] | None


def add_input_gain(
    plant: Plant,
    bounds: tuple[float, float],
    *,
    time_varying: bool = True,
    inputs: Inputs = None,
    uncertainty: Uncertainty = None,
) -> tuple[Plant, tuple[Block, ...]]:
    """The plant receives g·u, with a g within `bounds` for each input on its own.

    >>> plant, (gain,) = add_input_gain(Plant(A=1, Bu=2), (0.5, 1))
    >>> plant.Bu.item(), gain.bounds
    (1.5, (-0.25, 0.25))
    """
    chosen, blocks = _select(plant, inputs), as_blocks(uncertainty, plant)
    low, high = as_range("bounds", bounds)
    error = Interval((-(high - low) / 2, (high - low) / 2), time_varying=time_varying)
    return _perturb(plant, chosen, (low + high) / 2), blocks + (error,) * len(chosen)


def add_input_delay(
    plant: Plant,
    max_steps: int,
    *,
    min_steps: int = 0,
    states: str | Sequence[str] | None = None,
    time_varying: bool = True,
    inputs: Inputs = None,
    uncertainty: Uncertainty = None,
) -> tuple[Plant, tuple[Block, ...]]:
    """The plant receives u late by `min_steps` to `max_steps` steps, the same for all these inputs.

    `min_steps` becomes the plant's `dead_time`, and only the rest is uncertain. With `states`, a
    known dead time lies only on the way to the states of these names, and is the last effect that
    an input can get.
    """
    chosen, blocks = _select(plant, inputs), as_blocks(uncertainty, plant)
    if states is not None:
        require_matrices(plant, "A delay with `states`")
        steps = as_count("With `states`, min_steps", min_steps, 1, MAX_DEAD_TIME)
        if max_steps != steps:
            raise InputError("With `states` the delay must be known: give max_steps = min_steps.")
        physical = plant.x_names[: plant.nx - plant.carried_states]
        return delay_paths(plant, blocks, chosen, _places("states", states, physical), steps)
    if known := as_count("min_steps", min_steps, 0, MAX_DEAD_TIME):
        max_steps = as_count("max_steps", max_steps, known, known + MAX_DELAY) - known
        late = plant.dead_time or (0,) * plant.nu
        plant = replace(
            plant, dead_time=tuple(t + known * (i in chosen) for i, t in enumerate(late))
        )
        if not max_steps:
            return plant, blocks
    delay = Delay(max_steps, repeat=len(chosen), time_varying=time_varying)
    if delay.time_varying:
        _check_dead_times(plant, chosen)
    return _perturb(plant, chosen), (*blocks, delay)


def add_input_dynamics(
    plant: Plant,
    weight: Any,
    decay: float,
    *,
    inputs: Inputs = None,
    uncertainty: Uncertainty = None,
) -> tuple[Plant, tuple[Block, ...]]:
    """The plant receives (I + Δ W) u, with Δ a full `Dynamic` block of gain 1 and this `decay`.

    The weight W is a number, a pair (numerator, denominator) in falling powers of z, or a system of
    python-control or scipy.signal with one input and output. Its states, one set for each input,
    follow the plant's. They start at zero and are driven by the commanded input, so this is
    the last effect that an input can get.
    """
    chosen, blocks = _select(plant, inputs), as_blocks(uncertainty, plant)
    _check_dead_times(plant, chosen)
    count = len(chosen)
    W = as_weight_filter(weight, plant.dt)
    A, B, C, D = (np.kron(np.eye(count), matrix) for matrix in (W.A, W.B, W.C, W.D))
    bare, pick, extra = _perturb(plant, chosen), np.eye(plant.nu)[chosen], len(A)
    below: dict[str, Any] = {
        k: np.pad(getattr(bare, k), ((0, extra), (0, 0))) for k in ("Bp", "Bw", "Bd")
    }
    known = sum(name.startswith("weight") for name in plant.x_names)
    weighted = replace(
        bare,
        A=np.block([[bare.A, np.zeros((bare.nx, extra))], [np.zeros((extra, bare.nx)), A]]),
        Bu=np.vstack([bare.Bu, B @ pick]),
        Cq=np.block([[plant.Cq, np.zeros((plant.nq, extra))], [np.zeros((count, bare.nx)), C]]),
        Dqu=np.vstack([plant.Dqu, D @ pick]),
        Cz=np.pad(bare.Cz, ((0, 0), (0, extra))),
        x_names=plant.x_names + tuple(f"weight{known + i + 1}" for i in range(extra)),
        x_op=None if plant.x_op is None else np.pad(plant.x_op, (0, extra)),
        carried_states=bare.carried_states + extra,
        **below,
    )
    return weighted, (*blocks, Dynamic(1, decay, (count, count)))


def _select(plant: Plant, inputs: Inputs) -> list[int]:
    require("plant", plant, Plant, "a Plant")
    if not plant.nu:
        raise InputError("The plant has no input: give it a Bu.")
    if inputs is None:
        return list(range(plant.nu))
    return _places("inputs", inputs, plant.u_names)


def _places(key: str, given: Any, names: tuple[str, ...]) -> list[int]:
    listed = given if isinstance(given, list | tuple) else [given]
    chosen = [names.index(as_choice(key, name, names)) for name in listed]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{key} must name at least one {key[:-1]}, and none twice.")
    return chosen


def _perturb(plant: Plant, chosen: list[int], gain: float = 1.0) -> Plant:
    """Return the plant that receives gain·u + p on the chosen inputs, with q = u."""
    if plant.Cy is not None and not any(name.startswith("weight") for name in plant.x_names):
        plant = replace(plant, carried_states=0)  # its delay lines now hold what is received
    if plant.Bu[plant.nx - plant.carried_states :, chosen].any():
        raise InputError(
            "This would go in front of the weight of add_input_dynamics, or of a delay with "
            "`states`, whose states could then be neither measured nor computed: add the dynamics "
            "of an input last, and likewise such a delay."
        )
    source = plant.source
    if source is not None and source.nu == plant.nu:  # the new p is held, so it needs no q there
        wider = _in_front(source, chosen, gain)
        rows: dict[str, Any] = {
            key: getattr(wider, key)[: source.nq]
            for key, (row, _) in MATRICES.items()
            if row == "q"
        }
        source = replace(wider, **rows)
    return replace(_in_front(plant, chosen, gain), source=source)


def _in_front(plant: Plant, chosen: list[int], gain: float) -> Plant:
    matrix, received = system_matrix(plant), received_input(plant)
    received = np.hstack([received, received[:, chosen]])
    received[:, chosen] *= gain
    columns = layout(plant)[1]["u"].start + np.array(chosen)
    left: Array = matrix[:, columns]
    matrix[:, columns] *= gain
    wider = add_channels(plant, matrix, left, np.eye(matrix.shape[1])[columns])
    return replace(wider, received=received)


def _check_dead_times(plant: Plant, chosen: list[int]) -> None:
    """Refuse an effect that couples inputs and would change by moving behind their dead times."""
    if plant.dead_time and len({plant.dead_time[i] for i in chosen}) > 1:
        raise InputError(
            "These inputs have different dead times, so one effect cannot couple them: add it "
            "once for each dead time, with inputs."
        )
