"""The same state machines in one process, on a virtual clock."""

import heapq
import math
import os
import random
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from d4l_net.arrays import Array
from d4l_net.blocks import memory_of
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.methods.catalog import method_of
from d4l_net.model import Model
from d4l_net.privacy.vault import Vault
from d4l_net.protocol.actions import Action, Exit, Measure, Note, Pool, Publish, Send, Work
from d4l_net.protocol.agent.learner import Snapshot
from d4l_net.protocol.agent.machine import Agent
from d4l_net.protocol.coordinator.machine import Coordinator, CoordinatorState
from d4l_net.protocol.messages import Hello, Message, Welcome
from d4l_net.protocol.policy import PERMISSIVE, Policy
from d4l_net.protocol.timing import Timing
from d4l_net.runtime.journal import Journal
from d4l_net.shards.shard import Shard
from d4l_net.topology.spec import Topology
from d4l_net.topology.weights import mixing_matrix

COORDINATOR = -1
_MOST_EDGE_BYTES = 64 << 20  # of running totals, above which a fault-free job mixes by a matrix product
_LEAST_THREADED_ENTRIES = 50_000  # in a shard; with fewer, threads only wait for the interpreter
_AT_ONCE = (0.0,)


@dataclass(eq=False)
class MemorySite:
    shard: Shard
    saved: Snapshot | None = None
    shard_name: str = ""
    policy: Policy = PERMISSIVE
    vault: Vault = field(default_factory=lambda: Vault(os.urandom))
    notes: list[Note] = field(default_factory=list)  # that may not leave the site
    model: Model | None = None  # the agent's own result
    codes: Array | None = None

    def load(self, welcome: Welcome) -> tuple[Shard, Snapshot | None]:
        return self.shard, self.saved

    def deliver(self, model: Model, codes: Array) -> None:
        self.model, self.codes = model, codes

    def advise(self, note: Note) -> None:
        self.notes.append(note)

    def inherit(self, job_id: str, job: Job, model: Model) -> None:
        raise AssertionError("a simulation has one job, and so no earlier one")


