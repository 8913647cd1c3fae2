"""The files that `rmpc run` writes beside the design."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from rmpc.io.disk import write_atomically
from rmpc.report.exhibits import FIGURES, exhibits
from rmpc.report.findings import Findings
from rmpc.report.page import page

REPORT, WORST_RUN = "report.html", "worst-run.csv"
FILES = (REPORT, WORST_RUN, *(f"{name}.png" for name in FIGURES))


def write_folder(findings: Findings, folder: Path) -> list[Path]:
    """Write the report, its plots and the worst run, and return their paths."""
    figures = exhibits(findings)
    contents: dict[str, str | bytes] = {REPORT: page(findings, figures)}
    contents |= {f"{name}.png": each.png for name, each in figures.items() if each.png}
    for name, content in contents.items():
        write_atomically(folder / name, content)
    written = list(contents)
    if findings.campaign is not None:
        findings.campaign.worst.to_csv(folder / WORST_RUN)
        written.append(WORST_RUN)
    clear_folder(folder, keep=written)
    return [folder / name for name in written]


def clear_folder(folder: Path, keep: Collection[str] = ()) -> None:
    """Remove what an earlier run wrote, which would pass for evidence of a new design."""
    for name in set(FILES) - set(keep):
        with suppress(OSError):
            (folder / name).unlink()
