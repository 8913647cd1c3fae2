"""Play a witness of a lower bound through the simulator."""

from dataclasses import replace

import numpy as np

from rmpc.members.kinds import Gains, Member
from rmpc.members.realisations import Witness, as_realisation
from rmpc.model.custom_iqc import CustomIQC
from rmpc.model.feedback import LinearController
from rmpc.model.plant import Plant
from rmpc.model.problem import Problem
from rmpc.model.uncertainty import Block, NormBounded
from rmpc.simulation.driver import LinearLaw
from rmpc.simulation.run import Run
from rmpc.simulation.script import Script
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import as_matrix, require
from rmpc.support.errors import InputError
from rmpc.support.threads import one_thread


@one_thread
def replay(plant: Plant, witness: Witness) -> Run:
    """Return the run of a witness from rest with u = 0. Its `peak` is the largest ‖z‖.

    As in the bound that the witness belongs to, signals are distances from the operating point.
    A sampled plant moves in continuous time, with w and the gains of Δ held over each sample.
    Transfer functions move by their matrices, with the Δ that covers their parameters.
    """
    require("plant", plant, Plant, "a Plant")
    require("witness", witness, Witness, "a Witness")
    plant = replace(plant, x_op=None, u_op=None, d_op=None, z_op=None, Cy=None, transfer=None)
    w = as_matrix("witness.w", witness.w, columns=plant.nw)
    if not len(w):
        raise InputError("witness.w must have at least one step.")
    delta, rest = as_realisation(witness.delta, plant), np.zeros(plant.nx)
    blocks = tuple(block for part in delta.parts for block in _stand_ins(part))
    script = Script("replay", delta, w, np.zeros((len(w), plant.nx)), rest)
    idle = LinearLaw(LinearController(D=np.zeros((plant.nu, plant.nx))))
    return TruePlant(Problem(plant, blocks, steps=len(w))).run(idle, script, rest)


def _stand_ins(part: Member) -> list[Block]:
    """Return blocks that act within a sample as this part does. A witness does not name its own."""
    if not isinstance(part, Gains):  # the zero multiplier admits every Δ
        size = sum(part.shape)
        return [CustomIQC(multipliers=np.zeros((1, size, size)), shape=part.shape)]
    # A diagonal may span the plant's parameters, whose p moves, and an actuator, whose p is held.
    shapes = [(1, 1)] * part.shape[0] if part.values.ndim == 2 else [part.shape]
    return [NormBounded(1, shape=shape) for shape in shapes]
