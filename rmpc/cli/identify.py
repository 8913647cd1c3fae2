"""`rmpc identify`."""

import os
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

from rmpc.cli.answer import YES, Answer
from rmpc.cli.outputs import check_outputs, wrote
from rmpc.cli.terminal import table
from rmpc.io.disk import write_atomically
from rmpc.logs.identification import identify as identify_logs
from rmpc.logs.problem_text import OPENING
from rmpc.report.identification import REPORT_KIND, identification_page
from rmpc.support.errors import InputError

_LOOK = 20_000  # bytes of an existing file, within which it shows that this command wrote it


def identify(logs: list[Path], output: Path | None, force: bool, **choices: Any) -> Answer:
    """Fit a model, and write its problem file with a report beside it."""
    files = [] if output is None else [output, Path(f"{os.path.splitext(output)[0]}.html")]
    if output is not None and output.suffix.lower() == ".json":
        raise InputError("The problem file is TOML, for its comments: end its name in .toml.")
    for log in logs:
        check_outputs(log, *files)
    for path, mark in zip(files, (OPENING, REPORT_KIND), strict=False):
        if not force and _is_foreign(path, mark):
            raise InputError(
                f"{path} exists, and is not from `rmpc identify`: --force replaces it."
            )

    found = identify_logs(logs, **choices)
    check_outputs(None, *files)
    if output is not None:
        page = identification_page(found, output.name)
        found.save(output)
        write_atomically(files[1], page)

    rig = found.rig
    rows = [["output", "fit", "bound", "from", "model"]]
    for name, model in zip(rig.names.outputs, rig.models, strict=True):
        first = [name, f"{found.fit[name]:.1f}%", f"±{found.bound[name]:g}"]
        for driver, channel in zip(rig.names.drivers, model.channels, strict=True):
            rows.append([*first, driver, str(channel)])
            first = [""] * 3
    data = {
        "order": found.order,
        "fit": found.fit,
        "bound": found.bound,
        "dt": rig.dt,
        "basis": found.basis,
        "files": list(map(str, files)),
    }
    closing = "Nothing was written: give -o FILE.toml."
    if output is not None:
        closing = f"{wrote(*files)}\nNext: rmpc run {shlex.quote(str(output))}"
    head = f"A model of order {found.order}, at dt = {rig.dt:g}. The fit is on unseen rows."
    return Answer(YES, data, [head, table(rows, "<>><<"), "\n".join(found.basis), closing])


def _is_foreign(path: Path, mark: str) -> bool:
    with suppress(OSError), path.open("rb") as file:
        head = file.read(_LOOK)
        return bool(head) and mark.encode() not in head
    return False
