"""Reading and writing whole files: size limits, encodings, and writes that cannot half fail."""

import codecs
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from rmpc.support.arrays import require
from rmpc.support.errors import InputError

AnyPath = str | os.PathLike[str]

_MARKS = {  # the little-endian mark of UTF-32 begins with that of UTF-16, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_OPENED: ContextVar[list[Path] | None] = ContextVar("opened", default=None)


class Text(NamedTuple):
    """Decoded text; `guessed` says that bytes which are no UTF-8 were read as Windows-1252."""

    content: str
    guessed: bool


@contextmanager
def opened_files() -> Iterator[list[Path]]:
    """Yield a list that gains each file which is read within the block."""
    opened: list[Path] = []
    token = _OPENED.set(opened)
    try:
        yield opened
    finally:
        _OPENED.reset(token)


def was_opened() -> tuple[Path, ...]:
    """Return the files read so far within the innermost `opened_files`; none outside one."""
    return tuple(_OPENED.get() or ())


def as_path(path: AnyPath) -> Path:
    """Return a path, refusing anything else."""
    require("path", path, str | os.PathLike, "the name of a file")
    return Path(path)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the contents of a regular file of at most `limit` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(_no_file(path))
        if status.st_size > limit:
            raise InputError(f"The file is larger than {limit // 2**20} MiB, the limit.")
        if (opened := _OPENED.get()) is not None:
            opened.append(path.absolute())
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("There is no such file.") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"The file cannot be read: {_reason(error)}.") from None


def read_text(path: Path, limit: int) -> Text:
    """Return a text file's contents with plain line ends, however it was saved."""
    data = read_bytes(path, limit)
    encoding, guessed = _unicode_encoding(data), False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError("This is not a text file, or it is cut short.") from None
        text, guessed = data.decode(errors="surrogateescape").translate(_WINDOWS_1252), True
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if re.search("[\x00-\x08\x0e-\x1f]", text):
        raise InputError("This is not a text file: it holds control characters.")
    if not text.strip():
        raise InputError("The file is empty.")
    return Text(re.sub("\r+\n?", "\n", text), guessed)


def write_atomically(path: AnyPath, content: str | bytes) -> None:
    """Write a file in full or not at all: after a failure, an earlier file is as it was."""
    data = content.encode() if isinstance(content, str) else content
    path = as_path(path)
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise OSError(_no_file(target).removesuffix(".").lower())
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        _swap_in(target, data)
    except FileNotFoundError:
        raise InputError(f"{path} cannot be written: its folder does not exist.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be written: {_reason(error)}.") from None


def _swap_in(target: Path, data: bytes) -> None:
    draft = target.with_name(f".rmpc-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero halves of its ASCII characters.
    head = data[:256]
    for encoding, halves in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if halves.count(0) > len(halves) / 2:
            return encoding
    return "utf-8"


def _no_file(path: Path) -> str:
    return "This is a folder, not a file." if path.is_dir() else "This is not a regular file."


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
