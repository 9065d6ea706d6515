"""What an agent computes for each order: its method, joined to its push-sum mass."""

import math
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array, all_finite
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.methods.base import Estimates
from d4l_net.methods.catalog import method_of
from d4l_net.methods.fit import measure_fit
from d4l_net.methods.starts import first_dictionary, seeded
from d4l_net.privacy.pads import Pads
from d4l_net.privacy.vault import Vault
from d4l_net.problems.catalog import Parameters
from d4l_net.problems.losses import Batch
from d4l_net.protocol.messages import SKETCH_WIDTH, UNSPREAD, Evaluate, Evaluation, Roster
from d4l_net.protocol.mixing.coded import CodedPushSum
from d4l_net.protocol.mixing.masked import MaskedPushSum
from d4l_net.protocol.mixing.pushsum import Gossip, PushSum
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.shard import Shard


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What survives a restart. Weights, trackers and totals do not: restoring them would count mass twice."""

    step: int
    dictionary: Array
    codes: Array | None  # only a warm start, so it may be stored while a step changes it


class Learner:
    def __init__(
        self,
        job: Job,
        parameters: Parameters,
        agreement: Agreement,
        shard: Shard,
        agent: int,
        saved: Snapshot | None,
        vault: Vault,
    ) -> None:
        shard.prepare(agreement)
        signs = None
        if shard.labels is not None and parameters.classes:
            signs = np.where(shard.labels == parameters.classes[1], 1, -1).astype(shard.samples.dtype)
        self.job, self.agreement = job, agreement
        self._statistics = shard.survey(agreement)
        self.method = method_of(job)(job, parameters, Batch(shard.samples, signs), agent)
        self.method.vault = vault
        if saved and saved.codes is not None:
            self.method.codes = saved.codes
        self.snapshot = saved or Snapshot(0, first_dictionary(self.method), self.method.codes)
        self.mixer = PushSum(0, self.snapshot.dictionary, 0, 1)
        self.estimates = Estimates(0.0, 0.0)
        self.final: Array | None = None  # the copy that the final codes belong to
        self.roster: Roster | None = None
        self._adopted = saved is not None and saved.codes is None  # codes on disk are not checkpointed
        self._probe_mean: Array | None = None
        entries = self.snapshot.dictionary.size
        self._sketch_signs = (2 * seeded(job.seed).randint(2, size=entries, dtype=np.int8) - 1).astype(
            np.int8
        )
        self._sketch_edges = np.arange(SKETCH_WIDTH) * entries // SKETCH_WIDTH

    def begin(self, roster: Roster, pads: Pads | None) -> None:
        method = self.method
        self.roster, self.final, self._probe_mean = roster, None, None
        dictionary, method.fallback = method.problem.project(self._settled()), None
        method.follow(roster.cue)
        if roster.adopting:
            self.mixer = PushSum(
                roster.epoch, dictionary, 0, roster.agents, weight=float(not roster.listener)
            )
            return
        if pads:
            self.mixer = MaskedPushSum(roster.epoch, dictionary, method.tracked_norms(), roster.agents, pads)
        else:
            mixer = CodedPushSum if roster.coded else PushSum if method.mixes else Gossip
            self.mixer = mixer(roster.epoch, dictionary, method.tracked_size, roster.agents)
        self.mixer.step = roster.step
        if self._adopted:
            method.adopt(dictionary)
        self._adopted = False
        method.begin(self.mixer, roster.step)
        self._keep(roster.step)
        if roster.step or method.starts_with_sums:
            self._renew_probe(roster.step)

    def _settled(self) -> Array:
        """This agent's copy, unless that is only being tried out."""
        return self.mixer.dictionary() if self.method.fallback is None else self.method.fallback

    def step(self, step: int) -> None:
        self.mixer.step = step
        if self.method.waits_for_spread or not self.mixer.starved:
            with np.errstate(all="ignore"):
                self.estimates = self.method.step(self.mixer, step)
            if not (all_finite(self.mixer.mass) and math.isfinite(self.estimates.objective)):
                raise D4LError(
                    f"step {step} overflowed; add --normalize or --dtype float64", ErrorKind.OVERFLOW
                )
        self._renew_probe(step)
        self._keep(step)

    def after_mixing(self) -> None:
        if self.roster and self.roster.listener and self.mixer.weight > 0:
            self._adopted = True
            self._keep(self.roster.step)

    def _keep(self, step: int) -> None:
        self.snapshot = Snapshot(step, self._settled(), self.method.codes)

    def _renew_probe(self, step: int) -> None:
        assert self.roster is not None
        probes = self.method.probes(self.job.seed, step, self.roster.agents)
        if probes is not None:
            self.mixer.set_probe(probes[self.roster.position])
            self._probe_mean = probes.mean(axis=0)

    def probe_error(self) -> float:
        """How far the last step is from having spread: the RMS error in a mean that anyone can compute."""
        if self._probe_mean is None:
            return 0.0
        error = self.mixer.probe() - self._probe_mean
        return min(UNSPREAD, math.sqrt(error @ error / len(error)))

    def sketch(self) -> Array:
        """A count sketch: distances between sketches estimate Frobenius distances between copies."""
        return np.add.reduceat(self.mixer.dictionary().ravel() * self._sketch_signs, self._sketch_edges)

    def finish(self) -> Array:
        """Fix this agent's own result, and return the copy that goes into the model."""
        assert self.roster is not None
        self.final = self.method.conclude(self._settled(), rounded=self.roster.coded)
        return self._for_the_wire(self.final)

    def evaluate(self, order: Evaluate) -> Evaluation:
        method = self.method
        dictionary = order.dictionary.astype(method.dtype)
        objective, stationarity, gradient = method.problem.assess(dictionary, method.codes, method.batch)
        fit = measure_fit(method, dictionary)
        released = method.released_code_energy()
        return Evaluation(
            epoch=order.epoch,
            serial=order.serial,
            objective=objective,
            code_stationarity=stationarity,
            gradient=self._for_the_wire(gradient),
            usage=fit.usage,
            code_energy=fit.code_energy if released is None else released,
            squared_error=fit.squared_error,
            statistics=self._statistics,
            uncoded=int(bool(self._statistics.energy) and not fit.usage.any()),
            releases=len(method.vault.charges),
        )

    def _for_the_wire(self, values: Array) -> Array:
        """Where bytes are dear, the model's own precision will do."""
        if not (self.roster and self.roster.coded):
            return values
        with np.errstate(over="ignore"):
            short = values.astype(self.method.dtype)
        return short if all_finite(short) else values
