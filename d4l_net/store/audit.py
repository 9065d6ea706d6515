"""Records that only grow: one JSON object a line, each with its clock time."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

AUDIT_NAME = "audit.jsonl"


def clock_time() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def append_line(path: Path, line: dict[str, Any], durable: bool = False) -> None:
    """Half a line, which a crash may have left, is ended first and so spoils no other."""
    with path.open("a+b", buffering=0) as stream:
        size = stream.seek(0, os.SEEK_END)
        torn = size and os.pread(stream.fileno(), 1, size - 1) != b"\n"
        try:
            rest = b"\n" * bool(torn) + json.dumps(line).encode() + b"\n"
            while rest:  # a disk that fills takes a part, and fails only at the next write
                rest = rest[stream.write(rest) :]
            if durable:
                os.fsync(stream.fileno())
        except OSError as error:
            error.filename = str(path)
            raise


def audit(directory: Path, event: str, **details: Any) -> None:
    append_line(directory / AUDIT_NAME, {"time": clock_time(), "event": event, **details}, durable=True)


def read_audit(directory: Path) -> Iterator[dict[str, Any]]:
    """The lines that are whole."""
    with suppress(FileNotFoundError), (directory / AUDIT_NAME).open("rb") as stream:
        for line in stream:
            with suppress(ValueError, TypeError):
                yield dict(json.loads(line))
