"""What is done to samples before they are learned from or coded: first to the columns, then to each row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from d4l_net.arrays import Array
from d4l_net.blocks import Block, dense, entry_rows, is_sparse, row_squares, sparse_block
from d4l_net.shards.statistics import Statistics


@dataclass(frozen=True, eq=False)
class Preparation:
    """A missing cell is NaN, and stays so."""

    means: Array | None = None  # M, subtracted from the columns
    scales: Array | None = None  # M, by which they are then divided
    center: bool = False
    normalize: bool = False

    @property
    def changes_rows(self) -> bool:
        return self.center or self.normalize

    @property
    def changes_samples(self) -> bool:
        return self.changes_rows or self.scales is not None

    @property
    def keeps_zeros(self) -> bool:
        return self.means is None and not self.center

    def has_width(self, features: int) -> bool:
        shaped = all(part is None or part.shape == (features,) for part in (self.means, self.scales))
        return shaped and (self.scales is None or bool(self.scales.min() > 0))

    def apply(self, block: Block, dtype: DTypeLike) -> tuple[Block, float]:
        """The prepared rows, and the sum of their squared entries. `block` is never changed, but may be returned.

        A sparse block, which must have no missing cell, stays sparse if its zeros stay.
        """
        if is_sparse(block) and self.keeps_zeros:
            return self._apply_sparse(block, dtype)
        block, _, _, energy = self._apply(dense(block), dtype)
        return block, energy

    def restore(self, fit: Array, block: Array | None = None) -> Array:
        """Back to the samples' own units. Each row's mean and norm come back only if its sample is in `block`."""
        if block is not None and self.changes_rows:
            _, levels, norms, _ = self._apply(block, fit.dtype)
            fit = fit * norms + levels
        if self.scales is not None:
            fit = fit * self.scales
        return fit if self.means is None else fit + self.means

    def _apply_sparse(self, block: Block, dtype: DTypeLike) -> tuple[Block, float]:
        values = block.data if self.scales is None else block.data / self.scales[block.indices]
        if self.normalize:
            rows, norms = entry_rows(block), np.zeros(block.shape[0])
            filled = np.flatnonzero(np.diff(block.indptr))
            norms[filled] = np.hypot.reduceat(np.abs(values, dtype=np.float64), block.indptr[filled])
            values = values / np.where(norms > 0, norms, 1.0)[rows]
        values = values.astype(dtype, copy=False)
        energy = float(np.einsum("i,i->", values, values, dtype=np.float64))
        return sparse_block(values, block.indices, block.indptr, block.shape[1]), energy

    def _apply(self, block: Array, dtype: DTypeLike) -> tuple[Array, Array, Array, float]:
        """Also gives what was taken from each row and what it was divided by, both n x 1."""
        if self.scales is not None:
            block = (block if self.means is None else block - self.means) / self.scales
        block = np.array(block, dtype=dtype, order="C", copy=self.changes_rows or None)
        levels, norms = np.zeros((len(block), 1)), np.ones((len(block), 1))
        squares = row_squares(block)
        gaps = np.isnan(block) if np.isnan(squares).any() else None
        if gaps is None and not self.changes_rows:
            return block, levels, norms, float(squares.sum())
        present = block.shape[1] if gaps is None else np.maximum(1, (~gaps).sum(axis=1, keepdims=True))
        if gaps is not None:
            block = np.where(gaps, 0, block)
        if self.center:
            levels = (block.sum(axis=1, keepdims=True, dtype=np.float64) / present).astype(block.dtype)
            np.subtract(block, levels, out=block, where=True if gaps is None else ~gaps)
        squares = row_squares(block)
        if self.normalize:
            norms = _row_norms(block, squares)
            # What centring leaves of a flat row is rounding error, which must not be blown up to norm 1.
            flat = norms <= 2 * np.finfo(block.dtype).eps * np.abs(levels) * np.sqrt(present)
            norms *= np.sqrt(block.shape[1] / present)  # as if the missing cells were like the others
            block /= np.where(flat, np.inf, norms)
            squares = ~flat * (present / block.shape[1])
        if gaps is not None:
            block[gaps] = np.nan
        return block, levels, norms, float(squares.sum())


def standardizing(pooled: Statistics, shift: bool) -> tuple[Array | None, Array]:
    """The means and scales that standardise these columns. A constant column keeps its scale, or becomes 1."""
    deviations = pooled.deviations
    if shift:
        return pooled.means, np.where(deviations > 0, deviations, 1.0)
    return None, np.where(deviations > 0, deviations, np.where(pooled.means != 0, np.abs(pooled.means), 1.0))


def _row_norms(block: Array, squares: Array) -> Array:
    norms = np.sqrt(squares)
    extreme = (squares < 1e-290) | np.isinf(squares)  # the squares underflowed or overflowed
    if extreme.any():
        norms[extreme] = np.hypot.reduce(block[extreme].astype(np.float64), axis=1, initial=0.0)
    return np.asarray(norms[:, None])
