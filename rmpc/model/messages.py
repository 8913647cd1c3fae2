"""Making an error say where the fault lies, and what may have been meant."""

import difflib
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from rmpc.support.errors import InputError


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put `where` in front of the message of any InputError raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def suggest(word: str, known: Collection[str]) -> str:
    """Name the nearest of `known`, or all of them if none is near."""
    folded = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word[:100].strip().lower(), folded, n=1):
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from: {', '.join(known):.400}."
