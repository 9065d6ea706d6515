"""How long each side waits. None of it changes a result, so it may differ when a job resumes."""

from dataclasses import dataclass

PULSES_PER_LIVENESS = 10
_SLOWEST_LINK = 100_000  # bytes a second


@dataclass(frozen=True)
class Timing:
    round_interval: float = 0.0
    liveness: float = 10.0  # seconds of silence after which a peer or a link counts as gone
    evict_after: float = 300.0
    epoch_rounds: int = 100_000  # by then running totals have used up 5 of float64's 16 digits


def transfer_seconds(entries: int) -> float:
    """Where the system cannot tell that bytes are moving, a frame in transit shows no sign of life."""
    return 8 * entries / _SLOWEST_LINK
