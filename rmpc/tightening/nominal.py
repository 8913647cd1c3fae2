"""The model that plans follow, and the magnitudes in which it operates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmpc.model.constraints import Signal
from rmpc.model.plant import Plant, shift_loop
from rmpc.model.sets import unit_balls
from rmpc.model.signals import signal_rows, stage_weight
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array
from rmpc.tightening.delay_lines import DelayLines
from rmpc.tightening.lqr import lqr
from rmpc.tightening.sizes import signal_sizes
from rmpc.tightening.steady_states import SteadyStates


@dataclass(frozen=True, eq=False)
class Nominal:
    """The plant with Δ at `center` and w at the centre of its set."""

    problem: StandardForm
    center: Array

    @cached_property
    def plant(self) -> Plant:
        """The plant closed with the centre of Δ."""
        return shift_loop(self.problem.plant, self.center)

    @cached_property
    def w(self) -> Array:
        """The centre of the disturbance set."""
        return unit_balls(self.problem.disturbance, self.plant.nw).center

    @cached_property
    def drift(self) -> Array:
        """What that centre adds to x+."""
        return self.plant.Bw @ self.w

    @cached_property
    def pushes(self) -> Array:
        """What the rest of w adds to x+, with a column per entry of its unit balls."""
        return self.plant.Bw @ unit_balls(self.problem.disturbance, self.plant.nw).factor

    @cached_property
    def lines(self) -> DelayLines:
        """The states that hold past inputs."""
        return DelayLines.of(self.plant)

    @cached_property
    def anchored(self) -> np.ndarray:
        """The channels of q that the controller measures from its last plan: zero at rest."""
        terms = self.problem.terms
        return np.zeros(self.plant.nq, bool) if terms is None else np.asarray(terms.anchored)

    def outputs(self, signals: list[Signal]) -> tuple[Array, Array, Array]:
        """Return (C, D, offset) of the signals followed by q, as C x + D u + offset."""
        G = self.plant
        C, Du, _, Dw = signal_rows(self.problem, signals, G)
        return np.vstack([C, G.Cq]), np.vstack([Du, G.Dqu]), np.vstack([Dw, G.Dqw]) @ self.w

    def outputs_by_d(self, signals: list[Signal]) -> Array:
        """Return the feed-through of d to those signals."""
        G = self.plant
        by_z = np.zeros((len(signals), G.nd))
        for row, (kind, entry) in enumerate(signals):
            if kind == "z":
                by_z[row] = G.Dzd[entry]
        return np.vstack([by_z, G.Dqd])

    def lqr(self, caution: float = 1.0) -> tuple[Array, Array]:
        """Return the LQR gain and cost, with the weights on the input multiplied by `caution`."""
        if caution == 1:
            return self._lqr
        G, W = self.plant, stage_weight(self.problem)
        W[G.nx :, G.nx :] *= caution
        return lqr(G.A, G.Bu, W)

    @cached_property
    def steady(self) -> SteadyStates:
        """The steady states under the LQR."""
        return SteadyStates.of(self.problem, self.plant.A, self.plant.Bu, *self._lqr)

    @property
    def sizes(self) -> tuple[Array, Array]:
        """Typical magnitudes of x and of u."""
        G, sizes = self.plant, np.array(list(self._sizes.values()))
        return sizes[: G.nx], sizes[G.nx : G.nx + G.nu]

    def output_sizes(self, signals: list[Signal]) -> Array:
        """Return a positive typical magnitude of each signal, followed by each channel of q."""
        (C, D, offset), (x, u) = self.outputs(signals), self.sizes
        size = np.linalg.norm(np.column_stack([C * x, D * u, offset]), axis=1)
        size[: len(signals)] = [self._sizes.get(*pair) for pair in zip(signals, size, strict=False)]
        return np.where(size > 0, size, 1e-6 * (size.max(initial=0.0) or 1.0))

    @cached_property
    def _lqr(self) -> tuple[Array, Array]:
        return lqr(self.plant.A, self.plant.Bu, stage_weight(self.problem))

    @cached_property
    def _sizes(self) -> dict[Signal, float]:
        problem, G = self.problem, self.plant
        own = [Signal(kind, i) for kind, count in (("x", G.nx), ("u", G.nu)) for i in range(count)]
        signals = list(dict.fromkeys(own + [limit.signal for limit in problem.limits]))
        C, D, offset = (part[: len(signals)] for part in self.outputs(signals))
        pushes = self.pushes
        if known := problem.measured_disturbance:
            pushes = np.hstack([pushes, G.Bd @ unit_balls(known.range, G.nd).factor])
        sizes = signal_sizes(problem, self.steady, signals, (C, D, offset), pushes, self.drift)
        return dict(zip(signals, sizes.tolist(), strict=True))


def regulates(problem: StandardForm) -> bool:
    """Tell whether the problem is to steer to the origin, which must then be a safe steady state.

    Where w is off-centre, or the problem is one of tracking, the controller aims at the nearest
    steady state that is.
    """
    tracks = problem.references or problem.tracked is not None or problem.offset_weight is not None
    return not tracks and not unit_balls(problem.disturbance, problem.plant.nw).center.any()
