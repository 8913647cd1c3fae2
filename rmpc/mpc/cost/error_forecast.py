"""The part of the error e = x − x̄ − x_d that can be foreseen, under the tube's feedback."""

import numpy as np

from rmpc.analysis.loop import spectral_radius
from rmpc.certify.records.design import Regulator, tube_feedback
from rmpc.model.sets import slices
from rmpc.model.signals import measured_matrix
from rmpc.mpc.cost.goal import Goal
from rmpc.mpc.cost.soft import SoftLimits
from rmpc.mpc.limits.check import OnlineProblem
from rmpc.mpc.limits.feedforward import KnownResponse
from rmpc.support.arrays import Array

Effects = tuple[Array, Array]
"""What the error takes from the plan's moves and θ, and what it adds to each soft row."""


class ErrorForecast:
    """The effects as matrices on (e, ξ, y − C x̂, the load, each forecast less its d̄, the last).

    Past the preview that last forecast is expected to hold, and to meet the feed-forward in time.

    Attributes:
        decay: The spectral radius of the nominal error's loop.
        settled: Gives (e, ũ) from a load, once the error has settled under it.
        moves, soft: Give the effects for ν = 0.
        moves_by_reset, soft_by_reset: Give those per unit of ν from e; zero without reset.
    """

    def __init__(
        self,
        online: OnlineProblem,
        regulator: Regulator,
        soft: SoftLimits,
        known: KnownResponse | None,
    ) -> None:
        problem, tube, G = online.problem, online.tube, online.nominal.plant
        law, C = tube_feedback(problem, tube.K, tube.L, tube.center), measured_matrix(problem)
        self._C = C
        rows = problem.measured_disturbance.preview + 2 if problem.measured_disturbance else 1
        parts = slices([G.nx, len(law.A), len(C), len(regulator.load_gain), rows * G.nd])
        e, xi, residual, load, surprise = (np.eye(parts[-1].stop)[at] for at in parts)

        A = np.block([[G.A + G.Bu @ law.D @ C, G.Bu @ law.C], [law.B @ C, law.A]])
        pushed = np.vstack([regulator.directions, np.zeros((len(law.A), len(load)))])
        self.decay = spectral_radius(A)
        settled = np.linalg.solve(np.eye(len(A)) - A, pushed)
        self.settled = np.vstack([settled[: G.nx], np.hstack([law.D @ C, law.C]) @ settled])
        steady_move = self.settled[G.nx :] - online.lqr.K @ self.settled[: G.nx]

        Cz, Dz, _ = online.nominal.outputs(online.signals)
        self._K, self._soft_by_lasting = (
            online.lqr.K,
            np.hstack([Cz, Dz])[online.columns[soft.limit]],
        )
        self._soft_by_lasting *= soft.sign[:, None]
        Dd, moves, signals = online.nominal.outputs_by_d(online.signals), [], []
        *surprises, last = np.split(surprise, rows)
        coming = 0 * known.B @ last if known else e[:0]  # the response to the d̄ still to come
        for k in range(max(problem.horizon, soft.steps)):
            y = C @ e + (k == 0 and bool(problem.measurement)) * residual
            u, d = law.C @ xi + law.D @ y, surprises[k] if k < len(surprises) else 0 * last
            moves.append(u - online.lqr.K @ e)
            signals.append(Cz @ e + Dz @ u + Dd @ d)
            if known:
                moves[-1] += (known.u - online.lqr.K @ known.x) @ coming
                signals[-1] += known.outputs(online.signals) @ coming
                coming = known.A @ coming + known.B @ last
            e = G.A @ e + G.Bu @ u + G.Bd @ d + regulator.directions @ load
            xi = law.A @ xi + law.B @ y
        self.moves = np.vstack(moves[: problem.horizon])
        self.soft = soft.sign[:, None] * np.vstack(signals)[soft.index]
        self.moves_by_reset = self.moves[:, : G.nx] * online.resets
        self.soft_by_reset = self.soft[:, : G.nx] * online.resets
        self.moves[:, : G.nx] -= self.moves_by_reset
        self.soft[:, : G.nx] -= self.soft_by_reset
        # Without reset the plan must offset a lasting error for good, and so must its steady state.
        lasting = self.moves[-G.nu :] * (not online.resets)
        lasting[:, parts[3]] -= steady_move * (not online.resets)
        lasting[:, parts[4]] = 0
        self.moves = np.vstack([self.moves - np.tile(lasting, (problem.horizon, 1)), lasting])

    def effects(
        self, goal: Goal, y: Array, e: Array, xi: Array, surprise: Array
    ) -> tuple[Effects, Effects]:
        """Return the effects for ν = 0, and those per unit of ν. Without reset ν is left out."""
        residual = y - self._C @ goal.estimate.x
        data = np.concatenate([e, xi, residual, goal.estimate.load, surprise.ravel()])
        by_reset = self.moves_by_reset @ e, self.soft_by_reset @ e
        return (self.moves @ data, self.soft @ data), by_reset

    def of_lasting(self, error: Array) -> Effects:
        """Return what a lasting (e, ũ) takes from each move, and adds to each soft row."""
        e, answer = np.split(error, [self._K.shape[1]])
        return answer - self._K @ e, self._soft_by_lasting @ error
