"""Where commands write. Each path is checked before the work, so that nothing is lost after it."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from rmpc.io.disk import was_opened, write_atomically
from rmpc.support.errors import InputError

PICTURE_FORMATS = ("png", "svg", "pdf")


def check_outputs(source: Path | None, *outputs: Path | None, plot: Path | None = None) -> None:
    """Refuse an output that cannot be written, or would replace an input or another output.

    The inputs are `source` and all that the command has read, so call this after reading.
    """
    if plot is not None and _format(plot) not in PICTURE_FORMATS:
        raise InputError(f"--plot {plot} must end in .{', .'.join(PICTURE_FORMATS)}.")
    given = [path for path in (*outputs, plot) if path is not None]
    inputs = [*filter(None, [source]), *was_opened()]
    for i, path in enumerate(given):
        if any(same_file(path, other) for other in inputs):
            raise InputError(f"{path} is an input, and would be overwritten: choose another name.")
        if any(same_file(path, other) for other in given[:i]):
            raise InputError(f"{path} is given for two outputs: choose a name for each.")
        _check_writable(path)


def check_folder(source: Path, folder: Path, names: list[str]) -> None:
    """Check a folder for the files of these names, without creating it."""
    if os.path.isdir(folder):
        check_outputs(source, *(folder / name for name in names))
        return
    if os.path.lexists(folder):
        raise InputError(f"{folder} is not a folder: choose another name with -o.")
    _probe(next(filter(os.path.lexists, folder.absolute().parents)), folder)


def make_folder(folder: Path) -> None:
    """Create a folder and its parents."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be created: {error.strerror}.") from None


def same_file(a: Path, b: Path) -> bool:
    """Tell whether two paths lead to one file, through links too."""
    with suppress(OSError, ValueError):
        return os.path.realpath(a) == os.path.realpath(b) or a.samefile(b)
    return False


def save_plot(result: Any, path: Path | None) -> None:
    """Draw a result into a file, without a window."""
    if path is not None:
        from rmpc.report.canvas import offscreen, picture

        with offscreen():
            write_atomically(path, picture(result.plot(), _format(path)))


def wrote(*paths: Path | None) -> str:
    """Name the files that were written."""
    names = [str(path) for path in paths if path is not None]
    return f"Wrote {', '.join(names)}" if names else ""


def _format(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def _check_writable(path: Path) -> None:
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise InputError(f"{path} is a folder: give the name of a file.")
    try:
        target.stat()
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    else:
        if not target.is_file() or not os.access(target, os.W_OK):
            raise InputError(f"{path} cannot be written: it is read-only, or not a regular file.")
    _probe(target.parent, path)


def _probe(folder: Path, path: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except FileNotFoundError:
        raise InputError(f"{path} cannot be written: its folder does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
