"""From a stored array to samples, a block at a time, so that the result is the only large allocation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import BLOCK_BYTES, IN_MEMORY, Block, Matrix, blocks_of, is_sparse, memory_of
from d4l_net.data import progress
from d4l_net.data.disk import Disk, DiskRows, UsersFile
from d4l_net.data.memory import require_memory
from d4l_net.data.sparse_parts import SORTING_BYTES, Parts
from d4l_net.data.table import Draft, Request
from d4l_net.data.tables.cells import missing_numbers
from d4l_net.errors import D4LError

Index = tuple[int, ...]
Locator = Callable[[Index], tuple[str, str]]  # an index into the stored array -> its row and column, in words
Names = tuple[str, ...] | None


@dataclass(frozen=True)
class Stored:
    """An array that has not been read yet."""

    shape: tuple[int, ...]  # as its author sees it
    dtype: np.dtype[Any]
    block: Callable[[int, int], Array]  # slices of the slowest axis; asked for once each, in order
    column_major: bool = False  # if so, blocks come with their axes reversed
    sparse: Callable[[], Any] | None = None  # gives the whole as a SciPy matrix, if it is stored as one
    names: Callable[[], tuple[Names, Names]] | None = None  # gives those of its rows and its columns
    notes: tuple[str, ...] = ()
    unreadable: str = ""  # if so: what it is, and the remedy
    spare: Array | None = None  # the whole, if it is in memory and may itself become the samples
    parts: Parts | None = None  # the same as `sparse`, for when that is too large
    offset: int | None = None  # where it starts in the requested file, if it lies there as it would in memory

    @classmethod
    def of(cls, array: Array, spare: bool = False) -> "Stored":
        column_major = array.ndim > 1 and array.flags.f_contiguous
        in_order = array.T if column_major else array
        return cls(
            array.shape,
            array.dtype,
            lambda start, stop: in_order[start:stop],
            column_major,
            spare=array if spare else None,
        )

    @classmethod
    def of_blocks(cls, shape: tuple[int, int], dtype: np.dtype[Any], blocks: Iterator[Array]) -> "Stored":
        """From consecutive rows that come in blocks of any length."""
        rest = np.empty((0, shape[1]), dtype)

        def block(start: int, stop: int) -> Array:
            nonlocal rest
            while len(rest) < stop - start:
                rest = np.concatenate([rest, next(blocks)])
            wanted, rest = rest[: stop - start], rest[stop - start :]
            return wanted

        return cls(shape, dtype, block)

    @classmethod
    def of_sparse(cls, shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Any]) -> "Stored":
        return cls(shape, dtype, lambda start, stop: _as_rows(load())[start:stop].toarray(), sparse=load)

    @classmethod
    def refused(cls, reason: str) -> "Stored":
        """One array that cannot be read must not block the file's others."""
        return cls((), np.dtype("V1"), lambda start, stop: np.empty(0), unreadable=reason)

    def whole(self) -> Array:
        if self.column_major:
            return self.block(0, self.shape[-1]).T
        return self.block(0, self.shape[0])


def to_samples(name: str, stored: Stored, request: Request, locate: Locator | None = None) -> Draft:
    """Samples lie along the first axis, or the last if transposed; further axes are flattened."""
    _check_form(name, stored)
    shape, place = stored.shape, locate or _place
    rest = shape[:-1] if request.transpose else shape[1:]

    def locate_sample(sample: int, feature: int) -> tuple[str, str]:
        inner = tuple(int(position) for position in np.unravel_index(feature, rest))
        return place((*inner, sample) if request.transpose else (sample, *inner))

    def refuse(index: Index, complaint: str) -> D4LError:
        return D4LError(f"{name}, {', '.join(place(index))}: {complaint}")

    # If 0 marks a gap, a sparse matrix's unstored cells are gaps too.
    if stored.sparse and 0 in missing_numbers(request.options.missing):
        matrix = _as_rows(stored.sparse())
        blocks = Stored(shape, stored.dtype, lambda start, stop: matrix[start:stop].toarray())
        samples = _dense_samples(name, blocks, request, refuse)
    elif stored.sparse:
        samples = _sparse_samples(name, stored, request, refuse)
    else:
        samples = _dense_samples(name, stored, request, refuse)
    draft = Draft(samples, list(stored.notes), source=name, locate=locate_sample)
    if len(rest) > 1:
        draft.notes.append(f"each sample flattened from {' x '.join(map(str, rest))}")
    if len(rest) == 2 or (len(rest) == 3 and rest[2] in (1, 3)):
        draft.patch_shape = patch_shape(*rest)
    if stored.names:
        draft.row_names, draft.columns = stored.names()[:: -1 if request.transpose else 1]
        for names, count in zip((draft.row_names, draft.columns), samples.shape, strict=True):
            if names is not None and len(names) != count:
                raise D4LError(f"{name}: {len(names):,} names for a side of {count:,}; save it again")
    return draft


