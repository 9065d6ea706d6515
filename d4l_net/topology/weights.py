"""How much of what it holds an agent sends on each link."""

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError, suggest
from d4l_net.topology.schedule import Schedule

RULES = ("push-sum", "metropolis")


def link_weights(schedule: Schedule, rule: str) -> Array:
    """The share that src sends on each link, shape (E,). It keeps the rest, which is always positive."""
    return _weights(schedule, rule, slice(None))


def mixing_matrix(schedule: Schedule, rule: str, phase: int) -> Array:
    """N x N in member order: entry (i, j) is the share that j sends to i, so every column sums to 1."""
    rows = schedule.rows_of(phase)
    src, dst = schedule.ends[:, rows]
    matrix = np.zeros((len(schedule.members),) * 2)
    matrix[dst, src] = _weights(schedule, rule, rows)
    np.fill_diagonal(matrix, 1.0 - matrix.sum(axis=0))
    return matrix


def _weights(schedule: Schedule, rule: str, rows: slice) -> Array:
    """For the links in `rows`, which covers whole phases."""
    if rule not in RULES:
        raise D4LError(f"unknown weight rule '{rule}'; {suggest(rule, RULES)}")
    src, dst = schedule.ends[:, rows]
    offsets = schedule.links[rows, 0] * len(schedule.members)
    senders = offsets + src  # sorted, because the links are
    neighbours = _occurrences(senders, senders)
    if rule == "metropolis":
        if not schedule.is_undirected:
            raise D4LError(
                "metropolis weights need every link to run both ways, and this schedule has one-way links; "
                "use push-sum weights or an undirected topology"
            )
        neighbours = np.maximum(neighbours, _occurrences(senders, offsets + dst))
    return 1.0 / (1.0 + neighbours)


def _occurrences(ordered: Array, values: Array) -> Array:
    return np.searchsorted(ordered, values, side="right") - np.searchsorted(ordered, values, side="left")
