"""Between the user's physical signals and those of the standard form."""

import warnings
from typing import Any

import numpy as np

from rmpc.model.constraints import ends
from rmpc.model.plant import operating_point
from rmpc.model.problem import Problem, first_estimate
from rmpc.model.sets import bounding_box
from rmpc.model.signals import measured_matrix, measured_point, tracked_matrix, tracked_point
from rmpc.model.tracking import outputs_hint
from rmpc.model.uncertainty import place
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array, as_array, as_rows, as_vector
from rmpc.support.errors import InputError, RmpcWarning

_ROUNDING = 1e-9  # of the size of d: no smaller contradiction counts


class Signals:
    """Adds and removes the operating point, and the states that the controller carries.

    Attributes:
        x_op, u_op, y_op, tracked_op: The operating point. `measured_op` adds the carried states.
        physical: The number of states before the carried ones.
        carried_A, carried_B, can_carry: Their dynamics, and whether those are all that moves them.
        ranges: The hard limits of u, and those of its rate.
        d_center, d_half, d_error: The range of d, and the error of a forecast with its rounding.
        order, shift: For each of the user's limits: its place among the standard form's, and the
            operating point of its signal.
        default_reference: The set-point until one is given.
        remembered: The inputs whose past, if it is not u_op, voids the guarantee.
        bounded_past: Those whose past must keep their hard limits.
    """

    def __init__(self, problem: Problem, standard: StandardForm) -> None:
        plant, G = problem.plant, standard.plant
        self._problem, self._standard = problem, standard
        self.physical, self.x_op = plant.nx - plant.carried_states, operating_point(plant, "x")
        self.u_op, self.y_op = operating_point(plant, "u"), measured_point(problem)
        self._tracked = len(tracked_matrix(standard))
        self._all_tracked = tracked_point(problem)
        self.tracked_op = self._all_tracked[: self._tracked]
        self.default_reference = np.zeros((1, self._tracked))
        place_of = {limit.name: i for i, limit in enumerate(standard.limits)}
        self.order = np.array([place_of[limit.name] for limit in problem.limits], dtype=int)
        self.shift = np.array(
            [m.bound - standard.limits[place_of[m.name]].bound for m in problem.limits]
        )

        carried = slice(self.physical, None)
        self.carried_A, self.carried_B = G.A[carried, carried], G.Bu[carried]
        unknown = (G.A[carried, : self.physical], G.Bp[carried], G.Bw[carried], G.Bd[carried])
        self.can_carry = not any(matrix.any() for matrix in unknown)
        self.measured_op = np.pad(self.y_op, (0, len(measured_matrix(standard)) - len(self.y_op)))
        self._set_past()
        self.remembered |= plant.Cy is not None
        self.bounded_past = np.array(plant.dead_time or [0] * plant.nu, bool) & bool(standard.terms)
        self.ranges = [self._hard_range(kind) for kind in ("u", "du")]
        if known := problem.measured_disturbance:
            center, self.d_half = bounding_box(known.range, plant.nd)
            bias, error = bounding_box(known.forecast_error, plant.nd)
            self.d_center = center - bias
            self.d_error = error + _ROUNDING * (np.abs(center) + self.d_half + error)

    def last_input(self, u: Any) -> Array:
        """Return the input before the first step."""
        if u is None and self._problem.u0 is None:
            return 0 * self.u_op
        return as_vector("u", self._problem.u0 if u is None else u, len(self.u_op)) - self.u_op

    def carried_at_rest(self, u: Array) -> Array:
        """Return the carried states after this input has been held for all time."""
        return np.linalg.solve(np.eye(len(self.carried_A)) - self.carried_A, self.carried_B @ u)

    def with_carried(self, y: Array, carried: Array) -> Array:
        """Return a stand-in for a lost measurement, with the states that were never in doubt."""
        known = self.can_carry and not self._problem.measurement
        return np.concatenate([y[: self.physical], carried]) if known else y

    def carried_next(self, carried: Array, y: Array, u: Array) -> Array:
        """Return the carried states one step later."""
        if not len(carried):
            return carried
        return (
            self.carried_A @ (carried if self._problem.measurement else y[self.physical :])
            + self.carried_B @ u
        )

    def past_q(self, u: Array) -> Array:
        """Return what to add to q̄, so that a delay line full of this input is at rest."""
        return -self._past_q @ u

    def unsettles(self, u: Array) -> bool:
        """Tell, and warn, if Δ may remember this past input in a way that no proof covers."""
        low, high = self.ranges[0]
        if ((u + self.u_op < low) | (u + self.u_op > high))[self.bounded_past].any():
            raise InputError(
                "The input before the first step must keep its hard limits: it is still on its way "
                "through a dead time, and the equations are bounded within those limits only."
            )
        if not u[self.remembered].any():
            return False
        warnings.warn(
            "A plant of transfer functions must start at rest at its operating point, so after an "
            "input other than u_op this run has no guarantee."
            if self._problem.plant.Cy is not None
            else "After an input other than u_op, the uncertain dynamics or delay of an actuator "
            "is not at rest, so this run has no guarantee. An uncertain delay keeps it if it is "
            "the last actuator of its input.",
            RmpcWarning,
            stacklevel=4,
        )
        return True

    def _set_past(self) -> None:
        """Find the q that a held input leaves behind, and the inputs for which that is not all."""
        G = self._standard.plant
        held = G.Cq[:, self.physical :] @ self.carried_at_rest(np.eye(G.nu)) + G.Dqu
        reaches = np.abs(held)
        for at in place(self._standard.uncertainty)[::-1] * 2:  # through blocks in front, too
            reaches += np.abs(G.Dqp[:, at.p]).sum(axis=1, keepdims=True) * reaches[at.q].sum(axis=0)
            reaches = np.sign(reaches)
        self._past_q, self.remembered = np.zeros(held.shape), np.zeros(G.nu, bool)
        for at in place(self._standard.uncertainty):
            mixed = G.Cq[at.q, : self.physical].any() or G.Dqp[at.q].any()
            if at.block._ignores_constants and not mixed:
                self._past_q[at.q] = held[at.q]
            elif not at.block.memoryless:
                self.remembered |= reaches[at.q].any(axis=0)

    def first_estimate(self, estimate: Any, carried: Array) -> Array:
        """Return the state that a run with a measurement is believed to start at."""
        physical = self.physical
        if estimate is not None and self._problem.plant.Cy is not None:
            raise InputError("A plant of transfer functions starts at rest, and takes no estimate.")
        if estimate is not None and as_array("estimate", estimate).size == physical:
            estimate = np.r_[as_vector("estimate", estimate), np.zeros(len(self.x_op) - physical)]
        x = first_estimate(self._problem, estimate) - self.x_op
        x = x if x[physical:].any() else x[:physical]
        return np.r_[x, carried[len(x) - physical :]]

    def measurement(self, x: Any, carried: Array) -> Array:
        """Return y of the standard form. NaN passes: it is an event, and no misuse."""
        size, physical = len(self.y_op), self.physical
        if not (type(x) is np.ndarray and x.dtype == np.float64 and x.shape == (size,)):
            whole = self._problem.measurement or np.size(_floats("x", x)) == size
            if not whole and not self.can_carry and np.size(x) == physical:
                raise InputError(
                    "The states of a weight depend on an uncertainty in front of it, so the "
                    "controller cannot carry them: add the dynamic actuator last."
                )
            x = _floats("x", x)
            as_vector("x", np.zeros(x.shape), size if whole else physical)
            x = x.ravel()
        y = x - self.y_op[: len(x)]
        if self._problem.measurement or not len(carried):
            return y
        return np.concatenate([y, carried[len(y) - physical :]])

    def references(self, reference: Any) -> Array:
        """Return the set-points from now on, with a row per step."""
        given, whole = as_array("reference", reference), len(self._all_tracked)
        with_weights = given.size == whole or given.shape[1:] == (whole,)
        try:
            rows = as_rows("reference", given, whole if with_weights else self._tracked)
        except InputError as error:
            hint = outputs_hint(self._problem.plant) * (self._problem.tracked is None)
            raise InputError(f"{error} {hint}".rstrip()) from None
        return rows[:, : self._tracked] - self.tracked_op

    def forecast(self, d: Any) -> Array:
        """Return the forecast about the centre of d's range, with a row per step. NaN passes."""
        if not self._problem.plant.nd:
            raise InputError("d needs a plant with a measured disturbance: give Bd.")
        given = _floats("d", d)
        shape = as_rows("d", np.zeros(given.shape), self._problem.plant.nd).shape
        return given.reshape(shape) - self.d_center

    def prices(self, price: Any) -> Array:
        """Return the prices of the inputs, with a row per step."""
        if not self._problem.priced:
            raise InputError("price needs a controller that takes prices: set priced = true.")
        return as_rows("price", price, len(self.u_op))

    def wanted(self, u: Any) -> Array:
        """Return another controller's input in absolute units. NaN passes."""
        given = _floats("wanted", u)
        as_vector("wanted", np.zeros(given.shape), len(self.u_op))
        return given.ravel() * np.ones(len(self.u_op))

    def contradicts(self, forecast: Array, revised: Array) -> bool:
        """Tell whether no d within its range is within the error of a forecast and its first."""
        outside = np.abs(forecast) > self.d_half + self.d_error
        return bool((outside | (np.abs(revised) > 2 * self.d_error)).any())

    def clipped(self, u: Array, last: Array) -> Array:
        """Return the nearest input that keeps its own hard limits, those on its size first."""
        (low, high), (down, up) = self.ranges
        return np.clip(np.clip(u, last + down, last + up), low - self.u_op, high - self.u_op)

    def _hard_range(self, kind: str) -> tuple[Array, Array]:
        low, high = map(np.array, ends(self._problem.constraints, self._problem.plant, kind))
        for limit in self._problem.limits:
            if limit.soft and limit.signal.kind == kind:
                (high if limit.sign > 0 else low)[limit.signal.entry] = limit.sign * np.inf
        return low, high


def _floats(key: str, value: Any) -> Array:
    """Return real numbers, which may be NaN or infinite."""
    try:
        given = np.asarray(value)
    except ValueError:
        given = np.zeros(0, object)
    return given.astype(float) if given.dtype.kind == "f" else as_array(key, value)
