"""`rmpc validate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from rmpc.cli.answer import NO, YES, Answer
from rmpc.logs.validation import validate as validate_logs


def validate(file: Path, logs: list[Path], **choices: Any) -> Answer:
    """Say whether a problem can explain the logs within its sets."""
    found = validate_logs(file, logs, **choices)
    return Answer(YES if found else NO, asdict(found), [str(found)])
