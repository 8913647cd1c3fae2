"""What a command answers, as text and as JSON, whether it succeeds or fails."""

import json
import math
import os
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from rmpc.cli.terminal import plain_warnings, say, shown_progress
from rmpc.io.disk import opened_files
from rmpc.support.effort import report_progress
from rmpc.support.errors import (
    InfeasibleError,
    InputError,
    InvalidCertificateError,
    NotCertifiableError,
    RmpcError,
)

YES, NO, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


@dataclass(frozen=True)
class Answer:
    """The end of a command.

    Attributes:
        data: The object that `--json` prints.
        text: The paragraphs that are printed without it.
        message: What went wrong, for standard error.
    """

    status: int
    data: dict[str, Any]
    text: list[str] = field(default_factory=list)
    message: str = ""


def respond(as_json: bool, work: Callable[[list[str]], Answer]) -> int:
    """Do a command's work, which is handed the warnings so far, and print its answer."""
    with plain_warnings() as warnings:
        try:
            # Whatever a solver prints must not end up in the answer.
            with redirect_stdout(sys.stderr), shown_progress(), opened_files():
                try:
                    answer = work(warnings)
                except RmpcError as error:
                    answer = failure(error)
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("RMPC_TRACEBACK"):
                raise
            answer = failure(error)
    return deliver(replace(answer, data=answer.data | {"warnings": warnings}), as_json)


def deliver(answer: Answer, as_json: bool) -> int:
    """Print an answer and return its exit status."""
    try:
        if as_json:
            print(to_json({"ok": answer.status == YES} | answer.data), flush=True)
        elif answer.text:
            say("\n\n".join(filter(None, answer.text)), sys.stdout)
    except OSError as error:
        # Python flushes once more on exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            say(f"Error: The answer cannot be written: {error.strerror}.")
            return BAD_INPUT
    if answer.message:
        say(answer.message)
    return answer.status


def failure(error: BaseException) -> Answer:
    """Return the answer for an error."""
    if isinstance(error, InfeasibleError):
        report_progress("Looking for what would work", 0)
        details: dict[str, Any] = {"constraints": error.constraints, "advice": asdict(error.advice)}
        return _failed(NO, "infeasible", str(error), f"Infeasible: {error}", details)
    text = str(error)
    if isinstance(error, NotCertifiableError):
        delta = error.delta
        more = f"\nThe Δ at fault: {delta}" if delta and str(delta) not in text else ""
        details = {"reason": error.reason, "delta": delta and delta.to_data()}
        return _failed(NO, "not_certifiable", text, f"Not certifiable: {text}{more}", details)
    if isinstance(error, InvalidCertificateError):
        return _failed(NO, "invalid", text, text, {"valid": False})
    if isinstance(error, KeyboardInterrupt):
        return _failed(INTERRUPTED, "interrupted", "Interrupted.", "Interrupted.")
    if isinstance(error, MemoryError):
        text = "There is not enough memory. Try --effort low, fewer --jobs or fewer --steps."
    elif not isinstance(error, RmpcError):
        text = (
            f"rmpc met a fault of its own ({type(error).__name__}: {text}). "
            "Set RMPC_TRACEBACK=1 to see where."
        )
    kind = "bad_input" if isinstance(error, InputError) else "failed"
    return _failed(BAD_INPUT, kind, text, f"Error: {text}")


def to_json(data: Any) -> str:
    """Return strict ASCII JSON, with null for a number that is not finite."""
    return json.dumps(_plain(data), allow_nan=False)


def _failed(
    status: int, kind: str, text: str, message: str, details: dict[str, Any] | None = None
) -> Answer:
    return Answer(status, {"error": text, "error_kind": kind} | (details or {}), message=message)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
