"""A line of progress in the coordinator's log, every few seconds at most."""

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
