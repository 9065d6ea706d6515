"""One simulated run with the paper's three measures along it, kept on disk so that it is computed once."""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.schedules.files import load_topology
from d4l_net.data.table import Table
from d4l_net.job import Job
from d4l_net.methods.catalog import precision_of
from d4l_net.problems.problem import consensus_error
from d4l_net.protocol.agent.learner import Learner
from d4l_net.protocol.coordinator.plan import check_pairing
from d4l_net.runtime.checks import make_shard
from d4l_net.runtime.simulator import Simulation
from d4l_net.store.files import replacing
from d4l_net.topology.spec import BUILTIN

TOPOLOGIES = Path(__file__).resolve().parents[2] / "topologies"
CACHE_VERSION = 1
_FIRST_MARKS = (1, 2, 5, 10, 20, 35, 50, 75, 100, 150, 200)
_LATER_MARKS_EVERY = 100

Point = dict[str, float]
Score = Callable[[Sequence[Learner]], Point]


@dataclass(frozen=True, eq=False)
class Data:
    name: str
    samples: Array
    score: Score | None = None  # further figures for every point of a curve

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.samples).data).hexdigest()


@dataclass(frozen=True, eq=False)
class Outcome:
    job: Job
    #: Each has step, round, seconds (of CPU, without measuring), objective, consensus_error and stationarity.
    curve: list[Point]
    dictionary: Array  # the mean of the copies at the end

    @property
    def last(self) -> Point:
        return self.curve[-1]

    def exchanges(self, point: Point) -> int:
        """As the paper counts them: two a round for a method that sends a second matrix."""
        if self.job.method == "fast":
            return 2 * int(point["round"])
        return int(point["step"]) * exchanges_per_step(self.job.method)

    def after(self, exchanges: int) -> Point | None:
        return next((point for point in self.curve if self.exchanges(point) == exchanges), None)


def exchanges_per_step(method: str) -> int:
    return 1 if method == "atc" else 2


def paper_job(method: str, exchanges: int, **options: Any) -> Job:
    """One of the paper's methods from the paper's start, for that many exchanges."""
    steps = max(1, exchanges // exchanges_per_step(method))
    return Job(**{"method": method, "steps": steps, "init": "samples", "dtype": "float32", **options})


def measures(learners: Sequence[Learner]) -> Point:
    """U, e and Δ at the mean of the copies and the agents' own codes."""
    copies = [learner.mixer.dictionary() for learner in learners]
    mean = sum(copies[1:], copies[0]) / len(copies)
    problem = learners[0].method.problem
    objective, stationarity, gradient = problem.dictionary_penalty(mean), 0.0, np.zeros(mean.shape)
    rounded = mean.astype(learners[0].method.dtype)
    for learner in learners:
        value, on_codes, on_dictionary = problem.assess(rounded, learner.method.codes, learner.method.batch)
        objective, stationarity = objective + value, max(stationarity, on_codes)
        gradient += on_dictionary
    return {
        "objective": objective,
        "consensus_error": consensus_error(copies, mean),
        "stationarity": max(stationarity, problem.dictionary_stationarity(mean, gradient)),
    }


class _Observer:
    """Measures at the marks, at the end, and after the step that uses up `seconds`."""

    def __init__(self, simulation: Simulation, score: Score | None, seconds: float | None) -> None:
        self.curve: list[Point] = []
        self._simulation, self._score, self._seconds = simulation, score, seconds
        self._origin = time.process_time()

    def __call__(self, row: dict[str, Any]) -> None:
        paused = time.process_time()
        job, step, seconds = self._simulation.job, row["step"], paused - self._origin
        spent = self._seconds is not None and seconds >= self._seconds
        if job.method == "fast":  # it has no codes until the end
            due = not row["estimated"]
        else:
            marked = step in _FIRST_MARKS or step % _LATER_MARKS_EVERY == 0 or step == job.steps
            due = row["estimated"] and (marked or spent)
        if due:
            learners = [
                agent.learner for _, agent in sorted(self._simulation.agents.items()) if agent.learner
            ]
            point = {"step": step, "round": row["round"], "seconds": seconds} | measures(learners)
            self.curve.append(point | (self._score(learners) if self._score else {}))
            self._seconds = None if spent else self._seconds
        self._origin += time.process_time() - paused


def simulate(data: Data, job: Job, network: str, seconds: float | None = None) -> Outcome:
    topology = load_topology(network if network in BUILTIN else str(TOPOLOGIES / f"{network}.toml"))
    job = replace(job, topology=topology.name)
    job.check()
    check_pairing(job, topology)
    parts = np.array_split(data.samples, job.agents)
    shards = [make_shard(Table(np.array(part, precision_of(job), order="C")), job) for part in parts]
    simulation = Simulation(job, topology, shards)
    simulation.on_measure = observer = _Observer(simulation, data.score, seconds)
    model = simulation.run().journal.model
    assert model is not None
    return Outcome(job, observer.curve, model.components)


@dataclass(frozen=True)
class Runner:
    cache: Path
    realisations: int = 1

    def run(self, data: Data, job: Job, network: str, seconds: float | None = None) -> Outcome:
        """`seconds` adds a point to the curve; it does not end the run."""
        chosen = {name: value for name, value in asdict(job).items() if value != getattr(Job, name)}
        label = f"{data.name}-{job.problem}-{network}-{job.method}"

        def compute() -> dict[str, Any]:
            outcome = simulate(data, job, network, seconds)
            return {"job": chosen, "curve": outcome.curve, "dictionary": outcome.dictionary.tolist()}

        stored = self.remember(label, [data.digest, chosen, seconds], compute)
        return Outcome(job, stored["curve"], np.array(stored["dictionary"]))

    def repeat(self, data: Data, job: Job, network: str) -> list[Outcome]:
        """Each seed draws another graph and another start."""
        return [self.run(data, replace(job, seed=seed), network) for seed in range(self.realisations)]

    def remember(self, label: str, inputs: Any, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        key = hashlib.sha256(json.dumps([CACHE_VERSION, inputs], sort_keys=True).encode()).hexdigest()
        path = self.cache / f"{label}-{key[:12]}.json"
        if not path.exists():
            began, result = time.process_time(), compute()
            self.cache.mkdir(parents=True, exist_ok=True)
            with replacing(path) as stream:
                stream.write(json.dumps(result).encode())
            print(f"{label}: {time.process_time() - began:.0f} s", file=sys.stderr, flush=True)
        return dict(json.loads(path.read_bytes()))


def average(outcomes: Sequence[Outcome], name: str) -> float:
    return float(np.mean([outcome.last[name] for outcome in outcomes]))
