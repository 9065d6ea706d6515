"""Files of arrays: .npy, .npz, MATLAB and HDF5. Nothing here unpickles."""

import gzip
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.convert import Stored
from d4l_net.data.table import listed, missing_extra, quoted
from d4l_net.errors import D4LError, suggest

Arrays = Mapping[str, Stored]  # by name; the only array of an .npy file has the name ""


@contextmanager
def open_arrays(path: Path, kind: str) -> Iterator[Arrays]:
    """The arrays of a file of a kind in OPENERS. They can be read while the context lasts."""
    with refusing_damage(path, kind), ExitStack() as stack:
        yield OPENERS[kind](path, stack)


@contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """Format libraries answer a damaged file with almost any exception."""
    try:
        yield
    except (D4LError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise D4LError(f"{path}: not a readable {kind} file ({cause}); copy or save it again") from error


def choose_array(path: Path, arrays: Arrays, wanted: str | None) -> str:
    """The array that was asked for, or else the only matrix of numbers."""
    if "" in arrays:
        return ""
    if not arrays:
        raise D4LError(f"{path}: holds no array; save a matrix of numbers in it")
    if wanted is not None:
        if wanted.lstrip("/") not in arrays:
            raise D4LError(f"{path}: --array '{wanted}' is not in the file; {suggest(wanted, arrays)}")
        return wanted.lstrip("/")
    numeric = [name for name, array in arrays.items() if array.dtype.kind in "biufc" and len(array.shape) > 1]
    # MATLAB stores scalars and vectors as matrices too.
    matrices = [name for name in numeric if sum(side > 1 for side in arrays[name].shape) > 1] or numeric
    candidates = matrices or list(arrays)
    if len(candidates) > 1:
        shapes = (f"{quoted(name)} ({' x '.join(map(str, arrays[name].shape))})" for name in candidates)
        raise D4LError(f"{path}: holds several arrays, {listed(shapes, 8)}; choose one with --array NAME")
    return candidates[0]


def _open_npy(path: Path, stack: ExitStack) -> Arrays:
    stream: Any = stack.enter_context(path.open("rb"))
    if stream.peek(2).startswith(b"\x1f\x8b"):
        stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
    return {"": _npy_stream(str(path), stream)}


def _open_npz(path: Path, stack: ExitStack) -> Arrays:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if {"format.npy", "shape.npy", "data.npy"} <= set(members):
        from scipy.sparse import load_npz

        return {"": _sparse(load_npz(path))}
    return {
        name[:-4]: _npy_stream(f"{path}, array '{name[:-4]}'", stack.enter_context(archive.open(name)))
        for name in members
    }


def _npy_stream(name: str, stream: IO[bytes]) -> Stored:
    """Read in blocks: a memory map would count the whole file against the process."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, column_major, dtype = read_header(stream)
    inner = (shape[::-1] if column_major else shape)[1:]

    def block(start: int, stop: int) -> Array:
        if dtype.hasobject:
            raise D4LError(f"{name}: holds pickled objects, which are never loaded; save numbers or strings")
        size = (stop - start) * prod(inner) * dtype.itemsize
        raw = stream.read(size)
        if len(raw) < size:
            raise D4LError(f"{name}: the data of shape {shape} is cut short; copy or save the file again")
        return np.frombuffer(raw, dtype).reshape(stop - start, *inner)

    return Stored(shape, dtype, block, column_major)


def _sparse(matrix: Any) -> Stored:
    rows = matrix.tocsr()
    rows.check_format()
    return Stored(rows.shape, rows.dtype, lambda start, stop: rows[start:stop].toarray())


def _open_matlab(path: Path, stack: ExitStack) -> Arrays:
    from scipy.io import loadmat

    arrays: dict[str, Stored] = {}

    def add(name: str, value: Any) -> None:
        if not isinstance(value, np.ndarray):
            arrays[name] = _sparse(value)
        elif value.dtype.names and value.size == 1:  # a struct
            for key in value.dtype.names:
                add(f"{name}.{key}", value[key].item())
        elif value.dtype.hasobject and all(
            np.size(cell) == 1 for cell in value.flat
        ):  # a cell array of names
            arrays[name] = Stored.of(np.array([str(np.asarray(cell).item()) for cell in value.flat]))
        else:
            arrays[name] = Stored.of(value)

    for name, value in loadmat(stack.enter_context(path.open("rb"))).items():
        if not name.startswith("__") and value is not None:
            add(name, value)
    return arrays


def _open_hdf5(path: Path, stack: ExitStack) -> Arrays:
    try:
        import h5py
    except ImportError:
        raise missing_extra(path, "HDF5 and MATLAB v7.3", "hdf5", "h5py") from None
    file = stack.enter_context(h5py.File(path, "r"))
    arrays: dict[str, Stored] = {}

    def add(name: str, node: Any) -> None:
        if name.startswith("#"):  # MATLAB's own bookkeeping
            return
        if "MATLAB_sparse" in node.attrs and "data" in node:
            from scipy.sparse import csc_array

            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            arrays[name] = _sparse(csc_array((node["data"][:], node["ir"][:], node["jc"][:]), shape))
        elif isinstance(node, h5py.Dataset) and node.shape and "MATLAB_sparse" not in node.parent.attrs:
            matlab_class = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
            if matlab_class != "char":  # stored as a matrix of 16-bit numbers
                shape = node.shape[::-1] if matlab_class else node.shape
                arrays[name] = Stored(shape, node.dtype, lambda i, j: node[i:j], bool(matlab_class))

    file.visititems(add)
    return arrays


OPENERS: dict[str, Callable[[Path, ExitStack], Arrays]] = {
    "NumPy": _open_npy,
    "NumPy archive": _open_npz,
    "MATLAB": _open_matlab,
    "HDF5": _open_hdf5,
}
