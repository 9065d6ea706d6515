"""Telling formats apart. A file goes by its first bytes; only a folder's listing goes by extensions."""

import gzip
import re
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from d4l_net.errors import D4LError

IMAGE_SUFFIXES = frozenset(
    [".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm"]
)
_BINARY_SUFFIXES = {
    ".npy": "NumPy",
    ".npz": "NumPy archive",
    ".mat": "MATLAB",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".xlsx": "Excel",
    ".xlsm": "Excel",
}
TABLE_SUFFIXES = frozenset([*_BINARY_SUFFIXES, ".csv", ".tsv", ".tab", ".txt", ".dat"])

_HDF5 = b"\x89HDF\r\n\x1a\n"
_IMAGE_MARKS = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"II+\0", b"GIF87a", b"GIF89a")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"%PDF": "a PDF file",
    b"\xfd7zXZ": "xz-compressed",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded" for protocol in range(2, 6)},
}


def kind_of_file(path: Path) -> str:
    """One of: NumPy, NumPy archive, MATLAB, HDF5, Excel, image, text."""
    try:
        with path.open("rb") as stream:
            head = stream.read(520)
    except OSError as error:
        raise D4LError(f"{path}: {error.strerror}; check the path and its permissions") from None
    if not head:
        raise D4LError(f"{path}: the file is empty; give a file with at least one sample")
    if head.startswith(b"\x1f\x8b"):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as unpacked:
            if unpacked.read(6) == b"\x93NUMPY":
                return "NumPy"
        return "text"
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    if _HDF5 in (head[:8], head[512:]):  # MATLAB v7.3 puts a block of its own in front
        return "HDF5"
    if head.startswith(b"MATLAB 5.0"):
        return "MATLAB"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _kind_of_zip(path)
    if head.startswith(_IMAGE_MARKS) or path.suffix.lower() in IMAGE_SUFFIXES:
        return "image"
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise D4LError(f"{path}: this is {what}; save the data as .csv, .xlsx or .npy")
    return _BINARY_SUFFIXES.get(path.suffix.lower(), "text") if b"\0" in head else "text"


def visible_files(folder: Path, paths: Iterable[Path]) -> list[Path]:
    """The files that a person would count, with 2 before 10."""

    def is_visible(path: Path) -> bool:
        return not any(part.startswith((".", "~$", "__MACOSX")) for part in path.relative_to(folder).parts)

    def natural(path: Path) -> tuple[list[str | int], str]:
        parts = re.split("([0-9]+)", path.relative_to(folder).as_posix().casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)

    return sorted((path for path in paths if is_visible(path) and not path.is_dir()), key=natural)


def _kind_of_zip(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise D4LError(f"{path}: the archive is damaged or cut short; copy or save it again") from None
    if any(name.startswith("xl/") for name in names):
        return "Excel"
    if not names or any(name.endswith(".npy") for name in names):
        return "NumPy archive"
    raise D4LError(f"{path}: a zip archive, but neither .npz nor .xlsx; unpack it, or save the data as .csv")
