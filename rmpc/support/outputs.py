"""The one seam through which a result reaches the layers above it, to save, plot or compile it.

Each implementation is imported when it is called, so that no layer depends on a later one, and
saving a certificate does not load Matplotlib.
"""

from importlib import import_module
from os import PathLike
from typing import Any


def save(record: object, path: str | PathLike[str]) -> None:
    """Write a certificate, a design or a proof of safety as JSON."""
    import_module("rmpc.io.artifacts").save(record, path)


def write(path: str | PathLike[str], content: bytes) -> None:
    """Write a file, in full or not at all."""
    import_module("rmpc.io.disk").write_atomically(path, content)


def compiled_controller(design: object, **options: Any) -> Any:
    """Generate a design's controller as C, compile it and load it."""
    return import_module("rmpc.codegen.compiled").CompiledController(design, **options)


def plot(kind: str, result: object, ax: Any) -> Any:
    """Draw a result with the function `plot_<kind>` of `rmpc.report.plots`."""
    return getattr(import_module("rmpc.report.plots"), f"plot_{kind}")(result, ax)
