"""The version of rmpc that is running."""

from importlib import metadata


def version() -> str:
    """Return the installed version."""
    try:
        return metadata.version("rmpc")
    except metadata.PackageNotFoundError:
        return "(not installed)"
