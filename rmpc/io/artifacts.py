"""Certificates and designs as versioned JSON files."""

from __future__ import annotations

import json
import re
from typing import TYPE_CHECKING, Any

from rmpc.certify.records.design import Certificate, DesignRecord
from rmpc.certify.records.safety import SafetyRecord
from rmpc.io.codec import decode, encode
from rmpc.io.disk import AnyPath, as_path, read_text, write_atomically
from rmpc.io.syntax import check_nesting, parse_json
from rmpc.model.messages import located
from rmpc.support.arrays import as_choice
from rmpc.support.errors import InputError, InvalidCertificateError
from rmpc.support.limits import MAX_DESIGN_BYTES

if TYPE_CHECKING:
    from rmpc.synthesis.design import Design

FORMAT_VERSION = 3

RECORDS: dict[str, type] = {
    "certificate": Certificate,
    "design": DesignRecord,
    "safety": SafetyRecord,
}
"""The record that each `kind` of file holds. A new kind of file is one more entry."""


def save(item: object, path: AnyPath) -> None:
    """Write a certificate or design. If writing fails, an earlier file stays as it was."""
    write_atomically(path, _layout(to_data(item)) + "\n")


def to_data(item: object) -> dict[str, Any]:
    """Return what the file of a certificate or design holds."""
    for kind, record in RECORDS.items():
        if isinstance(item, record):
            return {"format_version": FORMAT_VERSION, "kind": kind} | encode(item, record)
    raise InputError(f"Only a {' or '.join(RECORDS)} can be saved, not a {type(item).__name__}.")


def load_artifact(path: AnyPath) -> Any:
    """Read one of `RECORDS`, whichever the file holds, without verifying it."""
    file = as_path(path)
    with located(file):
        text = read_text(file, MAX_DESIGN_BYTES).content
        return from_data(parse_json(text) if _is_json_table(text) else {})


def from_data(data: Any) -> Any:
    """Undo `to_data`, of this or an earlier format."""
    check_nesting(data)
    if not isinstance(data, dict) or "format_version" not in data:
        raise InputError(
            "This is no certificate or design: it is not JSON with a format_version. "
            "`rmpc gain`, `reach` and `design` write one from a problem file, with -o."
        )
    # Each format only adds fields. Their defaults say what an earlier file meant, and migrate it.
    _check_version(data.pop("format_version"))
    return decode(data, RECORDS[as_choice("kind", data.pop("kind", None), list(RECORDS))])


def load_certificate(path: AnyPath) -> Certificate:
    """Read a certificate and verify it.

    Raises:
        InputError: The file is malformed, cut short or of a newer version.
        InvalidCertificateError: It does not prove its claim.
    """
    return _load_verified(path, "certificate")


def load_design(path: AnyPath) -> Design:
    """Read a design and verify it, so that no unproved design ever runs.

    Raises:
        InputError: The file is malformed, cut short or of a newer version.
        InvalidCertificateError: It does not prove its margins or terminal set.
    """
    record = _load_verified(path, "design")
    from rmpc.synthesis.design import already_verified

    return already_verified(record)


def is_artifact(path: AnyPath) -> bool:
    """Tell a certificate or design, even a damaged one, from a problem file."""
    file = as_path(path)
    with located(file):
        text = read_text(file, MAX_DESIGN_BYTES).content
    return _is_json_table(text) and re.search(r'"format_version"\s*:', text) is not None


def _load_verified(path: AnyPath, kind: str) -> Any:
    from rmpc.certify.verify import verify

    item = load_artifact(path)
    with located(path):
        found = next(name for name, record in RECORDS.items() if isinstance(item, record))
        if found != kind:
            raise InputError(f"The file holds a {found}, not a {kind}.")
        verdict = verify(item)
    if not verdict.valid:
        raise InvalidCertificateError(f"{path}: {verdict}")
    return item


def _is_json_table(text: str) -> bool:
    return re.match(r"\s*\{", text) is not None


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"format_version must be a whole number from 1, not {version!r:.60}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version!r:.60}, and this rmpc reads up to {FORMAT_VERSION}: "
            "upgrade rmpc."
        )


def _layout(data: Any, indent: str = "\n") -> str:
    """Return JSON with a key on each line and each array on one, which reads and diffs well."""
    inner = indent + " "
    if isinstance(data, dict) and len(data) > 1:
        lines = (f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in data.items())
        return "{" + ",".join(lines) + indent + "}"
    if isinstance(data, list) and data and isinstance(data[0], dict):
        return "[" + ", ".join(_layout(item, indent) for item in data) + "]"
    return json.dumps(data, allow_nan=False)
