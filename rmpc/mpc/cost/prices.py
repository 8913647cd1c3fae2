"""A linear cost on the inputs (theory.md, "Prices")."""

import numpy as np

from rmpc.mpc.limits.check import OnlineProblem
from rmpc.support.arrays import Array
from rmpc.tightening.steady_states import SteadyStates

FLATTER = 5.0  # times the usual move has a typical cost, since prices pull harder than weights
DEAREST = 100.0
"""Typical costs that an input of typical size may cost. The weights then only break ties, while
the soft limits still come first."""


class Prices:
    """Σ price(k)·û(k) over the horizon moves the LQR's input by −½ Ψ⁻¹ times its gradient.

    Attributes:
        by_gradient: −½ Ψ⁻¹.
        worth: The typical costs of each input of typical size, per unit of its price.
    """

    def __init__(self, online: OnlineProblem, steady: SteadyStates, typical: float) -> None:
        G, problem = online.prediction, online.problem
        self.by_gradient = -steady.unit_move @ steady.unit_move.T / 2
        self.worth, self._alone = online.nominal.sizes[1] / typical**2, problem.prices_only
        self._inputs = G.u[: problem.horizon * problem.plant.nu, G.moves].toarray()

    def moves(self, prices: Array) -> Array:
        """Return what prices, with a row per step of the horizon, add to θ*."""
        worth = np.mean(np.abs(prices) @ self.worth)
        if worth > (0 if self._alone else DEAREST):
            prices = prices / worth * DEAREST
        return (prices.ravel() @ self._inputs).reshape(prices.shape) @ self.by_gradient