def patch_shape(height: int, width: int, channels: int = 1) -> tuple[int, ...]:
    return (height, width) if channels == 1 else (height, width, channels)


def entry_of(matrix: Any, stored_position: int) -> tuple[int, int]:
    """The row and column of `matrix.data[stored_position]` in a CSR matrix."""
    row = int(np.searchsorted(matrix.indptr, stored_position, side="right")) - 1
    return row, int(matrix.indices[stored_position])


def tidy_sparse(matrix: Any) -> Any:
    """A csr_array with sorted indices, no duplicates, no stored zeros, and int32 indices where they fit."""
    rows = _as_rows(matrix)
    rows.eliminate_zeros()
    if max(rows.nnz, *rows.shape) <= np.iinfo(np.int32).max:
        rows.indices = rows.indices.astype(np.int32, copy=False)
        rows.indptr = rows.indptr.astype(np.int32, copy=False)
    return rows


def require_room(name: str, count: int, width: int, dtype: np.dtype[Any], remedy: str = "") -> None:
    smaller = "" if dtype == np.float32 else "use --dtype float32, or "
    require_memory(
        count * width * dtype.itemsize,
        f"{name}: {count:,} samples of {width:,} {dtype} values",
        remedy or f"{smaller}give each machine a part of the data",
    )


_Refuse = Callable[[Index, str], D4LError]


def _dense_samples(name: str, stored: Stored, request: Request, refuse: _Refuse) -> Matrix:
    shape = stored.shape
    count, rest = (shape[-1], shape[:-1]) if request.transpose else (shape[0], shape[1:])
    dtype = request.dtype_for(stored.dtype)
    as_it_is = stored.dtype == dtype and not request.transpose and not request.options.missing
    store, size = IN_MEMORY, count * prod(rest) * dtype.itemsize
    stays = as_it_is and stored.offset is not None and not stored.column_major
    if request.room:
        copies = 0 if stays else 1 + (request.transpose != stored.column_major)
        store = request.room.store_for(name, count, prod(rest), size, copied=copies * size)
    if isinstance(store, Disk):
        if stays and stored.offset is not None:
            return DiskRows(UsersFile(request.path), stored.offset, (count, prod(rest)), dtype, store)
        return _dense_on_disk(stored, request, refuse, store)
    if as_it_is and stored.spare is not None:
        return np.ascontiguousarray(stored.spare)
    require_room(name, count, prod(rest), dtype)
    samples = np.empty((count, prod(rest)), dtype)
    view = samples.reshape(count, *rest)  # turned until it is indexed as the blocks are
    if request.transpose:
        view = np.moveaxis(view, 0, -1)
    if stored.column_major:
        view = view.T
    for _ in _fill(stored, request, refuse, view.__getitem__):
        pass
    return samples


