"""Files that appear whole or not at all, and the lock that gives a directory one owner."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from d4l_net.errors import D4LError, ErrorKind


@contextmanager
def replacing(path: Path, mode: int = 0o666, durable: bool = True) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all. `durable` waits until a power cut could not undo it."""
    draft = path.with_name(f".{path.name}.part")
    draft.unlink(missing_ok=True)
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as stream:
            yield stream
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        draft.replace(path)
        if durable:
            sync_folder(path.parent)
    except BaseException as error:
        draft.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(draft), draft):
            error.filename = str(path)  # a failed write names no file, and the draft is gone
        raise


def sync_folder(folder: Path) -> None:
    """A new name belongs to its folder, and is lost in a power cut until the folder is synced too."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # a folder that may be written but not listed
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot
            raise
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """With its parents, durably."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        sync_folder(path.parent)


@contextmanager
def owning(directory: Path, flag: str) -> Iterator[None]:
    """The kernel drops the lock when its process ends, so a crash leaves nothing to clean up."""
    if directory.exists() and not directory.is_dir():
        raise D4LError(f"{directory}: {flag} is a file; give a directory")
    make_folder(directory)
    with (directory / ".lock").open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise D4LError(
                f"{directory} is in use by another process; stop that one, or use another {flag}",
                ErrorKind.STATE,
            ) from None
        yield
