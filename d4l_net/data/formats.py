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
from functools import cached_property
from importlib import import_module
from pathlib import Path

from d4l_net.data.foreign import name_archive, name_foreign
from d4l_net.data.rules import CURRENT, Rules
from d4l_net.data.table import Draft, Request
from d4l_net.data.text import beginning_as_text
from d4l_net.errors import D4LError

_GLIMPSED_BYTES = 2**16


@dataclass(frozen=True)
class Glimpse:
    """What a format is recognised by."""

    path: Path
    head: bytes = b""  # the first bytes, unpacked if the file is gzipped; none for a folder
    gzipped: bool = False
    members: tuple[str, ...] = ()  # the names in a zip archive or a folder

    @cached_property
    def text(self) -> str:
        return beginning_as_text(self.head)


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
    newer_suffixes: tuple[str, ...] = ()

    def read(self, request: Request) -> Draft:
        draft: Draft = import_module(f"d4l_net.data.{self.module}").read(request)
        return draft


def _starts(pattern: bytes) -> Test:
    return lambda file: re.match(pattern, file.head, re.DOTALL) is not None


def _says(pattern: str, suffix: str | None = None) -> Test:
    """For a text format. One whose damaged file would pass for a table also goes by its extension."""
    return lambda file: bool(re.match(pattern, file.text, re.IGNORECASE)) or _suffix(file.path) == suffix


def _has_member(pattern: str) -> Test:
    return lambda file: file.path.is_file() and any(re.fullmatch(pattern, name) for name in file.members)


def _is_hdf5(file: Glimpse) -> bool:
    """MATLAB v7.3 and others put a block of their own in front."""
    return any(file.head.startswith(b"\x89HDF\r\n\x1a\n", at) for at in (0, 512, 1024, 2048, 4096))


def _is_svmlight(file: Glimpse) -> bool:
    """Most lines hold a label and index:value pairs, and nothing else. A line of zeros is its label alone."""
    lines = [words for line in file.text.splitlines()[:200] if (words := line.partition("#")[0].split()[:20])]
    # The glimpse may end within a word.
    rows = [words[:-1] if words is lines[-1] and len(words) > 2 else words for words in lines]
    full = [words for words in rows if len(words) > 1 or ":" in words[0]]
    return 2 * sum(bool(_SVMLIGHT_LINE.fullmatch(" ".join(words))) for words in full) > len(full)


def _is_tenx_folder(file: Glimpse) -> bool:
    parts = (r"\.mtx(\.gz)?$", r"barcodes\.tsv(\.gz)?$")
    return file.path.is_dir() and all(any(re.search(p, name.lower()) for name in file.members) for p in parts)


def _is_image(file: Glimpse) -> bool:
    marked = _starts(rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a")
    return file.path.is_dir() or file.path.suffix.lower() in IMAGE_SUFFIXES or marked(file)


IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_SVMLIGHT_LINE = re.compile(r"(?:[-+.,\deE]+ )?(?:qid:\d+ ?)?(?:\d+:[-+.\w]+(?: |$))*")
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
    FileFormat(
        "HDF5",
        "arrays.hdf5",
        _is_hdf5,
        suffixes=(".h5", ".hdf5"),
        newer_suffixes=(".h5ad", ".nc4", ".hdf", ".he5"),
        options=("array",),
    ),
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
    FileFormat(
        "netCDF",
        "arrays.netcdf",
        _starts(rb"CDF[\x01\x02]"),
        suffixes=(".nc", ".cdf"),
        options=("array",),
        newer=True,
    ),
    FileFormat(
        "Parquet",
        "tables.parquet",
        _starts(rb"PAR1[\x00-\x1f]|ARROW1\0"),
        suffixes=(".parquet", ".pq", ".feather", ".arrow"),
        options=_COLUMN_OPTIONS,
        newer=True,
    ),
    FileFormat("10x", "arrays.tenx_folder", _is_tenx_folder, newer=True),
    FileFormat("image", "pictures.image_samples", _is_image, options=("patch_size", "stride")),
    FileFormat(
        "Matrix Market",
        "arrays.matrix_market",
        _says(r"\s*%%?MatrixMarket", ".mtx"),
        suffixes=(".mtx",),
        may_be_gzipped=True,
        newer=True,
    ),
    FileFormat(
        "ARFF",
        "tables.arff",
        _says(r"(?:\s*+%.*+)*+\s*+@(?:relation|attribute)\s", ".arff"),
        suffixes=(".arff",),
        options=_COLUMN_OPTIONS,
        may_be_gzipped=True,
        newer=True,
    ),
    FileFormat(
        "GEO",
        "tables.geo",
        _says(r'\s*(?:\^(?:database|dataset|series|sample|platform) ?=|"?!(?:series|dataset|sample)_)'),
        suffixes=(".soft",),
        options=TEXT.options,
        may_be_gzipped=True,
        newer=True,
    ),
    FileFormat(
        "svmlight",
        "arrays.svmlight",
        _is_svmlight,
        suffixes=(".svm", ".svmlight", ".libsvm"),
        may_be_gzipped=True,
        newer=True,
    ),
    TEXT,
)


def format_of(path: Path, rules: Rules = CURRENT) -> FileFormat:
    file = _glimpse(path)
    known = [entry for entry in FORMATS if rules.newer_formats or not entry.newer]
    found = next((entry for entry in known if entry.recognises(file)), None)
    if found is None:
        if file.members or file.head.startswith(b"PK\x05\x06"):
            raise D4LError(f"{path}: {name_archive(file.members)}; unpack it, or save the data as .csv")
        if foreign := name_foreign(file.head, file.text if rules.newer_formats else ""):
            raise D4LError(f"{path}: this is {foreign}")
        # A binary file without a mark is most likely a damaged one of the kind that its name says.
        is_binary = b"\0" in file.head[:520] and "\0" in file.text
        found = next((entry for entry in known if is_binary and _suffix(path) in entry.suffixes), TEXT)
    if file.gzipped and not found.may_be_gzipped:
        raise D4LError(f"{path}: a gzipped {found.name} file; unpack it with gunzip")
    return found


def kind_of_file(path: Path) -> str:
    """The name of the file's entry in FORMATS, such as NumPy, image or text."""
    return format_of(path).name


def newer_name(path: Path) -> str | None:
    """What a file is, if only the newer rules can tell."""
    file = _glimpse(path)
    found = next((entry for entry in FORMATS if entry.recognises(file)), TEXT)
    return f"a {found.name} file" if found.newer else None


def is_data_file(path: Path, rules: Rules = CURRENT) -> bool:
    """Whether a folder's entry is named like a table or an array."""
    known = (entry for entry in FORMATS if rules.newer_formats or not entry.newer)
    if path.is_dir():
        return rules.newer_formats and is_tenx_folder(path)
    return any(
        _suffix(path) in entry.suffixes + entry.newer_suffixes * rules.newer_formats for entry in known
    )


def is_tenx_folder(path: Path) -> bool:
    with suppress(D4LError):  # such as lost+found, which may not be listed
        return _is_tenx_folder(_glimpse(path))
    return False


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
