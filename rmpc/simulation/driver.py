"""Call any controller, and keep what it says about each step."""

import inspect
from collections.abc import Callable
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np

from rmpc.model.feedback import LinearController, check_sample_time
from rmpc.model.plant import operating_point
from rmpc.model.problem import Problem
from rmpc.model.signals import measured_point
from rmpc.simulation.forecasts import Forecasts
from rmpc.simulation.run import INFEASIBLE, last_input
from rmpc.support.arrays import Array
from rmpc.support.errors import InfeasibleError, InputError

_TUBE = ("planned", "disturbance_margin", "uncertainty_margin")
_MOST_PREVIEW = 300  # rows of a trajectory per call: past any usual horizon, yet quick to copy


class LinearLaw:
    """A LinearController with `step` and `reset`. It acts about the problem's operating point."""

    def __init__(self, law: LinearController, problem: Problem | None = None) -> None:
        self._law, self._xi = law, np.zeros(len(law.A))
        self.dt = law.dt
        self._u_op, self._y_op = (np.zeros(size) for size in law.D.shape)
        if problem is not None:
            y_op = measured_point(problem)
            self._u_op, self._y_op = operating_point(problem.plant, "u"), y_op[: law.D.shape[1]]

    def reset(self) -> None:
        """Return to ξ = 0."""
        self._xi = np.zeros_like(self._xi)

    def step(self, y: Array) -> Array:
        """Return u, and advance ξ. A law that is sized for the physical states gets only those."""
        law, xi, y = self._law, self._xi, y[: len(self._y_op)] - self._y_op
        self._xi = law.A @ xi + law.B @ y
        return self._u_op + law.C @ xi + law.D @ y


class FunctionLaw:
    """A function of the measurement, with `step`. It gets those keywords that it takes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._keys = [key for key in ("reference", "d", "price") if _takes(function, key)]

    def step(self, y: Array, **given: Any) -> Any:
        """Return the function's value."""
        return self._function(y, **{key: given[key] for key in self._keys if key in given})


def as_policy(wanted: Any) -> Any:
    """Return the source of a controller for a policy, which may be a plain function too."""
    if hasattr(wanted, "step") or (callable(wanted) and _accepts(wanted)):
        return wanted
    if callable(wanted):
        return FunctionLaw(wanted)
    raise InputError(
        'wanted must be "random", "adversarial", a function of the measurement, or anything that '
        f"`controller` may be, not {type(wanted).__name__}."
    )


class ControllerFactory:
    """Hands out a controller at rest for each run, from a controller or a factory of them."""

    def __init__(self, source: Any, problem: Problem, x0: Array, *, filters: bool = False) -> None:
        self._source, self._problem, self._x0, self._filters = source, problem, x0, filters
        self._factory = isinstance(source, type) or not hasattr(source, "step")
        self._controller: Any = None
        if self._factory and not (callable(source) and _accepts(source)):
            raise InputError(
                "controller must be an object with a method `step`, or a function without "
                f"arguments that returns one, not {type(source).__name__}."
            )

    def fresh(self) -> Any:
        """Reset the controller, or build another if it has no `reset`."""
        if not hasattr(self._controller, "reset"):
            self._controller = self._source() if self._factory else self._source
            self._check()
        if reset := getattr(self._controller, "reset", None):
            start = {
                "estimate": self._x0
                if self._problem.measurement and self._problem.plant.Cy is None
                else None,
                "u": self._problem.u0,
            }
            keywords = {
                key: value.copy()
                for key, value in start.items()
                if value is not None and _takes(reset, key)
            }
            if not _accepts(reset, **keywords):
                raise InputError("controller.reset must work without arguments.")
            reset(**keywords)
        return self._controller

    def _check(self) -> None:
        step, tracks = getattr(self._controller, "step", None), bool(self._problem.references)
        if not callable(step):
            raise InputError(f"controller gave {type(self._controller).__name__}, without `step`.")
        check_sample_time("controller", _sample_time(self._controller), self._problem.plant.dt)
        if self._filters and not _takes(step, "wanted"):
            raise InputError("With wanted, controller.step must take the keyword `wanted`.")
        given = {
            "d": self._problem.plant.nd,
            "price": self._problem.priced,
            "wanted": self._filters,
        }
        more = {key: None for key, there in given.items() if there and _takes(step, key)}
        if tracks and not _accepts(step, None, reference=None, **more):
            raise InputError("The problem has references: controller.step must take `reference`.")
        if not tracks and not _accepts(step, None, **more):
            raise InputError("controller.step must take the measurement as its one argument.")


