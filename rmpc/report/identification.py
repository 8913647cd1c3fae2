"""An identified model against its logs: the plot, and the page around it."""

import shlex
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rmpc.logs.basis import sources
from rmpc.logs.identification import Identification
from rmpc.modelling.identification.outputs import largest
from rmpc.modelling.identification.rig import Rig
from rmpc.report import canvas
from rmpc.report.canvas import FAINT, GOOD, INK, LIMIT, LITERAL, TRUE, TUBE
from rmpc.report.markup import Markup, document, figure, section, tag
from rmpc.report.version import version
from rmpc.support.arrays import Array
from rmpc.support.digits import percent, up

REPORT_KIND = "Identification report"

_POINTS = 1500  # of a curve; a longer one is drawn by the extremes of so many parts
_NAMED = 8  # logs whose names fit above a plot
_WIDTH, _HEIGHT = 10.5, 2.3
_STARTS = {
    "free": "not assumed at rest",
    "first": "at rest",
    "off": "at rest, inputs at zero",
}


def plot_identification(found: Identification, ax: Axes | None = None) -> Axes:
    """Draw each output with the model and its band, and the inputs below them."""
    rig = found.rig
    if ax is not None:
        _output(canvas.axes(ax), rig, 0)
        return ax
    outputs = len(rig.models)
    panels = _panels(rig, [1.0] * outputs + [0.45] * len(rig.names.drivers))
    for i, panel in enumerate(panels[:outputs]):
        _output(panel, rig, i)
    for i, panel in enumerate(panels[outputs:]):
        for times, values in _curves(rig, [log.drivers[:, i] for log in rig.logs]):
            panel.plot(times, values, color=GOOD, linewidth=1, drawstyle="steps-post")
        panel.set_ylabel(canvas.folded(rig.names.drivers[i], 14), **LITERAL)
    _legend(panels[0])
    return panels[0]


def identification_page(found: Identification, file: str) -> str:
    """Return the report on the problem file of that name."""
    rig = found.rig
    with canvas.offscreen():
        drawn = [
            canvas.picture(ax, "svg").decode() for ax in (plot_identification(found), _misses(rig))
        ]
    doubtful = bool(found.problem.constraints.soft)
    banner = tag(
        "div",
        tag(
            "h2",
            "A model, with limits that it cannot guarantee"
            if doubtful
            else "A model, with bounds from the logs",
        ),
        tag(
            "p", f"It has the order {found.order}, and comes from {sources(rig)}. {found.basis[-1]}"
        ),
        kind=f"banner {'mixed' if doubtful else 'good'}",
    )
    name = shlex.quote(file)
    body = [
        tag("header", tag("p", REPORT_KIND, kind="kicker"), tag("h1", file)),
        banner,
        *(tag("p", note, kind="caution") for note in found.notes),
        section(
            "The model against the logs",
            _table(found),
            figure(
                "Free run",
                "The model sees only the inputs, and the start of each log. The band is its bound.",
                drawn[0],
            ),
        ),
        section(
            "What the bounds rest on",
            tag("ul", *(tag("li", line) for line in found.basis[:-1])),
            figure(
                "Misses",
                "Log less model. A miss that follows the inputs is a nonlinearity, a slow one a "
                "drift, and a lone spike perhaps a bad reading, which is worth removing.",
                drawn[1],
            ),
        ),
        section("The problem file", tag("pre", found.text, kind="command")),
        section(
            "Next",
            tag("pre", f"rmpc validate {name} another-log.csv\nrmpc run {name}", kind="command"),
        ),
        tag("footer", f"Written by rmpc {version()}."),
    ]
    return document(file, body)


def _table(found: Identification) -> Markup:
    rig = found.rig
    head = [
        "output",
        "fit, unseen",
        "largest miss",
        "largest miss, unseen",
        "bound",
        "of the range",
        "order",
        "start",
    ]
    rows = [tag("tr", *(tag("th", cell) for cell in head))]
    for name, model, width in zip(
        rig.names.outputs, rig.models, np.ptp(rig.output_range, axis=0), strict=True
    ):
        cells = [
            name, f"{model.fit:.1f}%", up(largest(model.fitted), 3), up(largest(model.unseen), 3),
            f"±{found.bound[name]:g}", percent(model.bound / width), str(model.order),
            _STARTS[model.start],
        ]  # fmt: skip
        rows.append(tag("tr", *(tag("td", cell) for cell in cells)))
    return tag("div", tag("table", *rows), kind="scroll")


