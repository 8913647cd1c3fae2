"""One chain to solve, and its solution in the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from rmpc.analysis.chain import Balanced, Path, Shape, solve_by_sdp
from rmpc.analysis.coordinates import Signals, balanced_signals
from rmpc.analysis.cost import program_cost, require_memory
from rmpc.analysis.iqc.selection import Settings, select_iqcs
from rmpc.analysis.loop import Loop
from rmpc.analysis.solvers.affine import form
from rmpc.analysis.solvers.derived_impulse import impulse_from_peak
from rmpc.analysis.solvers.program import ConicProgram
from rmpc.analysis.solvers.reduced import solve_by_riccati
from rmpc.certify.records.design import Chain, Multiplier
from rmpc.support.arrays import Array
from rmpc.support.digits import OUTWARD


@dataclass(frozen=True, eq=False)
class Task:
    """A chain of some kind, for some blocks of the input.

    Attributes:
        kind: "peak", "impulse" or "reach".
        radii: The size of each block in `inputs`. For "impulse" they only weigh the blocks.
        margin: How strictly the balanced inequalities must hold.
        method: "sdp" or "riccati"; by default the fastest.
    """

    kind: str
    loop: Loop
    inputs: tuple[int, ...]
    radii: Array
    margin: float = 2e-7
    method: str | None = None

    @classmethod
    def whole(cls, kind: str, loop: Loop) -> "Task":
        """Return the task for all blocks of the input, as unit balls."""
        return cls(kind, loop, tuple(range(len(loop.sizes))), np.ones(len(loop.sizes)))


@dataclass(frozen=True, eq=False)
class Solution:
    """A chain that passed the floating-point check. It is no bound until it has been verified.

    Attributes:
        value: The peak, the sum of the impulse bounds, or the ellipsoid's mean semi-axis.
    """

    chain: Chain
    settings: Settings
    value: float
    Q: Array | None = None
    path: Path = ()


def price_factors(rho: float, lags: int) -> Array:
    """Return ρʲ for each lag, the last with its whole tail."""
    factors = rho ** np.arange(lags)
    factors[-1] /= 1 - rho
    return factors


def lag_weights(chain: Chain) -> Array:
    """Return h(j) = ρʲ λⱼ, rounded outward; for an impulse chain this is f(j)²."""
    return OUTWARD * chain.rho ** np.arange(len(chain.weights))[:, None] * chain.weights


def solve(
    task: Task, settings: Settings, rho: float, guide: Solution | None = None
) -> Solution | None:
    """Solve a chain at one rate, or return None.

    The sum of impulse bounds is concave in the weights, so it is linearised at `guide`.
    """
    shape, found = solve_balanced(task, settings, rho, guide)
    return in_true_units(task, settings, shape, found) if found else None


def solve_balanced(
    task: Task, settings: Settings, rho: float, guide: Solution | None
) -> tuple[Shape, Balanced | None]:
    """Return the chain in balanced coordinates, and its solution there."""
    loop = task.loop.with_inputs(task.inputs, task.radii)
    iqcs = select_iqcs(loop.uncertainty, settings, rho)
    lags = settings.lookback + 2
    require_memory(cost := program_cost(loop, iqcs, lags))
    signals, method = balanced_signals(loop, iqcs, rho), task.method or cost.method
    costs = np.outer(price_factors(rho, lags), np.ones(len(task.inputs)))
    if task.kind == "impulse" and method != "riccati":
        costs = _impulse_costs(task, signals, rho, lags, guide)
    elif task.kind == "reach":
        costs[0] = 0
    shape = Shape(
        task.kind,
        signals,
        iqcs,
        rho,
        costs / costs.sum(),
        settings.shared,
        task.margin,
        guide.path if guide else (),
    )
    return shape, _by_riccati(shape) if method == "riccati" else solve_by_sdp(shape, ConicProgram())


def _by_riccati(shape: Shape) -> Balanced | None:
    if shape.kind != "impulse":
        return solve_by_riccati(shape)
    peak = solve_by_riccati(replace(shape, kind="peak"))
    return peak and impulse_from_peak(shape, peak)


def _impulse_costs(
    task: Task, signals: Signals, rho: float, lags: int, guide: Solution | None
) -> Array:
    """Return the gradient of Σ √(ρʲ λⱼ) at a guess of √λ."""
    if guide is None:
        response, rows = signals.z, []
        for _ in range(lags):
            state = np.linalg.norm(response[:, : len(signals.chi)])
            rows.append([np.linalg.norm(response @ v.T) + 0.05 * state for v in signals.v])
            response = response[:, : len(signals.chi)] @ signals.chi_next
        root = np.array(rows)
    else:
        lag = np.arange(lags)
        known = np.minimum(lag, len(guide.chain.weights) - 1)
        root = np.sqrt(guide.chain.weights[known] * (guide.chain.rho / rho) ** lag[:, None])
        root = root * task.radii
    return price_factors(np.sqrt(rho), lags)[:, None] / (root + 0.01 * root.max() + 1e-300)


def in_true_units(task: Task, settings: Settings, shape: Shape, found: Balanced) -> Solution:
    """Return a solved chain in the user's units, with its value."""
    rho, iqcs, signals = shape.rho, shape.iqcs, shape.signals
    weights, scale, Q = found.weights, signals.z_size**2, None
    price = price_factors(rho, len(weights)) @ weights.sum(axis=1)
    if found.Q is not None:
        price, weights = price - weights[0].sum(), np.vstack([0 * weights[0], weights[1:]])
        scale = rho / (OUTWARD * price) if price > 0 else 1.0
        Q = scale * (found.Q + found.Q.T) / 2
        value = float(np.exp(-np.linalg.slogdet(Q)[1] / (2 * len(Q))))
    elif task.kind == "impulse":
        sums = price_factors(np.sqrt(rho), len(weights)) @ np.sqrt(scale * weights)
        value = OUTWARD * float(sums.sum())
    else:
        value = OUTWARD * float(np.sqrt(scale * price))
    P = scale * form(found.P, signals.to_balanced)
    multipliers = tuple(
        Multiplier(
            iqc.family,
            iqc.q,
            iqc.basis,
            tuple({name: scale * array for name, array in each.items()} for each in per_lag),
        )
        for iqc, per_lag in zip(iqcs, found.values, strict=True)
    )
    P, weights = (P + P.swapaxes(1, 2)) / 2, scale * weights / task.radii**2
    return Solution(
        Chain(task.kind, rho, task.inputs, P, weights, multipliers), settings, value, Q, found.path
    )
