"""The coordinator's log: a line of progress every few seconds at most, and one at the end."""

import time
from collections.abc import Callable
from typing import Any

_EVERY = 5.0


class Ticker:
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._due_at = time.monotonic() + _EVERY
        self._last = ""

    def update(self, status: dict[str, Any]) -> None:
        if time.monotonic() < self._due_at:
            return
        if status["state"] == "waiting":
            line = f"waiting for {status['waiting_for']}"
        else:
            line = f"step {status['step']}" + (f" of {status['steps']}" if status["steps"] else "")
            line += "" if status["objective"] is None else f", objective about {status['objective']:.6g}"
        self._due_at = time.monotonic() + _EVERY
        if line != self._last:
            self._last = line
            self._say(line)


def last_line(summary: dict[str, Any]) -> str:
    """A privacy mode may withhold either figure."""
    effort = f"{summary['steps']} steps and {summary['rounds']} rounds"
    if summary["objective"] is not None:
        effort = f"objective {summary['objective']:.6g} after {effort}"
    return f"done: {effort}" + ("" if summary["r2"] is None else f", R² {summary['r2']:.3f}")
