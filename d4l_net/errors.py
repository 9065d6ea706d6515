"""The one error that users are meant to see."""

from collections.abc import Iterable
from enum import StrEnum


class ErrorKind(StrEnum):
    """What went wrong, for code to act on. A message is for people, and may quote their data; a kind never does."""

    SETTINGS = "settings"  # an option, or anything that has no kind below
    DATA = "data"  # the shard cannot be read or used
    MISFIT = "misfit"  # the shard does not go with the other sites'
    DATA_CHANGED = "data-changed"  # since the job began
    DAMAGED = "damaged"  # a stored file is not what was written
    VERSION = "version"  # of a stored file, or of a peer's protocol
    STATE = "state"  # a directory is in use, or holds another job
    TOKEN = "token"
    OVERFLOW = "overflow"
    DISK = "disk"
    MEMORY = "memory"
    INTERRUPTED = "interrupted"
    BUG = "bug"


class D4LError(ValueError):
    """Bad input or a refused request. The message is one line that names the cause and the remedy."""

    def __init__(self, message: str = "", kind: ErrorKind = ErrorKind.SETTINGS) -> None:
        super().__init__(message)
        self.kind = kind


def kind_of(error: BaseException) -> ErrorKind:
    if isinstance(error, D4LError):
        return error.kind
    if isinstance(error, MemoryError):
        return ErrorKind.MEMORY
    return ErrorKind.DISK if isinstance(error, OSError) else ErrorKind.BUG


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    from difflib import get_close_matches

    names = sorted(known)
    nearest = get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(names)}"


def printable(text: str) -> str:
    """Text from a file or a peer, with control characters escaped so that it cannot drive a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
