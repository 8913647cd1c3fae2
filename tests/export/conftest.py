from dataclasses import replace
from functools import cache

import daqp
import numpy as np
import pytest

import rmpc


@pytest.fixture(scope="session")
def constant(examples):
    """Design one of these problems with the constant tube, each only once."""
    push = [[0.02], [0.2]]
    cart = rmpc.Problem(
        rmpc.Plant(
            A=[[1, 0.2], [0, 1]], Bu=push, Bw=push, Bp=push, Dqu=1, Cz=[[1, 1]], Dzw=0.1, dt=0.2
        ),
        rmpc.Interval([-0.1, 0.1]),
        rmpc.Box(0.1),
        rmpc.Constraints(x_max=[0.2, 0.8], u_min=-2, u_max=2, z_max=0.4),
        K=[[-4, -3.4]],
        q_max=1.5,
        tracked=[[1, 0]],
        x0=[-1.5, 0],
        steps=25,
    )
    plain = rmpc.load(examples / "double_integrator.toml")
    two_inputs = rmpc.Plant(A=[[1.1, 1], [0, 0.9]], Bu=np.eye(2), Bw=np.eye(2))
    problems = {
        "cart": cart,
        "plain": plain,
        "measured": rmpc.load(examples / "output_feedback.toml"),
        "biased": replace(
            plain, disturbance=rmpc.Box([0.1, 0.1], center=[0.02, -0.05]), x0=[-3, 0]
        ),
        "one_sided": replace(plain, constraints=rmpc.Constraints(x_max=[np.inf, 2]), x0=[-9, 2]),
        "no_steps": replace(plain, terminal_steps=0, horizon=12),
        "mixed": rmpc.Problem(
            two_inputs,
            disturbance=rmpc.Ball(0.1),
            constraints=rmpc.Constraints(
                u_min=[-1, -1], u_max=[1, 1], Hx=[[1, 1]], Hu=[[0, 1]], h=1
            ),
            K=[[-0.6, -1], [0, -0.5]],
            x0=[-4, 0],
            steps=15,
        ),
        "unlimited": replace(plain, constraints=None),
    }
    return cache(lambda name: rmpc.design(replace(problems[name], tube="constant"), effort="low"))


@pytest.fixture(scope="session")
def exported(constant):
    return cache(lambda name: rmpc.tightening_of(constant(name)))


@pytest.fixture(scope="session")
def qp_planner():
    """Return a host's planner, which knows nothing but the exported arrays."""

    def build(t, steps):
        nx, nu = t.B.shape
        start, free, one = np.split(np.eye(nx + steps * nu + 1), [nx, nx + steps * nu])
        x, rows, errors = start, [], []
        for k, u in enumerate(np.split(free, steps)):
            rows.append((t.Hx @ x + t.Hu @ u - t.h[:, None] * one)[t.Hu.any(axis=1) | (k > 0)])
            errors += [3 * (x - t.x_steady[:, None] * one), 0.1 * (u - t.u_steady[:, None] * one)]
            x = t.A @ x + t.B @ u + t.drift[:, None] * one
        G, E = np.vstack([*rows, t.H_terminal @ x - t.h_terminal[:, None] * one]), np.vstack(errors)
        G_u, E_u = G @ free.T, E @ free.T

        def plan(nominal):
            known = nominal @ start + one[0]
            u, _, flag, _ = daqp.solve(
                E_u.T @ E_u, E_u.T @ E @ known, G_u, -G @ known, primal_tol=1e-9
            )
            return u.reshape(steps, nu).T if flag > 0 else None

        return plan

    return build
