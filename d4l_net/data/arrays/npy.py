"""NumPy's .npy, gzipped or not. Nothing here unpickles."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.shards import apply_sidecar
from d4l_net.data.table import Draft, Request, refusing_damage
from d4l_net.errors import D4LError


def read(request: Request) -> Draft:
    with open_npy(request.path) as stored:
        draft = to_samples(str(request.path), stored, request)
    apply_sidecar(draft, request)
    return draft


@contextmanager
def open_npy(path: Path) -> Iterator[Stored]:
    with refusing_damage(path, "NumPy"), path.open("rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        stored = npy_stream(str(path), stream)
        is_whole = (
            stream is file and path.stat().st_size - file.tell() >= prod(stored.shape) * stored.dtype.itemsize
        )
        yield replace(stored, offset=file.tell()) if is_whole else stored


def npy_stream(name: str, stream: IO[bytes]) -> Stored:
    """Read in blocks: a memory map would count the whole file against the process."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, column_major, dtype = read_header(stream)
    if dtype.hasobject:
        return Stored.refused("pickled objects, which are never loaded; save numbers or strings")
    inner = (shape[::-1] if column_major else shape)[1:]

    def block(start: int, stop: int) -> Array:
        size = (stop - start) * prod(inner) * dtype.itemsize
        raw = stream.read(size)
        if len(raw) < size:
            raise D4LError(f"{name}: the data of shape {shape} is cut short; copy or save the file again")
        return np.frombuffer(raw, dtype).reshape(stop - start, *inner)

    return Stored(shape, dtype, block, column_major)
