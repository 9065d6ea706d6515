"""From timed records of links to a schedule: each window of time becomes one round."""

import re
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.topology.connectivity import strong_parts
from d4l_net.topology.schedule import LONGEST_PERIOD, Schedule, both_ways

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(r"([0-9]*\.?[0-9]+(?:e[-+]?[0-9]{1,2})?)\s*(ms|s|m|min|h|d)?", re.IGNORECASE)
_ROUND_LENGTHS = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 21600, 43200, 86400)


@dataclass(frozen=True)
class Trace:
    """R records, each saying that one node could send to another at some time."""

    source: str  # the file, for messages
    node_names: tuple[str, ...]  # by agent id
    pairs: Array  # R x 2 of src, dst
    times: Array | None  # R, in seconds or the trace's own unit; None for a graph that never changes
    qualities: Array | None
    undirected: bool  # whether the file says so
    counts_rounds: bool  # whether its times are round numbers already
    reading: str  # how the file was understood


@dataclass(frozen=True)
class Windowed:
    schedule: Schedule
    node_names: tuple[str, ...]
    window: float | None  # the time that a round covers
    records: int  # how many were used


def parse_duration(text: str) -> float | None:
    """'90', '1.5h' or '20m' in seconds; None for anything else."""
    match = _DURATION.fullmatch(text.strip())
    return float(match[1]) * _SECONDS[(match[2] or "s").lower()] if match else None


def cut_into_rounds(
    trace: Trace,
    *,
    window: float | None = None,
    start: float | None = None,
    stop: float | None = None,
    min_quality: float | None = None,
    symmetric: bool = False,
) -> Windowed:
    """A round has a link if any record in its window has. `start` and `stop` count from the first record."""
    size = len(trace.node_names)
    kept = _good_enough(trace, min_quality)
    phases, period = np.zeros(len(kept), dtype=np.int64), 1
    if trace.times is not None:
        elapsed = trace.times - trace.times.min()
        span, start = float(elapsed.max()), start or 0.0
        stop = stop if stop is not None and stop <= span else None
        kept &= (elapsed >= start) & (elapsed < (np.inf if stop is None else stop))
        if not kept.any():
            raise D4LError(
                f"{trace.source}: no usable record between --start and --stop; they count from the first "
                f"record, and the last comes {span:g} later"
            )
        length = (span if stop is None else stop) - start
        window = window or (1.0 if trace.counts_rounds else _default_window(elapsed[kept], length, size))
        if length / window >= LONGEST_PERIOD:
            raise D4LError(
                f"{trace.source}: a window of {window:g} gives more than {LONGEST_PERIOD} rounds; "
                "use a longer --window or a shorter time range"
            )
        # Rounding first keeps 0.3 / 0.1 out of round 2.
        rounds = round(length / window, 5)
        period = int(rounds) + 1 if stop is None else max(1, int(np.ceil(rounds)))
        phases = np.round(np.clip((elapsed - start) / window, 0, period - 1), 5).astype(np.int64)
    elif (window, start, stop) != (None, None, None):
        raise D4LError(
            f"{trace.source}: --window, --start and --stop need times, and none were found; "
            "name their column with --time-column"
        )
    links = np.column_stack([phases, trace.pairs])[kept]
    schedule = Schedule.of(range(size), period, both_ways(links) if symmetric else links)
    return Windowed(schedule, trace.node_names, window, len(links))


def largest_part(whole: Windowed) -> Windowed:
    """Only the largest strongly connected part, renumbered from 0."""
    part = strong_parts(whole.schedule)[0]
    inside = Schedule.of(part, whole.schedule.period, whole.schedule.links)
    schedule = Schedule.of(
        range(len(part)), inside.period, np.column_stack([inside.links[:, 0], *inside.ends])
    )
    return Windowed(schedule, tuple(whole.node_names[agent] for agent in part), whole.window, whole.records)


def _good_enough(trace: Trace, min_quality: float | None) -> Array:
    if min_quality is None or trace.qualities is None:
        return np.ones(len(trace.pairs), dtype=bool)
    good: Array = trace.qualities >= min_quality
    if not good.any():
        raise D4LError(
            f"{trace.source}: no record has a quality of {min_quality:g}; "
            f"use a --min-quality of at most {trace.qualities.max():g}"
        )
    return good


def _default_window(times: Array, length: float, size: int) -> float:
    """A round length that gives about one record an agent, and is no finer than the trace's clock."""
    ticks = np.diff(np.unique(times))
    least = max(length * size / len(times), ticks.min()) if len(ticks) else length or 1.0
    if 1 <= least <= _ROUND_LENGTHS[-1]:
        return float(next(choice for choice in _ROUND_LENGTHS if choice >= least))
    return float(f"{least:.1g}")