class Driver:
    """One controller during one run. It is told forecasts and prices if its `step` takes them."""

    def __init__(
        self, controller: Any, problem: Problem, steps: int, forecasts: Forecasts | None
    ) -> None:
        self._controller, self._nu = controller, problem.plant.nu
        self._shape, self._held = (steps, len(problem.limits)), last_input(problem)
        self._schedule = dict(problem.references)
        self._trajectory: Array | None = None
        self._forecasts = forecasts if forecasts and _takes(controller.step, "d") else None
        self._prices = problem.price if _takes(controller.step, "price") else None
        self._intervened: list[Any] = []
        self._keywords: dict[str, Any] = {"reference": None} if self._schedule else {}
        self._tube: dict[str, Array] = {}
        self._outcomes: list[str] = []
        self._guaranteed: list[Any] = []
        self._blocking: list[tuple[str, ...]] = []
        self._targets: dict[int, Any] = {}
        self._times = np.zeros(steps)

    def step(self, k: int, y: Array, wanted: Array | None = None) -> Array:
        """Return the input for step k. It holds NaN if the controller gave no number."""
        if (value := self._schedule.get(k)) is not None:
            self._keywords["reference"] = value.copy()
            self._trajectory = value if value.ndim == 2 else None
        if (ahead := self._trajectory) is not None:
            self._keywords["reference"] = ahead[:_MOST_PREVIEW].copy()
            self._trajectory = ahead[1:] if len(ahead) > 1 else None
        if self._forecasts:
            self._keywords["d"] = self._forecasts.at(k)
        if (prices := self._prices) is not None:
            self._keywords["price"] = prices[min(k, len(prices) - 1) :][:_MOST_PREVIEW].copy()
        if wanted is not None:
            self._keywords["wanted"] = wanted.copy()
        started = perf_counter()
        try:
            answer = self._controller.step(y, **self._keywords)
        except InfeasibleError:
            self._times[k] = perf_counter() - started
            if k == 0 and _is_ours(self._controller):
                raise
            self._outcomes.append(INFEASIBLE)
            self._guaranteed.append(None)
            self._intervened.append(True)
            self._blocking.append(())
            return self._held
        self._times[k] = perf_counter() - started
        self._held = self._as_input(answer, k)
        self._note(status := getattr(self._controller, "status", None), k)
        if wanted is not None:
            told = getattr(status, "intervened", None)
            self._intervened.append((self._held != wanted).any() if told is None else told)
        return self._held

    def record(self) -> dict[str, Any]:
        """Return the fields of a Run that stem from the controller."""
        steps, told = len(self._outcomes), any(flag is not None for flag in self._guaranteed)
        references = targets = None
        for start, value in self._schedule.items():
            rows = np.atleast_2d(value)
            if references is None:
                references = np.full((steps, rows.shape[1]), np.nan)
            references[start:] = rows[np.arange(steps - start).clip(max=len(rows) - 1)]
        if self._targets and references is not None:
            targets = np.full(references.shape, np.nan)
            for k, target in self._targets.items():
                targets[k, : len(target)] = target[: targets.shape[1]]
        return {key: self._tube[key][:steps] if key in self._tube else None for key in _TUBE} | {
            "outcomes": tuple(self._outcomes),
            "guaranteed": tuple(map(bool, self._guaranteed)) if told else None,
            "intervened": tuple(map(bool, self._intervened))
            if "wanted" in self._keywords
            else None,
            "step_times": self._times[:steps],
            "references": references,
            "safe_references": targets,
            "blocking": tuple(self._blocking),
        }

    def _as_input(self, answer: Any, k: int) -> Array:
        if answer is None:
            return np.full(self._nu, np.nan)
        try:
            u = np.asarray(answer)
            flat = u.ndim < 2 or max(u.shape) == u.size
            if u.size == self._nu and flat and u.dtype.kind in "fiu":
                return u.astype(float).ravel()
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"controller.step must return {self._nu} real number(s), one per input, but at step "
            f"{k} it returned {answer!r:.80}."
        )

    def _note(self, status: Any, k: int) -> None:
        self._outcomes.append(str(getattr(status, "outcome", "applied")))
        self._guaranteed.append(getattr(status, "guaranteed", None))
        blocking = getattr(status, "blocking", ())
        self._blocking.append(
            tuple(map(str, blocking)) if isinstance(blocking, tuple | list) else ()
        )
        if self._blocking[-1] and (target := getattr(status, "target", None)) is not None:
            self._targets[k] = np.array(target, float).ravel()
        for key in () if status is None else _TUBE:
            row = getattr(status, key, None)
            if row is not None and np.shape(row) == self._shape[1:]:
                if key not in self._tube:
                    self._tube[key] = np.full(self._shape, np.nan)
                self._tube[key][k] = row


def _accepts(function: Any, *arguments: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        return False
    except ValueError:  # compiled code may show no signature
        pass
    return True


def _takes(function: Any, keyword: str) -> bool:
    try:
        inspect.signature(function).bind_partial(**{keyword: None})
    except (TypeError, ValueError):
        return False
    return True


def _sample_time(controller: Any) -> float | None:
    """Return a controller's `dt`, if it is a number."""
    dt = getattr(controller, "dt", 0)
    return float(dt) if isinstance(dt, Real) and not isinstance(dt, bool) else None


def _is_ours(controller: Any) -> bool:
    from rmpc.mpc.controller import Controller

    return isinstance(controller, Controller)
