"""The one setting that trades time for tightness, and progress reports on long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from rmpc.support.arrays import as_choice


class Budget(NamedTuple):
    """The search for one chain. Times are modelled and never measured, so results are repeatable.

    Attributes:
        seconds: The most for one program.
        tolerance: A relative gap or gain below this is not worth more work.
        order: The highest order of the dynamic multipliers; the work grows with its fourth power.
        lookback: The longest look-back. The search triples it, from 2.
    """

    seconds: float
    tolerance: float
    order: int
    lookback: int


class TubeBudget(NamedTuple):
    """The bounds on all signals of one tube.

    Attributes:
        seconds: For all chains together. It decides whether each gets a search over ρ of its own.
        tolerance: Of those searches. It goes straight into the margins.
        tail: The look-back lasts until the loop has decayed to this share.
        cells: The most into which the ranges of constant parameters are cut.
        least_gain: Cells are cut until the bounds exceed the true ones by about this share, and a
            chain that cannot gain more is left out.
        entries: In the storages of all long chains. Each takes 20 bytes in a design's file.
    """

    seconds: float
    tolerance: float
    tail: float
    cells: int
    least_gain: float
    entries: float


class GainSearchBudget(NamedTuple):
    """The search for tube gains, on guessed bounds.

    Attributes:
        evaluations: Guesses for each three entries of a gain; Nelder-Mead needs some tens.
        rounds: Fresh starts of the climb. The first few gain the most.
        least_gain: In score; a round or a further gain that promises less is not worth its time.
        cautions: Gentler terminal feedbacks to try, for starts beside the problem's own.
        shortfall: In score, of small gain's tube against the guess: up to this, no chain is solved.
    """

    evaluations: int
    rounds: int
    least_gain: float
    cautions: int
    shortfall: float


class LowerBudget(NamedTuple):
    """The search for the worst Δ and w, which gives lower bounds.

    Attributes:
        candidates: Starts that climb side by side, since the peak has many local maxima.
        rounds: Restarts from the best of them.
        patience: Rounds without progress that end the search.
        sweeps: Passes back and forth in time, in one round.
        order: Of an LTI Δ.
        tolerance: The share of the peak that may be left to a longer run or further sweeps.
        steps: The longest run.
        work: The rough count of operations in one sweep, which thins the starts of a large plant.
    """

    candidates: int
    rounds: int
    patience: int
    sweeps: int
    order: int
    tolerance: float
    steps: int
    work: float


class Effort(NamedTuple):
    """Everything that depends on the effort. Each level takes about ten times the one before."""

    name: str
    bound: Budget
    tube: TubeBudget
    gains: GainSearchBudget
    lower: LowerBudget


EFFORTS = (
    Effort(
        "low",
        Budget(seconds=0.3, tolerance=2e-2, order=1, lookback=6),
        TubeBudget(
            seconds=0.5, tolerance=0.05, tail=0.1,
            cells=8, least_gain=0.1, entries=2e5,
        ),
        GainSearchBudget(evaluations=60, rounds=2, least_gain=0.1, cautions=0, shortfall=1.0),
        LowerBudget(
            candidates=16, rounds=2, patience=1, sweeps=12,
            order=2, tolerance=1e-3, steps=4_000, work=4e6,
        ),
    ),
    Effort(
        "normal",
        Budget(seconds=2.5, tolerance=5e-4, order=2, lookback=54),
        TubeBudget(
            seconds=20.0, tolerance=2e-3, tail=3e-3,
            cells=36, least_gain=0.02, entries=2e6,
        ),
        GainSearchBudget(evaluations=150, rounds=2, least_gain=0.02, cautions=2, shortfall=0.4),
        LowerBudget(
            candidates=40, rounds=8, patience=2, sweeps=30,
            order=3, tolerance=3e-5, steps=20_000, work=1.5e7,
        ),
    ),
    Effort(
        "high",
        Budget(seconds=20.0, tolerance=1e-4, order=4, lookback=162),
        TubeBudget(
            seconds=200.0, tolerance=5e-4, tail=3e-4,
            cells=256, least_gain=0.003, entries=1e7,
        ),
        GainSearchBudget(evaluations=400, rounds=10, least_gain=0.002, cautions=4, shortfall=0.0),
        LowerBudget(
            candidates=96, rounds=24, patience=6, sweeps=60,
            order=5, tolerance=1e-6, steps=100_000, work=6e7,
        ),
    ),
)  # fmt: skip
"""The table of efforts, by level."""

Listener = Callable[[str, int, int | None], None]
"""Called with a task's name, the work done, and the total if it is known."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_latest: ContextVar[tuple[str, int, int | None]] = ContextVar(
    "latest", default=("Solving", 0, None)
)


def effort_level(effort: str) -> int:
    """Return 0, 1 or 2 for "low", "normal" or "high"."""
    names = [each.name for each in EFFORTS]
    return names.index(as_choice("effort", effort, names))


@contextmanager
def progress(listener: Listener | None) -> Iterator[None]:
    """Within this block, long work calls `listener(task, done, total)`; total may be None."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report_progress(task: str, done: int, total: int | None = None) -> None:
    """Tell the listener, if there is one."""
    if listener := _listener.get():
        _latest.set((task, done, total))
        listener(task, done, total)


def repeat_progress() -> None:
    """Give a sign of life from within one long piece of work."""
    report_progress(*_latest.get())
