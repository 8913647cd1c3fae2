"""Fill the C templates with one design."""

import hashlib
import json
import re
from dataclasses import dataclass
from importlib import resources

import numpy as np

from rmpc.codegen import model_tables, sizes
from rmpc.codegen.layout import state_layout
from rmpc.codegen.tube_tables import TubeTables
from rmpc.codegen.writer import Writer, defines, quoted
from rmpc.io.artifacts import to_data
from rmpc.model.problem import Problem
from rmpc.mpc.tables import Tables
from rmpc.support.errors import InputError
from rmpc.support.threads import one_thread

_PARTS = (
    "algebra", "tables", "projection", "prediction", "verdict", "check", "screen", "variables",
    "cuts", "planner", "goal", "target", "prices", "filter", "objective", "progress", "tube",
    "signals", "estimator", "approach", "step", "controller",
)  # fmt: skip
"""The templates of the one C file. Each uses only those before it."""

_CODE_BYTES = 18_000  # of the templates, compiled with -O2 for a Cortex-M7; .ci/run checks it
_STANDARD_HEADERS = ("float", "math", "stddef", "stdio")


@dataclass(frozen=True, eq=False)
class Source:
    """The generated controller.

    Attributes:
        design_hash: SHA-256 of the design's data, which both files name.
        sizes: The header's macros, under the prefix "rmpc".
        layout: The struct that holds all state. Its size is the RAM, but for the stack.
        flash: About the bytes of code and tables on a Cortex-M7.
    """

    prefix: str
    header: str
    code: str
    design_hash: str
    sizes: dict[str, int]
    layout: np.dtype
    flash: int

    def filled(self, name: str, **parts: str) -> str:
        """Return another template, for the same design and prefix."""
        return _filled(template(name), self.prefix, banner=_banner(self.design_hash), **parts)


def check_request(problem: Problem, prefix: str = "rmpc") -> None:
    """Refuse a tube that has no C code, and a prefix that would not compile."""
    if problem.tube == "conic":
        raise InputError(
            "The conic tube cannot be generated as C, since its plans need a cone solver: use "
            "tube = 'linear' or 'constant'."
        )
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise InputError(
            f"The prefix {prefix!r:.60} must be a C identifier: a letter, and then up to 39 "
            "letters, digits or underscores."
        )


@one_thread
def generate(tables: Tables, prefix: str = "rmpc") -> Source:
    """Return the C code that does what Python does with these tables."""
    design = tables.design
    check_request(design.problem, prefix)
    tubes = [TubeTables(tables.tube(i)) for i in range(len(design.tubes))]
    public, private = sizes.interface(tables, tubes), sizes.sizes(tables, tubes)
    values = {name: int(value) for name, (value, _) in (public | private).items()}
    written = _tables(tables, tubes)
    parts = [name for name in _PARTS if name != "approach" or design.polytopes]
    caps = [
        f"#ifndef {name}\n{defines({name: cap})}\n#endif"
        for name, cap in sizes.caps(values["RMPC_NV"]).items()
    ]
    digest = hashlib.sha256(json.dumps(to_data(design), sort_keys=True).encode()).hexdigest()

    header = _filled(template("rmpc.h"), "rmpc", interface=defines(public), sizes=defines(private))
    code = _filled(
        "\n".join(template(f"{name}.c") for name in parts),
        "rmpc",
        constants="\n".join([*caps, "", defines(sizes.constants(tables, tubes))]),
        tables=written.text,
    )
    _refuse_clashes(header + code, prefix)
    # The user's names go in last, so that nothing takes them for code.
    limits = tubes[0].online.limits
    names = [quoted(limits[i].name) for i in model_tables.limit_order(tables)]
    return Source(
        prefix,
        _filled(
            header,
            prefix,
            banner=_banner(digest),
            hash=f'#define {prefix.upper()}_DESIGN_HASH "{digest}"',
            signals=_signal_names(design.problem, values),
        ),
        _filled(code, prefix, banner=_banner(digest), names=",\n    ".join([*names, "NULL"])),
        digest,
        values,
        state_layout(header, values),
        _CODE_BYTES + written.size,
    )


def template(name: str) -> str:
    """Return the text of a template."""
    return (resources.files(__package__) / "templates" / name).read_text(encoding="ascii")


def _tables(tables: Tables, tubes: list[TubeTables]) -> Writer:
    out, order, records = Writer(), model_tables.limit_order(tables), []
    model_tables.write_model(out, tables)
    model_tables.write_signals(out, tables)
    model_tables.write_cost(out, tables)
    model_tables.write_progress(out, tables.watch)
    for i, tube in enumerate(tubes):
        out.comment(f"Tube {i}")
        records.append(tube.write(out, f"tube{i}", order))
    out.structs("tubes", "tube_data", records)
    if tables.approach:
        model_tables.write_polytopes(out, tables.approach, tubes[0].online.lqr.K)
    return out


def _filled(text: str, prefix: str, **parts: str) -> str:
    """Apply the prefix, and then put each part in the place of its mark `/* @name */`."""
    text = re.sub(r"\brmpc(?=[_.])", prefix, text)
    text = re.sub(r"\bRMPC_", f"{prefix.upper()}_", text)
    return re.sub(r"/\* @(\w+) \*/", lambda mark: parts.get(mark[1], mark[0]), text)


def _refuse_clashes(text: str, prefix: str) -> None:
    words = set(re.findall(r"\b[A-Za-z]\w*_\w+", text))
    ours = {word for word in words if word.lower().startswith("rmpc_")}
    taken = sorted({_filled(word, prefix) for word in ours} & (words - ours))
    if prefix.lower() in _STANDARD_HEADERS:
        taken.append(f"{prefix}.h")
    if taken:
        raise InputError(f"The prefix {prefix!r} gives the name {taken[0]}, which is in use.")


def _banner(digest: str) -> str:
    return (
        "/* A robust MPC, written by `rmpc codegen`. Generate it again in place of editing it.\n"
        f" * Design: {digest} */"
    )


def _signal_names(problem: Problem, values: dict[str, int]) -> str:
    plant = problem.plant
    groups = {
        "state": plant.x_names[: values["RMPC_NSTATES" if problem.measurement else "RMPC_NY"]],
        "u": plant.u_names,
        "d": plant.d_names,
    }
    lines = [f" *   {key}[{i}]  {quoted(n)}" for key in groups for i, n in enumerate(groups[key])]
    seen = "the measurement" if problem.measurement else "the state"
    timing = "" if plant.dt is None else f" Step every {plant.dt!r} units of time."
    return "\n".join([f"/* Signals are in absolute units, and y is {seen}.{timing}", *lines, " */"])
