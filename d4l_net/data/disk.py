"""Matrices that stay on disk. They are read and written by system calls: a mapped page would count as resident.

Working files have no name, so they go with their process, however it ends.
"""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from d4l_net.arrays import Array
from d4l_net.blocks import BLOCK_BYTES, Block, Matrix, Rows, Store, sparse_block
from d4l_net.errors import D4LError, ErrorKind

_WORTH_SKIPPING = 1 << 15  # bytes between two wanted rows


class File:
    """It owns the descriptor. Any number of threads may use it."""

    def __init__(self, descriptor: int, name: Path) -> None:
        self._descriptor, self._name = descriptor, name
        weakref.finalize(self, os.close, descriptor)

    def read(self, offset: int, count: int, dtype: DTypeLike) -> Array:
        values = np.empty(count, dtype)
        rest = values.view(np.uint8)
        while len(rest):
            done = os.preadv(self._descriptor, [rest.data], offset)
            if not done:
                raise self._changed()
            rest, offset = rest[done:], offset + done
        return values

    def write(self, offset: int, values: Array) -> None:
        rest = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        try:
            while len(rest):
                done = os.pwrite(self._descriptor, rest.data, offset)
                rest, offset = rest[done:], offset + done
        except OSError as error:
            error.filename = str(self._name)
            raise

    def _changed(self) -> D4LError:
        message = f"{self._name} was changed while in use; leave it as it is until the job ends"
        return D4LError(message, ErrorKind.DATA_CHANGED)


class UsersFile(File):
    """One that is read where it lies, and so must stay as it was."""

    def __init__(self, path: Path) -> None:
        super().__init__(os.open(path, os.O_RDONLY), path)
        self._written = os.fstat(self._descriptor).st_mtime_ns

    def read(self, offset: int, count: int, dtype: DTypeLike) -> Array:
        values = super().read(offset, count, dtype)
        if os.fstat(self._descriptor).st_mtime_ns != self._written:
            raise self._changed()
        return values


class Disk(Store):
    """Working files on the file system of `folder`, which need not exist yet."""

    def __init__(self, folder: Path) -> None:
        self.folder = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.is_dir())

    def free(self) -> int:
        """The bytes that may be written here."""
        return shutil.disk_usage(self.folder).free if os.access(self.folder, os.W_OK | os.X_OK) else 0

    def file(self, size: int = 0) -> File:
        with tempfile.TemporaryFile(prefix=".d4l-", dir=self.folder) as stream:
            stream.truncate(size)
            return File(os.dup(stream.fileno()), self.folder)

    def zeros(self, shape: tuple[int, int], dtype: DTypeLike) -> "DiskRows":
        return DiskRows(self.file(shape[0] * shape[1] * np.dtype(dtype).itemsize), 0, shape, dtype, self)

    def _collect_sparse(self, blocks: Iterable[Block]) -> Matrix:
        values, columns, ends = self.file(), self.file(), [np.zeros(1, np.int64)]
        stored = 0
        for block in blocks:
            values.write(stored * block.dtype.itemsize, block.data)
            columns.write(stored * 4, block.indices.astype(np.int32, copy=False))
            ends.append(stored + block.indptr[1:].astype(np.int64))
            stored += len(block.data)
        return DiskSparse(values, columns, np.concatenate(ends), block.shape[1], block.dtype, self)


class DiskRows(Rows):
    """Dense rows, one after another from `offset` on."""

    def __init__(
        self, file: File, offset: int, shape: tuple[int, int], dtype: DTypeLike, store: Store
    ) -> None:
        self._file, self._offset = file, offset
        self.shape, self.dtype, self.store = shape, np.dtype(dtype), store
        self._row_bytes = shape[1] * self.dtype.itemsize

    def __getitem__(self, rows: slice | Array) -> Array:
        width = self.shape[1]
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            cells = self._file.read(
                self._offset + start * self._row_bytes, (stop - start) * width, self.dtype
            )
            return cells.reshape(-1, width)
        block = np.empty((len(rows), width), self.dtype)
        for places, span in _spans(rows, self._row_bytes):
            block[places] = self[span][rows[places] - span.start]
        return block

    def __setitem__(self, rows: slice | Array, block: Any) -> None:
        if isinstance(rows, slice):
            start = rows.indices(len(self))[0]
            self._file.write(self._offset + start * self._row_bytes, np.asarray(block, self.dtype))
            return
        for places, span in _spans(rows, self._row_bytes):
            around = self[span]
            around[rows[places] - span.start] = block[places]
            self[span] = around

    def columns(self, span: slice) -> Array:
        """Consecutive columns of every row."""
        first, count = self._offset + span.start * self.dtype.itemsize, span.stop - span.start
        block = np.empty((len(self), count), self.dtype)
        for row in range(len(self)):
            block[row] = self._file.read(first + row * self._row_bytes, count, self.dtype)
        return block


class DiskSparse(Rows):
    """Compressed rows. Only `indptr` is in memory."""

    indptr: Array

    def __init__(
        self, values: File, columns: File, indptr: Array, width: int, dtype: DTypeLike, store: Store
    ) -> None:
        self._values, self._columns, self.indptr = values, columns, indptr
        self.shape, self.dtype, self.store = (len(indptr) - 1, width), np.dtype(dtype), store

    def __getitem__(self, rows: slice | Array) -> Block:
        if not isinstance(rows, slice):
            return self._gather(rows)
        start, stop, _ = rows.indices(len(self))
        first, count = int(self.indptr[start]), int(self.indptr[stop] - self.indptr[start])
        values = self._values.read(first * self.dtype.itemsize, count, self.dtype)
        columns = self._columns.read(first * 4, count, np.int32)
        return sparse_block(values, columns, self.indptr[start : stop + 1] - first, self.shape[1])

    def _gather(self, rows: Array) -> Block:
        from scipy.sparse import vstack

        spans = list(_spans(rows, 8 * (1 + int(self.indptr[-1]) // len(self))))
        rising = vstack([self[span][rows[places] - span.start] for places, span in spans], format="csr")
        return rising[np.argsort(np.concatenate([places for places, _ in spans]))]


def _spans(rows: Array, row_bytes: int) -> Iterator[tuple[Array, slice]]:
    """Scattered rows in groups that are each reached at once: their places in `rows`, and what they span."""
    order = np.argsort(rows, kind="stable")
    rising = rows[order].astype(np.int64)
    apart = (np.diff(rising) * row_bytes > _WORTH_SKIPPING) | (np.diff(rising * row_bytes // BLOCK_BYTES) > 0)
    for start, stop in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(rows)] if len(rows) else []):
        yield order[start:stop], slice(int(rising[start]), int(rising[stop - 1]) + 1)
