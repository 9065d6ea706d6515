"""Figures that the coordinator adds up over all members: how an agent veils its term, and how the total is read."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.privacy.pads import Pads
from d4l_net.privacy.veils import WIDE, Grid, Veiled, unveil, veil
from d4l_net.protocol.disclosures import Disclosure, disclosure
from d4l_net.protocol.messages import Answer
from d4l_net.shards.statistics import Statistics, pool

_UNIT_BITS = -WIDE.exponent


def veil_figure(figure: float | Array | Statistics, grid: Grid, pads: Pads, purpose: str) -> Veiled:
    """Statistics need the `WIDE` grid."""
    if isinstance(figure, Statistics):
        values = np.concatenate(
            [figure.counts, figure.means, figure.squares, figure.nonzeros, [figure.energy]]
        )
    else:
        values = np.ravel(figure).astype(np.float64)
    wholes = grid.snap(values.tolist(), pads.private(purpose, grid.width * len(values)))
    if isinstance(figure, Statistics):
        # Means do not add, but sums and raw squares do, and whole numbers lose no digits to a large mean.
        width = len(figure.counts)
        for column, count in enumerate(map(int, figure.counts.tolist())):
            mean = wholes[width + column]
            wholes[width + column] = count * mean
            wholes[2 * width + column] += count * mean * mean >> _UNIT_BITS
    return veil(wholes, grid, pads, purpose)


def entries_of_statistics(features: int) -> int:
    return 4 * features + 1


def total(job: Job, answers: Collection[Answer], field: str) -> Any:
    """The sum of that field over all members' answers, or None if it is withheld. A veiled array comes flat."""
    treatment = disclosure(job, type(next(iter(answers))), field)
    if treatment == Disclosure.WITHHELD:
        return None
    if treatment != Disclosure.MASKED:
        terms = [getattr(answer, field) for answer in answers]
        if isinstance(terms[0], np.ndarray):
            return sum(terms, np.zeros(terms[0].shape))
        return pool(terms) if isinstance(terms[0], Statistics) else sum(terms)
    veiled = [answer.veiled[field] for answer in answers]
    wholes = unveil(veiled)
    if field == "statistics":
        return _statistics(wholes)
    values = _values(wholes, veiled[0].grid)
    return float(values[0]) if len(values) == 1 else values


def _values(wholes: Sequence[int], grid: Grid) -> Array:
    return np.array([grid.value(whole) for whole in wholes])


def _statistics(wholes: list[int]) -> Statistics:
    width = len(wholes) // 4
    for column in range(width):
        count, column_sum = max(1, round(WIDE.value(wholes[column]))), wholes[width + column]
        wholes[width + column] = column_sum // count
        wholes[2 * width + column] -= column_sum * column_sum // count >> _UNIT_BITS
    values = _values(wholes, WIDE)
    counts, means, squares, nonzeros = values[:-1].reshape(4, width)
    return Statistics(np.rint(counts), means, np.maximum(squares, 0), np.rint(nonzeros), float(values[-1]))
