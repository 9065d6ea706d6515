"""Faults that a site can see in its own samples. A finding names a column, and never a row or a value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from d4l_net.arrays import Array, Count
from d4l_net.shards.statistics import Statistics

MOST_FINDINGS = 16
_MOST_SUSPECTS = 32  # columns that are looked at closely
_MOST_CELLS = 2_000_000  # of theirs that are in memory at once
_WILD = 20  # times as far from the median as any other cell; heavy tails have no such gap


class Fault(StrEnum):
    WILD_CELL = "wild-cell"
    NEGATIVE = "negative"


@dataclass(frozen=True)
class Finding:
    fault: Fault
    column: Count  # in the site's own order


def find_faults(samples: Array, runs: Sequence[slice], statistics: Statistics) -> tuple[Finding, ...]:
    lowest, highest = np.full((2, samples.shape[1]), np.nan)
    for rows in runs:
        block = samples[rows]
        lowest, highest = np.fmin(lowest, np.fmin.reduce(block)), np.fmax(highest, np.fmax.reduce(block))
    reach = np.fmax(highest - statistics.means, statistics.means - lowest)
    scores = np.nan_to_num(reach / np.where(statistics.deviations > 0, statistics.deviations, np.inf))
    # k wild cells among n lie √(n/k) deviations out, since they make most of the deviation themselves.
    suspects = np.argsort(-scores)[: max(1, min(_MOST_SUSPECTS, _MOST_CELLS // samples.shape[0]))]
    suspects = suspects[scores[suspects] > min(4.0, 0.6 * math.sqrt(samples.shape[0]))]
    # The rest of the column then lies close together, compared with the reach. That is cheap to rule out.
    near = sum(
        (np.abs(samples[rows][:, suspects] - statistics.means[suspects]) < reach[suspects] / 2).sum(axis=0)
        for rows in runs
    )
    between = statistics.counts[suspects] - near
    wild = [
        column
        for column in suspects[between <= _most_wild(samples.shape[0])].tolist()
        if _has_wild_cell(np.concatenate([samples[rows][:, column] for rows in runs]), statistics.variation)
    ]
    negative = np.flatnonzero(lowest < 0).tolist()
    half = MOST_FINDINGS // 2
    return (
        *(Finding(Fault.WILD_CELL, column) for column in sorted(wild[:half])),
        *(Finding(Fault.NEGATIVE, column) for column in negative[:half]),
    )


def _most_wild(cells: int) -> int:
    return max(2, cells // 33)


def _has_wild_cell(column: Array, variation: float) -> bool:
    column = column[~np.isnan(column)].astype(np.float64)
    if len(column) < 5:
        return False
    distances = np.abs(column - np.median(column))
    count = _most_wild(len(column)) + 1
    farthest = np.sort(np.partition(distances, -count)[-count:])
    # In a column that is mostly one value, as counts and flags are, a lone cell matters only if it outweighs all else.
    if np.median(distances) == 0:
        rest = variation - np.square(distances[distances > farthest[-1] / _WILD]).sum()
        return bool(
            farthest[-1] ** 2 > _WILD * max(rest, 0.0) and rest > 0 and farthest[0] < farthest[-1] / _WILD
        )
    return bool((farthest[1:] > _WILD * farthest[:-1]).any())
