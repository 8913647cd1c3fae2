"""Time the generated C beside a plain condensed MPC on DAQP, both called from Python.

Each controller closes the loop at the four corners of plain_mpc_study.py. Its own runs are then
replayed several times, and each step counts with its least time, which removes what the operating
system adds. The plain MPC is given its set-points off the clock. Exits 1 if our mean step is
slower, or our worst more than twice theirs.

TinyMPC runs on quadcopter if it is installed. It asks for an older SciPy than it needs and rmpc
allows, so install it with `pip install --no-deps tinympc`.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
import osqp
from compiled_designs import FILES, REAL, designs, parser_for
from corners import CORNERS, Case
from plain import Array, PlainMpc, Task
from threadpoolctl import threadpool_limits

import rmpc
from rmpc.codegen.library import load
from rmpc.codegen.source import generate
from rmpc.mpc.tables import Tables

REPEATS = 10
WORST_GOAL = 2.0
RHO, FAR = 5.0, 1e17  # TinyMPC's penalty, and its stand-in for no limit

Steps = list[tuple[Array, Array | None]]
Entrant = tuple[Callable[[Steps], Any], list[Steps]]  # what times the steps of a run, and its runs


class TinyMpc:
    """TinyMPC with its default tolerances and cap. Its limits on x and u are hard."""

    def __init__(self, task: Task) -> None:
        import tinympc

        low, high = np.full((2, len(task.A)), [[-FAR], [FAR]])
        limited = task.Hx.argmax(axis=1)
        low[limited], high[limited] = task.low.clip(min=-FAR), task.high.clip(max=FAR)
        self._task, self._solver = task, tinympc.TinyMPC()
        self._solver.setup(task.A, task.B, task.Q, task.R, task.horizon + 1, RHO)
        self._solver.set_bound_constraints(low, high, task.u_min.copy(), task.u_max.copy())

    def step(self, x: Array, reference: Array | None = None) -> Array:
        if reference is not None:
            self.aim(reference)
        self._solver.set_x0(x)
        return self._solver.solve()["controls"]

    def aim(self, reference: Array) -> None:
        self._solver.set_x_ref(self._task.steady_state(reference)[0])


class Recorded:
    """Passes steps on to a controller, and keeps their arguments."""

    def __init__(self, controller: Any) -> None:
        self._controller, self.steps = controller, []

    def step(self, y: Array, reference: Array | None) -> Array:
        self.steps.append((y.copy(), reference))
        return self._controller.step(y, reference)


def record(case: Case, fresh: Callable[[], Any], *, measured: bool) -> list[Steps]:
    recorders = []
    for corner in range(CORNERS):
        recorders.append(Recorded(fresh()))
        case.run(recorders[-1], corner, measured=measured)
    return [each.steps for each in recorders]


def least_times(entrants: dict[str, Entrant]) -> dict[str, Array]:
    """Return microseconds by run and step.

    The entrants take turns, so that they share any load. Each turn first warms the caches.
    """
    rounds = [
        {
            name: [timed(run) for run in runs * 2][len(runs) :]
            for name, (timed, runs) in entrants.items()
        }
        for _ in range(REPEATS)
    ]
    return {name: 1e6 * np.min([each[name] for each in rounds], axis=0) for name in entrants}


def ours(case: Case, design: rmpc.Design, solver: str) -> Entrant:
    controller = design.controller(solver)

    def fresh() -> rmpc.Controller:
        controller.reset()
        return controller

    def timed(run: Steps) -> list[float]:
        step, times = fresh().step, []
        for y, reference in run:
            started = perf_counter()
            step(y, reference)
            times.append(perf_counter() - started)
        return times

    return timed, record(case, fresh, measured=True)


def peer(case: Case, kind: Callable[[Task], Any]) -> Entrant:
    def timed(run: Steps) -> list[float]:
        controller, times = kind(case.task), []
        for x, reference in run:
            if reference is not None:
                controller.aim(reference)
            started = perf_counter()
            controller.step(x)
            times.append(perf_counter() - started)
        return times

    return timed, record(case, lambda: kind(case.task), measured=False)


def inside_osqp(case: Case, design: rmpc.Design) -> Entrant:
    """Time OSQP's own C code on the same cuts: the least that its generated solver would take."""
    controller, solve, spent = design.controller("osqp"), osqp.OSQP.solve, []

    def noted(*arguments: Any, **options: Any) -> Any:
        found = solve(*arguments, **options)
        spent[-1] += found.info.solve_time + found.info.update_time
        return found

    def timed(run: Steps) -> list[float]:
        controller.reset()
        with patch.object(osqp.OSQP, "solve", noted):
            for y, reference in run:
                spent.append(0.0)
                controller.step(y, reference)
        return spent[-len(run) :]

    return timed, ours(case, design, "c")[1]


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what compiled code prints: TinyMPC has a line for every step."""
    kept = os.dup(1)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def from_c(design: rmpc.Design, runs: list[Steps]) -> Entrant:
    source, harness = generate(Tables(design)), Path(__file__).with_suffix(".c").read_text()
    code = f"#define _POSIX_C_SOURCE 199309L\n#include <time.h>\n{source.code}{harness}"
    library, state = load(replace(source, code=code)), np.zeros((), source.layout)
    unset = np.full(source.sizes["RMPC_NR"], np.nan)

    def timed(run: Steps) -> Array:
        y, seconds = np.array([y for y, _ in run]), np.zeros(len(run))
        references = np.array([unset if r is None else r for _, r in run])
        first, *rest = (ctypes.c_void_p(a.ctypes.data) for a in (state, y, references, seconds))
        library.time_run(first, len(run), *rest)
        return seconds

    return timed, runs


def main() -> int:
    parser = parser_for(__doc__, REAL)
    parser.add_argument("--python", nargs="*", default=(), metavar="SOLVER", help="Time these too.")
    parser.add_argument("--osqp", action="store_true", help="Time OSQP on the same cuts.")
    arguments, met = parser.parse_args(), True
    print("Microseconds per step: mean, worst.\n")
    print("| problem | plain MPC | rmpc in C, from Python | ratios | from C | others |")
    print("| --- " * 6 + "|", flush=True)
    for name, design in designs(arguments):
        case = Case(FILES[name])
        entrants = {"plain": peer(case, PlainMpc), "c": ours(case, design, "c")}
        entrants["alone"] = from_c(design, entrants["c"][1])
        entrants |= {f"rmpc on {each}": ours(case, design, each) for each in arguments.python}
        if arguments.osqp:
            entrants["OSQP's share of a step"] = inside_osqp(case, design)
        with silenced():
            if name == "quadcopter" and find_spec("tinympc"):
                entrants["TinyMPC"] = peer(case, TinyMpc)
            times = least_times(entrants)
        plain, compiled, alone = (times.pop(key) for key in ("plain", "c", "alone"))
        mean, worst = compiled.mean() / plain.mean(), compiled.max() / plain.max()
        met &= mean <= 1 and worst <= WORST_GOAL
        others = "; ".join(f"{key}: {figures(each)}" for key, each in times.items())
        cells = (
            figures(plain),
            figures(compiled),
            f"{mean:.2f}, {worst:.2f}",
            figures(alone),
            others,
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return 0 if met else 1


def figures(times: Array) -> str:
    return f"{times.mean():.1f}, {times.max():.0f}"


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
