"""What the reader is asked for, what each format hands over, and what callers get."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from d4l_net.arrays import Array
from d4l_net.errors import D4LError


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

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise D4LError(f"--decimal is '{self.decimal}'; use '.' or ','")


@dataclass(frozen=True, eq=False)
class Table:
    """Samples as rows: n x M, C-contiguous, writable, native, finite, float32 or float64."""

    samples: Array
    columns: tuple[str, ...] | None = None  # M feature names
    row_names: tuple[str, ...] | None = None  # n sample names
    labels: Array | None = None  # n strings
    patch_shape: tuple[int, ...] | None = None  # (h, w) or (h, w, channels), whose product is M
    description: str = ""  # one printable line: what was read, and what was set aside


@dataclass(eq=False)
class Draft:
    """A format's result, already turned and typed. NaN is left in it only for --drop-incomplete."""

    samples: Array
    notes: list[str] = field(default_factory=list)
    columns: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    labels: Array | None = None
    patch_shape: tuple[int, ...] | None = None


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
