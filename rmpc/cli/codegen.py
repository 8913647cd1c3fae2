"""`rmpc codegen`."""

from pathlib import Path

import rmpc
from rmpc.cli.answer import YES, Answer
from rmpc.cli.control import Work, design_text
from rmpc.cli.outputs import check_folder, make_folder, wrote
from rmpc.codegen.selftest import selftest
from rmpc.codegen.source import Source, check_request, generate
from rmpc.codegen.targets import cmake
from rmpc.codegen.targets.fmu import fmu
from rmpc.io.artifacts import is_artifact
from rmpc.io.disk import write_atomically
from rmpc.mpc.tables import Tables
from rmpc.synthesis.design import Design


def codegen(
    file: Path,
    folder: Path,
    prefix: str,
    work: Work,
    *,
    precision: str = "double",
    with_fmu: bool = False,
) -> Answer:
    """Write the controller of a problem or of a saved design as C."""
    given = rmpc.load_design(file) if is_artifact(file) else rmpc.load(file)
    check_request(given.problem if isinstance(given, Design) else given, prefix)
    names = [f"{prefix}{end}" for end in (".h", ".c", "_selftest.c")]
    builds = cmake.is_ours(folder)
    check_folder(file, folder, names + [cmake.NAME] * builds + [f"{prefix}.fmu"] * with_fmu)
    design = work.design(given)
    tables = Tables(design)
    source = generate(tables, prefix, precision)
    texts = source.header, source.code, selftest(tables, source)
    files: dict[str, str | bytes] = dict(zip(names, texts, strict=True))
    if builds:
        files[cmake.NAME] = cmake.cmake_lists(folder, prefix)
    if with_fmu:
        files[f"{prefix}.fmu"] = fmu(tables, source)
    make_folder(folder)
    for name, content in files.items():
        write_atomically(folder / name, content)
    data = {
        "files": [str(folder / name) for name in files],
        "design_hash": source.design_hash,
        "flash_bytes": source.flash,
        "ram_bytes": source.layout.itemsize,
        "precision": precision,
        "rounding": source.single.shares if source.single else {},
    }
    lines = [
        design_text(design),
        *_of_single(design, source),
        f"On a Cortex-{'M4F' if source.single else 'M7'} it takes about {source.flash / 1e3:.0f} "
        f"kB of flash, and {source.layout.itemsize / 1e3:.1f} kB of RAM besides the stack.",
        wrote(*(folder / name for name in files)),
        "" if builds else f"{folder / cmake.NAME} is your own, and was left as it is.",
    ]
    return Answer(YES, data, lines)


def _of_single(design: Design, source: Source) -> list[str]:
    if not (single := source.single):
        return []
    lines = [
        f"Rounding takes at most {100 * single.share:.2g}% of a limit's range, while the signals "
        f"keep to the ranges in {source.prefix}.h."
    ]
    if design.polytopes:
        lines.append("Single precision leaves the polytopes out: a start needs a tube's plan.")
    return lines
