"""Steer through backward-reachable polytopes until a tube has a plan (polytopes.md)."""

from typing import NamedTuple

import daqp
import numpy as np

from rmpc.certify.polytopes.reachable import BACK_OFF, Polytopes, ReachableSet
from rmpc.certify.polytopes.vertex_form import vertex_form, vertex_gains
from rmpc.model.plant import shift_loop
from rmpc.model.sets import unit_balls
from rmpc.model.signals import signal_rows
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array

# Shares of a bound, each well above rounding and well below the next, up to the proved BACK_OFF.
ON_THE_LIMIT = 1e-9  # a state that passes a limit or a prediction by this is taken to lie on it
ACCEPTED = BACK_OFF / 10  # a solver's input must leave this
ASKED = BACK_OFF / 2  # the solver is asked to leave this
ROUNDING = 1e-11  # of the operating point, which each measurement was the difference from
FARTHEST = 1e100  # a wild measurement is cut to this, so that nothing overflows


class Promise(NamedTuple):
    """What a step says of the next state: it lies from `low` to `high`, and in S_level if given."""

    low: Array
    high: Array
    level: int | None


class VertexModels:
    """The plant at each vertex of Δ, about a centre: ξ = x − center and z = (ξ, u − center_input).

    Attributes:
        step: ξ+ = step[j]·(z, 1, v) at vertex j, where v in unit balls stands for w.
        state_rows: The hard limits on x alone, as state_rows·ξ ≤ 1.
        limit_rows, limit_bounds: The others, for every vertex and w, as rows·z ≤ bounds ≤ 1.
        room: How far each hard limit is from the centre, at each vertex.
    """

    def __init__(self, problem: StandardForm, center: Array, center_input: Array) -> None:
        plant, limits = problem.plant, [limit for limit in problem.limits if not limit.soft]
        signals, signs = [m.signal for m in limits], np.array([m.sign for m in limits])[:, None]
        bounds, point = np.array([m.sign * m.bound for m in limits]), np.r_[center, center_input]
        self.w, self._one = unit_balls(problem.disturbance, plant.nw), len(point)

        def about_center(on_z: Array, on_w: Array, less: Array) -> Array:
            constant = on_z @ point + on_w @ self.w.center - less
            return np.column_stack([on_z, constant, on_w @ self.w.factor])

        steps, excesses = [], []
        for gain in vertex_gains(problem) or ():
            G = shift_loop(plant, gain)
            C, Du, _, Dw = signal_rows(problem, signals, G)
            steps.append(about_center(np.hstack([G.A, G.Bu]), G.Bw, center))
            excesses.append(about_center(signs * np.hstack([C, Du]), signs * Dw, bounds))
        self.step, excess = np.array(steps), np.array(excesses)
        direct = np.hstack(signal_rows(problem, signals)[1:]).any(axis=1)
        self.room = -excess[..., self._one]
        rows = excess / np.where(self.room > 0, self.room, 1.0)[..., None]
        self.state_rows = rows[0, ~direct, : plant.nx]
        others = np.unique(rows[:, direct].reshape(-1, rows.shape[2]), axis=0)
        self.limit_rows, self.limit_bounds = others[:, : self._one], -self.worst(others)

    def worst(self, rows: Array) -> Array:
        """Return the largest value of rows·(0, 1, v) over v."""
        on_v = rows[..., self._one + 1 :]
        norms = (np.linalg.norm(on_v[..., block], axis=-1) for block in self.w.blocks)
        return sum(norms, rows[..., self._one])

    def leading_into(self, faces: Array) -> tuple[Array, Array]:
        """Return (G, g) such that G z ≤ g keeps the limits and gives faces·ξ+ ≤ 1, robustly."""
        rows = (np.vstack([faces, self.state_rows]) @ self.step).reshape(-1, self.step.shape[2])
        G = np.vstack([rows[:, : self._one], self.limit_rows])
        return G, np.r_[1 - self.worst(rows), self.limit_bounds]


