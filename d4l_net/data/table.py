"""What the reader is asked for, what each format hands over, and what callers get."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.room import Room
from d4l_net.data.rules import CURRENT, Rules
from d4l_net.errors import D4LError, ErrorKind


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. None means: tell from the file. Each field is the flag of the same name."""

    array: str | None = None  # the array, variable, dataset or sheet
    header: bool | None = None
    id_column: str | None = None  # a name, a position from 1, or "none"
    ignore_columns: tuple[str, ...] = ()
    skip_lines: int = 0
    delimiter: str | None = None
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    drop_incomplete: bool = False
    patch_size: int | None = None
    stride: int = 1
    labels: str | None = None  # a column or array of the file, or else a file with one label a sample
    missing: tuple[str, ...] = ()  # what marks a missing cell; numbers match by value

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise D4LError(f"--decimal is '{self.decimal}'; use '.' or ','")


@dataclass(frozen=True)
class Request:
    """One call of `read_samples`, as a format's module gets it."""

    path: Path
    options: ReadOptions = field(default_factory=ReadOptions)
    transpose: bool = False
    dtype: str | None = None
    columns: tuple[str, ...] = ()  # a model's; a format may choose them itself, or leave that to the reader
    features: int = 0  # a model's number of columns, named or not
    rules: Rules = CURRENT
    room: Room | None = None  # without it, everything is read into memory

    def dtype_for(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """The dtype asked for, or else float32 where that loses nothing."""
        return np.dtype(self.dtype or (np.float32 if np.can_cast(stored, np.float32) else np.float64))


@dataclass(frozen=True, eq=False)
class Table:
    """Samples as rows: n x M, C-contiguous, writable, native, float32 or float64.

    They are dense and finite, unless the caller asked for a `scipy.sparse.csr_array` or for gaps as NaN.
    A caller that gave a `Room` may get `Rows` on disk.
    """

    samples: Array
    columns: tuple[str, ...] | None = None  # M feature names
    row_names: tuple[str, ...] | None = None  # n sample names
    labels: Array | None = None  # n strings
    patch_shape: tuple[int, ...] | None = None  # (h, w) or (h, w, channels), whose product is M
    description: str = ""  # one printable line: what was read, and what was set aside
    id_column: str | None = None  # the name of the column that gave `row_names`
    hints: tuple[str, ...] = ()  # the parts of the description that call for the user's attention
    # The table covers n + len(dropped) consecutive samples of the original file, from `first_row` on.
    first_row: int = 0
    dropped: tuple[int, ...] = ()  # the positions in that file, from 0 and rising, of those left out
    dropped_names: tuple[str, ...] = ()  # their ids, if the samples have any

    @property
    def positions(self) -> Array:
        """Where each of the n samples stands among those of the original file, from 0."""
        covered = np.arange(self.samples.shape[0] + len(self.dropped)) + self.first_row
        return np.delete(covered, np.array(self.dropped, dtype=np.int64) - self.first_row)


class Hint(str):
    """A note that calls for the user's attention."""


def _by_position(sample: int, feature: int) -> tuple[str, str]:
    return f"sample {sample}", f"feature {feature} (from 0)"


@dataclass(eq=False)
class Draft:
    """A format's result, turned and typed but not yet checked. The fields of a Table mean the same here."""

    samples: Array  # NaN for a gap; a csr_array if the file stores it sparse
    notes: list[str] = field(default_factory=list)
    columns: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    labels: Array | None = None
    patch_shape: tuple[int, ...] | None = None
    id_column: str | None = None
    first_row: int = 0
    dropped: tuple[int, ...] = ()
    dropped_names: tuple[str, ...] = ()
    # For messages. The functions take a sample's and a feature's position.
    source: str = ""  # the file, with its sheet or array
    locate: Callable[[int, int], tuple[str, str]] = _by_position  # such as "line 3", "column 2 ('age')"
    written: Callable[[int, int], str] | None = None  # the cell as the file spells it
    handle: Callable[[int], str] | None = None  # what --ignore-column takes for a feature, where it applies


@contextmanager
def reading_data() -> Iterator[None]:
    """Give the kind DATA to every refusal that has no kind of its own."""
    try:
        yield
    except D4LError as error:
        if error.kind is ErrorKind.SETTINGS:
            error.kind = ErrorKind.DATA
        raise


@contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """Format libraries answer a damaged file with almost any exception."""
    try:
        yield
    except (D4LError, MemoryError):
        raise
    except Exception as error:
        raise D4LError(
            f"{path}: not a readable {kind} file ({cause_of(error)}); copy or save it again"
        ) from error


def cause_of(error: Exception) -> str:
    return " ".join(str(error).split())[:120] or type(error).__name__


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: str) -> str:
    """A user's text, short enough for a one-line message."""
    return f"'{text}'" if len(text) <= 40 else f"'{text[:37]}...'"


def listed(items: Iterable[str], most: int = 5) -> str:
    words = list(items)
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def missing_extra(path: object, kind: str, extra: str, library: str) -> D4LError:
    return D4LError(
        f"{path}: reading {kind} needs the '{extra}' extra; "
        f'run "pip install \'.[{extra}]\'" in a clone of d4l-net, or "pip install {library}"'
    )
