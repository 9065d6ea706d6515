"""Matrices with one row a sample, which are only ever used a block of rows at a time.

Such a matrix is a NumPy array, a SciPy `csr_array`, or `Rows`. `matrix[rows]` gives a block of it, which is an
array, or a `csr_array` if the matrix is sparse. Nothing here imports SciPy unless it is given something sparse.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from d4l_net.arrays import Array

Matrix = Any
Block = Any

BLOCK_BYTES = 4 << 20
_SPARSE_ENTRIES = 1 << 19  # in a block


class Store:
    """Where a matrix is kept, and with it all that is made from it. This one is memory."""

    def zeros(self, shape: tuple[int, int], dtype: DTypeLike) -> Matrix:
        return np.zeros(shape, dtype)

    def collect(self, count: int, blocks: Iterable[Block]) -> Matrix:
        """The `count` rows of these blocks, of which there is at least one."""
        rest = iter(blocks)
        first = next(rest)
        if is_sparse(first):
            return self._collect_sparse(chain([first], rest))
        whole, start = self.zeros((count, first.shape[1]), first.dtype), 0
        for block in chain([first], rest):
            whole[start : start + len(block)] = block
            start += len(block)
        return whole

    def _collect_sparse(self, blocks: Iterable[Block]) -> Matrix:
        from scipy.sparse import vstack

        return vstack(list(blocks), format="csr")


IN_MEMORY = Store()


class Rows(ABC):
    """A matrix that is not at hand as a whole. Its blocks may be copies, so a changed one must be assigned back."""

    ndim = 2
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    store: Store
    #: If it is sparse: how many entries are stored before each row, and in all.
    indptr: Array | None = None

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __getitem__(self, rows: slice | Array) -> Block: ...


class Derived(Rows):
    """`change` of each block of `source`, worked out whenever it is asked for. Its blocks are dense."""

    def __init__(
        self, source: Matrix, change: Callable[[Block], Array], dtype: DTypeLike, width: int | None = None
    ) -> None:
        self._source, self._change = source, change
        self.shape, self.dtype = (source.shape[0], width or source.shape[1]), np.dtype(dtype)
        self.store = store_of(source)

    def __getitem__(self, rows: slice | Array) -> Array:
        return self._change(take(self._source, rows))


class Chosen(Rows):
    """Some rows of a dense matrix. What is assigned here goes there."""

    def __init__(self, source: Matrix, rows: Array) -> None:
        self._source, self._rows = source, rows
        self.shape, self.dtype, self.store = (len(rows), source.shape[1]), source.dtype, store_of(source)

    def __getitem__(self, rows: slice | Array) -> Block:
        return self._source[self._rows[rows]]

    def __setitem__(self, rows: slice | Array, block: Array) -> None:
        self._source[self._rows[rows]] = block


class Span(Rows):
    """Consecutive rows of other `Rows`."""

    def __init__(self, source: Rows, start: int, stop: int) -> None:
        self._source, self._start = source, start
        self.shape, self.dtype, self.store = (stop - start, source.shape[1]), source.dtype, source.store
        if source.indptr is not None:
            self.indptr = source.indptr[start : stop + 1] - source.indptr[start]

    def __getitem__(self, rows: slice | Array) -> Block:
        if not isinstance(rows, slice):
            return self._source[rows.astype(np.int64) + self._start]
        start, stop, _ = rows.indices(len(self))
        return self._source[self._start + start : self._start + stop]


def is_sparse(matrix: Matrix) -> bool:
    return matrix.indptr is not None if isinstance(matrix, Rows) else hasattr(matrix, "toarray")


def store_of(matrix: Matrix) -> Store:
    return matrix.store if isinstance(matrix, Rows) else IN_MEMORY


def dense(block: Block) -> Array:
    result: Array = block.toarray(order="C") if is_sparse(block) else block
    return result


def dense_view(matrix: Matrix) -> Matrix:
    """The same numbers, with blocks that are dense."""
    return Derived(matrix, dense, matrix.dtype) if is_sparse(matrix) else matrix


def has_nan(matrix: Matrix) -> bool:
    return any(np.isnan(values_of(block)).any() for block in blocks_of(matrix))


def without_sparse_gaps(matrix: Matrix) -> Matrix:
    """Only dense blocks can be prepared and coded around their missing cells."""
    return dense_view(matrix) if is_sparse(matrix) and has_nan(matrix) else matrix


def as_type(matrix: Matrix, dtype: DTypeLike) -> Matrix:
    if matrix.dtype == dtype or not isinstance(matrix, Rows):
        return matrix.astype(dtype) if matrix.dtype != dtype else matrix
    return matrix.store.collect(len(matrix), (block.astype(dtype) for block in blocks_of(matrix)))


def with_columns(matrix: Matrix, columns: Sequence[int] | Array) -> Matrix:
    blocks = (block[:, columns] for block in blocks_of(matrix))
    blocks = (block.sorted_indices() if is_sparse(block) else block for block in blocks)
    return store_of(matrix).collect(matrix.shape[0], blocks)


def with_rows(matrix: Matrix, kept: Array) -> Matrix:
    """`kept` has a flag for each row."""
    blocks = (take(matrix, rows)[np.flatnonzero(kept[rows])] for rows in runs(matrix))
    return store_of(matrix).collect(int(kept.sum()), blocks)


def values_of(block: Block) -> Array:
    """Its entries, less the zeros that are not stored."""
    values: Array = block.data if is_sparse(block) else block
    return values


def span_of(matrix: Matrix, start: int, stop: int) -> Matrix:
    """Consecutive rows, where they are."""
    return Span(matrix, start, stop) if isinstance(matrix, Rows) else take(matrix, slice(start, stop))


def take(matrix: Matrix, rows: slice | Array) -> Block:
    """`matrix[rows]`, but consecutive rows of a `csr_array` share its memory, as those of an array do."""
    if isinstance(matrix, np.ndarray | Rows) or not isinstance(rows, slice):
        return matrix[rows]
    start, stop, _ = rows.indices(matrix.shape[0])
    indptr = matrix.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return sparse_block(matrix.data[entries], matrix.indices[entries], indptr - indptr[0], matrix.shape[1])


def as_csr(matrix: Any) -> Block:
    """Any SciPy matrix as a `csr_array` without duplicates. The caller's is never changed."""
    from scipy.sparse import csr_array

    rows = csr_array(matrix)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def sparse_block(data: Array, indices: Array, indptr: Array, width: int) -> Block:
    """SciPy's constructor would copy arrays that are small parts of others."""
    from scipy.sparse import csr_array

    block = csr_array((len(indptr) - 1, width), dtype=data.dtype)
    block.data, block.indices, block.indptr = data, indices, indptr.astype(indices.dtype, copy=False)
    return block


