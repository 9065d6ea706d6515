"""An estimate of the time that a job has left, from how its last steps went."""

import math
from collections import deque
from itertools import accumulate

from d4l_net.job import Job

_FEWEST_STEPS = 6
_USUAL_STEPS = 120  # a job that seems settled still tries other atoms, which its gains do not foretell


class Outlook:
    def __init__(self, job: Job) -> None:
        self._job = job
        # The step, its time and its objective.
        self._steps: deque[tuple[int, float, float | None]] = deque(maxlen=60)

    def record(self, step: int, seconds: float, objective: float | None) -> None:
        if self._steps and step < self._steps[-1][0]:  # a crash took steps back
            self._steps.clear()
        if not self._steps or step > self._steps[-1][0]:
            self._steps.append((step, seconds, objective))

    def seconds_left(self) -> float | None:
        """None while there is too little to go by."""
        if len(self._steps) < 2:
            return None
        (first, began, _), (last, ended, _) = self._steps[0], self._steps[-1]
        pace = (ended - began) / (last - first)
        if self._job.steps is not None:
            return pace * max(0, self._job.steps - last)
        steps = self._steps_to_settle()
        return None if steps is None else pace * max(steps, _USUAL_STEPS - last, last / 3)

    def _steps_to_settle(self) -> float | None:
        """Rough: it assumes that the gains go on shrinking as they have, until they are under --tol."""
        best = list(accumulate((objective for _, _, objective in self._steps if objective), min))
        if len(best) < _FEWEST_STEPS:
            return None
        third = len(best) // 3
        earlier, later = best[-2 * third - 1] - best[-third - 1], best[-third - 1] - best[-1]
        enough = self._job.tol * abs(best[-1])
        if later <= enough or not enough:
            return third
        shrink = min(0.7, max(0.1, later / earlier)) if earlier else 0.7
        return third * (1 + math.log(enough / later) / math.log(shrink))