class Approach:
    """The control law of a design's polytopes, in the standard form. It keeps no history."""

    def __init__(self, problem: StandardForm, polytopes: Polytopes) -> None:
        self.polytopes, form = polytopes, vertex_form(problem, polytopes.q_max)
        self.models = VertexModels(form, polytopes.center, polytopes.center_input)
        self._rows = [self.models.leading_into(each.faces) for each in polytopes.sets]
        self.input_size = np.abs(np.vstack([each.inputs for each in polytopes.sets])).max(axis=0)
        self.input_size[self.input_size == 0] = 1.0
        self.state_size = np.abs(polytopes.sets[-1].vertices).max(axis=0)

    def level(self, x: Array) -> int | None:
        """Return the least k with x in Sₖ, or None. A state on a limit counts."""
        xi = self._from_center(x)
        if not (self.models.state_rows @ xi <= 1 + ON_THE_LIMIT).all():
            return None
        holding = (k for k, each in enumerate(self.polytopes.sets) if (each.faces @ xi <= 1).all())
        return next(holding, None)

    def input(self, x: Array, level: int | None, gain: Array, wanted: Array | None = None) -> Array:
        """Return an input that keeps the limits and leads from S_level into the set before.

        It is the nearest to the `wanted` one, or else to that of the `gain`; in S₀, that of the
        set's own gain. A state in no set gets the input of the widest set's boundary towards it,
        which promises nothing.
        """
        polytopes, xi = self.polytopes, self._from_center(x)
        if level is None:
            return polytopes.center_input + interpolated(polytopes.sets[-1], xi)
        u = None
        if wanted is not None:
            u = self._nearest(xi, max(level, 1), wanted - polytopes.center_input)
        elif level:
            u = self._nearest(xi, level, gain @ xi)
        if u is None:
            u = interpolated(polytopes.sets[level], xi) if level else polytopes.K @ xi
        return polytopes.center_input + u

    def promise(self, x: Array, u: Array, level: int | None) -> Promise:
        """Return what the model allows after this input, which was chosen for this level."""
        center, step = self.polytopes.center, self.models.step
        z = np.r_[self._from_center(x), u - self.polytopes.center_input]
        moved = center + step[..., : len(z)] @ z
        low, high = moved - self.models.worst(-step), moved + self.models.worst(step)
        return Promise(low.min(axis=0), high.max(axis=0), level and level - 1)

    def contradicts(self, promise: Promise, x: Array, operating_point: Array) -> bool:
        """Tell whether a state breaks the last step's promise by more than rounding."""
        size = self.state_size + np.abs(self.polytopes.center) + np.abs(x)
        slack = ON_THE_LIMIT * size + ROUNDING * np.abs(operating_point)
        if (x < promise.low - slack).any() or (x > promise.high + slack).any():
            return True
        if promise.level is None:
            return False
        level = self.level(x)
        return level is None or level > promise.level

    def _from_center(self, x: Array) -> Array:
        return np.clip(x, -FARTHEST, FARTHEST) - self.polytopes.center

    def _nearest(self, xi: Array, level: int, wanted: Array) -> Array | None:
        """Minimise ‖(u − wanted)/size‖ subject to G (ξ, u) ≤ g, and check the result."""
        (G, g), size = self._rows[level - 1], self.input_size
        A, room = G[:, len(xi) :] * size, g - G[:, : len(xi)] @ xi
        u, lower = wanted / size, np.full(len(room), -1e30)
        if not (A @ u <= room - ASKED).all():
            u = daqp.solve(np.eye(len(u)), -u, A, room - ASKED, lower, primal_tol=ACCEPTED)[0]
        return u * size if (A @ u <= room - ACCEPTED).all() else None


def interpolated(polytope: ReachableSet, xi: Array) -> Array:
    """Write ξ as Σ λᵢ vᵢ over one simplex, with λ ≥ 0 and Σ λᵢ ≤ 1, and return Σ λᵢ uᵢ.

    The simplex is the one that reproduces ξ best, so no sign of a rounded weight decides.
    """
    size = np.abs(polytope.vertices).max(axis=0)
    simplices = np.reshape(polytope.simplices, (-1, len(xi)))
    corners, point = (polytope.vertices / size)[simplices].transpose(0, 2, 1), (xi / size)[:, None]
    regular = np.linalg.det(corners) != 0
    simplices, corners = simplices[regular], corners[regular]
    weights = np.maximum(np.linalg.solve(corners, point[None]), 0)
    best = np.argmin(np.abs(corners @ weights - point).max(axis=(1, 2)))
    return weights[best, :, 0] @ polytope.inputs[simplices[best]] / max(1.0, weights[best].sum())
