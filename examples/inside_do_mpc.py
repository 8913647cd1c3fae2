"""Make an MPC of do-mpc robust, with one scenario in place of a tree of them.

Run: python inside_do_mpc.py    (needs the package do-mpc)
"""

from dataclasses import replace

import casadi
import do_mpc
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
    Q=[10, 1],
    R=0.1,
    K=[[-4, -3.4]],
    tube="constant",
    x0=[-1.5, 0],
    steps=16,
)
tightening = rmpc.tightening_of(rmpc.design(problem, effort="low"))


def my_mpc(limits: rmpc.Tightening) -> rmpc.HostedController:
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", limits.A @ x + limits.B @ u + limits.drift)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = N, 0.2
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=x.T @ limits.Q @ x + u.T @ limits.R @ u, mterm=x.T @ limits.P @ x)
    mpc.set_rterm(u=0.0)

    # do-mpc's own terminal constraint is a box, so ours go straight into its program.
    mpc.prepare_nlp()
    states = casadi.horzcat(*mpc.opt_x["_x", :, 0, -1])
    inputs = casadi.horzcat(*mpc.opt_x["_u", :, 0])
    for excess in limits.inequalities(states, inputs):
        mpc.nlp_cons.append(excess)
        mpc.nlp_cons_lb.append(np.full(excess.shape, -np.inf))
        mpc.nlp_cons_ub.append(np.zeros(excess.shape))
    mpc.create_nlp()
    mpc.set_initial_guess()

    def plan(nominal_state: np.ndarray) -> np.ndarray:
        mpc.make_step(nominal_state)
        return casadi.horzcat(*mpc.opt_x_num["_u", :, 0]).full()

    return limits.controller(plan)


robust = rmpc.simulate(problem, controller=my_mpc(tightening), runs=5)
print("tightened:  ", robust)

without_margins = replace(tightening, h=tightening.h + tightening.margins)
plain = rmpc.simulate(problem, controller=my_mpc(without_margins), runs=3)
print("untightened:", plain)
