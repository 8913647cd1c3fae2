"""The chain of dissipation inequalities as a semidefinite program (theory.md, "The chain").

With look-back 0 the kinds "peak" and "reach" are the paper's Theorems 1 to 3.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rmpc.analysis.coordinates import Signals
from rmpc.analysis.iqc.base import Declared, Iqc
from rmpc.analysis.solvers.affine import Expression, form
from rmpc.analysis.solvers.program import Program
from rmpc.support.arrays import Array

Path = tuple[tuple[float, Array], ...]

_FLATTEST = 1e5  # bounds the balanced Q, which is unbounded along a state that nothing reaches


@dataclass(frozen=True, eq=False)
class Shape:
    """A chain at one rate, ready for a solver.

    Attributes:
        costs: The cost of each weight λ, with a row per lag. For "reach" their sum is held to one
            and the volume is minimised; otherwise the sum is minimised.
        shared: Use one multiplier for all lags, even where the IQC is pointwise.
        margin: How strictly the inequalities must hold.
        path: That of a similar chain, for a warm start.
    """

    kind: str
    signals: Signals
    iqcs: list[Iqc]
    rho: float
    costs: Array
    shared: bool
    margin: float
    path: Path = ()

    @property
    def lags(self) -> range:
        """0 … L + 1."""
        return range(len(self.costs))

    @property
    def per_lag(self) -> list[bool]:
        """For each IQC, whether its multiplier may change with the lag."""
        return [iqc.pointwise and not self.shared for iqc in self.iqcs]


@dataclass(frozen=True, eq=False)
class Balanced:
    """A solved chain, in balanced coordinates and for z in units of its size.

    Attributes:
        values: For each IQC, one set of variables or one per lag.
        last_terms: sᵀMs of each IQC at the last lag.
        fixed_terms: The sum of those that are the same at all lags.
        Q: The ellipsoid, for the true x.
        path: The central path that led here, if the solver has one.
    """

    P: Array
    weights: Array
    values: list[list[dict[str, Array]]]
    last_terms: list[Array]
    fixed_terms: Array
    Q: Array | None = None
    path: Path = ()


@dataclass(frozen=True, eq=False)
class Variables:
    """The weights and multipliers of a chain: all of its variables but the storages."""

    shape: Shape
    weights: list[list[Expression]]
    multipliers: list[list[Declared]]

    @classmethod
    def declare(cls, program: Program, shape: Shape) -> "Variables":
        """Add them to a program, with their cones."""
        multipliers = [
            program.repeat(len(shape.lags) if per_lag else 1, partial(iqc.declare, program, sizes))
            for iqc, sizes, per_lag in zip(
                shape.iqcs, shape.signals.sizes, shape.per_lag, strict=True
            )
        ]
        return cls(shape, declare_weights(program, shape), multipliers)

    def supplies(self, j: int, v: list[Array]) -> list[Expression]:
        """Return λⱼ_b ‖v_b‖² for each block."""
        return [weight * (b.T @ b) for weight, b in zip(self.weights[j], v, strict=True)]

    def iqc_terms(self, j: int, s: list[Array]) -> Expression:
        """Return sᵀMⱼs."""
        pairs = zip(self.multipliers, s, strict=True)
        return sum(form(per_lag[j % len(per_lag)].M, each) for per_lag, each in pairs)

    def fixed_terms(self, s: list[Array]) -> Expression:
        """Return the part of sᵀMⱼs that does not change with j."""
        pairs = zip(self.multipliers, s, strict=True)
        return sum(form(per_lag[0].M, each) for per_lag, each in pairs if len(per_lag) == 1)

    def terminal_cost(self, psi: list[Array]) -> Expression:
        """Return ψᵀXψ."""
        pairs = zip(self.multipliers, psi, strict=True)
        return sum(form(first.X, each) for (first, *_), each in pairs if first.X is not None)

    def read(self, program: Program, P: Array, Q: Array | None) -> Balanced:
        """Return the chain at the program's point."""
        s, size = self.shape.signals.s, self.shape.signals.chi.shape[1]
        terms, fixed = [], np.zeros((size, size))
        for per_lag, each in zip(self.multipliers, s, strict=True):
            terms.append(form(program.value(per_lag[-1].M), each))
            fixed += terms[-1] * (len(per_lag) == 1)
        values = [[_values(program, m) for m in per_lag] for per_lag in self.multipliers]
        return Balanced(P, read_weights(program, self.weights), values, terms, fixed, Q)


