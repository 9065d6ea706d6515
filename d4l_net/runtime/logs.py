"""Log lines, readable or JSON."""

import contextlib
import json
import logging
import sys
from datetime import UTC, datetime

from d4l_net.errors import printable
from d4l_net.protocol.actions import Note

log = logging.getLogger("d4l_net")


class _Text(logging.Formatter):
    def __init__(self, stamped: bool) -> None:
        super().__init__()
        self._stamped = stamped

    def format(self, record: logging.LogRecord) -> str:
        stamp = self.formatTime(record, "%Y-%m-%d %H:%M:%S ") if self._stamped else ""
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return stamp + level + printable(record.getMessage())


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(
            line | {key: value for key in ("event", "agent") if (value := vars(record).get(key)) is not None}
        )


class _Stderr(logging.Handler):
    """Looks the stream up for each line, because a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError, ValueError):  # a closed terminal must not end a job
            print(self.format(record), file=sys.stderr, flush=True)


def configure(style: str) -> None:
    """`text` and `json` for daemons; `quiet`, for the other commands, shows only warnings."""
    handler = _Stderr()
    handler.setFormatter(_Json() if style == "json" else _Text(stamped=style == "text"))
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.WARNING if style == "quiet" else logging.INFO)


def log_note(note: Note) -> None:
    level = logging.WARNING if note.warning else logging.INFO
    log.log(level, "%s", note.text, extra={"event": note.kind, "agent": note.agent})
