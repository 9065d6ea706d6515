"""The registry of formats. To add one, write a module with `read(request) -> Draft` and give it an entry.

A file goes by its first bytes. Its extension counts only where those say nothing, and in a folder's listing.
A module, and with it the format's library, is imported only when a file needs it.
"""

import gzip
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from d4l_net.data.rules import CURRENT, Rules
from d4l_net.data.table import Draft, Request
from d4l_net.errors import D4LError

_GLIMPSED_BYTES = 2**16


@dataclass(frozen=True)
class Glimpse:
    """What a format is recognised by."""

    path: Path
    head: bytes = b""  # the first bytes, unpacked if the file is gzipped; none for a folder
    gzipped: bool = False
    members: tuple[str, ...] = ()  # the names in a zip archive or a folder


Test = Callable[[Glimpse], bool]


@dataclass(frozen=True)
class FileFormat:
    name: str
    module: str  # under d4l_net.data
    recognises: Test
    suffixes: tuple[str, ...] = ()
    options: tuple[str, ...] = ()  # the fields of ReadOptions that it heeds, beside those that all do
    may_be_gzipped: bool = False
    newer: bool = False  # see Rules.newer_formats

    def read(self, request: Request) -> Draft:
        draft: Draft = import_module(f"d4l_net.data.{self.module}").read(request)
        return draft


def _starts(pattern: bytes) -> Test:
    return lambda file: re.match(pattern, file.head, re.DOTALL) is not None


def _has_member(pattern: str) -> Test:
    return lambda file: file.path.is_file() and any(re.fullmatch(pattern, name) for name in file.members)


def _is_hdf5(file: Glimpse) -> bool:
    """MATLAB v7.3 and others put a block of their own in front."""
    return any(file.head.startswith(b"\x89HDF\r\n\x1a\n", at) for at in (0, 512, 1024, 2048, 4096))


def _is_image(file: Glimpse) -> bool:
    marked = _starts(rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a")
    return file.path.is_dir() or file.path.suffix.lower() in IMAGE_SUFFIXES or marked(file)


IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_COLUMN_OPTIONS = ("id_column", "ignore_columns")
_TABLE_OPTIONS = (*_COLUMN_OPTIONS, "header", "skip_lines", "decimal")

TEXT = FileFormat(
    "text",
    "tables.delimited",
    lambda file: False,  # it is what remains
    suffixes=(".csv", ".tsv", ".tab", ".txt", ".dat"),
    options=(*_TABLE_OPTIONS, "delimiter"),
    may_be_gzipped=True,
)
FORMATS = (  # the first that recognises a file reads it
    FileFormat("NumPy", "arrays.npy", _starts(rb"\x93NUMPY"), suffixes=(".npy",), may_be_gzipped=True),
    FileFormat("HDF5", "arrays.hdf5", _is_hdf5, suffixes=(".h5", ".hdf5"), options=("array",)),
    FileFormat("MATLAB", "arrays.matlab", _starts(rb"MATLAB 5\.0"), suffixes=(".mat",), options=("array",)),
    FileFormat(
        "Excel",
        "tables.sheets",
        _has_member("xl/.*"),
        suffixes=(".xlsx", ".xlsm"),
        options=(*_TABLE_OPTIONS, "array"),
    ),
    FileFormat(
        "NumPy archive", "arrays.npz", _has_member(r".*\.npy"), suffixes=(".npz",), options=("array",)
    ),
    FileFormat("image", "pictures.image_samples", _is_image, options=("patch_size", "stride")),
    TEXT,
)

# Formats that are known and not read, by their first bytes.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    rb"PAR1": "a Parquet file",
    rb"ARROW1": "an Arrow file",
    rb"%PDF": "a PDF file",
    rb"\xfd7zXZ": "xz-compressed",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded",
}


def format_of(path: Path, rules: Rules = CURRENT) -> FileFormat:
    file = _glimpse(path)
    known = [entry for entry in FORMATS if rules.newer_formats or not entry.newer]
    found = next((entry for entry in known if entry.recognises(file)), None)
    if found is None:
        _refuse_foreign(file)
        # A binary file without a mark is most likely a damaged one of the kind that its name says.
        by_name = (entry for entry in known if b"\0" in file.head[:520] and _suffix(path) in entry.suffixes)
        found = next(by_name, TEXT)
    if file.gzipped and not found.may_be_gzipped:
        raise D4LError(f"{path}: a gzipped {found.name} file; unpack it with gunzip")
    return found


def kind_of_file(path: Path) -> str:
    """The name of the file's entry in FORMATS, such as NumPy, image or text."""
    return format_of(path).name


def is_data_file(path: Path, rules: Rules = CURRENT) -> bool:
    """Whether a folder's entry is named like a table or an array."""
    known = (entry for entry in FORMATS if rules.newer_formats or not entry.newer)
    return any(_suffix(path) in entry.suffixes for entry in known)


def visible_files(folder: Path, paths: Iterable[Path]) -> list[Path]:
    """The files that a person would count, with 2 before 10."""
    return [path for path in visible_entries(folder, paths) if not path.is_dir()]


def visible_entries(folder: Path, paths: Iterable[Path]) -> list[Path]:
    def is_visible(path: Path) -> bool:
        return not any(part.startswith((".", "~$", "__MACOSX")) for part in path.relative_to(folder).parts)

    def natural(path: Path) -> tuple[list[str | int], str]:
        parts = re.split("([0-9]+)", path.relative_to(folder).as_posix().casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)

    return sorted(filter(is_visible, paths), key=natural)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _glimpse(path: Path) -> Glimpse:
    try:
        if path.is_dir():
            return Glimpse(path, members=tuple(entry.name for entry in visible_files(path, path.iterdir())))
        with path.open("rb") as stream:
            head = stream.read(_GLIMPSED_BYTES)
    except OSError as error:
        raise D4LError(f"{path}: {error.strerror}; check the path and its permissions") from None
    if not head:
        raise D4LError(f"{path}: the file is empty; give a file with at least one sample")
    if head.startswith(b"\x1f\x8b"):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as unpacked:
            return Glimpse(path, unpacked.read(_GLIMPSED_BYTES), gzipped=True)
        raise D4LError(f"{path}: the gzip data is damaged or cut short; copy the file again")
    if not head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Glimpse(path, head)
    try:
        with zipfile.ZipFile(path) as archive:
            return Glimpse(path, head[:4], members=tuple(archive.namelist()))
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise D4LError(f"{path}: the archive is damaged or cut short; copy or save it again") from None


def _refuse_foreign(file: Glimpse) -> None:
    if file.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        what = "a zip archive, but neither .npz nor .xlsx" if file.members else "an archive without any array"
        raise D4LError(f"{file.path}: {what}; unpack it, or save the data as .csv")
    for pattern, what in _FOREIGN.items():
        if _starts(pattern)(file):
            raise D4LError(f"{file.path}: this is {what}; save the data as .csv, .xlsx or .npy")
