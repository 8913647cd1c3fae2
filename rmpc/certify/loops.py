"""The loops that proofs speak of, rebuilt exactly from the problem (theory.md).

Each signal is the matrix that gives it from the loop's variables.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.exact import Matrix, form, selectors, stack
from rmpc.certify.records.fields import ensure
from rmpc.model.constraints import Signal, mixed_rows
from rmpc.model.feedback import LinearController
from rmpc.model.plant import Plant
from rmpc.model.sets import Ellipsoid, Set, UnitBalls, set_factors, slices, unit_balls
from rmpc.model.signals import measured_matrix
from rmpc.model.uncertainty import Block
from rmpc.standard.form import StandardForm
from rmpc.support.errors import InvalidCertificateError


@dataclass(frozen=True, eq=False)
class Loop:
    """x+, q and z from (x, p, v), with p = Δ(q) and v cut into blocks of `sizes`."""

    x_next: Matrix
    q: Matrix
    z: Matrix
    sizes: tuple[int, ...]
    uncertainty: tuple[Block, ...]

    @property
    def nx(self) -> int:
        """The number of states."""
        return len(self.x_next)

    @property
    def p(self) -> range:
        """The columns of p."""
        return range(self.nx, self.x_next.shape[1] - sum(self.sizes))

    @cached_property
    def v(self) -> list[range]:
        """The columns of each block of v."""
        return [range(self.p.stop + at.start, self.p.stop + at.stop) for at in slices(self.sizes)]

    def with_output(self, row: int) -> Self:
        """Keep one entry of z."""
        return replace(self, z=self.z[[row]])


class Feedback(NamedTuple):
    """ξ+ = A ξ + B y, u = C ξ + D y."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    @classmethod
    def of(cls, controller: LinearController) -> Self:
        """Return the exact value of a user's controller."""
        return cls(*map(Matrix.of, (controller.A, controller.B, controller.C, controller.D)))


class ErrorSystem(NamedTuple):
    """The error loop, with the input blocks of disturbance and noise, initial error, and plan."""

    loop: Loop
    disturbances: range
    initial: range
    plan: range


def cover(region: Set, size: int) -> UnitBalls:
    """Write a set as center + factor·v, and prove that unit balls of v cover it."""
    balls = unit_balls(region, size)
    for part, at in set_factors(region, size, "set"):
        if isinstance(part, Ellipsoid):
            image = form(Matrix.of(part.Q), Matrix.of(balls.factor[at, at]))
            ensure(
                is_positive(image - Matrix.rows_of_identity(len(image)), strict=False),
                "An ellipsoid is too ill-conditioned: its rounded factor does not cover it.",
            )
    return balls


def respond(plant: Plant, *x_p_w_u: Matrix) -> list[Matrix]:
    """Return x+, q and z for the signals x, p, w and u."""
    rows = (
        (plant.A, plant.Bp, plant.Bw, plant.Bu),
        (plant.Cq, plant.Dqp, plant.Dqw, plant.Dqu),
        (plant.Cz, plant.Dzp, plant.Dzw, plant.Dzu),
    )
    signals = stack(*x_p_w_u)
    return [Matrix.of(np.hstack(row)) @ signals for row in rows]


def open_loop(plant: Plant, uncertainty: tuple[Block, ...], disturbance: Set) -> Loop:
    """Return the plant with u = 0. A centre of the disturbance is one more scalar block."""
    balls = cover(disturbance, plant.nw)
    E, sizes = balls.factor, balls.sizes
    if balls.center.any():
        E, sizes = np.column_stack([E, balls.center]), (*sizes, 1)
    x, p, v = selectors(plant.nx, plant.np, sum(sizes))
    x_next, q, z = respond(plant, x, p, Matrix.of(E) @ v, Matrix.zeros(plant.nu, x.shape[1]))
    return Loop(x_next, q, z, sizes, uncertainty)


def nominal(
    problem: StandardForm, center: Matrix, signals: list[Signal], x: Matrix, w: Matrix, u: Matrix
) -> tuple[Matrix, Matrix]:
    """Return x+, and the signals followed by q, when p = center·q."""
    plant = problem.plant
    inverse = (Matrix.rows_of_identity(plant.nq) - Matrix.of(plant.Dqp) @ center).inverse()
    if inverse is None:
        raise InvalidCertificateError("The nominal model is ill-posed: I − Dqp·center is singular.")
    free_q = respond(plant, x, Matrix.zeros(plant.np, x.shape[1]), w, u)[1]
    x_next, q, z = respond(plant, x, center @ inverse @ free_q, w, u)
    y = Matrix.of(measured_matrix(problem)) @ x
    return x_next, stack(_pick(problem, signals, x, u, z, y), q)


def observer(problem: StandardForm, center: Matrix, K: Matrix, L: Matrix) -> Feedback:
    """Return u = K x̂, where x̂ = ξ + L (y − C ξ) and ξ+ follows the nominal model from x̂."""
    nx, C = problem.plant.nx, Matrix.of(measured_matrix(problem))
    xi, y = selectors(nx, len(C))
    estimate = xi + L @ (y - C @ xi)
    u, no_w = K @ estimate, Matrix.zeros(problem.plant.nw, nx + len(C))
    xi_next = nominal(problem, center, [], estimate, no_w, u)[0]
    return Feedback(xi_next @ xi.T, xi_next @ y.T, u @ xi.T, u @ y.T)


def error_system(
    problem: StandardForm,
    center: Matrix,
    feedback: Feedback,
    signals: list[Signal],
    start: Set | None,
) -> ErrorSystem:
    """Return the distance of the true loop from a nominal one, which starts within `start`."""
    plant, C = problem.plant, Matrix.of(measured_matrix(problem))
    noise = problem.measurement.noise if problem.measurement else None
    sets = [
        UnitBalls(np.zeros(n), np.zeros((n, 0)), ()) if region is None else cover(region, n)
        for region, n in ((problem.disturbance, plant.nw), (noise, len(C)), (start, plant.nx))
    ]
    widths = [sum(balls.sizes) for balls in sets]
    e, xi, p, *v, q_plan = selectors(plant.nx, len(feedback.A), plant.np, *widths, plant.nq)
    w, n, kick = (Matrix.of(balls.factor) @ part for balls, part in zip(sets, v, strict=True))

    y = C @ e + n
    u = feedback.C @ xi + feedback.D @ y
    e_next, q, z = respond(plant, e, p - center @ q_plan, w, u)
    loop = Loop(
        stack(e_next + kick, feedback.A @ xi + feedback.B @ y),
        q + q_plan,
        _pick(problem, signals, e, u, z, y),
        sets[0].sizes + sets[1].sizes + sets[2].sizes + (1,) * plant.nq,
        problem.uncertainty,
    )
    counts = len(sets[0].sizes) + len(sets[1].sizes), len(sets[2].sizes), plant.nq
    return ErrorSystem(loop, *(range(at.start, at.stop) for at in slices(counts)))


def _pick(
    problem: StandardForm, signals: list[Signal], x: Matrix, u: Matrix, z: Matrix, y: Matrix
) -> Matrix:
    Hx, Hu = map(Matrix.of, mixed_rows(problem.constraints, problem.plant))
    table = {"x": x, "u": u, "z": z, "y": y, "h": Hx @ x + Hu @ u}
    return stack(x[:0], *(table[kind][[entry]] for kind, entry in signals))
