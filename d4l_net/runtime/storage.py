"""Checkpoint files, and the lock that gives a directory one owner."""

import fcntl
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Generic, TypeVar

from d4l_net.errors import D4LError
from d4l_net.store.archive import Damaged, read_archive, write_archive

T = TypeVar("T")
CHECKPOINT_VERSION = 1
log = logging.getLogger(__name__)


@contextmanager
def owning(directory: Path, flag: str) -> Iterator[None]:
    """The kernel drops the lock when its process ends, so a crash leaves nothing to clean up."""
    if directory.exists() and not directory.is_dir():
        raise D4LError(f"{directory}: {flag} is a file; give a directory")
    directory.mkdir(parents=True, exist_ok=True)
    with (directory / ".lock").open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise D4LError(
                f"{directory} is in use by another process; stop that one, or use another {flag}"
            ) from None
        yield


class Checkpoints(Generic[T]):
    """The newest checkpoint and the one before it."""

    def __init__(self, directory: Path, kind: str, shape: type[T]) -> None:
        self.path = directory / "checkpoint.npz"
        self._previous = directory / "checkpoint.previous.npz"
        self._next = directory / "checkpoint.next.npz"
        self._kind, self._shape = f"{kind} checkpoint", shape

    def save(self, value: T) -> None:
        write_archive(self._next, self._kind, CHECKPOINT_VERSION, value)
        if self.path.exists():
            self.path.replace(self._previous)
        self._next.replace(self.path)

    def load(self) -> T | None:
        """A damaged one gives way to an older good one and is set aside; with no good one, nothing is touched."""
        damaged: list[tuple[Path, Damaged]] = []
        for path in filter(Path.exists, (self._next, self.path, self._previous)):
            try:
                value = read_archive(path, self._kind, CHECKPOINT_VERSION, self._shape)
            except Damaged as error:
                damaged.append((path, error))
                continue
            for bad, reason in damaged:
                names = (bad.with_name(f"checkpoint.damaged-{number}.npz") for number in count(1))
                aside = bad.rename(next(name for name in names if not name.exists()))
                log.warning("%s; kept as %s, resuming from %s", reason, aside.name, path.name)
            return value
        if damaged:
            raise D4LError(
                f"{damaged[0][1]}, and no earlier one is whole; restore it, or use a new directory"
            )
        return None

    def remove(self) -> None:
        for path in (self._next, self._previous, self.path):
            path.unlink(missing_ok=True)
