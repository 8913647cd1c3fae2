"""The record of one simulated run."""

import csv
import io
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from rmpc.members.realisations import Realisation
from rmpc.model.plant import Plant, operating_point
from rmpc.model.problem import Problem
from rmpc.simulation.parameters import Parameters
from rmpc.simulation.script import Script
from rmpc.support import outputs
from rmpc.support.arrays import Array, held

INFEASIBLE = "infeasible"
"""The outcome of a step at which the controller raised InfeasibleError. The input was held."""

NOT_FINITE = "not_finite"
"""The outcome of a step whose input or next state was NaN or infinite. It ends the run."""

REACHED = 0.1
"""A set-point counts as reached within this share of the largest distance from it."""

# What rounding may move a signal out of its tube by: a share of its own size, and a smaller one
# of the loop's largest signal, whose rounding the feedback passes on to all the others.
_OWN_ROUNDING, _LOOP_ROUNDING = 1e-9, 1e-13
_SETTLED = 1e-9  # of a set-point's size: a run that starts this near has nowhere to go


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """One run of the true plant. Arrays have a row per step; `x` and `slack` have one more.

    Signals are in absolute units, but for w, p and q.

    Attributes:
        index: Its place in the campaign, from 0.
        kind: "random", "switching", "greedy", "adversarial", "steady" or "replay".
        target: The name of the limit that an adversarial run aims at.
        delta: The true uncertainty, as played.
        x: The state, with a weight's states last. Transfer functions have none.
        u: The commanded input, before any dead time.
        d: The true measured disturbance.
        y: What the controller saw: the measurement, or else the state.
        tracked: What a set-point is for. It has the further row too, if x decides it.
        references: The set-point, NaN before the first. None without a schedule.
        blocking: For each step, the limits that kept the set-point out of safe reach, by the
            controller's `status`.
        safe_references: At such steps, what it aimed at instead; else NaN. None without any.
        values: The signal of each of `problem.limits`. In the last row, NaN unless x decides it.
        slack: The distance to each limit, negative past it. Infinite where `values` has no number
            in the last row, and −inf at a step that was not finite. With `between_samples`, the
            least from each step up to the next.
        planned: The controller's nominal value for each limit, if it reports one.
        disturbance_margin, uncertainty_margin: The parts of the tube's half-width, likewise.
        outcomes: The `status.outcome` of each step, or "applied" for a controller without one;
            "infeasible" where the last input was held, and "not_finite" where the run broke off.
        guaranteed: Each step's `status.guaranteed`, if the controller reports it.
        intervened: For a safety filter, whether it changed the wanted input at each step.
        step_times: The seconds that each call of `step` took.
        script: What repeats the run, from x0 = 0. Its contents are private.
    """

    problem: Problem
    index: int
    kind: str
    target: str | None
    delta: Realisation
    x: Array
    u: Array
    w: Array
    d: Array
    p: Array
    q: Array
    z: Array
    y: Array
    tracked: Array
    references: Array | None
    blocking: tuple[tuple[str, ...], ...]
    safe_references: Array | None
    values: Array
    slack: Array
    planned: Array | None
    disturbance_margin: Array | None
    uncertainty_margin: Array | None
    outcomes: tuple[str, ...]
    guaranteed: tuple[bool, ...] | None
    intervened: tuple[bool, ...] | None
    step_times: Array
    script: Script

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self.u)

    @property
    def wanted(self) -> Array | None:
        """The input that a safety filter was asked for."""
        return None if self.script.wanted is None else self.script.wanted[: self.steps]

    @property
    def parameters(self) -> dict[str, Array]:
        """By step, the true value of each parameter that transfer functions or equations name."""
        names = Parameters.of(self.problem.plant).names
        return {name: self.script.parameters[: self.steps, i] for i, name in enumerate(names)}

    @property
    def price(self) -> Array | None:
        """The price of each input, if the problem has prices."""
        return None if self.problem.price is None else held(self.problem.price, self.steps)

    @property
    def bill(self) -> float | None:
        """Σ price·u; negative for a profit."""
        return None if self.price is None else float(np.vdot(self.price, self.u))

    @property
    def violations(self) -> int:
        """The number of steps that broke a hard limit by any amount, or were not finite."""
        broken = self._least_slack(soft=False) < 0
        broken[-2] |= self.outcomes[-1] == NOT_FINITE
        return int(broken.sum())

    @property
    def soft_violations(self) -> int:
        """The number of steps at which a soft limit gave way."""
        return int((self._least_slack(soft=True) < 0).sum())

    @property
    def worst_slack(self) -> float:
        """The least slack of any hard limit at any step."""
        broke_off = self.outcomes[-1] == NOT_FINITE
        return -np.inf if broke_off else float(self._least_slack(soft=False).min())

    @property
    def half_widths(self) -> Array | None:
        """The half-width of the controller's tube around `planned`."""
        if self.disturbance_margin is None or self.uncertainty_margin is None:
            return None
        return self.disturbance_margin + self.uncertainty_margin

    @property
    def tube_exits(self) -> int:
        """The number of steps called guaranteed at which a signal lay outside its tube."""
        if self.planned is None or (widths := self.half_widths) is None:
            return 0
        own, x, u = (
            np.abs(np.nan_to_num(each, posinf=0, neginf=0)).max(axis=0)
            for each in (np.vstack([self.values, self.planned]), self.x, self.u)
        )
        rounding = _OWN_ROUNDING * own + _LOOP_ROUNDING * np.r_[own, x, u].max()
        outside = (np.abs(self.values[:-1] - self.planned) > widths + rounding).any(axis=1)
        return int((outside & np.array(self.guaranteed or True)).sum())

    @property
    def cost(self) -> float:
        """Σ xᵀQx + uᵀRu + zᵀQz z + ΔuᵀR_rate Δu, from the operating point, plus the bill."""
        return cost_from(self, *(operating_point(self.problem.plant, each) for each in "xuz"))

    @property
    def tracking_error(self) -> float | None:
        """The distance ‖tracked − set-point‖ at the end. None if there is no set-point then."""
        distances = _distances(self)
        return None if distances is None else float(distances[-1])

    @property
    def peak(self) -> float:
        """The largest ‖z‖."""
        return float(np.linalg.norm(self.z, axis=1).max())

    def __repr__(self) -> str:
        kind = f"{self.kind} against {self.target}" if self.target else self.kind
        facts = [f"{self.steps} steps"]
        if self.problem.limits or self.violations:
            facts += [f"{self.violations} violations", f"worst slack {self.worst_slack:.4g}"]
        if self.z.size:
            facts.append(f"peak of ‖z‖ {self.peak:.6g}")
        return f"Run({kind}: {', '.join(facts)})"

    def plot(self, ax: Any = None) -> Any:
        """Draw the signals with their tubes and limits."""
        return outputs.plot("run", self, ax)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write a row per step, and one for the final state. A cell without a number is empty."""
        columns = [(name, values.tolist()) for name, values in self._columns()]
        writer = csv.writer(text := io.StringIO())
        writer.writerow(_cell(name) for name, _ in columns)
        for k in range(self.steps + 1):
            writer.writerow(_cell(v[k]) if k < len(v) else "" for _, v in columns)
        # The byte-order mark makes spreadsheets read names such as θ as UTF-8.
        outputs.write(path, text.getvalue().encode("utf-8-sig"))

    def _least_slack(self, *, soft: bool) -> Array:
        """Return for each step the least slack of the soft limits, or of the hard ones."""
        chosen = np.array([limit.soft == soft for limit in self.problem.limits], dtype=bool)
        return self.slack.min(axis=1, where=chosen, initial=np.inf)

    def _columns(self) -> list[tuple[str, Any]]:
        problem, plant, steps = self.problem, self.problem.plant, np.arange(self.steps + 1)
        physical = visible_states(plant)
        tables: list[tuple[Any, Array]] = [(plant.x_names[:physical], self.x[:, :physical])]
        tables += [(getattr(plant, f"{key}_names"), getattr(self, key)) for key in "uwdz"]
        if measured := problem.measurement:
            names = [
                f"measured {name}" if name in plant.z_names else name for name in measured.names
            ]
            tables.append((names, self.y))
        if self.references is not None:
            wanted = self.references[:, : self.tracked.shape[1]]
            names = [f"r{i + 1}" for i in range(wanted.shape[1])]
            if isinstance(problem.tracked, tuple):
                names = [f"set-point {name}" for name in problem.tracked]
            tables.append((names, wanted))
        tables += [([name], values[:, None]) for name, values in self.parameters.items()]
        for label, table in (("price", self.price), ("wanted", self.wanted)):
            if table is not None:
                tables.append(([f"{label} {name}" for name in plant.u_names], table))
        slack = np.where(self.slack == np.inf, np.nan, self.slack)
        for label, table in (
            ("slack", slack),
            ("planned", self.planned),
            ("half-width", self.half_widths),
        ):
            if table is not None:
                tables.append(([f"{label} {limit.name}" for limit in problem.limits], table))
        return [
            ("step", steps),
            *([("time", steps * plant.dt)] if plant.dt else []),
            *(pair for names, table in tables for pair in zip(names, table.T, strict=True)),
            ("outcome", np.array(self.outcomes)),
            ("step seconds", self.step_times),
        ]


def cost_from(run: Run, x: Array, u: Array, z: Array) -> float:
    """Return the cost of a run's distance from these signals, and its bill; ∞ if it broke off."""
    problem = run.problem
    with np.errstate(all="ignore"):
        terms = (
            (problem.Q, run.x[:-1] - x) if run.x.size else (None, x),
            (problem.R, run.u - u),
            (problem.Qz, run.z - z),
            (problem.R_rate, np.diff(run.u, axis=0, prepend=last_input(problem)[None])),
        )
        total = sum(np.vdot(rows @ W, rows) for W, rows in terms if W is not None)
        total += run.bill or 0.0
    return float(total) if np.isfinite(total) and run.outcomes[-1] != NOT_FINITE else np.inf