def _fill(
    stored: Stored, request: Request, refuse: _Refuse, place: Callable[[slice], Array]
) -> Iterator[Array]:
    """Convert each block, as it is stored, into the array that `place` gives for it."""
    length, *inner = stored.shape[::-1] if stored.column_major else stored.shape
    step = max(1, BLOCK_BYTES // (prod(inner) * max(4, stored.dtype.itemsize)))
    for start in range(0, length, step):
        stop = min(start + step, length)
        block, out = stored.block(start, stop), place(slice(start, stop))
        if (bad := _cast(block, out, request)) is not None:
            index = (start + bad[0], *bad[1:])
            raise refuse(index[::-1] if stored.column_major else index, _complaint(block[bad], out.dtype))
        if stored.spare is None:
            progress.report(request.path, stop / length)
        yield out


def _dense_on_disk(stored: Stored, request: Request, refuse: _Refuse, disk: Disk) -> Matrix:
    shape, dtype = (
        stored.shape[::-1] if stored.column_major else stored.shape,
        request.dtype_for(stored.dtype),
    )
    blocks = _fill(
        stored, request, refuse, lambda rows: np.empty((rows.stop - rows.start, *shape[1:]), dtype)
    )
    count = shape[0]
    if request.transpose != stored.column_major:  # every block has a little of each sample, so turn a copy
        count, width = shape[-1], prod(shape[:-1])
        copy = disk.collect(width, (block.reshape(-1, count) for block in blocks))
        step = max(1, 2 * BLOCK_BYTES // (width * dtype.itemsize))
        spans = (slice(start, min(start + step, count)) for start in range(0, count, step))
        blocks = (copy.columns(span).T.reshape(-1, *shape[:-1]) for span in spans)
    if stored.column_major:
        blocks = (np.moveaxis(block.T, -1, 0) for block in blocks)
    return disk.collect(count, (block.reshape(len(block), -1) for block in blocks))


def _sparse_samples(name: str, stored: Stored, request: Request, refuse: _Refuse) -> Matrix:
    assert stored.sparse is not None
    dtype, room = request.dtype_for(stored.dtype), request.room

    def converted(matrix: Any, first_row: int = 0) -> Block:
        rows = _as_rows(matrix)
        values = np.empty(rows.data.shape, dtype)
        if (bad := _cast(rows.data, values, request)) is not None:
            row, column = entry_of(rows, bad[0])
            index = (column, first_row + row) if request.transpose else (first_row + row, column)
            raise refuse(index, _complaint(rows.data[bad], dtype))
        rows.data = values
        return tidy_sparse(rows)

    count, width = shape = stored.shape[:: -1 if request.transpose else 1]
    if room and stored.parts:
        parts = stored.parts.turned() if request.transpose else stored.parts
        size = parts.count * (dtype.itemsize + 4) + 4 * count
        on_disk = size if parts.order == 0 else SORTING_BYTES * parts.count
        store = room.store_for(name, count, width, size, copied=on_disk)
        if store is IN_MEMORY:  # loading it whole holds it as stored, and converted
            store = room.store_for_draft(name, 2 * size, on_disk)
        if isinstance(store, Disk):
            return store.collect(
                count, (converted(block, row) for row, block in parts.row_blocks(shape, store))
            )
    whole = converted(_as_rows(stored.sparse(), request.transpose))
    store = room.store_for(name, count, width, memory_of(whole)) if room else IN_MEMORY
    return whole if store is IN_MEMORY else store.collect(whole.shape[0], blocks_of(whole))


def _as_rows(matrix: Any, transpose: bool = False) -> Any:
    from scipy.sparse import csr_array

    if hasattr(matrix, "check_format"):  # converting with an index out of range would corrupt memory
        matrix.check_format()
    rows = csr_array(matrix.T if transpose and is_sparse(matrix) else matrix)
    rows.sum_duplicates()  # not every SciPy does so when it converts
    return rows


def _cast(block: Array, out: Array, request: Request) -> Index | None:
    """Copy, with NaN for each declared gap. Gives the index of the first value that `out` cannot hold."""
    with np.errstate(over="ignore", invalid="ignore"):
        out[...] = block.real
        # A Python number is compared in the stored type, so -999.9 finds its float32 neighbour.
        for code in missing_numbers(request.options.missing):
            out[block == code] = np.nan
    if block.dtype.kind in "biu" or np.can_cast(block.dtype, out.dtype):
        return None
    lost = np.isinf(out) & np.isfinite(block.real)
    if block.dtype.kind == "c":
        lost |= (block.imag != 0) & ~np.isnan(out)
    return tuple(map(int, np.unravel_index(np.argmax(lost), lost.shape))) if lost.any() else None


def _check_form(name: str, stored: Stored) -> None:
    if stored.unreadable:
        raise D4LError(f"{name}: {stored.unreadable}")
    if stored.dtype.kind not in "biufc":
        held = "text" if stored.dtype.kind in "SU" else f"{stored.dtype} values"
        raise D4LError(f"{name}: holds {held}, not numbers; save an array of numbers")
    if prod(stored.shape) <= 0:
        raise D4LError(f"{name}: the array is empty, of shape {stored.shape}; give at least one sample")
    if len(stored.shape) < 2:
        raise D4LError(
            f"{name}: the array has shape {stored.shape}; save a matrix with one sample a row "
            "(reshape(1, -1) for one sample, reshape(-1, 1) for one feature)"
        )


def _complaint(value: Any, dtype: np.dtype[Any]) -> str:
    if value.imag:
        return f"{value} is complex; save the real part or the magnitude"
    wider = ", or use --dtype float64" if dtype == np.float32 else ""
    return f"{value!s} is too large for {dtype}; rescale the data{wider}"


def _place(index: Index) -> tuple[str, str]:
    if len(index) == 2:
        return f"row {index[0]}", f"column {index[1]} (from 0)"
    return f"row {index[0]}", f"index {list(index)} (from 0)"
