"""Make an MPC written with CasADi's Opti robust, and keep its own cost.

Run: python inside_casadi_opti.py
"""

from dataclasses import replace

import casadi
import numpy as np

import rmpc

N = 12

# A cart whose drive delivers from 90% to 110% of the command: p = δ u, with |δ| ≤ 0.1.
push = [[0.02], [0.2]]
problem = rmpc.Problem(
    rmpc.Plant(A=[[1, 0.2], [0, 1]], Bu=push, Bw=push, Bp=push, Dqu=1, dt=0.2),
    rmpc.Interval([-0.1, 0.1]),
    rmpc.Box(0.1),
    rmpc.Constraints(x_min=[-2, -0.8], x_max=[0.2, 0.8], u_min=-2, u_max=2),
    K=[[-4, -3.4]],
    tube="constant",
    x0=[-1.5, 0],
    steps=16,
)
tightening = rmpc.tightening_of(rmpc.design(problem, effort="low"))


def my_mpc(limits: rmpc.Tightening) -> rmpc.HostedController:
    opti = casadi.Opti()
    x, u, start = opti.variable(2, N + 1), opti.variable(1, N), opti.parameter(2)
    opti.minimize(casadi.sum2(casadi.sqrt(0.01 + x[0, :] ** 2)) + 0.01 * casadi.sumsqr(u))
    opti.subject_to(x[:, 0] == start)
    opti.subject_to(limits.constraints(x, u))  # the model, the limits and the terminal set
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})

    def plan(nominal_state: np.ndarray) -> np.ndarray | None:
        opti.set_value(start, nominal_state)
        try:
            return opti.solve().value(u)
        except RuntimeError:  # the last good plan goes on
            return None

    return limits.controller(plan)


robust = rmpc.simulate(problem, controller=my_mpc(tightening), runs=5)
print("tightened:  ", robust)

without_margins = replace(tightening, h=tightening.h + tightening.margins)
plain = rmpc.simulate(problem, controller=my_mpc(without_margins), runs=3)
print("untightened:", plain)
