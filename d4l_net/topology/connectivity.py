"""Who can reach whom. The connected case needs only NumPy, because every job starts with it."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError, printable
from d4l_net.topology.schedule import Schedule

_MOST_NAMED = 20


@dataclass(frozen=True)
class CutOff:
    """The agents outside the largest strongly connected part. One agent may be in both lists."""

    unreachable: list[int]  # nothing from the largest part gets to them
    unheard: list[int]  # nothing from them gets to the largest part


def is_connected(size: int, src: Array, dst: Array) -> bool:
    """Whether the links src -> dst make nodes 0..size-1 strongly connected."""
    return size <= 1 or bool(_reached(size, src, dst, 0).all() and _reached(size, dst, src, 0).all())


def part_labels(size: int, src: Array, dst: Array) -> Array:
    """For each of the nodes 0..size-1, the number of its strongly connected part, from 0."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    # Built from distinct links in order: SciPy 1.13.0 keeps a repeated entry, and its search then never ends.
    src, dst = np.divmod(np.unique(src.astype(np.int64) * size + dst), max(size, 1))
    starts = np.searchsorted(src, np.arange(size + 1))
    graph = csr_array((np.ones(len(dst)), dst.astype(np.int32), starts.astype(np.int32)), shape=(size, size))
    labels: Array = connected_components(graph, connection="strong")[1]
    return labels


def strong_parts(schedule: Schedule) -> list[list[int]]:
    """The strongly connected parts of the union of all phases: largest first, then by lowest id."""
    size, (src, dst) = len(schedule.members), schedule.ends
    if is_connected(size, src, dst):
        return [list(schedule.members)] if size else []
    parts: dict[int, list[int]] = {}
    for agent, label in zip(schedule.members, part_labels(size, src, dst).tolist(), strict=True):
        parts.setdefault(label, []).append(agent)
    return sorted(parts.values(), key=lambda part: (-len(part), part[0]))


def cut_off(schedule: Schedule) -> CutOff:
    parts = strong_parts(schedule)
    if len(parts) <= 1:
        return CutOff([], [])
    members, (src, dst) = np.array(schedule.members), schedule.ends
    root = schedule.members.index(parts[0][0])
    return CutOff(
        unreachable=members[~_reached(len(members), src, dst, root)].tolist(),
        unheard=members[~_reached(len(members), dst, src, root)].tolist(),
    )


def require_connected(schedule: Schedule, source: str = "", node_names: Sequence[str] = ()) -> None:
    """Refuse a schedule on which the agents could never agree. `source` names it in the message."""
    cut = cut_off(schedule)
    faults = [
        f"{name_agents(agents, node_names)} {fault}"
        for agents, fault in (
            (cut.unreachable, "cannot be reached"),
            (cut.unheard, "cannot reach the others"),
        )
        if agents
    ]
    if faults:
        place = f"{source}: " if source else ""
        raise D4LError(
            f"{place}the schedule is not strongly connected: {', and '.join(faults)}; "
            "add the missing links or use another topology"
        )


def name_agents(agents: Sequence[int], node_names: Sequence[str] = ()) -> str:
    """'agent 3', or 'agents 3 (node a), 5 (node b)' where a trace gave them names."""
    named = [
        f"{agent} (node {printable(node_names[agent])})" if agent < len(node_names) else str(agent)
        for agent in agents[:_MOST_NAMED]
    ]
    rest = f" and {len(agents) - _MOST_NAMED} more" if len(agents) > _MOST_NAMED else ""
    return f"agent{'s' if len(agents) > 1 else ''} {', '.join(named)}{rest}"


def connectivity_window(schedule: Schedule) -> int | None:
    """The least B such that any B rounds in a row are together strongly connected; None if there is none."""
    size, period = len(schedule.members), schedule.period
    if not is_connected(size, *schedule.ends):
        return None
    # Two periods end to end, so that a window may wrap around.
    ends = np.tile(schedule.ends, 2)
    starts = np.concatenate([schedule.phase_starts[:-1], schedule.phase_starts + len(schedule.links)])

    def connects(first: int, stop: int) -> bool:
        return not part_labels(size, *ends[:, starts[first] : starts[stop]]).any()

    window, first = 1, 0
    while first < period and window < period:
        if not connects(first, first + window):
            window = bisect_left(
                range(period), True, window + 1, key=lambda more: connects(first, first + more)
            )
        # If the window's tail alone connects, so does every window that holds that tail: skip them.
        skip = 1
        while skip < window and connects(first + skip, first + window):
            skip *= 2
        first += skip // 2 + 1
    return window


def longest_silence(schedule: Schedule) -> tuple[int, int]:
    """Of the agents that ever hear anything, who goes longest without, and for how many rounds in a row."""
    period = schedule.period
    receivers, phases = np.divmod(np.unique(schedule.ends[1] * period + schedule.links[:, 0]), period)
    following = np.roll(phases, -1)
    _, first, counts = np.unique(receivers, return_index=True, return_counts=True)
    following[first + counts - 1] = phases[first] + period  # each agent's last message wraps to its first
    worst = int(np.argmax(following - phases))
    return schedule.members[receivers[worst]], int(following[worst] - phases[worst] - 1)


def _reached(size: int, src: Array, dst: Array, root: int) -> Array:
    """A mask of the nodes that some path from root leads to."""
    order = np.argsort(src)
    targets = dst[order]
    starts = np.searchsorted(src[order], np.arange(size + 1))
    seen = np.zeros(size, dtype=bool)
    seen[root] = True
    waiting = [root]
    while waiting:
        node = waiting.pop()
        neighbours = targets[starts[node] : starts[node + 1]]
        fresh = neighbours[~seen[neighbours]]
        seen[fresh] = True
        waiting.extend(set(fresh.tolist()))
    return seen