def missed_set_point(run: Run) -> bool:
    """Tell whether a run never came near its last set-point."""
    if run.references is None or (distances := _distances(run)) is None:
        return False
    rounding = _SETTLED * np.abs(run.references[-1]).max()
    return bool(distances.min() > REACHED * distances.max() + rounding)


def visible_states(plant: Plant) -> int:
    """Return how many of the first states mean something to the user."""
    return 0 if plant.hidden_states else plant.nx - plant.carried_states


def received_rows(plant: Plant) -> Array:
    """Return the matrix from (u, p) to the input behind the actuators."""
    rows = np.eye(plant.nu) if plant.received is None else plant.received
    return np.pad(rows, [(0, 0), (0, plant.nu + plant.np - rows.shape[1])])


def last_input(problem: Problem) -> Array:
    """Return the input that has been applied at all times before the first step."""
    return operating_point(problem.plant, "u") if problem.u0 is None else problem.u0


def _distances(run: Run) -> Array | None:
    """Return the distance from the last set-point at each step since it was given."""
    given = [step for step, _ in run.problem.references if step < run.steps]
    if run.references is None or not given:
        return None
    with np.errstate(all="ignore"):
        errors = run.tracked[given[-1] :] - run.references[-1, : run.tracked.shape[1]]
        distances = np.linalg.norm(errors, axis=1)
    return np.where(np.isnan(distances), np.inf, distances)


def _cell(value: Any) -> Any:
    """Keep text from being read as a formula by a spreadsheet, and leave NaN empty."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if np.isnan(value) else value
