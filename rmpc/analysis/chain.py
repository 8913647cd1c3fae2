"""The chain of dissipation inequalities as a semidefinite program (docs/theory.md, "The chain").

With look-back 0 the kinds "peak" and "reach" are the paper's Theorems 1 to 3.
"""

from dataclasses import dataclass

import numpy as np

from rmpc.analysis.affine import Expression, form
from rmpc.analysis.coordinates import Signals
from rmpc.analysis.iqc.base import Declared, Iqc
from rmpc.analysis.program import Program
from rmpc.model.arrays import Array

_FLATTEST = 1e5  # bounds the balanced Q, which is unbounded along a state that nothing reaches


@dataclass(frozen=True, eq=False)
class Shape:
    """A chain at one rate, ready for a solver.

    Attributes:
        costs: The cost of each weight λ, with a row per lag. For "reach" their sum is held to one
            and the volume is minimised; otherwise the sum is minimised.
        shared: Use one multiplier for all lags, even where the IQC is pointwise.
        margin: How strictly the inequalities must hold.
    """

    kind: str
    signals: Signals
    iqcs: list[Iqc]
    rho: float
    costs: Array
    shared: bool
    margin: float

    @property
    def lags(self) -> range:
        """0 … L + 1."""
        return range(len(self.costs))


@dataclass(frozen=True, eq=False)
class Balanced:
    """A solved chain, in balanced coordinates and for z in units of its size.

    Attributes:
        values: For each IQC, one set of variables or one per lag.
        iqc_terms: sᵀMⱼs for each lag.
        Q: The ellipsoid, for the true x.
    """

    P: Array
    weights: Array
    values: list[list[dict[str, Array]]]
    iqc_terms: Array
    Q: Array | None = None


@dataclass(frozen=True, eq=False)
class Variables:
    """The weights and multipliers of a chain: all of its variables but the storages."""

    shape: Shape
    weights: list[list[Expression]]
    multipliers: list[list[Declared]]

    @classmethod
    def declare(cls, program: Program, shape: Shape) -> "Variables":
        """Add them to a program, with their cones."""
        weights = [[program.scalar() for _ in shape.signals.v] for _ in shape.lags]
        for row in weights:
            for weight in row:
                program.positive(weight)
        multipliers = []
        for iqc, sizes in zip(shape.iqcs, shape.signals.sizes, strict=True):
            count = len(shape.lags) if iqc.pointwise and not shape.shared else 1
            multipliers.append([iqc.declare(program, sizes) for _ in range(count)])
        return cls(shape, weights, multipliers)

    def supplies(self, j: int, v: list[Array]) -> list[Expression]:
        """Return λⱼ_b ‖v_b‖² for each block."""
        return [weight * (b.T @ b) for weight, b in zip(self.weights[j], v, strict=True)]

    def iqc_terms(self, j: int, s: list[Array]) -> Expression:
        """Return sᵀMⱼs."""
        pairs = zip(self.multipliers, s, strict=True)
        return sum(form(per_lag[j % len(per_lag)].M, each) for per_lag, each in pairs)

    def terminal_cost(self, psi: list[Array]) -> Expression:
        """Return ψᵀXψ."""
        pairs = zip(self.multipliers, psi, strict=True)
        return sum(form(first.X, each) for (first, *_), each in pairs if first.X is not None)

    def price(self, costs: Array) -> Expression:
        """Return the weights' sum at these costs."""
        weights = (weight for row in self.weights for weight in row)
        return sum(float(c) * w for c, w in zip(costs.ravel(), weights, strict=True))

    def read(self, program: Program, P: Array, Q: Array | None) -> Balanced:
        """Return the chain at the program's point."""
        s, size = self.shape.signals.s, self.shape.signals.chi.shape[1]
        terms = np.zeros((len(self.weights), size, size))
        for per_lag, each in zip(self.multipliers, s, strict=True):
            terms += form(np.array([program.value(m.M) for m in per_lag]), each)
        weights = np.array([[program.value(w).item() for w in row] for row in self.weights])
        values = [[_values(program, m) for m in per_lag] for per_lag in self.multipliers]
        return Balanced(P, weights, values, terms, Q)


def solve_by_sdp(shape: Shape, program: Program) -> Balanced | None:
    """Solve a chain, or return None if no point was found that satisfies it strictly."""
    signals, rho = shape.signals, shape.rho
    chi, chi_next, s, z, p, v = (
        signals.chi, signals.chi_next, signals.s, signals.z, signals.p, signals.v
    )  # fmt: skip
    P = [program.symmetric(len(chi)) for _ in shape.lags[1:]]
    variables = Variables.declare(program, shape)

    for j in shape.lags[shape.kind == "reach" :]:
        ahead = (
            form(P[j - 1], chi_next) if j else z.T @ z + variables.terminal_cost(signals.psi_next)
        )
        ahead = ahead + variables.iqc_terms(j, s)
        behind = rho * form(P[min(j, len(P) - 1)], chi)
        if shape.kind == "impulse":
            program.positive(form(behind - ahead, np.vstack([np.sqrt(rho) * chi, p]).T))
            for supply, block in zip(variables.supplies(j, v), v, strict=True):
                program.positive(form(supply - ahead, np.vstack([p, block]).T))
        else:
            program.positive(behind + sum(variables.supplies(j, v)) - ahead)

    objective, Q = variables.price(shape.costs), None
    if shape.kind == "reach":
        x, whiten = signals.round_state(rho)
        psi = [rho * each @ chi.T for each in signals.psi]
        round_Q = program.symmetric(len(x))
        Q = form(round_Q, whiten)
        program.positive(P[0] - form(Q, x) - variables.terminal_cost(psi))
        program.positive(np.eye(len(x)) - round_Q * (1 / _FLATTEST))
        program.positive(1 - objective)
        objective = -program.log_det(round_Q)

    margin = shape.margin
    least = program.minimise(objective, margin)
    if -1e-4 < least < margin / 4:  # solved, but less accurately than the margin allows for
        margin = 4 * (margin - least)
        least = program.minimise(objective, margin)
    if least < margin / 4:
        return None
    storages = np.array([program.value(storage) for storage in P])
    return variables.read(program, storages, None if Q is None else program.value(Q))


def _values(program: Program, multiplier: Declared) -> dict[str, Array]:
    values = {}
    for name, variable in multiplier.variables.items():
        items = variable if isinstance(variable, list) else [variable]
        stack = np.array([program.value(item) for item in items])
        stack = (stack + stack.swapaxes(1, 2)) / 2
        values[name] = stack.ravel() if name.islower() else stack if items is variable else stack[0]
    return values
