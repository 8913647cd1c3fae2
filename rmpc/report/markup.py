"""HTML in which text stays text, and the frame of a page that needs no other file."""

import re
from html import escape
from importlib.resources import files

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Markup(str):
    """Text that is HTML already. All other text is escaped on its way into the page."""


def tag(name: str, *children: str, **attributes: str) -> Markup:
    """Return an element. `kind` stands for the attribute `class`.

    >>> tag("p", "a < b", tag("i", "c"), kind="note")
    '<p class="note">a &lt; b<i>c</i></p>'
    """
    pairs = "".join(
        f' {"class" if key == "kind" else key}="{escape(value)}"'
        for key, value in attributes.items()
        if value
    )
    inside = "".join(c if isinstance(c, Markup) else escape(c, quote=False) for c in children)
    return Markup(f"<{name}{pairs}>{inside}</{name}>")


def document(title: str, body: list[Markup]) -> str:
    """Return a whole page, which runs no script."""
    style = files("rmpc.report").joinpath("report.css").read_text(encoding="utf-8")
    text = "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<link rel="icon" href="data:,">',
            tag("title", title),
            f"<style>\n{style}</style>\n</head>\n<body>\n<main>",
            *body,
            "</main>\n</body>\n</html>\n",
        ]
    )
    return text.encode(errors="replace").decode()  # a file's name need not be Unicode


def section(title: str, *children: str) -> Markup:
    """Return a section under a heading, unless it has no content."""
    return tag("section", tag("h2", title), *children) if any(children) else Markup()


def figure(title: str, caption: str, svg: str | None) -> Markup:
    """Return a drawing of Matplotlib's with its caption; without one, the caption alone."""
    heading = tag("h3", title)
    if svg is None:
        return tag("figure", heading, tag("p", caption, kind="absent"))
    # matplotlib has escaped its text. Its prologue, style sheet and group names would clash here.
    svg = svg[svg.index("<svg") :]
    svg = re.sub(r"<(metadata|style)\b.*?</\1>", "", svg, flags=re.DOTALL)
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)
    svg = re.sub(r"<svg [^>]*?(viewBox=\"[^\"]*\")[^>]*>", r"<svg \1>", svg, count=1)
    drawing = tag("div", Markup(svg), kind="drawing")
    return tag("figure", heading, drawing, tag("figcaption", caption))
