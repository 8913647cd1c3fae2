"""Families of plants of any size, for the timing studies."""

import numpy as np

import rmpc


def two_parameters(states: int, seed: int = 0) -> tuple[rmpc.Plant, rmpc.Polytope]:
    """Return a random stable plant with two time-varying parameters."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    Bp, Bw, Cq, Cz = rng.normal(size=(4, states, 2)) / np.sqrt(states)
    plant = rmpc.Plant(A, Bp=Bp, Bw=Bw, Cq=0.3 * Cq.T, Cz=Cz.T)
    return plant, rmpc.Polytope([[-1, -1], [-1, 1], [1, -1], [1, 1]])


def mass_chain(states: int) -> rmpc.Problem:
    """Return unit masses in a row, each held by a spring of stiffness 1 ± 10% to the one before.

    Every second mass has a force as input, and a load disturbs the last.
    """
    n, dt = states // 2, 0.5
    stretch = np.eye(n) - np.eye(n, k=-1)
    stiffness, pushed = stretch.T @ stretch, np.eye(n)[:, (n + 1) % 2 :: 2]
    force = np.vstack([dt * dt * np.eye(n), dt * np.eye(n)])  # semi-implicit Euler
    coast = np.block([[np.eye(n), dt * np.eye(n)], [np.zeros((n, n)), np.eye(n)]])
    plant = rmpc.Plant(
        coast - force @ np.hstack([stiffness, 0.3 * np.eye(n)]),
        Bu=force @ pushed,
        Bw=force[:, -1:],
        Bp=-force @ stretch.T,
        Cq=np.hstack([stretch, np.zeros((n, n))]),
        dt=dt,
    )
    x_max, u_max = np.r_[np.full(n, 2.0), np.full(n, np.inf)], np.full(plant.nu, 2.0)
    return rmpc.Problem(
        plant,
        [rmpc.Interval((-0.1, 0.1))] * n,
        rmpc.Box(0.05),
        rmpc.Constraints(x_min=-x_max, x_max=x_max, u_min=-u_max, u_max=u_max),
        x0=np.r_[np.linspace(0.5, 1.0, n), np.zeros(n)],
        steps=30,
    )
