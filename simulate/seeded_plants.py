"""Seeded control problems that mix rmpc's features, for studies of design and step times.

Each is a chain of lags, integrators and oscillators, with signals of about unit size. It may be
sampled, and have parameters, an uncertain gain or delay, a dead time, rate limits, soft limits, a
measured disturbance, an observer and offset-free tracking. R spans twelve decades. Not every
problem has a design. Only long-standing public names are used, so that earlier releases run them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import rmpc

COUNT = 100
_DT = 0.2


def seeded_problem(seed: int) -> rmpc.Problem:
    """Return the problem of this seed."""
    rng = np.random.default_rng([23, seed])
    plant, blocks = _plant(rng)
    nx, nu = plant.nx, plant.nu
    tracked = np.eye(nx)[: min(nu, nx - 1)]
    limits: dict[str, Any] = {"u_min": -2, "u_max": 2, "x_min": -2, "x_max": 2}
    settings: dict[str, Any] = {"R": 10 ** rng.uniform(-6, 6), "horizon": rng.integers(8, 21)}
    settings["Q"] = np.diag(np.r_[1, rng.choice([0, 0.1, 1], nx - 1)])
    if rng.random() < 0.25:
        limits |= {"du_min": -0.5, "du_max": 0.5}
    if rng.random() < 0.2:
        limits["soft"] = ["x1.max"]
    if rng.random() < 0.3:
        C = np.eye(nx)[: max(len(tracked), (nx + 1) // 2)]
        noise, error = rmpc.Box(0.002), rmpc.Box(0.01)
        settings["measurement"] = rmpc.Measurement(C, noise=noise, initial_error=error)
    if plant.nd:
        preview = int(rng.choice([0, 5]))
        settings["measured_disturbance"] = rmpc.MeasuredDisturbance(rmpc.Box(0.05), preview=preview)
    x0 = rng.uniform(-0.4, 0.4, nx)
    if rng.random() < 0.6:
        x0, set_point = 0 * x0, rng.uniform(0.2, 0.6, len(tracked))
        settings |= {"tracked": tracked, "references": [(0, set_point)]}
        settings["offset_free"] = bool(rng.random() < 0.4)
    disturbance = rmpc.Box(10 ** rng.uniform(-3, -1.7))
    return rmpc.Problem(plant, blocks, disturbance, rmpc.Constraints(**limits), x0=x0, **settings)


def features(problem: rmpc.Problem) -> str:
    """Return a problem's size and features, in a few words."""
    plant = problem.plant
    present = {
        "sampled": plant.discretised,
        "dead time": bool(plant.dead_time),
        "rates": problem.constraints.du_max is not None,
        "soft": bool(problem.constraints.soft),
        "d": bool(plant.nd),
        "observer": problem.measurement is not None,
        "offset-free": problem.offset_free,
    }
    blocks = [
        f"{'varying' if b.time_varying else 'constant'} {b.kind}" for b in problem.uncertainty
    ]
    words = [f"{plant.nx} states", f"R {problem.R[0, 0]:.0e}", *dict.fromkeys(blocks)]
    return ", ".join(words + [word for word, there in present.items() if there])


def _dynamics(rng: np.random.Generator, nx: int) -> np.ndarray:
    """Return a continuous A, in which each state is driven by the next."""
    parts: list[Any] = []
    while (left := nx - sum(map(len, parts))) > 0:
        kind = rng.random()
        if kind < 0.3 and left > 1:
            frequency, damping = rng.uniform(0.7, 3), rng.uniform(0.1, 0.7)
            parts.append(frequency * np.array([[0, 1], [-1, -2 * damping]]))
        else:
            pole = rng.choice([0, 0.3]) if kind > 0.65 and not parts else -rng.uniform(0.4, 3)
            parts.append([[pole]])
    A = block_diag(*parts)
    for i in range(nx - 1):
        A[i, i + 1] = A[i, i + 1] or max(np.abs(A[i]).max(), 1) * rng.uniform(0.6, 1.2)
    return A


def _plant(rng: np.random.Generator) -> tuple[rmpc.Plant, tuple[Any, ...]]:
    nx = int(rng.choice([2, 2, 3, 3, 4, 4, 5, 6, 8]))
    nu = 1 + int(nx > 2 and rng.random() < 0.4 + nx / 20)
    A, identity = _dynamics(rng, nx), np.eye(nx)
    Bu = identity[:, [nx - 1, (nx - 1) // 2][:nu]] * rng.uniform(1, 3, nu)
    inputs = {"Bu": Bu, "Bw": rng.normal(size=(nx, rng.integers(1, 3)))}
    if rng.random() < 0.15:
        inputs["Bd"] = Bu[:, :1]
    terms, entries = [], np.argwhere(A)
    for i, j in rng.permutation(entries)[: rng.choice([0, 1, 1, 2, 2, 3])]:
        terms.append(rng.uniform(0.03, 0.2) * A[i, j] * np.outer(identity[i], identity[j]))
    plant, sampled = rmpc.Plant(A, **inputs), rng.random() < 0.5
    if not sampled:
        held = rmpc.zero_order_hold(plant, _DT)
        plant = rmpc.Plant(held.A, dt=_DT, **{key: getattr(held, key) for key in inputs})
        terms = [_DT * term for term in terms]
    parameters = [
        rmpc.Parameter(f"a{i}", (-1, 1), A=term, time_varying=bool(rng.random() < 0.35))
        for i, term in enumerate(terms)
    ]
    plant, blocks = rmpc.add_parameters(plant, parameters)
    plant = rmpc.zero_order_hold(plant, _DT) if sampled else plant
    if rng.random() < 0.3:
        spread, varying = rng.uniform(0.03, 0.2), bool(rng.random() < 0.35)
        plant, blocks = rmpc.add_input_gain(
            plant, (1 - spread, 1 + spread), time_varying=varying, uncertainty=blocks
        )
    if (kind := rng.random()) < 0.25:
        steps, varying = int(rng.integers(1, 3)), bool(rng.random() < 0.3)
        return rmpc.add_input_delay(plant, steps, time_varying=varying, uncertainty=blocks)
    if kind < 0.4:
        plant = replace(plant, dead_time=rng.integers(1, 6, nu).tolist())
    return plant, blocks
