"""When to step, on how much of the data, and when to stop. Decided from scalars alone."""

from dataclasses import dataclass

from d4l_net.job import Job
from d4l_net.problems.catalog import Parameters
from d4l_net.topology.spreading import PROBE_THRESHOLD

_TIGHTEST_THRESHOLD = 0.01
_FIRST_SAMPLES = 4096
_FIRST_SAMPLES_PER_ATOM = 64
_LONGEST_STAGE = 40
_MOST_STEPS = {"fast": 2000}
_MOST_PAPER_STEPS = 10_000


@dataclass(frozen=True)
class PacerState:
    fraction: float
    threshold: float = PROBE_THRESHOLD


class Pacer:
    def __init__(self, job: Job, parameters: Parameters, saved: PacerState | None = None) -> None:
        self._job, self._parameters = job, parameters
        self._fast = job.method == "fast"
        first = max(_FIRST_SAMPLES, _FIRST_SAMPLES_PER_ATOM * parameters.atoms) / parameters.samples
        self._sampled = self._fast and job.start is None and first < 0.25
        state = saved or PacerState(first if self._sampled else 1.0)
        self.fraction, self._threshold = state.fraction, state.threshold
        self.streak = 0
        self._objectives: list[float] = []  # since the data that they are over last changed
        self._fresh_epoch = False
        self._restarted = False

    @property
    def state(self) -> PacerState:
        return PacerState(self.fraction, self._threshold)

    def new_epoch(self, step: int) -> None:
        self._fresh_epoch, self.streak = step > 0, 0
        self._objectives.clear()
        self._restarted = step > 0

    def has_spread(self, probe_error: float) -> bool:
        # At an epoch's start the trackers must spread their whole values, not one step's small changes.
        return probe_error < (_TIGHTEST_THRESHOLD if self._fresh_epoch else self._threshold)

    def record(self, step: int, objective: float) -> None:
        history, self._fresh_epoch = self._objectives, False
        if history and objective > history[-1]:
            if not self.streak and objective - history[-1] > self._job.tol * self._size(objective):
                # It rose without momentum, so the agents stepped on sums that were too rough.
                self._threshold = max(_TIGHTEST_THRESHOLD, self._threshold / 2)
            self.streak = 0
        else:
            self.streak += 1
        history.append(objective)
        if self.fraction < 1 and self._subset_is_spent(step):
            self.fraction = 1.0 if self.fraction > 0.35 or self._last_quarter(step) else 2 * self.fraction
            history.clear()

    def _last_quarter(self, step: int) -> bool:
        return self._job.steps is not None and step >= 0.75 * self._job.steps - 1

    def _subset_is_spent(self, step: int) -> bool:
        """A dictionary fitted to n samples is off by about atoms/n, so gains far below that are overfitting."""
        noise = self._parameters.atoms / (self.fraction * self._parameters.samples)
        return (
            self._last_quarter(step) or len(self._objectives) >= _LONGEST_STAGE or self._gain(3) < 0.1 * noise
        )

    def _size(self, objective: float) -> float:
        """What changes are measured against. A perfect fit would otherwise leave only rounding error."""
        return max(objective, 1e-4 * self._parameters.samples * self._parameters.scale**2)

    def _gain(self, window: int) -> float:
        """By what share the last `window` steps improved on the best before them."""
        history = self._objectives
        if len(history) <= window:
            return float("inf")
        return (min(history[:-window]) - min(history[-window:])) / self._size(history[-1])

    def has_converged(self) -> bool:
        shortest = (4 if self._sampled and not self._restarted else 15) if self._fast else 50
        return self.fraction == 1 and self._gain(max(shortest, len(self._objectives) // 3)) < self._job.tol

    def is_done(self, step: int) -> bool:
        if self._job.steps is not None:
            return step >= self._job.steps
        return step >= _MOST_STEPS.get(self._job.method, _MOST_PAPER_STEPS) or self.has_converged()

    def ending(self) -> str:
        return "steps" if self._job.steps is not None else "converged" if self.has_converged() else "limit"
