"""A directory's newest checkpoint, and the one before it."""

import logging
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Generic, TypeVar

from msgspec import Struct

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.store.archive import read_archive, write_archive
from d4l_net.store.files import sync_folder
from d4l_net.store.versions import Format

T = TypeVar("T", bound=Struct)
log = logging.getLogger(__name__)


class Checkpoints(Generic[T]):
    def __init__(self, directory: Path, format: Format, schema: type[T]) -> None:
        self.path = directory / "checkpoint.npz"
        self._previous = directory / "checkpoint.previous.npz"
        self._next = directory / "checkpoint.next.npz"
        self._format, self._schema = format, schema

    def save(self, stored: T) -> None:
        write_archive(self._next, self._format, stored)
        if self.path.exists():
            self.path.replace(self._previous)
        self._next.replace(self.path)
        sync_folder(self.path.parent)

    def peek(self) -> T | None:
        """The newest that is whole, for a reader that does not own the directory. Nothing is changed."""
        for path in (self._next, self.path, self._previous):
            with suppress(D4LError, OSError):
                return read_archive(path, self._format, self._schema)
        return None

    def load(self, without: str | None = None) -> T | None:
        """A damaged one gives way to an older good one and is set aside; with no good one, nothing is touched."""
        damaged: list[tuple[Path, D4LError]] = []
        for path in filter(Path.exists, (self._next, self.path, self._previous)):
            try:
                stored = read_archive(path, self._format, self._schema, without)
            except D4LError as error:
                if error.kind != ErrorKind.DAMAGED:
                    raise
                damaged.append((path, error))
                continue
            for bad, reason in damaged:
                names = (bad.with_name(f"checkpoint.damaged-{number}.npz") for number in count(1))
                aside = bad.rename(next(name for name in names if not name.exists()))
                log.warning("%s; kept as %s, resuming from %s", reason, aside.name, path.name)
            return stored
        if damaged:
            message = f"{damaged[0][1]}, and no earlier one is whole; restore it, or use a new directory"
            raise D4LError(message, ErrorKind.DAMAGED)
        return None

    def remove(self) -> None:
        for path in (self._next, self._previous, self.path):
            path.unlink(missing_ok=True)
