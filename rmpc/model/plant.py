"""The linear plant in feedback with its uncertainty."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from rmpc.model.equations import Equations, refuse_equations
from rmpc.model.transfer import Transfer
from rmpc.support.arrays import (
    ABSENT,
    Array,
    as_array,
    as_count,
    as_flag,
    as_matrix,
    as_names,
    as_number,
    as_square,
    as_vector,
    assign,
    require,
)
from rmpc.support.errors import InputError, NotCertifiableError
from rmpc.support.limits import MAX_DEAD_TIME, MAX_SIGNALS, MAX_STATES

MATRICES: dict[str, Sequence[str]] = {
    "A": "xx", "Bp": "xp", "Bw": "xw", "Bu": "xu", "Bd": "xd",
    "Cq": "qx", "Dqp": "qp", "Dqw": "qw", "Dqu": "qu", "Dqd": "qd",
    "Cz": "zx", "Dzp": "zp", "Dzw": "zw", "Dzu": "zu", "Dzd": "zd",
}  # fmt: skip
"""For each matrix, the signals that count its rows and its columns."""


@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """A discrete-time plant, with p = Δ(q), a disturbance w, an input u and a measured d::

        x+ = A x  + Bp p  + Bw w  + Bu u  + Bd d
        q  = Cq x + Dqp p + Dqw w + Dqu u + Dqd d
        z  = Cz x + Dzp p + Dzw w + Dzu u + Dzd d

    Absent matrices are zero.

    Attributes:
        dt: The sample time, if known.
        discretised: The matrices come from a zero-order hold.
        x_names, u_names, w_names, z_names, d_names: For messages and plots; x1, x2, … by default.
        x_op, u_op, d_op: The operating point, zero by default. The first two equations hold for
            the distances from it, while z and everything that a problem states are absolute.
        dead_time: The whole steps by which each input is known to arrive late.
        carried_states: So many of the last states follow from past inputs alone. The builders
            add them, and the controller carries them.
        source: The continuous-time plant that `zero_order_hold` sampled.
        received: Behind the actuator effects of the builders, the input is received·(u, p).
        hidden_states: The states realise a transfer function, and mean nothing to the user.
        transfer: The text that `plant_from_transfer` made this plant from.
        equations: The nonlinear formulas, in whose place the matrices only give the sizes.
        z_op, Cy: Of such a plant: z at the operating point, and the outputs z_op + Cy x that are
            measured just before a new input acts.

    >>> Plant(A=[[1, 1], [0, 1]], Bu=[0.5, 1])
    Plant(nx=2, nu=1, nw=0, np=0, nq=0, nz=0)
    """

    A: Array
    _: KW_ONLY
    Bp: Array = ABSENT
    Bw: Array = ABSENT
    Bu: Array = ABSENT
    Cq: Array = ABSENT
    Dqp: Array = ABSENT
    Dqw: Array = ABSENT
    Dqu: Array = ABSENT
    Cz: Array = ABSENT
    Dzp: Array = ABSENT
    Dzw: Array = ABSENT
    Dzu: Array = ABSENT
    dt: float | None = None
    discretised: bool = False
    x_names: tuple[str, ...] = ABSENT
    u_names: tuple[str, ...] = ABSENT
    w_names: tuple[str, ...] = ABSENT
    z_names: tuple[str, ...] = ABSENT
    Bd: Array = ABSENT
    Dqd: Array = ABSENT
    Dzd: Array = ABSENT
    d_names: tuple[str, ...] = ABSENT
    x_op: Array | None = None
    u_op: Array | None = None
    d_op: Array | None = None
    dead_time: tuple[int, ...] = ()
    carried_states: int = 0
    source: "Plant | None" = None
    received: Array | None = None
    hidden_states: bool = False
    transfer: Transfer | None = None
    z_op: Array | None = None
    Cy: Array | None = None
    equations: Equations | None = None

    def __post_init__(self) -> None:
        given = {k: as_array(k, v) for k in MATRICES if (v := getattr(self, k)) is not None}
        for key in ("Bd", "Dqd", "Dzd"):  # an empty one fits a plant of any size
            if key in given and not given[key].size:
                del given[key]
        size = _signal_sizes(given)
        for key, (row, column) in MATRICES.items():
            assign(self, **{key: as_matrix(key, given.get(key), size[row], size[column])})
        for signal in "xuwzd":
            key = f"{signal}_names"
            names = None if signal == "d" and self.d_names == () else getattr(self, key)
            assign(self, **{key: as_names(key, names, signal, size[signal])})
        if self.Cy is None and (self.z_op is not None or self.transfer is not None):
            raise InputError("z_op goes with transfer functions. With states, give x_op.")
        for signal in "xudz":
            if (point := getattr(self, key := f"{signal}_op")) is not None:
                assign(self, **{key: as_vector(key, point, size[signal])})
        late = as_vector("dead_time", self.dead_time)
        late = as_vector("dead_time", late, size["u"]) if late.any() else late[:0]
        assign(
            self,
            dead_time=tuple(as_count("dead_time", steps, 0, MAX_DEAD_TIME) for steps in late),
            carried_states=as_count("carried_states", self.carried_states, 0, size["x"] - 1),
        )
        if self.received is not None:
            assign(self, received=as_matrix("received", self.received))
        if self.Cy is not None:  # states that were added later are not measured
            Cy = as_matrix("Cy", self.Cy)
            Cy = np.pad(Cy, [(0, 0), (0, max(size["x"] - Cy.shape[1], 0))])
            assign(self, Cy=as_matrix("Cy", Cy, columns=size["x"]))
        require("transfer", self.transfer, Transfer | None, "a Transfer")
        require("source", self.source, Plant | None, "a Plant")
        for key in ("discretised", "hidden_states"):
            assign(self, **{key: as_flag(key, getattr(self, key))})
        if self.dt is not None:
            assign(self, dt=as_number("dt", self.dt))
            if self.dt <= 0:
                raise InputError(f"dt must be positive, not {self.dt:g}.")
        require("equations", self.equations, Equations | None, "Equations")
        if self.equations is not None:
            self.equations.check_fit(self)

    @property
    def nx(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return self.Bu.shape[1]

    @property
    def nw(self) -> int:
        """The number of disturbances."""
        return self.Bw.shape[1]

    @property
    def nd(self) -> int:
        """The number of measured disturbances."""
        return self.Bd.shape[1]

    @property
    def np(self) -> int:
        """The number of outputs of Δ."""
        return self.Bp.shape[1]

    @property
    def nq(self) -> int:
        """The number of inputs of Δ."""
        return self.Cq.shape[0]

    @property
    def nz(self) -> int:
        """The number of performance outputs."""
        return self.Cz.shape[0]

    def __repr__(self) -> str:
        sizes = ", ".join(f"n{signal}={getattr(self, f'n{signal}')}" for signal in "xuwpqz")
        return f"Plant({sizes}{f', nd={self.nd}' * bool(self.nd)})"


def operating_point(plant: Plant, signal: str) -> Array:
    """Return x, u, d or z at the operating point."""
    if signal == "z" and plant.z_op is None:
        x, u, d = (operating_point(plant, each) for each in "xud")
        return plant.Cz @ x + plant.Dzu @ u + plant.Dzd @ d
    point = getattr(plant, f"{signal}_op")
    return np.zeros(getattr(plant, f"n{signal}")) if point is None else point


def require_matrices(plant: Plant, what: str) -> None:
    """Refuse anything but a plant whose matrices are what the user stated."""
    require("plant", plant, Plant, "a Plant")
    refuse_equations(plant, what)
    if plant.Cy is not None:
        raise InputError(f"{what} needs a plant of matrices, not of transfer functions.")


def shift_loop(plant: Plant, gain: Array) -> Plant:
    """Substitute p = gain·q + p̃ and return the plant with p̃ in place of p."""
    loop = np.eye(plant.nq) - plant.Dqp @ gain
    try:
        q = {c: np.linalg.solve(loop, getattr(plant, k)) for k, (r, c) in MATRICES.items()
             if r == "q"}  # fmt: skip
    except np.linalg.LinAlgError:
        raise NotCertifiableError(
            "The loop is ill-posed: I − Dqp Δ is singular at the centre of the uncertainty.",
            "ill-posed",
        ) from None
    through = {"x": plant.Bp @ gain, "q": plant.Dqp @ gain, "z": plant.Dzp @ gain}
    shifted: dict[str, Any] = {
        key: getattr(plant, key) + through[row] @ q[column]
        for key, (row, column) in MATRICES.items()
    }
    return replace(plant, **shifted)


def _signal_sizes(given: dict[str, Array]) -> dict[str, int]:
    """Read each signal's size from the first matrix that fixes it."""
    size = {"x": len(as_square("A", given.get("A")))}
    if not 1 <= size["x"] <= MAX_STATES:
        raise InputError(f"A must have from 1 to {MAX_STATES} states, not {size['x']}.")
    filled = [key for key in given if given[key].size]
    while filled:
        key = min(
            filled, key=lambda k: (given[k].ndim < 2, sum(s not in size for s in MATRICES[k]))
        )
        filled.remove(key)
        row, column = MATRICES[key]
        if given[key].ndim < 2 and given[key].size > 1 and not {row, column} & size.keys():
            raise InputError(f"{key} could be a row or a column: write it as a list of rows.")
        size[row], size[column] = as_matrix(key, given[key], size.get(row), size.get(column)).shape
        if max(size[row], size[column]) > MAX_SIGNALS:
            raise InputError(f"{key} has more than {MAX_SIGNALS} rows or columns, the limit.")
    return dict.fromkeys("pwuqzd", 0) | size
