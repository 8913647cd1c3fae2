"""Read a `Tightening` off a design."""

from typing import Any

import numpy as np

from rmpc.certify.records.design import standard_of, tube_feedback
from rmpc.export.terminal_set import terminal_rows
from rmpc.export.tightening import Tightening, with_proof
from rmpc.model.equations import refuse_equations
from rmpc.model.problem import Problem
from rmpc.model.signals import measured_matrix, reference_size
from rmpc.mpc.limits.check import BACK_OFF, OnlineProblem
from rmpc.support.arrays import Array, as_number, as_vector, require
from rmpc.support.errors import InfeasibleError, InputError
from rmpc.support.threads import one_thread
from rmpc.synthesis.design import Design
from rmpc.tightening.nominal import Nominal


@one_thread
def tightening_of(
    design: Design, *, reference: Any = None, back_off: float = BACK_OFF
) -> Tightening:
    """Return the tightened limits, tube feedback and terminal ingredients of a `constant` tube.

    Args:
        reference: The set-point for `problem.tracked`·x. The terminal set lies around the steady
            state nearest to it. Zero by default.
        back_off: The share of each signal's scale that is left to the host's solver.

    Raises:
        InfeasibleError: That steady state is not strictly inside the tightened limits.
    """
    require("design", design, Design, "a Design, from rmpc.design or rmpc.load_design")
    refuse_equations(design.problem.plant, "An export to another MPC")
    problem, tube = standard_of(design), design.tubes[0]
    _refuse_extras(design.problem)
    if problem.tube != "constant":
        raise InputError(
            f"The margins of a {problem.tube} tube depend on the plan, so they are no fixed "
            'polytope. Design again with tube = "constant" under [controller], or from '
            'Python with rmpc.design(dataclasses.replace(problem, tube="constant")).'
        )
    online, terminal = OnlineProblem(problem, tube), tube.terminal
    spare = as_number("back_off", back_off, 0) * online.scale
    G, names = online.nominal.plant, tuple(limit.name for limit in online.limits)
    C, D, offset = (part[online.columns] for part in online.nominal.outputs(online.signals))
    Hx, Hu = online.sign[:, None] * C + 0.0, online.sign[:, None] * D + 0.0
    room = online.bounds - online.sign * offset
    # The initial error fades while the disturbance builds up: the widest step decides.
    widths = (online.widths.margin + online.widths.start.total)[:, online.columns]
    margins, at_start = widths.max(axis=0), widths[0].copy()
    for limit, _, width, _ in online.present(np.zeros(G.nx)):
        at_start[online.limits.index(limit)] = width
    h = room - margins - spare

    x_s, u_s = _steady_state(online.nominal, reference)
    left = h - Hx @ x_s - Hu @ u_s
    if faults := [name for name, each in zip(names, left, strict=True) if each <= 0]:
        raise InfeasibleError(
            f"The steady state x = {np.array2string(x_s, precision=4)} leaves no room to "
            f"{', '.join(faults)} once tightened, so no terminal set lies around it. Give a "
            "reference further inside the limits, or reduce back_off or any initial error.",
            faults,
        )
    own = [bound.signal for bound in tube.signals]
    kappa = terminal.support.reshape(len(terminal.support), -1).sum(axis=1)
    support = np.r_[kappa[[own.index(signal) for signal in online.signals]], kappa[len(own) :]]
    support = support[online.columns]
    closed = (Hx + Hu @ terminal.K) / left[:, None]
    H = terminal_rows(terminal, G.A + G.Bu @ terminal.K, closed, support / left)
    feedback = tube_feedback(problem, tube.K, tube.L, tube.center)
    tightening = Tightening(
        problem=design.problem, A=G.A, B=G.Bu, drift=online.nominal.drift,
        C=measured_matrix(problem),
        K=None if len(feedback.A) or problem.measurement else feedback.D, feedback=feedback,
        names=names, Hx=Hx, Hu=Hu, h=h, h_start=room - at_start, margins=margins, back_off=spare,
        x_steady=x_s, u_steady=u_s, K_terminal=terminal.K, H_terminal=H, h_terminal=1 + H @ x_s,
        Q=problem.Q, R=problem.R, P=terminal.P,
    )  # fmt: skip
    return with_proof(tightening, design, reference, back_off)


def _refuse_extras(problem: Problem) -> None:
    """Refuse what a host cannot do with fixed arrays, a nominal model and the weights Q and R."""
    plant, limits = problem.plant, problem.constraints
    extras = {
        "du_min": limits.du_min, "du_max": limits.du_max, "soft": limits.soft or None,
        "R_rate": problem.R_rate, "Qz": problem.Qz, "offset_free": problem.offset_free or None,
        "measured_disturbance": problem.measured_disturbance, "u0": problem.u0,
        "x_op": plant.x_op, "u_op": plant.u_op,
        "min_steps (a dead time)": plant.dead_time or None,
    }  # fmt: skip
    if used := [key for key, value in extras.items() if value is not None]:
        raise InputError(
            f"An export to another MPC cannot carry {', '.join(used)}. Use the design's own "
            "controller, or `rmpc codegen`."
        )


def _steady_state(nominal: Nominal, reference: Any) -> tuple[Array, Array]:
    """Return the steady state that is nearest to the reference, whatever the limits."""
    size = reference_size(nominal.problem)
    if reference is None:
        reference = np.zeros(size)
    elif np.size(reference) == nominal.plant.nx and nominal.plant.carried_states:
        reference = np.ravel(reference)[:size]
    theta, x = nominal.steady.nearest(as_vector("reference", reference, size), nominal.drift)
    return x, nominal.steady.K @ x + theta
