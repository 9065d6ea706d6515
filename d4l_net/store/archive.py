"""Dataclasses on disk, as .npz files without pickle: a JSON header, and one entry for each array.

Every entry carries the zip format's CRC-32, and is checked when it is read.
"""

import json
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.records import from_record, to_record
from d4l_net.store.files import replacing

T = TypeVar("T")
_HEADER = "header"
_REFERENCE = "$array"


class Damaged(D4LError):
    """The file is not what was written."""


def write_archive(path: Path, kind: str, version: int, value: Any) -> None:
    arrays: dict[str, Array] = {}

    def hoist(name: str, item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[name] = item
            return {_REFERENCE: name}
        if isinstance(item, dict):
            return {key: hoist(f"{name}.{key}" if name else key, inner) for key, inner in item.items()}
        return item

    header = json.dumps(
        {"format": f"d4l-net {kind}", "version": version, "fields": hoist("", to_record(value))}
    )
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in {_HEADER: np.array(header.encode()), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read_archive(path: Path, kind: str, version: int, shape: type[T]) -> T:
    with path.open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                header = json.loads(_read_entry(archive, _HEADER).item())
                if header["format"] != f"d4l-net {kind}":
                    raise D4LError(f"{path}: this is a {header['format']}, not a {kind}; check the path")
                if header["version"] > version:
                    raise D4LError(
                        f"{path}: version {header['version']} is newer than this release; upgrade d4l-net"
                    )
                return from_record(shape, _restore(archive, header["fields"]))
        except (D4LError, MemoryError):
            raise
        except Exception as error:  # a flipped bit can surface as almost anything
            raise Damaged(f"{path}: damaged, or not a d4l-net {kind} ({type(error).__name__})") from None


def _read_entry(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(f"{name}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
        if entry.read(1):  # reading to the end is what checks the CRC
            raise ValueError("the entry is longer than its array")
    return array


def _restore(archive: zipfile.ZipFile, item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    if _REFERENCE in item:
        return _read_entry(archive, item[_REFERENCE])
    return {key: _restore(archive, inner) for key, inner in item.items()}
