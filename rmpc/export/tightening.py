"""The `constant` tube as plain arrays, for an MPC that is not ours."""

from __future__ import annotations

import copy
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from rmpc.certify.records.design import DesignRecord
from rmpc.export.files import write_table
from rmpc.export.hosted import HostedController
from rmpc.io import artifacts
from rmpc.io.codec import encode
from rmpc.io.disk import AnyPath
from rmpc.model.feedback import LinearController
from rmpc.model.problem import Problem
from rmpc.support.arrays import Array, as_array, as_number, assign, require
from rmpc.support.errors import InputError
from rmpc.support.sealing import sealed


class Proof(NamedTuple):
    """The arguments of `tightening_of`, and a digest of what it returned."""

    design: DesignRecord
    reference: list[float] | None
    back_off: float
    digest: bytes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tightening:
    """What a nominal MPC needs to keep a problem's limits. `tightening_of` makes one.

    The host plans ū for a nominal state x̄, which starts at the true one and is never reset::

        x̄+ = A x̄ + B ū + drift,      Hx x̄ + Hu ū ≤ h,      H_terminal x̄(N) ≤ h_terminal,

    and applies u = ū + K (x − x̄), or in general u = ū + feedback(y − C x̄).

    Its arrays cannot be written to. A copy with other numbers, from `dataclasses.replace`, is not
    `verified`.

    Attributes:
        K: The tube gain. None if the feedback has a state, or acts on a measurement.
        names: Of the rows of h: the problem's limits, and then those on the planned q.
        margins, back_off: What each row of h has given up, for the tube and for the host's solver.
        h_start: Rows without an input need Hx x̄ ≤ h_start at the first step, in place of h.
        x_steady, u_steady: The steady state inside the terminal set.
        K_terminal: ū = u_steady + K_terminal (x̄ − x_steady) keeps h and stays in the terminal set.
        Q, R, P: The problem's stage cost, and the terminal cost for it, around the steady state.
    """

    problem: Problem
    A: Array
    B: Array
    drift: Array
    C: Array
    K: Array | None
    feedback: LinearController
    names: tuple[str, ...]
    Hx: Array
    Hu: Array
    h: Array
    h_start: Array
    margins: Array
    back_off: Array
    x_steady: Array
    u_steady: Array
    K_terminal: Array
    H_terminal: Array
    h_terminal: Array
    Q: Array
    R: Array
    P: Array
    _proof: Proof | None = None

    def __post_init__(self) -> None:
        require("feedback", self.feedback, LinearController, "a LinearController")
        assign(self, feedback=copy.copy(self.feedback))
        for record in (self, self.feedback):
            for key, value in vars(record).items():
                if isinstance(value, np.ndarray | list) and key != "names":
                    assign(record, **{key: sealed(as_array(key, value))})

    def __setstate__(self, state: dict[str, Any]) -> None:
        assign(self, **state)
        self.__post_init__()  # NumPy's copies are writeable

    @property
    def verified(self) -> bool:
        """Whether the problem and all numbers are those that a verified design gave."""
        return self._proof is not None and self._proof.digest == _digest(self)

    def inequalities(self, x: Any, u: Any) -> list[Any]:
        """Return vectors that must be at most zero: the limits at each step, then the terminal set.

        Rows that the first state alone decides are left out, since the last plan has kept them.

        Args:
            x, u: The plan in CasADi, CVXPY or NumPy, with a column per step; x has one more.
        """
        steps, first = self._steps(x, u), self.Hu.any(axis=1)
        found = []
        for k in range(steps):
            rows = first | (k > 0)
            if rows.any():
                found.append(self.Hx[rows] @ x[:, k] + self.Hu[rows] @ u[:, k] - self.h[rows])
        return [*found, self.H_terminal @ x[:, steps] - self.h_terminal]

    def constraints(self, x: Any, u: Any) -> list[Any]:
        """Return the nominal model and the `inequalities`, for `Opti.subject_to` or CVXPY.

        The host adds its cost, and ties x[:, 0] to the nominal state.
        """
        model = [
            x[:, k + 1] == self.A @ x[:, k] + self.B @ u[:, k] + self.drift
            for k in range(self._steps(x, u))
        ]
        return model + [excess <= 0 for excess in self.inequalities(x, u)]

    def controller(self, planner: Callable[..., Any]) -> HostedController:
        """Return a controller that checks the host's plans, and adds the tube's feedback.

        Args:
            planner: Takes x̄, and the reference if `step` is given one. Returns ū with a column per
                step, or None if its solver failed.
        """
        return HostedController(self, planner)

    def save(self, path: AnyPath) -> None:
        """Write the arrays and their proof as .json or .mat, by the name's ending."""
        data = self.to_data()
        if proof := self._proof:
            data["proof"] = {
                "reference": proof.reference,
                "back_off": proof.back_off,
                "design": artifacts.to_data(proof.design),
            }
        write_table(path, data)

    def to_data(self) -> dict[str, Any]:
        """Return the numbers to save. The feedback's matrices are `feedback_A` and so on."""
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        problem, feedback, _ = data.pop("problem"), data.pop("feedback"), data.pop("_proof")
        data |= {f"feedback_{key}": getattr(feedback, key) for key in "ABCD"}
        data |= {"horizon": problem.horizon, "dt": problem.plant.dt}
        return {key: value for key, value in data.items() if value is not None}

    def __repr__(self) -> str:
        return f"Tightening({len(self.h)} limits, terminal set of {len(self.h_terminal)} rows)"

    def _steps(self, x: Any, u: Any) -> int:
        (nx, nu), shapes = self.B.shape, [tuple(getattr(v, "shape", ())) for v in (x, u)]
        steps = shapes[1][-1] if shapes[1] else 0
        if not steps or shapes != [(nx, steps + 1), (nu, steps)]:
            raise InputError(
                f"For a plan of N ≥ 1 steps, x must be {nx} × (N + 1) and u {nu} × N, with a "
                f"column per step. Their shapes are {shapes[0]} and {shapes[1]}."
            )
        return int(steps)


def with_proof(
    tightening: Tightening, design: DesignRecord, reference: Any, back_off: float
) -> Tightening:
    """Record that a verified design has given these numbers."""
    proof = Proof(
        DesignRecord(design.problem, design.tubes[:1]),
        None if reference is None else as_array("reference", reference).ravel().tolist(),
        as_number("back_off", back_off),
        _digest(tightening),
    )
    return replace(tightening, _proof=proof)


def _digest(tightening: Tightening) -> bytes:
    content = [tightening.to_data(), encode(tightening.problem, Problem)]
    return hashlib.sha256(json.dumps(content, default=np.ndarray.tolist).encode()).digest()
