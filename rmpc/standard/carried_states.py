"""Past inputs as states, in place of dead times and of limits and weights on rates."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.constraints import ends, signal_names
from rmpc.model.padding import padded
from rmpc.model.problem import Problem
from rmpc.model.signals import signal_rows, tracked_matrix, tracked_signals
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_STATES


def with_carried_states(problem: Problem) -> Problem:
    """Add a state for each past input that a dead time or a rate needs. Rates become part of z.

    Tracked names become rows of a matrix.
    """
    plant, limits = problem.plant, problem.constraints
    low, high = ends(limits, plant, "du")
    R_rate = np.zeros((plant.nu,) * 2) if problem.R_rate is None else problem.R_rate
    rated = np.flatnonzero(np.isfinite(low) | np.isfinite(high) | R_rate.any(axis=0))
    late = np.array(plant.dead_time or (0,) * plant.nu, dtype=int)
    named = tracked_signals(problem)
    fed_through = signal_rows(problem, named or [])[1].any(axis=0)
    depth = np.maximum(late, np.isin(np.arange(plant.nu), rated) | fed_through)
    n, extra = plant.nx, int(depth.sum())
    if n + extra > MAX_STATES:
        raise InputError(
            "Each step of dead_time is a state, and so is the last input of a rate: with the "
            f"plant's own {n} that makes {n + extra}, and the limit is {MAX_STATES}. Take a longer "
            "sample time, so that the dead times have fewer steps."
        )
    if not extra and not plant.carried_states:
        return problem if named is None else replace(problem, tracked=tracked_matrix(problem))

    x, past, u = np.split(np.eye(n + extra + plant.nu), [n, n + extra])
    # For each input, the rows of u(k), u(k − 1), …
    lines = [np.vstack(line) for line in zip(u, np.split(past, depth.cumsum()[:-1]), strict=True)]
    arrived = np.vstack([x, *(line[steps] for line, steps in zip(lines, late, strict=True))])
    rates = [lines[i][0] - lines[i][1] for i in rated]
    rows = {
        ("A", "Bu"): [np.hstack([plant.A, plant.Bu]) @ arrived, *(line[:-1] for line in lines)],
        ("Cq", "Dqu"): [np.hstack([plant.Cq, plant.Dqu]) @ arrived],
        ("Cz", "Dzu"): [np.hstack([plant.Cz, plant.Dzu]) @ arrived, *rates],
    }
    matrices: dict[str, Any] = {}
    for keys, parts in rows.items():
        matrices |= zip(keys, np.split(np.vstack(parts), [n + extra], axis=1), strict=True)
    for prefix, more in (("B", extra), ("Dz", len(rated))):
        for key in (prefix + signal for signal in "pwd"):
            matrices[key] = np.pad(getattr(plant, key), [(0, more), (0, 0)])
    names = [f"{name}(k-{j + 1})" for name, m in zip(plant.u_names, depth, strict=True)
             for j in range(m)]  # fmt: skip
    wider = replace(
        plant,
        x_names=(*plant.x_names, *names),
        z_names=(*plant.z_names, *(signal_names(plant, "du")[i] for i in rated)),
        dead_time=(),
        carried_states=plant.carried_states + extra,
        source=None,
        **matrices,
    )

    (x_min, x_max), (z_min, z_max) = (ends(limits, plant, kind) for kind in "xz")
    explicit = replace(problem, constraints=replace(limits, x_min=x_min, x_max=x_max))
    settings: dict[str, Any] = padded(explicit, n, extra) if extra else {"constraints": limits}
    if named is not None:  # at rest, the last input stands in for the present one
        on_x, on_u = signal_rows(problem, named)[:2]
        held = [
            line[min(len(line) - 1, max(steps, 1))] for line, steps in zip(lines, late, strict=True)
        ]
        settings["tracked"] = (on_x @ x + on_u @ np.reshape(held, u.shape))[:, : n + extra]
    elif problem.tracked is None:
        settings["tracked"] = np.eye(n - plant.carried_states, n + extra)
        settings["references"] = tuple(
            (step, value[..., : n - plant.carried_states]) for step, value in problem.references
        )
        if problem.offset_weight is not None:
            size = n - plant.carried_states
            settings["offset_weight"] = problem.offset_weight[:size, :size]
    if len(rated):
        Qz = np.zeros((wider.nz,) * 2)
        Qz[: plant.nz, : plant.nz] = 0 if problem.Qz is None else problem.Qz
        Qz[plant.nz :, plant.nz :] = R_rate[np.ix_(rated, rated)]
        bounds = {"z_min": np.r_[z_min, low[rated]], "z_max": np.r_[z_max, high[rated]]}
        limits = replace(settings["constraints"], du_min=None, du_max=None, **bounds)
        settings |= {"constraints": limits, "Qz": Qz}
    settings["initial_set"] = None
    if problem.x0 is not None and problem.u0 is not None:
        settings["x0"] = np.r_[problem.x0, np.repeat(problem.u0, depth)]
    return replace(problem, plant=wider, R_rate=None, **settings)