class Simulation:
    """Faults are scripted by overriding `delays` and `work_seconds`, and by calls scheduled with `at`."""

    def __init__(
        self,
        job: Job,
        topology: Topology,
        shards: Sequence[Shard],
        journal: Journal | None = None,
        timing: Timing | None = None,
        pooled: bool | None = None,
        threads: int = 1,
        names: Sequence[str] = (),
    ) -> None:
        self.job, self.topology, self.timing = job, topology, timing or Timing()
        self.journal = journal or Journal()
        self.sites = {agent: MemorySite(shard) for agent, shard in enumerate(shards)}
        for site, name in zip(self.sites.values(), names, strict=False):
            site.shard_name = name
        self.agents: dict[int, Agent] = {}
        self.now = 0.0
        self.done = False
        #: Called after every line of metrics, when no round is under way.
        self.on_measure: Callable[[dict[str, Any]], None] | None = None
        self._pooled = self._is_large(shards[0]) if pooled is None else pooled
        self._pool: list[int] = []
        self._threads = threads if _entries(shards[0]) >= _LEAST_THREADED_ENTRIES else 1
        self._workers: ThreadPoolExecutor | None = None
        self._matrix: tuple[Any, Array] | None = None
        self._queue: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._alarms: dict[int, float] = {}
        self._sessions: dict[int, bytes] = {}
        self._owners: dict[bytes, int] = {}
        self._chance = random.Random(job.seed)
        self.coordinator: Coordinator | None = None
        self.start_coordinator(CoordinatorState("simulation"))
        for agent in self.sites:
            self.start_agent(agent)

    @property
    def site_warnings(self) -> list[str]:
        """What a privacy mode keeps in each site's own log. Here one person holds all the sites."""
        return [note.text for site in self.sites.values() for note in site.notes if note.warning]

    def _is_large(self, shard: Shard) -> bool:
        if self.job.drop or self.job.wire == "coded" or not method_of(self.job).mixes:
            return False
        links = self.topology.build(range(self.job.agents), self.job.seed).links
        edges = len(np.unique(links[:, 1] * self.job.agents + links[:, 2]))
        return 24 * edges * (self.job.atoms or 64) * shard.facts.features > _MOST_EDGE_BYTES or edges > 1000

    def delays(self, sender: int, receiver: int, message: Message) -> Sequence[float]:
        """When each copy of a message arrives: none if it is lost."""
        between_agents = COORDINATOR not in (sender, receiver)
        return () if between_agents and self.job.drop and self._chance.random() < self.job.drop else _AT_ONCE

    def work_seconds(self, agent: int) -> float:
        return 0.0

    def after_event(self) -> None:
        """A place to check invariants."""

    def at(self, when: float, call: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._queue, (when, next(self._order), call, arguments))

    def start_coordinator(self, state: CoordinatorState) -> None:
        self.coordinator = Coordinator(self.job, self.topology, state, self.timing, self.now)
        self._alarms.pop(COORDINATOR, None)
        self._set_alarm(COORDINATOR, self.coordinator.wake_at)

    def start_agent(self, agent: int) -> None:
        """A new process for that site, in place of any that is running."""
        session = f"{agent}.{next(self._order)}".encode()
        self._sessions[agent], self._owners[session] = session, agent
        hello = Hello(f"lease-{agent}", agent)
        self.agents[agent] = Agent(hello, f"simulated-{agent}", b"", self.sites[agent], self._pooled)
        self._alarms.pop(agent, None)
        self._set_alarm(agent, self.now)

    def run(self, until: float = math.inf) -> "Simulation":
        # Agents run side by side, not BLAS: blocks are too small to share, and the daemons' rounding is kept.
        with threadpool_limits(1), ThreadPoolExecutor(self._threads) as workers:
            self._workers = workers if self._threads > 1 else None
            while self._queue and not self.done and self._queue[0][0] <= until:
                self.now, _, call, arguments = heapq.heappop(self._queue)
                call(*arguments)
                self.after_event()
        if not self.done and until < math.inf:
            self.now = until
        return self

    def _set_alarm(self, owner: int, when: float) -> None:
        when = max(when, self.now)
        if when < self._alarms.get(owner, math.inf):
            self._alarms[owner] = when
            self.at(when, self._ring, owner)

    def _ring(self, owner: int) -> None:
        if self._alarms.get(owner) != self.now:
            return
        del self._alarms[owner]
        if owner in self.agents:
            self._agent_does(owner, self.agents[owner].on_time(self.now))
        elif owner == COORDINATOR and self.coordinator:
            self._coordinator_does(self.coordinator.on_time(self.now))

    def _transmit(
        self, sender: int, receiver: int, message: Message, call: Callable[..., None], name: Any
    ) -> None:
        for delay in self.delays(sender, receiver, message):
            self.at(self.now + delay, call, name, message)

    def _to_coordinator(self, session: bytes, message: Message) -> None:
        if self.coordinator:
            self._coordinator_does(self.coordinator.on_agent(session, message, self.now))

    def _from_coordinator(self, session: bytes, message: Message) -> None:
        agent = self._owners[session]
        if agent in self.agents and self._sessions[agent] == session:
            self._agent_does(agent, self.agents[agent].on_coordinator(message, self.now))

    def _from_peer(self, edge: tuple[int, int], message: Message) -> None:
        sender, agent = edge
        if agent in self.agents:
            self._agent_does(agent, self.agents[agent].on_peer(sender, message, self.now))

    def _start_work(self, work: Work) -> Callable[[], tuple[object, float]]:
        """Returns a call that waits for the work, and gives its result and its seconds."""

        def timed() -> tuple[object, float]:
            began = time.perf_counter()
            return work.run(), time.perf_counter() - began

        if self._workers:
            return self._workers.submit(timed).result
        outcome = timed()
        return lambda: outcome

    def _work_done(
        self, agent: int, machine: Agent, scripted: float, outcome: Callable[[], tuple[object, float]]
    ) -> None:
        result, seconds = outcome()
        if self.agents.get(agent) is machine:
            self._agent_does(agent, machine.on_work_done(result, scripted or seconds, self.now))

    def command(self, message: Message) -> None:
        """As an operator would give it."""
        if self.coordinator:
            self._coordinator_does(self.coordinator.on_admin(b"", message, self.now))

    def _coordinator_does(self, actions: list[Action]) -> None:
        coordinator = self.coordinator
        assert coordinator is not None
        for action in actions:
            if isinstance(action, Send):
                if action.session in self._owners:
                    receiver = self._owners[action.session]
                    self._transmit(
                        COORDINATOR, receiver, action.message, self._from_coordinator, action.session
                    )
            elif isinstance(action, Exit):
                if action.error:
                    raise action.error
                self.done = True
            else:
                self.journal.perform(action, coordinator)
                if self.on_measure and isinstance(action, Measure):
                    self.on_measure(action.row)
        self._set_alarm(COORDINATOR, coordinator.wake_at)

    def _agent_does(self, agent: int, actions: list[Action]) -> None:
        machine = self.agents[agent]
        for action in actions:
            match action:
                case Publish():
                    self._transmit(
                        agent, action.receiver, action.message, self._from_peer, (agent, action.receiver)
                    )
                case Send():
                    self._transmit(
                        agent, COORDINATOR, action.message, self._to_coordinator, self._sessions[agent]
                    )
                case Work():
                    scripted, outcome = self.work_seconds(agent), self._start_work(action)
                    self.at(self.now + scripted, self._work_done, agent, machine, scripted, outcome)
                case Pool():
                    self._pool.append(agent)
                    if len(self._pool) == len(self.agents):
                        self.at(self.now, self._mix, action)
                case Exit(error=D4LError() as error) if error.kind != ErrorKind.EVICTED:
                    raise error
                case Exit():
                    del self.agents[agent]
                    return
        self._set_alarm(agent, machine.wake_at)

    def _mix(self, pool: Pool) -> None:
        assert self.coordinator is not None and self.coordinator.course.epoch is not None
        schedule, self._pool = self.coordinator.course.epoch.plan.schedule, []
        phase = pool.round % schedule.period
        if self._matrix is None or self._matrix[0] != phase:
            self._matrix = (phase, mixing_matrix(schedule, self.job.weights, phase))
        mixers = [learner.mixer for agent in schedule.members if (learner := self.agents[agent].learner)]
        matrix, starved = self._matrix[1], np.array([mixer.starved for mixer in mixers])
        if starved.any():
            matrix = np.where(starved, np.eye(len(mixers)), matrix)
        if len(mixers) >= 100 and np.count_nonzero(matrix) < 0.05 * matrix.size:
            from scipy.sparse import csr_array

            matrix = csr_array(matrix)
        mixed = matrix @ np.array([mixer.mass[: pool.width] for mixer in mixers])
        for agent, mixer, mass in zip(schedule.members, mixers, mixed, strict=True):
            mixer.mass[: pool.width] = mass
            self._agent_does(agent, self.agents[agent].on_pooled(self.now))


def _entries(shard: Shard) -> int:
    return memory_of(shard.samples) // int(shard.samples.dtype.itemsize)
