"""Faults that a site can see in its own samples. A finding names a column, and never a row or a value."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from d4l_net.arrays import Array, Count
from d4l_net.blocks import Block, Matrix, blocks_of, dense, is_sparse
from d4l_net.shards.statistics import Statistics

MOST_FINDINGS = 16
_MOST_SUSPECTS = 32  # columns that are looked at closely
_MOST_CELLS = 2_000_000  # of theirs that are in memory at once
_LONGEST_COLUMN = 250_000
_WILD = 20  # times as far from the median as any other cell; heavy tails have no such gap
_WILD_AMONG_MANY = 200  # in one of thousands of short columns, such as genes, smaller gaps come by chance


class Fault(StrEnum):
    WILD_CELL = "wild-cell"
    NEGATIVE = "negative"


@dataclass(frozen=True)
class Finding:
    fault: Fault
    column: Count  # in the site's own order


def find_faults(samples: Matrix, statistics: Statistics) -> tuple[Finding, ...]:
    lowest, highest = np.full((2, samples.shape[1]), np.nan)
    for low, high in map(_extremes, blocks_of(samples)):
        lowest, highest = np.fmin(lowest, low), np.fmax(highest, high)
    reach = np.fmax(highest - statistics.means, statistics.means - lowest)
    scores = np.nan_to_num(reach / np.where(statistics.deviations > 0, statistics.deviations, np.inf))
    # k wild cells among n lie √(n/k) deviations out, since they make most of the deviation themselves.
    suspects = np.argsort(-scores)[
        : min(_MOST_SUSPECTS, _MOST_CELLS // min(samples.shape[0], _LONGEST_COLUMN))
    ]
    suspects = suspects[scores[suspects] > min(4.0, 0.6 * math.sqrt(samples.shape[0]))]
    wild = _wild_columns(samples, suspects, reach[suspects], statistics) if len(suspects) else []
    negative = np.flatnonzero(lowest < 0).tolist()
    half = MOST_FINDINGS // 2
    return (
        *(Finding(Fault.WILD_CELL, column) for column in sorted(wild[:half])),
        *(Finding(Fault.NEGATIVE, column) for column in negative[:half]),
    )


def _extremes(block: Block) -> tuple[Array, Array]:
    """Of each column."""
    if not is_sparse(block):
        return np.fmin.reduce(block), np.fmax.reduce(block)
    full = np.bincount(block.indices, minlength=block.shape[1]) == block.shape[0]
    lowest, highest = (np.where(full, bound, 0).astype(block.dtype) for bound in (np.inf, -np.inf))
    np.minimum.at(lowest, block.indices, block.data)
    np.maximum.at(highest, block.indices, block.data)
    return lowest, highest


def _wild_columns(samples: Matrix, suspects: Array, reach: Array, statistics: Statistics) -> list[int]:
    """A very long column is thinned out, but keeps the farthest cell of each block."""
    count, below, above, kept = samples.shape[0], 0, 0, []
    stride = math.ceil(count / _LONGEST_COLUMN)
    gap = min(_WILD_AMONG_MANY, _WILD * math.sqrt(max(1.0, samples.shape[1] / count)))
    for block in blocks_of(samples):
        cells = dense(block[:, suspects])
        offsets = cells - statistics.means[suspects]
        # The rest of such a column lies within 2 reach/gap of its median. The first rows usually rule that out.
        below += (offsets < -2 * reach / gap).sum(axis=0)
        above += (offsets > 2 * reach / gap).sum(axis=0)
        if not len(likely := np.flatnonzero(np.minimum(below, above) <= _most_wild(count))):
            break
        if stride > 1:
            cells[0] = cells[np.nan_to_num(np.abs(offsets)).argmax(axis=0), np.arange(len(suspects))]
        kept.append(cells[::stride].copy())
    return [
        int(suspects[place])
        for place in likely
        if _has_wild_cell(
            np.concatenate([cells[:, place] for cells in kept]),
            gap,
            elsewhere=float(np.delete(statistics.squares, suspects[place]).sum()),
        )
    ]


def _most_wild(cells: int) -> int:
    return max(2, cells // 33)


def _has_wild_cell(column: Array, gap: float, elsewhere: float) -> bool:
    """`elsewhere` is the variation of all other columns."""
    column = column[~np.isnan(column)].astype(np.float64)
    if len(column) < 5:
        return False
    distances = np.abs(column - np.median(column))
    count = _most_wild(len(column)) + 1
    farthest = np.sort(np.partition(distances, -count)[-count:])
    # In a column that is mostly one value, as counts and flags are, a lone cell matters only if it outweighs all else.
    if np.median(distances) == 0:
        rest = elsewhere + np.square(distances[distances <= farthest[-1] / gap]).sum()
        return bool(0 < _WILD * rest < farthest[-1] ** 2 and farthest[0] < farthest[-1] / gap)
    return bool((farthest[1:] > gap * farthest[:-1]).any())
