"""Which physical signals of a run are drawn, and their values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmpc.model.constraints import Signal
from rmpc.model.problem import Problem
from rmpc.model.signals import signal_name
from rmpc.report.results import half_ranges
from rmpc.simulation.run import Run, visible_states
from rmpc.simulation.true_plant import TruePlant
from rmpc.support.arrays import Array

GIVEN = ("d", "price")
"""The kinds of signal that no controller changes."""


@dataclass(frozen=True)
class Panel:
    """One signal. The kind "r" is a row of `problem.tracked`; "d" and "price" are given to a run.

    Attributes:
        columns: The places of its limits in `problem.limits`.
        reference: The entry of the set-point that it follows.
    """

    signal: Signal
    name: str
    columns: tuple[int, ...]
    reference: int | None

    @property
    def held(self) -> bool:
        """The signal keeps its value over each step."""
        return self.signal.kind in ("u", "du", *GIVEN)

    def values(self, run: Run) -> Array:
        """Return the signal in a run."""
        kind, entry = self.signal
        if kind == "r":
            return run.tracked[:, entry]
        if kind in ("h", "du"):
            return run.values[: -1 if self.held else None, self.columns[0]]
        return getattr(run, kind)[:, entry]


def panels(problem: Problem) -> list[Panel]:
    """Return the states, the inputs, d, and every other signal with a limit or a set-point."""
    plant, follows = problem.plant, {}
    if problem.references:
        truth = TruePlant(problem)
        for i, row in enumerate(truth.to_tracked):
            follows[_signal_of(truth, row) or Signal("r", i)] = i
    columns: dict[Signal, tuple[int, ...]] = {}
    for i, limit in enumerate(problem.limits):
        columns[limit.signal] = (*columns.get(limit.signal, ()), i)
    sizes = {
        "x": visible_states(plant),
        "z": plant.nz * plant.hidden_states,
        "u": plant.nu,
        "d": plant.nd,
    }
    sizes["price"] = 0 if problem.price is None else plant.nu
    signals = [Signal(kind, i) for kind, size in sizes.items() for i in range(size)]
    if problem.Qz is not None or not problem.limits:
        signals += [Signal("z", i) for i in range(plant.nz)]
    return [
        Panel(
            signal,
            _name(problem, signal),
            columns.get(signal, ()),
            follows.get(signal),
        )
        for signal in dict.fromkeys([*signals, *columns, *follows])
    ]


def most_telling(runs: Sequence[Run], every: list[Panel], most: int) -> list[Panel]:
    """Keep the signals with a set-point or near a limit, in their order."""
    problem = runs[0].problem
    slack = np.min([run.slack.min(axis=0) for run in runs], axis=0) / half_ranges(problem)

    def rank(panel: Panel) -> tuple[bool, bool, float, bool]:
        least = slack[list(panel.columns)].min(initial=np.inf)
        return least >= 0, panel.reference is None, least, panel.signal.kind == "x"

    kept = sorted(every, key=rank)[:most]
    return [panel for panel in every if panel in kept]


def _name(problem: Problem, signal: Signal) -> str:
    if signal.kind == "price":
        return f"price of {problem.plant.u_names[signal.entry]}"
    return f"tracked {signal.entry + 1}" if signal.kind == "r" else signal_name(problem, signal)


def _signal_of(truth: TruePlant, row: Array) -> Signal | None:
    """Return the visible state, or else the entry of z, that is this row of the true plant."""
    states = np.eye(visible_states(truth.problem.plant), len(row))
    for kind, rows in (("x", states), ("z", truth.to_z)):
        if (same := np.flatnonzero((rows == row).all(axis=1))).size:
            return Signal(kind, int(same[0]))
    return None