def _output(ax: Axes, rig: Rig, output: int) -> None:
    model, readings = rig.models[output], [log.outputs[:, output] for log in rig.logs]
    runs = [y - miss for y, miss in zip(readings, model.fitted, strict=True)]
    for start, (times, run), logged in zip(
        _starts(rig), _curves(rig, runs), _curves(rig, readings), strict=False
    ):
        half = model.bound + model.drift * (times - start)
        ax.fill_between(
            times, run - half, run + half, color=TUBE, alpha=0.35, linewidth=0, label="band"
        )
        ax.plot(*logged, color=INK, linewidth=0.8, label="log")
        ax.plot(times, run, color=LIMIT, linewidth=1.2, label="model")
    ax.set_ylabel(canvas.folded(rig.names.outputs[output], 24), **LITERAL)


def _misses(rig: Rig) -> Axes:
    panels = _panels(rig, [0.8] * len(rig.models))
    for ax, name, model in zip(panels, rig.names.outputs, rig.models, strict=True):
        ax.axhspan(-model.bound, model.bound, color=TUBE, alpha=0.2, linewidth=0, label="bound")
        for misses, colour, label in (
            (model.unseen, FAINT, "of fits that did not see the row"),
            (model.fitted, TRUE, "of the model"),
        ):
            for curve in _curves(rig, misses):
                ax.plot(*curve, color=colour, linewidth=0.8, label=label)
        ax.set_ylabel(canvas.folded(name, 20), **LITERAL)
    _legend(panels[0])
    return panels[0]


def _panels(rig: Rig, heights: list[float]) -> list[Axes]:
    """Return axes above each other, with the logs one after the other along them."""
    sheet = canvas.new_figure(_WIDTH, _HEIGHT * sum(heights) + 0.9)
    panels = list(
        sheet.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    )
    starts, several = _starts(rig), len(rig.logs) > 1
    for ax in panels:
        canvas.plain_ticks(canvas.styled(ax))
        ax.set_xlim(0, starts[-1])
        ax.vlines(starts[1:-1], 0, 1, color=INK, linewidth=0.6, transform=ax.get_xaxis_transform())
    if several and len(rig.logs) <= _NAMED:
        for start, log in zip(starts, rig.logs, strict=False):
            panels[0].annotate(
                f" {log.source:.{120 // len(rig.logs)}}", (start, 1),
                xycoords=("data", "axes fraction"), va="bottom", fontsize=8, color=INK, **LITERAL,
            )  # fmt: skip
    panels[-1].set_xlabel("time" + ", one log after the other" * several)
    sheet.align_ylabels(panels)
    return panels


def _legend(ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    named = dict(zip(labels, handles, strict=True))
    sheet: Any = ax.figure
    sheet.legend(
        named.values(), named, loc="outside upper right", ncols=3, frameon=False, fontsize=9
    )


def _starts(rig: Rig) -> Array:
    return rig.dt * np.cumsum([0, *map(len, rig.logs)])


def _curves(rig: Rig, parts: list[Array]) -> Iterator[tuple[Array, Array]]:
    """Yield each log's times and readings. Thinning keeps the extremes, which a bound is about."""
    size = -(-sum(map(len, parts)) // _POINTS)
    for start, values in zip(_starts(rig), parts, strict=False):
        rows = np.flatnonzero(np.isfinite(values))
        if size > 2 and len(rows):
            blocks = np.pad(rows, (0, -len(rows) % size), "edge").reshape(-1, size)
            ends = [pick(values[blocks], axis=1)[:, None] for pick in (np.argmin, np.argmax)]
            rows = np.unique(np.take_along_axis(blocks, np.hstack(ends), axis=1))
        yield start + rig.dt * rows, values[rows]
