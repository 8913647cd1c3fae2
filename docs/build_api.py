"""Write api.md from the docstrings of the names in `rmpc.__all__`."""

import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import rmpc

TOPICS = {
    "model": "Describing a problem",
    "modelling": "Ways to state a plant",
    "members": "True uncertainties",
    "io": "Files",
    "logs": "Logs",
    "analysis": "Bounds",
    "synthesis": "Design",
    "mpc": "Control",
    "simulation": "Simulation",
    "certify": "Verification",
    "safety": "Your own linear controller",
    "export": "Export",
    "support": "Errors and progress",
}
HEAD = """# API reference

Every name is imported from `rmpc`. A matrix may be anything that NumPy reads as one. All errors
derive from `RmpcError`. `python docs/build_api.py` writes this page from the docstrings.
"""


def signature(name: str, item: Any) -> str:
    """Return the call without annotations, which mostly say that any array will do."""
    parameters = inspect.signature(item).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return name + str(inspect.Signature(bare))


def markdown(item: Any) -> str:
    """Return a docstring with its sections as lists, and its examples and formulas as code."""
    paragraphs = []
    for paragraph in inspect.getdoc(item).split("\n\n"):
        title, _, body = paragraph.partition("\n")
        if title in ("Args:", "Attributes:", "Raises:"):
            entries = re.sub(r"(?m)^    (\w[\w, ]*):", r"- `\1`:", body)
            paragraphs += [title, re.sub(r"(?m)^ +", "  ", entries)]
        elif paragraph.startswith((">>>", "    ")):
            paragraphs.append(f"```\n{paragraph}\n```")
        else:
            paragraphs.append(re.sub("::$", ":", paragraph))
    return "\n\n".join(paragraphs)


def members(cls: type) -> list[str]:
    """Return a list item for each public method and property."""
    lines = []
    for name, raw in vars(cls).items():
        computed = isinstance(raw, property | cached_property)
        if not name.startswith("_") and (computed or inspect.isroutine(raw)):
            item = getattr(cls, name)
            text = re.sub(r"\n(?=.)", "\n  ", markdown(item))
            lines.append(f"- `{name if computed else signature(name, item)}`: {text}")
    return lines


def entry(name: str) -> str:
    item = getattr(rmpc, name)
    parts = [f"### {name}"]
    if not (inspect.isclass(item) and issubclass(item, Exception)):
        parts.append(f"`{signature(name, item)}`")
    parts.append(markdown(item))
    if inspect.isclass(item) and (lines := members(item)):
        parts += ["Methods and properties:", "\n".join(lines)]
    return "\n\n".join(parts)


def page() -> str:
    """Return the whole reference."""
    sections: dict[str, list[str]] = {topic: [] for topic in TOPICS}
    for name in sorted(rmpc.__all__, key=lambda name: getattr(rmpc, name).__module__):
        sections[getattr(rmpc, name).__module__.split(".")[1]].append(entry(name))
    body = (f"## {TOPICS[key]}\n\n" + "\n\n".join(entries) for key, entries in sections.items())
    return HEAD + "\n" + "\n\n".join(body) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent / "reference" / "api.md").write_text(page(), encoding="utf-8")
