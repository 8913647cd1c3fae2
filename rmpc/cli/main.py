"""The command `rmpc`. A command imports its work when it runs, so that the others start fast."""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from rmpc.cli import options as o
from rmpc.cli.answer import BAD_INPUT, YES, Answer, deliver, failure, respond
from rmpc.cli.terminal import spell_out_symbols
from rmpc.support.errors import InputError

app = typer.Typer(
    help="Robust model predictive control with bounds that are proved.",
    epilog="Start with `rmpc example polytopic`, then `rmpc run polytopic.toml`. "
    "Exit status: 0 yes, 1 a well-formed no, 2 bad input.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    spell_out_symbols()
    try:
        status = app(words or ["--help"], prog_name="rmpc", standalone_mode=False)
    except (Exception, KeyboardInterrupt) as error:
        cause = error
        # Typer's usage errors have no public class that all of its versions share.
        if hasattr(error, "format_message"):
            command = getattr(getattr(error, "ctx", None), "command_path", "rmpc")
            cause = InputError(f"{error.format_message()}\nSee `{command} --help`.")
        elif os.environ.get("RMPC_TRACEBACK"):
            raise
        return deliver(failure(cause), "--json" in words)
    return status if words else BAD_INPUT


def _respond(
    as_json: bool, work: Callable[[list[str]], Answer], sdp_solver: str | None = None
) -> int:
    def with_solver(warnings: list[str]) -> Answer:
        from rmpc.support.sdp_solver import using_sdp_solver

        with using_sdp_solver(sdp_solver):
            return work(warnings)

    return respond(as_json, with_solver)


def _version(wanted: bool) -> None:
    if wanted:
        from rmpc.report.version import version

        raise typer.Exit(deliver(Answer(YES, {}, [f"rmpc {version()}"]), as_json=False))


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Hold the options that come before a command."""


@app.command()
def run(
    file: o.ProblemOrDesign,
    output: Annotated[
        Path, o.path_option("The folder to write to.", "-o", "--output", metavar="DIR")
    ] = Path("rmpc-out"),
    effort: o.Effort = o.Level.normal,
    sdp_solver: o.SdpSolver = None,
    runs: o.Runs = 100,
    seed: o.Seed = 0,
    steps: o.Steps = None,
    x0: o.Start = None,
    solver: o.Solver = "auto",
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.AsJson = False,
) -> int:
    """Design, verify and simulate a controller, and write a report."""

    def work(warnings: list[str]) -> Answer:
        from rmpc.cli.control import Trial, Work
        from rmpc.cli.run import run

        trial = Trial(runs, seed, steps, x0, solver)
        return run(file, output, Work(effort.value, jobs, scheduler), trial, warnings)

    return _respond(as_json, work, sdp_solver)


@app.command()
def identify(
    logs: o.Logs,
    inputs: Annotated[str, o.columns_option("What the controller will set")],
    outputs: Annotated[str, o.columns_option("What it will control")],
    measured: Annotated[str | None, o.columns_option("Measured disturbances")] = None,
    time: o.Time = None,
    dt: Annotated[float | None, typer.Option(help="The sample time; by default the log's.")] = None,
    time_unit: o.TimeUnit = None,
    output: Annotated[
        Path | None,
        o.path_option("Write the problem file, and a report beside it.", "-o", "--output"),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file from elsewhere.")] = False,
    as_json: o.AsJson = False,
) -> int:
    """Fit a model with bounds to logs, and write it as a problem file."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.identify import identify

        return identify(
            logs, output, force, inputs=inputs, outputs=outputs, measured=measured,
            time=time, dt=dt, time_unit=time_unit,
        )  # fmt: skip

    return respond(as_json, work)


@app.command()
def validate(
    file: o.ProblemFile,
    logs: o.Logs,
    inputs: Annotated[str | None, o.columns_option("The inputs, if named otherwise")] = None,
    outputs: Annotated[str | None, o.columns_option("The outputs, likewise")] = None,
    measured: Annotated[str | None, o.columns_option("The measured disturbances, likewise")] = None,
    time: o.Time = None,
    time_unit: o.TimeUnit = None,
    as_json: o.AsJson = False,
) -> int:
    """Tell whether a problem can explain logs within its stated sets."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.validate import validate

        return validate(
            file, logs, inputs=inputs, outputs=outputs, measured=measured,
            time=time, time_unit=time_unit,
        )  # fmt: skip

    return respond(as_json, work)


@app.command()
def design(
    file: o.ProblemFile,
    output: Annotated[Path | None, o.path_option("Write the design.", "-o", "--output")] = None,
    plot: o.PlotFile = None,
    effort: o.Effort = o.Level.normal,
    sdp_solver: o.SdpSolver = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.AsJson = False,
) -> int:
    """Find a tube gain and proved margins for every constraint."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.control import Work, design

        return design(file, output, plot, Work(effort.value, jobs, scheduler))

    return _respond(as_json, work, sdp_solver)


@app.command()
def simulate(
    file: o.ProblemOrDesign,
    csv: Annotated[Path | None, o.path_option("Write the run with the least slack.")] = None,
    plot: o.PlotFile = None,
    effort: o.Effort = o.Level.normal,
    runs: o.Runs = 100,
    seed: o.Seed = 0,
    steps: o.Steps = None,
    x0: o.Start = None,
    solver: o.Solver = "auto",
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.AsJson = False,
) -> int:
    """Run the controller against random and adversarial uncertainty."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.control import Trial, Work, simulate

        trial = Trial(runs, seed, steps, x0, solver)
        return simulate(file, csv, plot, Work(effort.value, jobs, scheduler), trial)

    return respond(as_json, work)


@app.command()
def verify(
    file: Annotated[Path, o.file_argument("A certificate, a design or an export.")],
    problem: Annotated[
        Path | None, o.path_option("Also check that it belongs to this problem.")
    ] = None,
    as_json: o.AsJson = False,
) -> int:
    """Check a certificate, design or export, without any optimiser."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.verify import verify

        return verify(file, problem)

    return respond(as_json, work)


@app.command()
def gain(
    file: o.ProblemFile,
    output: o.CertificateFile = None,
    witness: Annotated[
        Path | None, o.path_option("Write the run that reaches the lower bound, as JSON or .csv.")
    ] = None,
    plot: o.PlotFile = None,
    effort: o.Effort = o.Level.normal,
    sdp_solver: o.SdpSolver = None,
    theorem: o.Theorem = None,
    lookback: o.Lookback = None,
    filter_order: o.FilterOrder = None,
    filter_pole: o.FilterPole = None,
    rho: o.Rho = None,
    as_json: o.AsJson = False,
) -> int:
    """Bound the peak of the output z from both sides."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.bounds import gain

        return gain(
            file, output, witness, plot, effort=effort.value, theorem=theorem,
            lookback=lookback, filter_order=filter_order, filter_pole=filter_pole, rho=rho,
        )  # fmt: skip

    return _respond(as_json, work, sdp_solver)


@app.command()
def reach(
    file: o.ProblemFile,
    output: o.CertificateFile = None,
    plot: o.PlotFile = None,
    effort: o.Effort = o.Level.normal,
    sdp_solver: o.SdpSolver = None,
    lookback: o.Lookback = None,
    filter_order: o.FilterOrder = None,
    filter_pole: o.FilterPole = None,
    rho: o.Rho = None,
    as_json: o.AsJson = False,
) -> int:
    """Find an ellipsoid around every reachable state."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.bounds import reach

        return reach(
            file, output, plot, effort=effort.value,
            lookback=lookback, filter_order=filter_order, filter_pole=filter_pole, rho=rho,
        )  # fmt: skip

    return _respond(as_json, work, sdp_solver)


@app.command()
def certify(
    file: o.ProblemFile,
    output: o.CertificateFile = None,
    csv: Annotated[Path | None, o.path_option("Write the violating run, if there is one.")] = None,
    plot: o.PlotFile = None,
    effort: o.Effort = o.Level.normal,
    as_json: o.AsJson = False,
) -> int:
    """Prove that your own linear controller keeps the constraints."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.certify import certify

        return certify(file, output, csv, plot, effort.value)

    return respond(as_json, work)


@app.command()
def export(
    file: o.ProblemOrDesign,
    output: Annotated[Path, o.path_option("A name that ends in .json or .mat.", "-o", "--output")],
    reference: Annotated[
        str | None, typer.Option(metavar='"1.5 -2"', help="The set-point; zero by default.")
    ] = None,
    back_off: Annotated[
        float, typer.Option(metavar="SHARE", help="What each limit leaves to your solver.")
    ] = 1e-5,
    effort: o.Effort = o.Level.normal,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.AsJson = False,
) -> int:
    """Write tightened constraints and a terminal set for another MPC."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.control import Work
        from rmpc.cli.export import export

        return export(file, output, reference, back_off, Work(effort.value, jobs, scheduler))

    return respond(as_json, work)


@app.command()
def codegen(
    file: o.ProblemOrDesign,
    output: Annotated[
        Path, o.path_option("The folder to write to.", "-o", "--output", metavar="DIR")
    ],
    prefix: Annotated[
        str, typer.Option(metavar="NAME", help="Names the files and every symbol.")
    ] = "rmpc",
    precision: Annotated[
        o.Precision, typer.Option(help="Of every number in the code.")
    ] = o.Precision.double,
    fmu: Annotated[
        bool, typer.Option("--fmu", help="Also write an FMI 2.0 co-simulation.")
    ] = False,
    effort: o.Effort = o.Level.normal,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.AsJson = False,
) -> int:
    """Write the controller as plain C, with a self-test."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.codegen import codegen
        from rmpc.cli.control import Work

        work = Work(effort.value, jobs, scheduler)
        return codegen(file, output, prefix, work, precision=precision.value, with_fmu=fmu)

    return respond(as_json, work)


@app.command()
def example(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="Leave it out to list them.")
    ] = None,
    output: Annotated[
        Path | None, o.path_option("In place of NAME.toml; - prints it.", "-o", "--output")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: o.AsJson = False,
) -> int:
    """List the bundled problems, or write one out to edit."""

    def work(_: list[str]) -> Answer:
        from rmpc.cli.example import example

        return example(name, output, force)

    return respond(as_json, work)