def runs(matrix: Matrix, most_rows: int | None = None) -> list[slice]:
    """Consecutive rows that make blocks of a few megabytes, as the matrix is stored."""
    count, width = matrix.shape
    if is_sparse(matrix):
        return sparse_runs(matrix.indptr, most_rows)
    step = max(1, BLOCK_BYTES // (width * matrix.dtype.itemsize))
    step = min(step, most_rows or step)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def sparse_runs(indptr: Array, most_rows: int | None = None, most_entries: int | None = None) -> list[slice]:
    count, step = len(indptr) - 1, min(_SPARSE_ENTRIES, most_entries or _SPARSE_ENTRIES)
    cuts = {
        *np.searchsorted(indptr, np.arange(step, indptr[-1], step)).tolist(),
        *range(0, count, most_rows or step),
    }
    return [slice(start, stop) for start, stop in pairwise(sorted({*cuts, count}))]


def blocks_of(matrix: Matrix) -> Iterator[Block]:
    return (take(matrix, rows) for rows in runs(matrix))


def entry_rows(block: Block) -> Array:
    """The row of each stored entry of a sparse block."""
    return np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))


def row_squares(block: Block) -> Array:
    """Each row's squared norm, in float64."""
    if is_sparse(block):
        squares = np.square(block.data, dtype=np.float64)
        return np.bincount(entry_rows(block), squares, block.shape[0]).astype(np.float64, copy=False)
    return np.asarray(np.einsum("ij,ij->i", block, block, dtype=np.float64))


def squared_errors(block: Block, codes: Array, atoms: Array) -> Array:
    """Each row's squared distance from `codes @ atoms`, in float64. Missing cells, which are NaN, are left out."""
    if is_sparse(block):  # the residual would be dense; float64 leaves this difference enough digits
        codes, atoms = codes.astype(np.float64), atoms.astype(np.float64)
        pull = codes @ (atoms @ atoms.T) - 2 * (block @ atoms.T)
        return np.asarray(np.maximum(row_squares(block) + np.einsum("ij,ij->i", codes, pull), 0))
    residual = codes @ atoms - block
    squares = np.einsum("ij,ij->i", residual, residual).astype(np.float64)
    if not np.isfinite(squares).all():
        squares = np.nansum(np.square(residual, dtype=np.float64), axis=1)
    return np.asarray(squares)


def memory_of(matrix: Matrix) -> int:
    """The bytes that it takes, or would take in memory."""
    if is_sparse(matrix):
        return int(int(matrix.indptr[-1]) * (matrix.dtype.itemsize + 4) + matrix.indptr.nbytes)
    return int(matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize)