class Entries:
    """The steps at which an impulse enters the loop at rest.

    A pointwise IQC gets a multiplier of its own there. Sharing the one that carries the response
    on, as a ρ-hard IQC must, can double the bound.
    """

    def __init__(self, program: Program, shape: Shape) -> None:
        self._program, self._signals = program, shape.signals
        signals = shape.signals
        self._multipliers = [
            program.repeat(len(shape.lags), partial(iqc.declare, program, sizes))
            if per_lag and any((s @ entry.T).any() for entry in signals.entries)
            else []
            for iqc, sizes, s, per_lag in zip(
                shape.iqcs, signals.sizes, signals.s, shape.per_lag, strict=True
            )
        ]

    def require(self, j: int, ahead: Expression, weights: list[Expression]) -> None:
        """Bound `ahead`, which lacks the pointwise IQCs, by each block's weight at lag j."""
        signals = self._signals
        for entry, v, weight in zip(signals.entries, signals.v, weights, strict=True):
            room = weight * form(v.T @ v, entry.T) - form(ahead, entry.T)
            for per_lag, s in zip(self._multipliers, signals.s, strict=True):
                if per_lag and (s @ entry.T).any():
                    room = room - form(per_lag[j].M, s @ entry.T)
            self._program.positive(room)

    def appended(self, chain: Balanced) -> Balanced:
        """Return the chain with these multipliers after its own."""
        pairs = zip(chain.values, self._multipliers, strict=True)
        values = [own + [_values(self._program, m) for m in more] for own, more in pairs]
        return replace(chain, values=values)


def declare_weights(program: Program, shape: Shape) -> list[list[Expression]]:
    """Add λ ≥ 0 for each lag and block."""
    weights = [[program.scalar() for _ in shape.signals.v] for _ in shape.lags]
    for row in weights:
        for weight in row:
            program.positive(weight)
    return weights


def read_weights(program: Program, weights: list[list[Expression]]) -> Array:
    """Return λ at the program's point."""
    return np.array([[program.value(weight).item() for weight in row] for row in weights])


def price(weights: list[list[Expression]], costs: Array) -> Expression:
    """Return the weights' sum at these costs."""
    flat = (weight for row in weights for weight in row)
    return sum(float(cost) * weight for cost, weight in zip(costs.ravel(), flat, strict=True))


def minimise_strictly(program: Program, objective: Expression, margin: float) -> bool:
    """Solve, and tell whether the point satisfies every inequality with room to spare."""
    least = program.minimise(objective, margin)
    if -1e-4 < least < margin / 4:  # solved, but less accurately than the margin allows for
        margin = 4 * (margin - least)
        least = program.minimise(objective, margin)
    return least >= margin / 4


def solve_by_sdp(shape: Shape, program: Program) -> Balanced | None:
    """Solve a chain, or return None if no point was found that satisfies it strictly."""
    signals, rho = shape.signals, shape.rho
    chi, chi_next, s, z, p, v = (
        signals.chi, signals.chi_next, signals.s, signals.z, signals.p, signals.v
    )  # fmt: skip
    P = [program.symmetric(len(chi)) for _ in shape.lags[1:]]
    variables = Variables.declare(program, shape)

    entries = Entries(program, shape) if shape.kind == "impulse" else None

    for j in shape.lags[shape.kind == "reach" :]:
        stored = (
            form(P[j - 1], chi_next) if j else z.T @ z + variables.terminal_cost(signals.psi_next)
        )
        ahead = stored + variables.iqc_terms(j, s)
        behind = rho * form(P[min(j, len(P) - 1)], chi)
        if entries:
            program.positive(form(behind - ahead, np.vstack([np.sqrt(rho) * chi, p]).T))
            entries.require(j, stored + variables.fixed_terms(s), variables.weights[j])
        else:
            program.positive(behind + sum(variables.supplies(j, v)) - ahead)

    objective, Q = price(variables.weights, shape.costs), None
    if shape.kind == "reach":
        x, whiten = signals.round_state(rho)
        psi = [rho * each @ chi.T for each in signals.psi]
        round_Q = program.symmetric(len(x))
        Q = form(round_Q, whiten)
        program.positive(P[0] - form(Q, x) - variables.terminal_cost(psi))
        program.positive(np.eye(len(x)) - round_Q * (1 / _FLATTEST))
        program.positive(1 - objective)
        objective = -program.log_det(round_Q)

    if not minimise_strictly(program, objective, shape.margin):
        return None
    storages = np.array([program.value(storage) for storage in P])
    found = variables.read(program, storages, None if Q is None else program.value(Q))
    return entries.appended(found) if entries else found


def _values(program: Program, multiplier: Declared) -> dict[str, Array]:
    values = {}
    for name, variable in multiplier.variables.items():
        items = variable if isinstance(variable, list) else [variable]
        stack = np.array([program.value(item) for item in items])
        stack = (stack + stack.swapaxes(1, 2)) / 2
        values[name] = stack.ravel() if name.islower() else stack if items is variable else stack[0]
    return values
