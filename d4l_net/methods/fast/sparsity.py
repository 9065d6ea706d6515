"""Sparse atoms without a given λ_D: steer it by the counts that the agents report, and then hold it.

A large λ_D empties the weaker atoms before it thins the stronger ones, and an empty atom never comes back. So λ_D
starts low, and stops rising at its default or once the atoms are fairly sparse. If --atom-nonzeros asks for fewer
entries still, those that matter least are pruned.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.fast.cue import Pace
from d4l_net.methods.fast.pacing import FastPacer
from d4l_net.methods.pacing import Pacer
from d4l_net.problems.catalog import Parameters

_FIRST_SHARE = 0.2  # of the default λ_D, at most
_GROWTH = 1.2  # of λ_D in a step, without --atom-nonzeros
_FAIRLY_SPARSE = 0.6  # the share of the entries that are nonzero
_PRUNING = 0.95  # the share of the entries that a step of pruning keeps
_LARGEST_MOVE = 0.12  # of log λ_D in a step
_MEMORY, _FORESIGHT = 4, 12  # steps: the count follows λ_D with a lag, so its trend is carried forward
_CLOSE, _CLOSE_ENOUGH = 0.03, 0.08  # of log(count / target): while steering, and once the job has settled
_CALM_STEPS = 6
_LONGEST_SPELL = 200  # steps
_MOST_SPELLS = 4


class SparsityPacer(FastPacer):
    """For a problem without sparse atoms, or with a given λ_D, it changes nothing.

    During a spell of steering the objectives cannot be compared, so `FastPacer` does not get to see them. It then
    runs to its end with λ_D held. If the count has drifted by then, another spell follows.
    """

    def __init__(self, job: Job, parameters: Parameters, memory: Mapping[str, float]) -> None:
        super().__init__(job, parameters, memory)
        self._target = job.atom_nonzeros
        # Release 0.1.0 measured no spread, and its jobs keep their weights.
        is_open = job.atom_l1 is None and parameters.spread is not None
        self._steers = job.kind.sparse_atoms and is_open and not job.biclusters
        self._spells = int(memory.get("spells", 1))
        self._spell_steps_left = int(memory.get("spell_steps_left", _LONGEST_SPELL if self._steers else 0))
        self._ceiling = memory.get("ceiling", parameters.atom_l1)
        self._entries = int(memory.get("entries", 0))
        self._misses: list[float] = []  # in this spell
        if self._steers and "spells" not in memory:
            # The default expects an atom to explain 1/K of the data, and a random one explains 1/M.
            self._scale_weight(min(_FIRST_SHARE, parameters.atoms / parameters.features))

    @property
    def memory(self) -> dict[str, float]:
        own = {"spells": self._spells, "spell_steps_left": self._spell_steps_left}
        limits = {"ceiling": self._ceiling, "entries": self._entries}
        return super().memory | own | limits if self._steers else super().memory

    @property
    def cue(self) -> dict[str, float]:
        if not self._steers:
            return super().cue
        pace = replace(Pace.of(super().cue), atom_l1=self._parameters.atom_l1, entries=self._entries or None)
        # Without momentum the atoms turn so slowly that the count lags far behind λ_D.
        return super().cue | (replace(pace, streak=3) if self._spell_steps_left else pace).as_cue()

    def record(self, step: int, objective: float, atom_nonzeros: float) -> None:
        if self._spell_steps_left:
            self._steer(step, atom_nonzeros)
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

    def _steer(self, step: int, count: float) -> None:
        parameters, steps = self._parameters, self._job.steps
        self._spell_steps_left -= 1
        is_late = not self._spell_steps_left or (steps is not None and step >= 0.75 * steps)
        may_rise = parameters.atom_l1 < self._ceiling and count > _FAIRLY_SPARSE * parameters.features
        if self._target:
            self._approach(self._target, count, may_rise, is_late)
        elif may_rise and not is_late:
            self._scale_weight(_GROWTH)
        else:
            self._spell_steps_left = 0

    def _approach(self, target: float, count: float, may_rise: bool, is_late: bool) -> None:
        miss, misses, atoms = self._miss(count), self._misses, self._parameters.atoms
        misses.append(miss)
        if is_late or (len(misses) >= _CALM_STEPS and max(map(abs, misses[-_CALM_STEPS:])) <= _CLOSE):
            self._spell_steps_left, self._entries = 0, round(target * atoms)
        elif miss > 0 and not may_rise:
            self._entries = max(round(target * atoms), int(_PRUNING * count * atoms))
            self._scale_weight(
                math.sqrt(_PRUNING)
            )  # as the samples' pull on an entry of a thinner atom falls
            self._ceiling = self._parameters.atom_l1
        elif abs(miss) > _CLOSE:
            foreseen = miss + (miss - misses[-_MEMORY - 1 :][0]) * _FORESIGHT / _MEMORY
            if foreseen * miss > 0:  # otherwise it is on its way
                turns = sum(a * b < 0 for a, b in pairwise(filter(None, misses)))
                move = math.copysign(min(_LARGEST_MOVE, abs(foreseen), abs(miss)), miss)
                self._scale_weight(math.exp(move * 0.7**turns))

    def _scale_weight(self, factor: float) -> None:
        self._parameters = replace(
            self._parameters, atom_l1=min(self._ceiling, factor * self._parameters.atom_l1)
        )


def strongest_entries(
    atoms: Array, hessian: Array, linear: Array, diagonal: Array, count: int | None
) -> Array | None:
    """A mask of the `count` entries without which the loss would rise most, or None for all.

    Each atom keeps at least one. The loss has the gradient `hessian @ atoms − linear`.
    """
    if not count or count >= atoms.size:
        return None
    # Half a step only: an entry that is out must then be well ahead to come in, or they would swap for ever.
    values = atoms + 0.5 * (linear - hessian @ atoms) / diagonal[:, None]
    gains = diagonal[:, None] * np.square(values)
    gains[np.arange(len(gains)), gains.argmax(axis=1)] = np.inf
    return np.asarray(gains >= np.partition(gains, -count, axis=None)[-count])


def check_steering(job: Job, pacer: type[Pacer]) -> None:
    if job.atom_nonzeros is not None and not issubclass(pacer, SparsityPacer):
        raise D4LError(f"{job.method} cannot steer to --atom-nonzeros; give --atom-l1, or use --method fast")
