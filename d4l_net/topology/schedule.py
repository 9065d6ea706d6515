"""The schedule itself: a list of one-way links that repeats."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from d4l_net.arrays import Array

# Limits on what a file may ask for, so that a slip of the hand cannot exhaust memory.
MOST_AGENTS = 100_000
LONGEST_PERIOD = 1_000_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """Round r, from 0, uses the links of phase r % period. Every agent also hears itself."""

    members: tuple[int, ...]  # sorted agent ids, which may have gaps
    period: int  # at least 1; a phase may have no links
    links: Array  # E x 3 of phase, src, dst in agent ids: sorted, unique, no self-loops

    @classmethod
    def of(cls, members: Iterable[int], period: int, links: ArrayLike) -> "Schedule":
        """From links in any order. Repeats, self-loops and links to or from non-members are dropped."""
        ids = np.array(sorted(set(members)), dtype=np.int64)
        rows = np.asarray(links, dtype=np.int64).reshape(-1, 3)
        rows = rows[(rows[:, 1] != rows[:, 2]) & np.isin(rows[:, 1:], ids).all(axis=1)]
        src, dst = np.searchsorted(ids, rows[:, 1:]).T
        _, first = np.unique(_keys(rows[:, 0], src, dst, len(ids)), return_index=True)
        rows = rows[first]
        rows.flags.writeable = False
        return cls(tuple(ids.tolist()), period, rows)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Schedule)
            and (self.members, self.period) == (other.members, other.period)
            and np.array_equal(self.links, other.links)
        )

    def __hash__(self) -> int:
        return hash((self.members, self.period, len(self.links)))

    @cached_property
    def ends(self) -> Array:
        """2 x E: each link's src and dst as positions in `members`."""
        return np.searchsorted(np.array(self.members, dtype=np.int64), self.links[:, 1:].T)

    @cached_property
    def phase_starts(self) -> Array:
        """period + 1 row numbers: phase p is links[phase_starts[p] : phase_starts[p + 1]]."""
        return np.searchsorted(self.links[:, 0], np.arange(self.period + 1))

    def rows_of(self, phase: int) -> slice:
        """Where one phase lies in `links`, and in any array that has an entry per link."""
        return slice(int(self.phase_starts[phase]), int(self.phase_starts[phase + 1]))

    @cached_property
    def is_undirected(self) -> bool:
        """Whether every link has its reverse in the same phase."""
        phases, (src, dst), size = self.links[:, 0], self.ends, len(self.members)
        return np.array_equal(_keys(phases, src, dst, size), np.sort(_keys(phases, dst, src, size)))

    @property
    def is_static(self) -> bool:
        """Whether every round has the same links."""
        if np.ptp(np.diff(self.phase_starts)) > 0:
            return False
        by_phase = self.links[:, 1:].reshape(self.period, len(self.links) // self.period, 2)
        return bool((by_phase == by_phase[0]).all())

    def without(self, cuts: Collection[tuple[int, int]]) -> "Schedule":
        """The same schedule with these (src, dst) links dropped from every phase."""
        if not cuts:
            return self
        size = len(self.members)
        position = {agent: index for index, agent in enumerate(self.members)}
        cut = [
            position[src] * size + position[dst] for src, dst in cuts if src in position and dst in position
        ]
        kept = self.links[~np.isin(self.ends[0] * size + self.ends[1], cut)]
        kept.flags.writeable = False
        return Schedule(self.members, self.period, kept)


def both_ways(links: Array) -> Array:
    """Rows of phase, src, dst, followed by their reverses."""
    return np.concatenate([links, links[:, [0, 2, 1]]])


def _keys(phases: Array, src: Array, dst: Array, size: int) -> Array:
    """One integer a link, in the links' sort order."""
    keys: Array = (phases * size + src) * size + dst
    return keys
