"""The arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rmpc.support.limits import MAX_RUNS, MAX_STEPS


class Precision(StrEnum):
    """The values of `--precision`."""

    double = "double"
    single = "single"


class Level(StrEnum):
    """The values of `--effort`."""

    low = "low"
    normal = "normal"
    high = "high"


def file_argument(description: str) -> Any:
    """Return the argument FILE. The loaders check it, so that messages match those in Python."""
    return Argument(metavar="FILE", help=description, show_default=False, readable=False)


def path_option(description: str, *names: str, metavar: str = "FILE") -> Any:
    """Return an option that names a file."""
    return Option(*names, metavar=metavar, help=description, readable=False)


ProblemFile = Annotated[Path, file_argument("A problem file, in TOML or JSON.")]
ProblemOrDesign = Annotated[Path, file_argument("A problem file, or a saved design.")]

AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Effort = Annotated[Level, Option(help="Trades time for tightness.")]
SdpSolver = Annotated[
    str | None,
    Option(metavar="NAME", help="An installed solver of CVXPY, such as MOSEK, for the proofs."),
]
CertificateFile = Annotated[Path | None, path_option("Write the certificate.", "-o", "--output")]
PlotFile = Annotated[Path | None, path_option("Draw the result as .png, .svg or .pdf.", "--plot")]

_FIXED: dict[str, Any] = {"rich_help_panel": "Settings to fix; each is searched for unless given"}
Theorem = Annotated[
    int | None, Option(metavar="1|2", help="1: one hard multiplier. 2: pointwise ones.", **_FIXED)
]
Lookback = Annotated[
    int | None, Option(metavar="L", help="Past steps with weights of their own.", **_FIXED)
]
FilterOrder = Annotated[
    int | None, Option(metavar="N", help="The order of the dynamic multipliers.", **_FIXED)
]
FilterPole = Annotated[
    float | None, Option(metavar="POLE", help="The pole of the dynamic multipliers.", **_FIXED)
]
Rho = Annotated[float | None, Option(metavar="RATE", help="The squared decay rate.", **_FIXED)]

_SIMULATION: dict[str, Any] = {"rich_help_panel": "Simulation"}
Runs = Annotated[
    int, Option(min=1, max=MAX_RUNS, metavar="N", help="The number of runs.", **_SIMULATION)
]
Seed = Annotated[
    int, Option(min=0, metavar="S", help="The same seed gives the same runs.", **_SIMULATION)
]
Steps = Annotated[
    int | None,
    Option(min=1, max=MAX_STEPS, metavar="N", help="In place of the file's.", **_SIMULATION),
]
Start = Annotated[
    str | None,
    Option("--x0", metavar='"1.5 -2"', help="The start, in place of the file's.", **_SIMULATION),
]
Solver = Annotated[
    str, Option(metavar="NAME", help="auto, daqp, osqp, casadi, clarabel or c.", **_SIMULATION)
]

_SPREAD: dict[str, Any] = {"rich_help_panel": "Many cores"}
Jobs = Annotated[int, Option(metavar="N", help="Processes; -1 for one per core.", **_SPREAD)]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="The address of a Dask scheduler.", **_SPREAD)
]
Logs = Annotated[
    list[Path],
    Argument(
        metavar="LOG...", help="CSV, text or Excel files.", show_default=False, readable=False
    ),
]
Time = Annotated[
    str | None, Option(metavar="NAME", help="The column of times, if it is not found.")
]
TimeUnit = Annotated[
    str | None, Option(metavar="UNIT", help="That of dt, for logs with dates: s, min, h or d.")
]


def columns_option(description: str) -> Any:
    """Return an option that lists columns of a log."""
    return Option(
        metavar="COLUMNS",
        help=f"{description}: names or numbers from 1, with commas.",
        show_default=False,
    )
