"""--atom-nonzeros: steer λ_D by the counts that the agents report, and then hold it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.fast.cue import Pace
from d4l_net.methods.fast.pacing import FastPacer
from d4l_net.methods.pacing import Pacer
from d4l_net.problems.catalog import Parameters

_FIRST_SHARE = 0.2  # of the default λ_D: from below, since an atom that has become zero never comes back
_LARGEST_MOVE = 0.12  # of log λ_D in a step
_MEMORY, _FORESIGHT = 4, 12  # steps: the count follows λ_D with a lag, so its trend is carried forward
_CLOSE, _CLOSE_ENOUGH = 0.03, 0.08  # of log(count / target): while steering, and once the job has settled
_CALM_STEPS = 6
_LONGEST_SPELL = 200  # steps
_MOST_SPELLS = 4


class SparsityPacer(FastPacer):
    """Without --atom-nonzeros it changes nothing.

    During a spell of steering the objectives cannot be compared, so `FastPacer` does not get to see them. It then
    runs to its end with λ_D held. If the count has drifted by then, another spell follows.
    """

    def __init__(self, job: Job, parameters: Parameters, memory: Mapping[str, float]) -> None:
        super().__init__(job, parameters, memory)
        self._target = job.atom_nonzeros
        self._spells = int(memory.get("spells", 1))
        self._spell_steps_left = int(memory.get("spell_steps_left", _LONGEST_SPELL if self._target else 0))
        self._misses: list[float] = []  # in this spell
        if self._target and "spells" not in memory:
            self._scale_weight(_FIRST_SHARE)

    @property
    def memory(self) -> dict[str, float]:
        own = {"spells": self._spells, "spell_steps_left": self._spell_steps_left}
        return super().memory | own if self._target else super().memory

    @property
    def cue(self) -> dict[str, float]:
        if not self._target:
            return super().cue
        pace = replace(Pace.of(super().cue), atom_l1=self._parameters.atom_l1)
        # Without momentum the atoms turn so slowly that the count lags far behind λ_D.
        return super().cue | (replace(pace, streak=3) if self._spell_steps_left else pace).as_cue()

    def record(self, step: int, objective: float, atom_nonzeros: float) -> None:
        if self._spell_steps_left:
            self._steer(step, self._miss(atom_nonzeros))
            return
        super().record(step, objective, atom_nonzeros)
        may_go_on = self._job.steps is None and self.has_steps_left(step) and self._spells < _MOST_SPELLS
        if (
            self._target
            and may_go_on
            and self.is_done(step)
            and abs(self._miss(atom_nonzeros)) > _CLOSE_ENOUGH
        ):
            self._spells, self._spell_steps_left, self._misses = self._spells + 1, _LONGEST_SPELL, []
            self.new_epoch(step, continues=False)

    def _miss(self, count: float) -> float:
        """log(count / target), or zero where no whole number of entries could be nearer."""
        assert self._target
        if abs(count - self._target) * self._parameters.atoms <= 0.5:
            return 0.0
        return math.log(max(count, 0.1) / self._target)

    def _steer(self, step: int, miss: float) -> None:
        misses = self._misses
        misses.append(miss)
        self._spell_steps_left -= 1
        is_calm = len(misses) >= _CALM_STEPS and max(map(abs, misses[-_CALM_STEPS:])) <= _CLOSE
        if is_calm or (self._job.steps is not None and step >= 0.75 * self._job.steps):
            self._spell_steps_left = 0
        elif abs(miss) > _CLOSE:
            foreseen = miss + (miss - misses[-_MEMORY - 1 :][0]) * _FORESIGHT / _MEMORY
            if foreseen * miss > 0:  # otherwise it is on its way
                turns = sum(a * b < 0 for a, b in pairwise(filter(None, misses)))
                move = math.copysign(min(_LARGEST_MOVE, abs(foreseen), abs(miss)), miss)
                self._scale_weight(math.exp(move * 0.7**turns))

    def _scale_weight(self, factor: float) -> None:
        self._parameters = replace(self._parameters, atom_l1=factor * self._parameters.atom_l1)


def check_steering(job: Job, pacer: type[Pacer]) -> None:
    if job.atom_nonzeros is not None and not issubclass(pacer, SparsityPacer):
        raise D4LError(f"{job.method} cannot steer to --atom-nonzeros; give --atom-l1, or use --method fast")
