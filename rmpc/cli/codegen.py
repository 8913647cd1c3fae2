"""`rmpc codegen`."""

from pathlib import Path

import rmpc
from rmpc.mpc.tables import Tables
from rmpc.cli.answer import YES, Answer
from rmpc.cli.control import Work, design_text
from rmpc.cli.outputs import check_folder, make_folder, wrote
from rmpc.codegen.selftest import selftest
from rmpc.codegen.source import check_request, generate
from rmpc.io.artifacts import is_artifact
from rmpc.io.disk import write_atomically
from rmpc.synthesis.design import Design


def codegen(file: Path, folder: Path, prefix: str, work: Work) -> Answer:
    """Write the controller of a problem or of a saved design as C."""
    given = rmpc.load_design(file) if is_artifact(file) else rmpc.load(file)
    check_request(given.problem if isinstance(given, Design) else given, prefix)
    paths = [folder / f"{prefix}{end}" for end in (".h", ".c", "_selftest.c")]
    check_folder(file, folder, [path.name for path in paths])
    design = work.design(given)
    source = generate(Tables(design), prefix)
    texts = source.header, source.code, selftest(design, source)
    make_folder(folder)
    for path, text in zip(paths, texts, strict=True):
        write_atomically(path, text)
    data = {
        "files": [str(path) for path in paths],
        "design_hash": source.design_hash,
        "flash_bytes": source.flash,
        "ram_bytes": source.layout.itemsize,
    }
    summary = (
        f"On a Cortex-M7 it takes about {source.flash / 1e3:.0f} kB of flash, and "
        f"{source.layout.itemsize / 1e3:.1f} kB of RAM besides the stack."
    )
    return Answer(YES, data, [design_text(design), summary, wrote(*paths)])
