"""How far a long read has come. The readers report it, and a command may choose to show it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

Watcher = Callable[[Path, float], None]  # a file, and the share of it that is read; 1 ends every read

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report(path: Path, share: float) -> None:
    if watcher := _watcher.get():
        watcher(path, share)
