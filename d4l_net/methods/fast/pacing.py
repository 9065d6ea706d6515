"""When to step, on how much of the data, and when to stop. Decided from scalars alone."""

import math
from collections.abc import Mapping

from d4l_net.job import Job
from d4l_net.methods.coding import is_loose
from d4l_net.methods.fast.cue import Move, Pace
from d4l_net.methods.pacing import Pacer
from d4l_net.problems.catalog import Parameters
from d4l_net.topology.spreading import PROBE_THRESHOLD

_TIGHTEST_THRESHOLD = 0.01
_FIRST_SAMPLES = 4096
_FIRST_SAMPLES_PER_ATOM = 64
_GROWTH = 4
_LONGEST_STAGE = 40
_SHORTEST_TRIAL, _LONGEST_TRIAL = 9, 30  # steps; a restarted atom pays its full penalty after five
_FAILED_TRIALS = 3
_STEPS_AFTER_UNDO = 4  # shares in flight still hold the trial's atoms, and must be outweighed
# For loosely determined codes: the steps over which a trend is told from noise, and the most noise that may be.
_SHORTEST_TREND, _LONGEST_WINDOW = 20, 100
_MOST_NOISE = 0.05


class FastPacer(Pacer):
    """A job is a series of stages, each on four times the samples of the one before.

    When the first stage has settled, trials follow until three have failed: each restarts an atom, and is undone
    unless the objective ends lower.
    """

    most_steps = 2000

    def __init__(self, job: Job, parameters: Parameters, memory: Mapping[str, float]) -> None:
        super().__init__(job, parameters, memory)
        first = max(_FIRST_SAMPLES, _FIRST_SAMPLES_PER_ATOM * parameters.atoms) / parameters.samples
        self._first = first if job.start is None and first < 0.25 else 1.0
        self.fraction = memory.get("fraction", self._first)
        self.trials = int(memory.get("trials", 0))
        self._threshold = memory.get("threshold", PROBE_THRESHOLD)
        self._loose = is_loose(parameters)
        self._start_over(0)

    @property
    def memory(self) -> dict[str, float]:
        return {"fraction": self.fraction, "threshold": self._threshold, "trials": self.trials}

    @property
    def cue(self) -> dict[str, float]:
        return Pace(self.streak, self.fraction, self.move, self.trials).as_cue()

    @property
    def threshold(self) -> float:
        # After a new epoch or an undo the trackers must spread whole values, not one step's small changes.
        return _TIGHTEST_THRESHOLD if self._jumped else self._threshold

    @property
    def usual_threshold(self) -> float:
        return self._threshold

    def _start_over(self, step: int) -> None:
        self._interruptions = 0
        self.streak, self.move = 0, Move.NONE
        self._jumped = step > 0
        self._objectives = []
        self._before_trial: float | None = None  # the objective
        self._nearly_there = self._converged = False
        atoms = self._parameters.atoms - self._parameters.rank
        tries = atoms > 1 and self.fraction == self._first
        self._failures_left = _FAILED_TRIALS if tries else 0
        # Steps before the job may end. An epoch undoes an open trial, on every agent that knew of it.
        self._owed = _STEPS_AFTER_UNDO if tries and step else 0

    def new_epoch(self, step: int, continues: bool) -> None:
        if not continues:
            self._start_over(step)
            return
        if self._before_trial is not None or self._owed:
            self._objectives, self._nearly_there, self._owed = [], True, _STEPS_AFTER_UNDO
        if self._before_trial is not None:  # it is tried again, but not without end
            self._interruptions += 1
            self._failures_left -= self._interruptions > _FAILED_TRIALS
        self.streak, self.move, self._jumped, self._before_trial = 0, Move.NONE, step > 0, None

    def record(self, step: int, objective: float, atom_nonzeros: float) -> None:
        self.move, self._jumped, self._owed = Move.NONE, self.move == Move.UNDO, max(0, self._owed - 1)
        self._follow(objective)
        if self._before_trial is not None:
            self._judge_trial(self._before_trial)
        elif not self._owed and self._has_settled(step):
            self._end_stage(step)

    def _follow(self, objective: float) -> None:
        history = self._objectives
        rise = objective - history[-1] if history else 0.0
        if rise > self._job.tol * self._size and not self.streak and len(history) > _SHORTEST_TRIAL:
            # It rose without momentum, so the agents stepped on sums that were too rough.
            self._threshold = max(_TIGHTEST_THRESHOLD, self._threshold / 2)
        self.streak = 0 if rise > 0 else self.streak + 1
        history.append(objective)

    def _judge_trial(self, before: float) -> None:
        history = self._objectives
        if len(history) < _SHORTEST_TRIAL:
            return
        margin = self._size * (self._job.tol if self.fraction == 1 else 0.15 * self._sampling_error)
        shortfall = history[-1] - (before - margin)
        if shortfall < 0:
            self._before_trial, self.trials = None, self.trials + 1
        elif len(history) >= _LONGEST_TRIAL or 5 * (history[-4] - history[-1]) < shortfall:
            self._fail_trial(undo=history[-1] > before + margin)

    def _fail_trial(self, undo: bool) -> None:
        self._before_trial, self._nearly_there, self.trials = None, True, self.trials + 1
        # On a subset the margin is wide, and a second try rarely clears it.
        self._failures_left = self._failures_left - 1 if self.fraction == 1 else 0
        if undo:
            self.move, self.streak, self._owed, self._objectives = Move.UNDO, 0, 1 + _STEPS_AFTER_UNDO, []

    def _end_stage(self, step: int) -> None:
        if self._failures_left and self._spare_steps(step) > _LONGEST_TRIAL + 2 * _STEPS_AFTER_UNDO:
            # A trial that only had to beat the last of some noisy values would nearly always pass.
            self._before_trial = min(self._objectives) if self._loose else self._objectives[-1]
            self.move = Move.TRY
        elif self.fraction < 1:
            self.fraction = 1.0 if self._stages_left == 1 else _GROWTH * self.fraction
            self._failures_left, self._nearly_there = 0, True
        else:
            self._converged = True
            return
        self._objectives = []

    @property
    def _stages_left(self) -> int:
        """After this one. The last may be up to twice as large a leap as the others."""
        return 0 if self.fraction == 1 else max(1, math.ceil(math.log(0.5 / self.fraction, _GROWTH)))

    def _spare_steps(self, step: int) -> float:
        """Of a fixed number of steps, those that later stages do not need: two on all samples, five on fewer."""
        if self._job.steps is None:
            return math.inf
        return self._job.steps - step - max(0, 5 * self._stages_left - 3)

    @property
    def _sampling_error(self) -> float:
        """A dictionary fitted to n samples is off by about atoms/n, so gains far below that are overfitting."""
        return self._parameters.atoms / (self.fraction * self._parameters.samples)

    def _has_settled(self, step: int) -> bool:
        length, tol = len(self._objectives), self._job.tol
        if self.fraction < 1:
            overdue = self._spare_steps(step) <= 0 or length >= _LONGEST_STAGE
            return overdue or self._range(3) < max(tol, 0.1 * self._sampling_error)
        window = max(2 if self._nearly_there else 12, length // 3)
        if not self._loose:
            return self._range(window) < tol
        window = min(window, _LONGEST_WINDOW)
        spread = self._range(window)
        return spread < tol or (
            window >= _SHORTEST_TREND and spread < _MOST_NOISE and self._trend(window) < tol
        )

    def _trend(self, window: int) -> float:
        """By what share the objective moved in `window` steps, with its noise taken out by medians."""
        half = window // 2
        earlier, later = sorted(self._objectives[-window - half : -window]), sorted(self._objectives[-half:])
        return abs(earlier[half // 2] - later[half // 2]) / self._size

    def may_end_with(self, step: int) -> bool:
        last_stage = self._job.steps is None and self.fraction == 1 and not self._failures_left
        return super().may_end_with(step) or (last_stage and self._range(1) < self._job.tol)

    def wind_down(self) -> bool:
        """A trial that is under way takes a few more steps, to undo it."""
        if self._before_trial is not None:
            self._fail_trial(undo=self.move != Move.TRY)
            self.move = Move.UNDO if self._owed else Move.NONE
        return not self._owed
