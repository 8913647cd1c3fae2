"""Compile generated code into a shared library, once per text and compiler."""

import ctypes
import hashlib
import os
import shlex
import shutil
import stat
import subprocess
import tempfile
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from rmpc.codegen.source import Source
from rmpc.support.errors import InputError, RmpcError

# No sum is reordered or fused, so the processor's own instructions change no result.
_NATIVE = "-march=native"
_FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC")
_MOST_CACHED = 64  # libraries; the oldest go first
_loaded: dict[str, ctypes.CDLL] = {}


def find_compiler() -> list[str] | None:
    """Return the command of the C compiler: $CC, or else a usual one on the path."""
    named = shlex.split(os.environ.get("CC", ""))
    for program, *options in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(program):
            return [path, *options]
    return None


def require_compiler() -> list[str]:
    """Return the command of the C compiler, or say that there is none."""
    if (command := find_compiler()) is None:
        raise InputError(
            "solver 'c' needs a C compiler, and none was found: install gcc or clang, or name one "
            "in the environment variable CC. `rmpc codegen` writes the code without one."
        )
    return command


def load(source: Source) -> ctypes.CDLL:
    """Return the compiled code. $CFLAGS come after the usual flags."""
    compiler = require_compiler()
    native, target = _target(*compiler)
    command = [*compiler, *_FLAGS, *native, *_user_flags()]
    key = repr((command, target, source.header, source.code))
    name = hashlib.sha256(key.encode()).hexdigest()
    if name not in _loaded:
        cache = _private_folder()
        with tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as scratch:
            folder = cache or Path(scratch)
            if not (library := next(filter(_is_whole, folder.glob(f"{name}-*.so")), None)):
                files = {f"{source.prefix}.h": source.header, f"{source.prefix}.c": source.code}
                built = _compile(files, command, Path(scratch))
                os.replace(built, library := folder / f"{name}-{_digest(built)}.so")
            try:
                _loaded[name] = ctypes.CDLL(str(library))
            except OSError as error:
                raise RmpcError(f"The compiled controller cannot be loaded: {error}") from None
        with suppress(OSError):  # another process may be tidying too
            for old in sorted(cache.glob("*.so") if cache else (), key=os.path.getmtime)[
                :-_MOST_CACHED
            ]:
                old.unlink()
    return _loaded[name]


def portable(files: dict[str, str], folder: Path) -> Path:
    """Compile these files into a library for any processor of this kind."""
    return _compile(files, [*require_compiler(), *_FLAGS, "-O2", *_user_flags()], folder)


def _user_flags() -> list[str]:
    return shlex.split(os.environ.get("CFLAGS", ""))


def _digest(library: Path) -> str:
    return hashlib.sha256(library.read_bytes()).hexdigest()


def _is_whole(library: Path) -> bool:
    """Tell whether a file has the digest in its name: loading a damaged one can crash Python."""
    with suppress(OSError):
        return library.stem.endswith(_digest(library))
    return False


@lru_cache
def _target(*compiler: str) -> tuple[list[str], bytes]:
    """Return the flag for this processor if the compiler has it, and the macros that name both."""
    for native in ([_NATIVE], []):
        probe = [*compiler, *native, "-dM", "-E", "-x", "c", os.devnull]
        if not (done := subprocess.run(probe, capture_output=True)).returncode:
            break
    return native, done.stdout


def _compile(files: dict[str, str], command: list[str], folder: Path) -> Path:
    for name, text in files.items():
        (folder / name).write_text(text, encoding="ascii")
    code, library = [folder / name for name in files if name.endswith(".c")], folder / "built.so"
    done = subprocess.run(
        [*command, *code, "-o", library, "-lm"], capture_output=True, text=True, errors="replace"
    )
    if done.returncode or not library.exists():
        raise RmpcError(f"{command[0]} could not compile the controller: {done.stderr[-2000:]}")
    return library


def _private_folder() -> Path | None:
    """Return a lasting folder that only this user can write to, or None: its files get run."""
    if not hasattr(os, "getuid"):
        return None
    folder = Path(tempfile.gettempdir(), f"rmpc-compiled-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = found.st_uid == os.getuid() and not found.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return folder if private and stat.S_ISDIR(found.st_mode) else None
