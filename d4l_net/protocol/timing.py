"""How long each side waits. None of it changes a result, so it may differ when a job resumes."""

from dataclasses import dataclass

PULSES_PER_LIVENESS = 10
_SLOWEST_LINK = 100_000  # bytes a second
_CRAWL, _ROUTER_QUEUE = 8_000, 64_000  # bytes a second, and bytes


@dataclass(frozen=True)
class Timing:
    round_interval: float = 0.0
    liveness: float = 10.0  # seconds of silence after which a peer or a link counts as gone
    evict_after: float = 300.0
    epoch_rounds: int = 100_000  # by then running totals have used up 5 of float64's 16 digits


def transfer_seconds(entries: int) -> float:
    """Where the system cannot tell that bytes are moving, a frame in transit shows no sign of life."""
    return 8 * entries / _SLOWEST_LINK


def stretched(liveness: float, dictionary_entries: int, coded: bool) -> float:
    """Any packet may wait behind two shares in a router, so a shorter silence proves nothing.

    Pulses and markers slow down with it, or they would fill a slow link by themselves.
    """
    share = 2.5 * dictionary_entries * (1 if coded else 8)
    return max(liveness, min(2 * share, _ROUTER_QUEUE) / _CRAWL)
