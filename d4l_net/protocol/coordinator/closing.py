"""When the copies agree well enough, and when more rounds would not help."""

import math

from d4l_net.job import Job

_LEAST_PATIENCE = 1000  # rounds


def tolerance(job: Job, size: float) -> float:
    """How near their mean the copies must come: 1e-5, unless a dictionary of that norm puts it beyond float64."""
    return max(1e-5, 1e-10 * job.atom_norm, 1e-11 * size)


class Closing:
    """It ends when the copies agree, or when their distance has not halved for a long time. So it always ends."""

    def __init__(self, job: Job, size: float, rounds_a_step: float, period: int) -> None:
        # Sketches estimate a Frobenius norm, which is at least the largest entry; half allows for their error.
        self.target = tolerance(job, size) / 2
        self._patience = max(_LEAST_PATIENCE, 50 * rounds_a_step, 4 * period)
        self._distance = self._to_beat = math.inf
        self._idle_rounds = 0

    def record(self, distance: float, rounds: int) -> None:
        """The copies' distance after that many further rounds."""
        self._distance, self._idle_rounds = distance, self._idle_rounds + rounds
        if distance < self._to_beat:
            self._to_beat, self._idle_rounds = distance / 2, 0

    @property
    def is_over(self) -> bool:
        return self._distance < self.target or self._idle_rounds > self._patience
