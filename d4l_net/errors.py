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
    SURPLUS = "surplus"  # every shard has an agent already
    EVICTED = "evicted"
    REVOKED = "revoked"
    POLICY = "policy"  # the site's own
    OVERFLOW = "overflow"
    DISK = "disk"
    MEMORY = "memory"
    INTERRUPTED = "interrupted"
    KILLED = "killed"  # by a signal that it could not answer
    SUPERSEDED = "superseded"  # the coordinator has gone on to another job
    BUG = "bug"


#: What the hub says of an agent that left with an error of that kind. The error itself stays at the site.
FAILURES = {
    ErrorKind.SETTINGS: "the job's settings do not work there; see its log",
    ErrorKind.DATA: "it cannot read or use its data; its log names the line and the remedy",
    ErrorKind.DATA_CHANGED: "its data has changed since the job began; its log says how it can keep its place",
    ErrorKind.DAMAGED: "a file in its state directory is damaged; see its log",
    ErrorKind.VERSION: "its state directory is from a newer release; upgrade d4l-net there",
    ErrorKind.STATE: "its state directory is in use or holds another job; see its log",
    ErrorKind.OVERFLOW: "its numbers overflowed; add --standardize, --normalize or --dtype float64",
    ErrorKind.DISK: "a file could not be read or written there; check that its disk is not full",
    ErrorKind.MEMORY: "it ran out of memory; give it --memory, or use fewer --atoms",
    ErrorKind.INTERRUPTED: "it was told to stop",
    ErrorKind.KILLED: "its process was killed, perhaps for lack of memory; if so, give it --memory",
    ErrorKind.SUPERSEDED: "it had joined with the earlier settings, and must start again; --stay does that",
    ErrorKind.MISFIT: "its data does not go with the job's; see its log",
    ErrorKind.TOKEN: "its token has changed; see its log",
    ErrorKind.BUG: "it failed unexpectedly; see its log",
}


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


def explain(error: D4LError | OSError | MemoryError) -> D4LError:
    """Any error that users can mend, in their words."""
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        remedy = "check the path, its permissions and the free space"
        return D4LError(f"{place}{error.strerror or error}; {remedy}", kind_of(error))
    if isinstance(error, MemoryError):
        return D4LError("out of memory; use fewer samples or atoms, or more machines", kind_of(error))
    return error


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    from difflib import get_close_matches

    names = sorted(known)
    nearest = get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(names)}"


def printable(text: str) -> str:
    """Text from a file or a peer, with control characters escaped so that it cannot drive a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
