"""The tables of one tube: kernels in place of the matrices that Python multiplies by."""

from typing import Any

import numpy as np

from rmpc.codegen.writer import Writer
from rmpc.mpc.tube import TubeLaw
from rmpc.support.arrays import Array

BLOCK = 8
"""The rows that the check takes at once: as many sums as fit in a processor's registers."""

_LAST_ROWS = 2  # of each table: for k = ∞, and for the steady state


class TubeTables:
    """Python's tables share one length. Here each signal's end where its kernels turn geometric.

    Attributes:
        rows, disturbed_rows: For each signal, the finite rows of its history, and of the part
            that plans did not cause.
        at, disturbed_at: Where each begins, and the length of all.
    """

    def __init__(self, law: TubeLaw) -> None:
        self.law, self.online = law, (online := law.online)
        T, bounds = online.steps, {bound.signal: bound for bound in online.tube.signals}
        self.excited = online.problem.plant.nq * (online.tube.q_max is None)
        self._rates, self.rows, self.disturbed_rows = [], [], []
        for signal, column in online.column.items():
            bound = bounds.get(signal, online.tube.signals[0])
            initial = len(bound.initial) if online.widths.start.total[:, column].any() else 1
            head = max(initial, len(bound.impulse) if self.excited else 1)
            self._rates.append(bound.rate)
            self.rows.append(T + head if column < online.limited else max(T + 1, head))
            if column < len(online.signals):
                self.disturbed_rows.append(max(T + 1, initial))
        self.at = np.cumsum([0] + [rows + _LAST_ROWS for rows in self.rows])
        self.disturbed_at = np.cumsum([0, *self.disturbed_rows])

    def write(self, out: Writer, name: str, order: list[int]) -> dict[str, Any]:
        """Write the tables under a name, and return the fields of the tube's struct."""
        law, online, cost = self.law, self.online, self.law.cost
        terminal, widths, error = online.tube.terminal, online.widths, cost.error
        signals = [self._signal(out, f"{name}_signal{i}", i) for i in range(len(self.rows))]
        limits = [self._limit(out, f"{name}_limit{place}", i) for place, i in enumerate(order)]
        targets = self._target_rows(out, f"{name}_target", order)
        start = widths.start.total
        history = [np.pad(start[:rows, i], (0, _LAST_ROWS)) for i, rows in enumerate(self.rows)]
        disturbed = [start[:rows, i] for i, rows in enumerate(self.disturbed_rows)]
        by_group = np.concatenate(online.groups) - (len(online.outputs) - len(terminal.F))
        group_start = np.cumsum([0, *map(len, online.groups)])
        vectors = {
            "first_history": np.concatenate(history),
            "q_support": widths.support[len(widths.support) - self.excited :],
            "negligible": law.negligible,
            "screen": law.planner.screen.gains,
            "peak_margin": law.planner.screen.peak_margin,
        }
        # Without an initial error, one table of zeros serves for both.
        vectors["first_disturbed"] = np.concatenate([*disturbed, []] if start.any() else history)
        matrices = {
            "F": terminal.F[by_group],
            "turn": terminal.K - online.lqr.K,
            **{f"feedback_{key}": getattr(law.feedback, key) for key in "ABCD"},
            "watch": law.watch,
            "moves_by_error": error.moves,
            "moves_by_reset": error.moves_by_reset,
            "soft_by_error": error.soft,
            "soft_by_reset": error.soft_by_reset,
            "soft_gains": cost.soft.gains,
            "error_by_load": error.settled,
        }
        return {
            "steps": online.steps,
            "groups": len(online.groups),
            "soft_count": len(cost.soft.index),
            "target_count": len(cost.target.limits),
            "hard_targets": cost.target.hard,
            "history_size": self.at[-1],
            "disturbed_size": self.disturbed_at[-1],
            "signals": out.structs(f"{name}_signals", "signal_bound", signals),
            "limits": out.structs(f"{name}_limits", "limit_data", limits),
            "soft_rows": out.structs(f"{name}_soft_rows", "soft_row", self._soft_rows(order)),
            "target_rows": out.structs(f"{name}_target_rows", "target_row", targets),
            "group_start": out.shared(f"{name}_group_start", group_start, "int"),
            "watched": out.shared(f"{name}_watched", law.watched, "int"),
            **{key: out.shared(f"{name}_{key}", value) for key, value in vectors.items()},
            **{key: out.sparse(f"{name}_{key}", value) for key, value in matrices.items()},
        }

    def _signal(self, out: Writer, name: str, i: int) -> dict[str, Any]:
        online, widths, rows = self.online, self.online.widths, self.rows[i]
        impulse = widths.impulse[: rows + 1, i, : self.excited]
        vectors = {
            "growth": widths.growth[: online.steps, i],
            "impulse": _padded(impulse),
            "whole": widths.whole[i, : self.excited],
        }
        record = {
            "rows": rows,
            "at": self.at[i],
            "rate": self._rates[i],
            "margin_now": widths.margin[0, i],
            "disturbance_now": widths.by_disturbance[0, i],
        }
        if i < online.limited:
            vectors |= {"margin": self._kept(online.margin[:, i], i), "support": widths.support[i]}
            vectors["settled"] = _padded(impulse[: rows - online.steps].cumsum(axis=0))
        if i < len(online.signals):
            vectors["own_growth"] = widths.own_growth[: online.steps, i]
            record |= {
                "disturbed_rows": self.disturbed_rows[i],
                "disturbed_at": self.disturbed_at[i],
            }
        return record | {key: out.shared(f"{name}_{key}", v) for key, v in vectors.items()}

    def _limit(self, out: Writer, name: str, i: int) -> dict[str, Any]:
        online = self.online
        limit, column = online.limits[i], online.columns[i]
        present = online.present(np.zeros(online.problem.plant.nx))
        movable = self._kept(online.movable[:, i], column)
        return {
            "signal": column,
            "soft": limit.soft,
            "first_row": online.fixed_now[i],
            "of_input": online.of_input[i],
            "sign": online.sign[i],
            "bound": online.bounds[i],
            "scale": online.scale[i],
            "width_at_start": next((width for m, _, width, _ in present if m is limit), 0.0),
            "movable": out.shared(f"{name}_movable", movable, "unsigned char"),
        }

    def _soft_rows(self, order: list[int]) -> list[dict[str, Any]]:
        soft = self.law.cost.soft
        columns = soft.limit, soft.step, soft.bounds, soft.margin, soft.widest
        return [
            {"limit": order.index(i), "step": k, "bound": bound, "margin": margin, "widest": widest}
            for i, k, bound, margin, widest in zip(*columns, strict=True)
        ]

    def _target_rows(self, out: Writer, name: str, order: list[int]) -> list[dict[str, Any]]:
        target = self.law.cost.target
        return [
            {
                "limit": order.index(limit),
                "room": target.room[i],
                "reserve": target.reserve[i],
                "gains": out.shared(f"{name}{i}_gains", target.gains[i]),
                "consistent_gains": out.shared(f"{name}{i}_own_gains", target.consistent_gains[i]),
            }
            for i, limit in enumerate(target.limits)
        ]

    def _kept(self, table: Array, signal: int) -> Array:
        return np.r_[table[: self.rows[signal]], table[-_LAST_ROWS:]]


def _padded(kernel: Array) -> Array:
    """Return the channels one after another, with a block of zeros between and around them."""
    return np.r_[np.pad(kernel.T, [(0, 0), (BLOCK, 0)]).ravel(), np.zeros(BLOCK)]
