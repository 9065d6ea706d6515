"""What an agent computes for each order: its method, joined to its push-sum mass."""

import math
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.base import Move, Pace, Progress
from d4l_net.methods.catalog import METHODS
from d4l_net.methods.starts import first_dictionary, seeded
from d4l_net.problems.catalog import Parameters
from d4l_net.problems.losses import Batch
from d4l_net.problems.problem import cache_blocks
from d4l_net.protocol.messages import SKETCH_WIDTH, UNSPREAD, Evaluate, Evaluation, Roster, ShardFacts, Tick
from d4l_net.protocol.pushsum import Gossip, PushSum
from d4l_net.records import all_finite
from d4l_net.topology.spreading import PROBE_WIDTH


@dataclass(frozen=True, eq=False)
class Shard:
    samples: Array  # n x M, prepared, in the job's precision
    facts: ShardFacts
    labels: Array | None = None  # n names


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What survives a restart. Weights, trackers and totals do not: restoring them would count mass twice."""

    step: int
    dictionary: Array
    codes: Array  # only a warm start, so it may be stored while a step changes it


class Learner:
    def __init__(
        self, job: Job, parameters: Parameters, shard: Shard, agent: int, saved: Snapshot | None
    ) -> None:
        signs = None
        if shard.labels is not None and parameters.classes:
            signs = np.where(shard.labels == parameters.classes[1], 1, -1).astype(shard.samples.dtype)
        self.job = job
        self.method = METHODS[job.method](job, parameters, Batch(shard.samples, signs), agent)
        if saved is not None:
            self.method.codes = saved.codes
        self.snapshot = saved or Snapshot(0, first_dictionary(self.method), self.method.codes)
        self.mixer = PushSum(self.snapshot.dictionary, 0, 1)
        self.progress = Progress(0.0, 0.0)
        self.final: Array | None = None  # the copy that the final codes belong to
        self.roster: Roster | None = None
        self._adopted, self._trial = False, 0
        self._probe_mean: Array | None = None
        entries = self.snapshot.dictionary.size
        self._sketch_signs = (2 * seeded(job.seed).randint(2, size=entries, dtype=np.int8) - 1).astype(
            np.int8
        )
        self._sketch_edges = np.arange(SKETCH_WIDTH) * entries // SKETCH_WIDTH

    def begin(self, roster: Roster) -> None:
        self.roster, self.final, self._probe_mean = roster, None, None
        dictionary, self.method.before_trial = self.method.problem.project(self._settled()), None
        if roster.adopting:
            self.mixer = PushSum(dictionary, 0, roster.agents, weight=float(not roster.listener))
            return
        self.mixer = (PushSum if self.method.mixes else Gossip)(
            dictionary, self.method.tracked_size, roster.agents
        )
        if self._adopted and self.job.method != "fast":  # `fast` recodes at every epoch's start
            self.method.solve(dictionary)
        self._adopted = False
        self.method.begin(self.mixer, Pace(roster.step, fraction=roster.fraction))
        self._keep(roster.step)
        if roster.step:
            self._renew_probe(roster.step)

    def _settled(self) -> Array:
        """This agent's copy, without a trial that is still open."""
        return self.mixer.dictionary() if self.method.before_trial is None else self.method.before_trial

    def follow(self, tick: Tick) -> None:
        if tick.trial != self._trial and tick.move != Move.UNDO:  # the trial was kept
            self.method.before_trial = None
        self._trial = tick.trial

    def step(self, tick: Tick) -> None:
        # `fast` is ordered to step only once every agent's ratios are known to be good.
        if not self.mixer.starved or self.job.method == "fast":
            with np.errstate(all="ignore"):
                self.progress = self.method.step(
                    self.mixer, Pace(tick.step, tick.streak, tick.fraction, tick.move, tick.trial)
                )
            if not (all_finite(self.mixer.mass) and math.isfinite(self.progress.objective)):
                raise D4LError(f"step {tick.step} overflowed; add --normalize or --dtype float64")
        self._renew_probe(tick.step)
        self._keep(tick.step)

    def after_mixing(self) -> None:
        if self.roster and self.roster.listener and self.mixer.weight > 0:
            self._adopted = True
            self._keep(self.roster.step)

    def _keep(self, step: int) -> None:
        self.snapshot = Snapshot(step, self._settled(), self.method.codes)

    def _renew_probe(self, step: int) -> None:
        if self.roster and self.job.method == "fast":
            probes = (
                2.0 * seeded(self.job.seed, step, 1).randint(2, size=(self.roster.agents, PROBE_WIDTH)) - 1
            )
            self.mixer.set_probe(probes[self.roster.position])
            self._probe_mean = probes.mean(axis=0)

    def probe_error(self) -> float:
        """How far the last step is from having spread: the RMS error in a mean that anyone can compute."""
        if self._probe_mean is None:
            return 0.0
        error = self.mixer.probe() - self._probe_mean
        return min(UNSPREAD, math.sqrt(error @ error / PROBE_WIDTH))

    def sketch(self) -> Array:
        """A count sketch: distances between sketches estimate Frobenius distances between copies."""
        return np.add.reduceat(self.mixer.dictionary().ravel() * self._sketch_signs, self._sketch_edges)

    def finish(self) -> Array:
        self.final = self._settled()
        self.method.finish(self.final)
        return self.final

    def evaluate(self, order: Evaluate) -> Evaluation:
        problem, codes, batch = self.method.problem, self.method.codes, self.method.batch
        dictionary = order.dictionary.astype(codes.dtype)
        objective, stationarity, gradient = problem.assess(dictionary, codes, batch)
        used = np.zeros(len(dictionary), np.int64)
        for rows in cache_blocks(len(batch), dictionary.shape):
            used += (codes[rows] != 0).sum(axis=0, dtype=np.int32)
        return Evaluation(order.epoch, order.serial, objective, stationarity, gradient, used)
