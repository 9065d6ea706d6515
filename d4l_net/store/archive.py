"""Fields and arrays in one .npz file, without pickle: a JSON header, and one entry for each array.

Every entry carries the zip format's CRC-32, and is checked when it is read.
"""

import json
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from d4l_net.arrays import Array, checked_array
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.store.files import replacing
from d4l_net.store.versions import Format

T = TypeVar("T")
_HEADER = "header"
_REFERENCE = "$array"


def recast(value: object, kind: type[T]) -> T:
    """Between a schema and the class that the program uses, or from plain fields to either, by the fields' names."""
    return msgspec.convert(value, kind, from_attributes=True, dec_hook=checked_array)


def write_archive(path: Path, format: Format, stored: msgspec.Struct) -> None:
    arrays: dict[str, Array] = {}

    def hoist(name: str, item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[name] = item
            return {_REFERENCE: name}
        if isinstance(item, tuple | list):
            return [hoist(f"{name}.{index}", inner) for index, inner in enumerate(item)]
        fields = msgspec.structs.asdict(item) if isinstance(item, msgspec.Struct) else item
        if isinstance(fields, dict):
            return {key: hoist(f"{name}.{key}" if name else key, inner) for key, inner in fields.items()}
        return item

    header = json.dumps(
        {"format": f"d4l-net {format.name}", "version": format.version, "fields": hoist("", stored)}
    )
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in {_HEADER: np.array(header.encode()), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read_archive(path: Path, format: Format, schema: type[T], without: str | None = None) -> T:
    """`without` names a field whose array is left unread, as None."""
    with path.open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                header = json.loads(_read_entry(archive, _HEADER).item())
                if header["format"] != f"d4l-net {format.name}":
                    raise D4LError(
                        f"{path}: this is a {header['format']}, not a {format.name}; check the path"
                    )
                return recast(
                    format.upgrade(path, header["version"], _restore(archive, header["fields"], without)),
                    schema,
                )
        except (D4LError, MemoryError):
            raise
        except Exception as error:  # a flipped bit can surface as almost anything
            message = f"{path}: damaged, or not a d4l-net {format.name} ({type(error).__name__})"
            raise D4LError(message, ErrorKind.DAMAGED) from None


def _read_entry(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(f"{name}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
        if entry.read(1):  # reading to the end is what checks the CRC
            raise ValueError("the entry is longer than its array")
    return array


def _restore(archive: zipfile.ZipFile, item: Any, without: str | None) -> Any:
    if isinstance(item, list):
        return [_restore(archive, inner, without) for inner in item]
    if not isinstance(item, dict):
        return item
    if _REFERENCE in item:
        return _read_entry(archive, item[_REFERENCE])
    return {key: None if key == without else _restore(archive, inner, without) for key, inner in item.items()}
