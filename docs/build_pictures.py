"""Draw the manual's pictures: python docs/build_pictures.py [PAGE ...]

A page that shows pictures/NAME.png gets it from its own code, as the last figure that it draws.
"""

import io
import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

import rmpc
from rmpc.report.canvas import styled
from rmpc.report.contrast import plot_contrast

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"
WIDTH = 860  # pixels, about those of a column of text
COLOURS = 256  # enough for smooth lines, at half the size of a full-colour file


def headline() -> Figure:
    """Draw the README's picture, which also leads the report on its example."""
    campaign = rmpc.simulate(rmpc.design(rmpc.load(EXAMPLES / "crane.toml")))
    figure = plot_contrast(campaign.contrast()).figure
    figure.set_size_inches(9, 3)
    return figure


def figure_of(page: Path) -> Figure:
    """Run the Python of a page beside a copy of the examples, as the tests do."""
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(EXAMPLES, "examples")
        for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S):
            if '"c"' not in code:  # no picture needs a compiler
                exec(compile(code, page.name, "exec"), names)
    return plt.figure(plt.get_fignums()[-1])


def save(figure: Figure, path: Path) -> None:
    """Write a small PNG in the look of the report."""
    for ax in figure.axes:
        styled(ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=WIDTH / figure.get_figwidth())
    plt.close("all")
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    print(f"{path.relative_to(DOCS)}: {path.stat().st_size / 1e3:.0f} kB")


def main(wanted: list[str]) -> None:
    """Draw the pictures of these pages, such as "tutorial" or "README", or else all."""
    plt.switch_backend("agg")
    plt.rcParams.update({"figure.figsize": (9, 3.2), "figure.constrained_layout.use": True})
    for page in sorted(DOCS.rglob("*.md")):
        shown = re.search(r"\]\([./]*(pictures/[\w-]+\.png)\)", page.read_text(encoding="utf-8"))
        if shown and (page.stem in wanted or not wanted):
            save(figure_of(page), DOCS / shown[1])
    if "README" in wanted or not wanted:
        save(headline(), DOCS / "picture.png")


if __name__ == "__main__":
    main(sys.argv[1:])
