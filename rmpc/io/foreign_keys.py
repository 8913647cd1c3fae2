"""Keys that people bring from textbooks and other MPC tools, and what takes their place.

The key that is nearest in spelling would mislead them.
"""

import re
from collections.abc import Collection
from typing import Any

from rmpc.support.errors import InputError

_PLANT = {
    "B Bc": "The input matrix is Bu. Bw is for unknown disturbances, and Bd for measured ones.",
    "C Cc Cd": "Outputs to bound or to limit are Cz. Measured outputs are C under [measurement].",
    "D Dd": "The feedthrough to z is Dzu from the input, and Dzw from the disturbance.",
    "E": "The matrix of an unknown disturbance is Bw, and that of a measured one Bd.",
    "Ad Ac": "The state matrix is A, in discrete time unless continuous = true.",
    "num den numerator denominator tf": 'Write transfer = [["2 / (5*s + 1)"]].',
    "delay input_delay io_delay output_delay": (
        "A known delay of whole steps is dead_time. An uncertain one is an [[actuator]], and a "
        "transfer function may have any, as exp(-2.5*s)."
    ),
    "y_names output_names": "The outputs are z, and their names z_names.",
    "y_op yop": "The outputs are z. A transfer function's operating point has z_op.",
}
_CONTROLLER = {
    "Qf QN Qe Qt Q_terminal Q_final P Pf PN W_e mterm terminal_cost terminal_weight": (
        "There is no terminal weight to give: rmpc takes the LQR's cost for Q and R, which is "
        "that of an endless horizon."
    ),
    "control_horizon Nc Nu Hc Hu M moves move_blocking move_blocks blocking": (
        "horizon counts the free inputs, as a control horizon does. From there on the LQR takes "
        "over, and the prediction has no end. For calmer moves, raise R_rate."
    ),
    "prediction_horizon N Np Hp n_horizon N_horizon": (
        "Give horizon, the number of free inputs. From there on the LQR takes over, and the "
        "prediction has no end."
    ),
    "S Rd Rdu R_du dR Rr R_delta QDu Q_du Nwt rterm move_suppression": (
        "The weight on the change of the input is R_rate."
    ),
    "Qy Wy Mwt output_weight": "The weight on the outputs is Qz.",
    "Qx Wx state_weight": "The weight on the states is Q.",
    "Qu Ru Wu Lwt input_weight": "The weight on the inputs is R.",
    "Cwt ECR slack slack_weight soft_weight soft_penalty": (
        "Name the limits that may give way in soft, under [constraints]. Their price is chosen "
        "so that they give way only when they must."
    ),
    "n_robust": "There is no scenario tree: the tube covers the uncertainty at every step.",
    "integrator integral_action nint_u nint_ym": "Set offset_free = true.",
}
_ANYWHERE = {
    "Ts t_step sample_time sampling_time": "The sample time is dt, under [plant].",
    "terminal_set terminal_constraint Xf xf_min xf_max xN_min xN_max": (
        "There is no terminal set to give: rmpc computes one around each safe steady state."
    ),
    "y_min y_max": "The limits on outputs are z_min and z_max, under [constraints].",
    "u_rate_min u_rate_max rate_min rate_max delta_u_min delta_u_max": (
        "The limits on the change of the input per step are du_min and du_max, under [constraints]."
    ),
    "x_ref y_ref z_ref ref setpoint target": (
        "A set-point is the value of a [[reference]]. tracked, under [controller], says of what."
    ),
    "u_ref u_target": "The input's steady value follows from the set-point. Its cost is from u_op.",
}
_BY_SECTION = {"plant": _PLANT, "controller": _CONTROLLER, "": _CONTROLLER}


def replacement(section: str, key: str) -> str | None:
    """Say what takes the place of a foreign key, in any case and with any _ or space."""
    for keys, hint in (_BY_SECTION.get(section, {}) | _ANYWHERE).items():
        if _folded(key) in map(_folded, keys.split()):
            return hint
    return None


def refuse_foreign_keys(section: str, table: Any, known: Collection[str] | None) -> None:
    """Refuse any such key in a section's table, unless it differs from one `known` only in case."""
    if known is None or not isinstance(table, dict):
        return
    for key in table:
        if key.lower() not in map(str.lower, known) and (hint := replacement(section, key)):
            raise InputError(f"Unknown key {key!r:.60}. {hint}")


def _folded(key: str) -> str:
    return re.sub("[-_ ]", "", key).lower()
