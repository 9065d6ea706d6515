"""From a stored array to samples, a block at a time, so that the result is the only large allocation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data import progress
from d4l_net.data.memory import require_memory
from d4l_net.data.table import Draft, Request
from d4l_net.data.tables.cells import missing_numbers
from d4l_net.errors import D4LError

BLOCK_BYTES = 4 * 2**20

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
        samples = _sparse_samples(stored.sparse(), request, refuse)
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


def is_sparse(samples: Any) -> bool:
    return not isinstance(samples, np.ndarray)


def row_blocks(samples: Any) -> Iterator[slice]:
    """Runs of rows that are small even when dense."""
    count, width = samples.shape
    step = max(1, BLOCK_BYTES // (width * samples.dtype.itemsize))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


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


def _dense_samples(name: str, stored: Stored, request: Request, refuse: _Refuse) -> Array:
    shape = stored.shape
    count, rest = (shape[-1], shape[:-1]) if request.transpose else (shape[0], shape[1:])
    dtype = request.dtype_for(stored.dtype)
    as_it_is = stored.spare is not None and stored.dtype == dtype and not request.transpose
    if as_it_is and not request.options.missing:
        return np.ascontiguousarray(stored.spare)
    require_room(name, count, prod(rest), dtype)
    samples = np.empty((count, prod(rest)), dtype)
    view = samples.reshape(count, *rest)  # turned until it is indexed as the blocks are
    if request.transpose:
        view = np.moveaxis(view, 0, -1)
    if stored.column_major:
        view = view.T
    step = max(1, BLOCK_BYTES // (view[0].size * stored.dtype.itemsize))
    for start in range(0, len(view), step):
        block = stored.block(start, min(start + step, len(view)))
        if (bad := _cast(block, view[start : start + step], request)) is not None:
            index = (start + bad[0], *bad[1:])
            raise refuse(index[::-1] if stored.column_major else index, _complaint(block[bad], dtype))
        if stored.spare is None:
            progress.report(request.path, min(1, (start + step) / len(view)))
    return samples


def _sparse_samples(matrix: Any, request: Request, refuse: _Refuse) -> Any:
    rows = _as_rows(matrix, request.transpose)
    values = np.empty(rows.data.shape, request.dtype_for(rows.dtype))
    if (bad := _cast(rows.data, values, request)) is not None:
        index = entry_of(rows, bad[0])
        raise refuse(index[::-1] if request.transpose else index, _complaint(rows.data[bad], values.dtype))
    rows.data = values
    return tidy_sparse(rows)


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
