"""A method's side at the coordinator: when to step and when to stop, decided from scalars alone."""

import math
from collections.abc import Mapping
from enum import StrEnum

from d4l_net.job import Job
from d4l_net.problems.catalog import Parameters

#: What a pacer tells the agents about a step. The protocol carries it without reading it.
Cue = Mapping[str, float]


class Ending(StrEnum):
    STEPS = "steps"  # as many as --steps asked for
    CONVERGED = "converged"
    LIMIT = "limit"  # it gave up
    STOPPED = "stopped"  # by the operator


class Pacer:
    """Steps in every round, until the objective stands still. A method with more to decide has a subclass."""

    most_steps = 10_000
    _SHORTEST_WINDOW = 50

    def __init__(self, job: Job, parameters: Parameters, memory: Mapping[str, float]) -> None:
        self._job, self._parameters = job, parameters
        self._objectives: list[float] = []  # since the data or the atoms last changed abruptly
        self._converged = False

    @property
    def memory(self) -> dict[str, float]:
        """What a restarted coordinator gives back to `__init__`. It is stored, so its keys must keep their meaning."""
        return {}

    @property
    def cue(self) -> dict[str, float]:
        """For the next step."""
        return {}

    @property
    def parameters(self) -> Parameters:
        """The problem's weights as they stand; a pacer may steer one."""
        return self._parameters

    @property
    def threshold(self) -> float:
        """The next step waits until the probe error is under this."""
        return math.inf

    @property
    def usual_threshold(self) -> float:
        """The loosest that `threshold` can be once the next step has been recorded."""
        return math.inf

    def new_epoch(self, step: int, continues: bool) -> None:
        """If the same data `continues` from the same step, what is known stays: flaky links must not undo it."""
        if not continues:
            self._objectives, self._converged = [], False

    def record(self, step: int, objective: float, atom_nonzeros: float) -> None:
        """A step's estimates: the objective, and the mean number of nonzero entries in an atom."""
        self._objectives.append(objective)
        self._converged |= self._range(max(self._SHORTEST_WINDOW, len(self._objectives) // 3)) < self._job.tol

    def wind_down(self) -> bool:
        """Whether the job may stop now. If not, the next few steps make it so."""
        return True

    def is_done(self, step: int) -> bool:
        if self._job.steps is not None:
            return step >= self._job.steps
        return self._converged or (step >= self.most_steps and self.wind_down())

    def has_steps_left(self, step: int) -> bool:
        """Whether new data could still be learned from."""
        return step < (self._job.steps or self.most_steps)

    def may_end_with(self, step: int) -> bool:
        """Whether this step, which is about to be taken, could be the last."""
        return not self.has_steps_left(step)

    def ending(self) -> Ending:
        if self._job.steps is not None:
            return Ending.STEPS
        return Ending.CONVERGED if self._converged else Ending.LIMIT

    @property
    def _size(self) -> float:
        """What changes are measured against. A perfect fit would otherwise leave only rounding error."""
        floor = 1e-4 * self._parameters.samples * self._parameters.scale**2
        return max(self._objectives[-1], floor) if self._objectives else floor

    def _range(self, window: int) -> float:
        """By what share the objective moved over the last `window` steps."""
        recent = self._objectives[-window - 1 :]
        return (max(recent) - min(recent)) / self._size if len(recent) > window else math.inf
