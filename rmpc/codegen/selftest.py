"""The generated self-test: steps of the Python controller, for the target to repeat."""

from typing import Any, NamedTuple

import numpy as np

from rmpc.codegen.memory import OUTCOMES
from rmpc.codegen.source import Source, template
from rmpc.codegen.targets.rehearsal import rehearse
from rmpc.codegen.writer import Writer, defines
from rmpc.model.signals import measured_matrix
from rmpc.mpc.controller import Controller
from rmpc.mpc.tables import Tables
from rmpc.support.arrays import Array, held
from rmpc.support.errors import InfeasibleError

AGREEMENT = 1e-5
"""The share of an input's typical size by which C and Python may differ."""

IN_SINGLE = 5e-3
"""The same in single precision, whose solver stops far further from a row."""

_RUNS, _STEPS = 4, 25  # one run of each kind that the simulator has, short enough for any flash
_LOST_AT, _PUSHED_AT = 10, 15  # the steps of the last run with no measurement, and a wrong one
_PUSH = 0.2  # of each state's typical size
_NO_PLAN = -1


class _Step(NamedTuple):
    starts_run: bool
    y: Array
    reference: Array | None
    d: Array
    price: Array
    outcome: int
    u: Array


class _Recorder:
    """A controller that notes its steps in the terms of `rmpc_step`, and has faults in one run."""

    def __init__(self, tables: Tables, sizes: dict[str, int]) -> None:
        self.controller, self._sizes, self.steps = Controller(tables.design), sizes, list[_Step]()
        self._runs = self._k = 0
        self._push = _PUSH * measured_matrix(tables.form) @ tables.nominal.sizes[0]

    def reset(self) -> None:
        self.controller.reset()
        self._runs, self._k = self._runs + 1, 0

    def step(self, y: Array, reference: Any = None, d: Any = None, price: Any = None) -> Array:
        controller, sizes = self.controller, self._sizes
        y = y[: sizes["RMPC_NY"]].copy()
        if self._runs == _RUNS and self._k == _LOST_AT:
            y[0] = np.nan
        if self._runs == _RUNS and self._k == _PUSHED_AT:
            y += self._push[: len(y)]
        if reference is not None:
            reference = np.atleast_2d(reference)[0, : sizes["RMPC_NR"]]
        rows = np.zeros(0) if d is None else held(d, sizes["RMPC_ND_ROWS"])
        prices = np.zeros(0) if price is None else held(price, sizes["RMPC_PRICE_ROWS"])
        step = _Step(not self._k, y, reference, rows, prices, _NO_PLAN, np.zeros(sizes["RMPC_NU"]))
        self._k += 1
        try:
            u = controller.step(y, reference, None if d is None else rows, price=price)
        except InfeasibleError:
            self.steps.append(step)
            raise
        assert controller.status is not None
        self.steps.append(step._replace(outcome=OUTCOMES.index(controller.status.outcome), u=u))
        return u


def selftest(tables: Tables, source: Source) -> str:
    """Return a C program that replays adversarial runs, with a lost and a wrong measurement."""
    recorder = _Recorder(source.single.tables if source.single else tables, source.sizes)
    rehearse(tables.design, recorder, _RUNS, _STEPS)
    starts, y, references, d, prices, outcomes, u = zip(*recorder.steps, strict=True)
    out, unset = Writer(), np.zeros(source.sizes["RMPC_NR"])
    out.array("starts_run", starts, "unsigned char")
    out.array("gives_reference", [each is not None for each in references], "unsigned char")
    out.array("outcomes", outcomes, "int")
    out.vectors(
        measurements=y,
        references=[unset if each is None else each for each in references],
        forecasts=d,
        prices=prices,
        inputs=u,
        tolerance=(IN_SINGLE if source.single else AGREEMENT) * tables.nominal.sizes[1],
    )
    count = defines({"RECORDED_STEPS": (len(starts), f"in {_RUNS} runs")})
    record = source.typed(f"{count}\n\n{out.text}")
    return source.filled(source.typed(template("selftest.c")), record=record)
