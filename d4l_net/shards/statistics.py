"""Each column's count, mean and spread: measured by blocks, and pooled across blocks or sites in one way."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from d4l_net.arrays import Array, Finite
from d4l_net.blocks import Block, is_sparse


@dataclass(frozen=True, eq=False)
class Statistics:
    """Each array has one float64 for each column. Missing cells are left out."""

    counts: Array
    means: Array
    squares: Array  # the sum of squared deviations from the mean
    nonzeros: Array
    energy: Finite  # the sum of all squared entries

    @classmethod
    def of(cls, block: Block, energy: float | None = None) -> "Statistics":
        if is_sparse(block):
            return cls._of_sparse(block)
        cells = block.astype(np.float64)
        counts, sums = np.full(cells.shape[1], float(len(cells))), np.ones(len(cells)) @ cells
        gaps = np.isnan(cells) if np.isnan(sums).any() else None
        if gaps is not None:
            cells[gaps] = 0
            counts, sums = counts - gaps.sum(axis=0), cells.sum(axis=0)
        nonzeros = np.ones(len(cells), np.float32) @ (cells != 0).astype(np.float32)
        energy = float(np.vdot(cells, cells)) if energy is None else energy
        means = sums / np.maximum(counts, 1)
        cells -= means
        if gaps is not None:
            cells[gaps] = 0
        return cls(counts, means, np.einsum("ij,ij->j", cells, cells), nonzeros.astype(np.float64), energy)

    @classmethod
    def _of_sparse(cls, block: Block) -> "Statistics":
        """It has no missing cells."""
        (count, width), values, columns = (
            block.shape,
            block.data.astype(np.float64),
            block.indices.astype(np.intp),
        )

        def by_column(weights: Array | None) -> Array:
            return np.bincount(columns, weights, width).astype(np.float64)

        means = by_column(values) / count
        squares = by_column(np.square(values - means[columns])) + (count - by_column(None)) * means**2
        return cls(
            np.full(width, float(count)), means, squares, by_column(values != 0), float(values @ values)
        )

    def __add__(self, other: "Statistics") -> "Statistics":
        """Chan, Golub and LeVeque's update, which loses no digits to a large mean."""
        counts, shift = self.counts + other.counts, other.means - self.means
        share = other.counts / np.maximum(counts, 1)
        return Statistics(
            counts=counts,
            means=self.means + shift * share,
            squares=self.squares + other.squares + shift**2 * self.counts * share,
            nonzeros=self.nonzeros + other.nonzeros,
            energy=self.energy + other.energy,
        )

    def __sub__(self, part: "Statistics") -> "Statistics":
        """Of the cells that are not in `part`."""
        counts = np.maximum(self.counts - part.counts, 0)
        means = self.means + (self.means - part.means) * part.counts / np.maximum(counts, 1)
        between = (means - part.means) ** 2 * counts * part.counts / np.maximum(self.counts, 1)
        return Statistics(
            counts=counts,
            means=means,
            squares=np.maximum(self.squares - part.squares - between, 0),
            nonzeros=np.maximum(self.nonzeros - part.nonzeros, 0),
            energy=max(self.energy - part.energy, 0.0),
        )

    def has_width(self, features: int) -> bool:
        """For statistics from a peer: whether they could describe that many columns."""
        parts = (self.counts, self.squares, self.nonzeros)
        shaped = all(part.shape == (features,) for part in (self.means, *parts))
        return shaped and self.energy >= 0 and all(part.min() >= 0 for part in parts)

    def reordered(self, order: Array | None) -> "Statistics":
        if order is None:
            return self
        return Statistics(
            self.counts[order], self.means[order], self.squares[order], self.nonzeros[order], self.energy
        )

    @property
    def deviations(self) -> Array:
        """Each column's standard deviation; zero where only rounding varies."""
        deviations = np.sqrt(self.squares / np.maximum(self.counts, 1))
        return np.where(deviations > 1e-13 * np.abs(self.means), deviations, 0.0)

    @property
    def variation(self) -> float:
        """The squared distance of all cells from their columns' means."""
        return float(self.counts @ self.deviations**2)


def pool(parts: Iterable[Statistics]) -> Statistics:
    return reduce(Statistics.__add__, parts)


def r_squared(squared_error: float, statistics: Statistics) -> float | None:
    """None where every column is constant, so that there is nothing to explain."""
    return 1 - squared_error / statistics.variation if statistics.variation else None
