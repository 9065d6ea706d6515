"""A whole job on this machine: the coordinator here, and a process for each agent, or the simulator."""

import contextlib
import logging
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from d4l_net.blocks import Rows, is_sparse, memory_of
from d4l_net.data.memory import MEMORY_VARIABLE
from d4l_net.data.shards import rows_of, shard_slices, sidecar_of, write_shard
from d4l_net.data.table import Table
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.methods.catalog import check_job
from d4l_net.protocol.coordinator.plan import check_pairing
from d4l_net.protocol.timing import Timing
from d4l_net.runtime.checks import check_tables, fingerprint, make_shard
from d4l_net.runtime.coordinator_daemon import OBSERVE_EVERY, Observer, open_coordinator
from d4l_net.runtime.needs import agents_limit
from d4l_net.runtime.nursery import Nursery, open_nursery
from d4l_net.runtime.resources import core_count, useful_threads
from d4l_net.runtime.results import write_results
from d4l_net.runtime.run_directory import RunDirectory, open_run_directory
from d4l_net.runtime.site import SAMPLES_WARNING
from d4l_net.store.audit import read_audit
from d4l_net.topology.spec import Topology
from d4l_net.transport.addresses import Endpoint

#: Settings of the machine, which its agents share. Other D4L_* variables describe the data as it was before the split.
_INHERITED = ("D4L_THREADS", "D4L_KERNEL")
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_GRACE_SECONDS = 10.0
log = logging.getLogger(__name__)


def split_table(table: Table, agents: int) -> list[Table]:
    """Views of consecutive rows, as numpy.array_split cuts them."""
    return [rows_of(table, rows) for rows in shard_slices(table.samples.shape[0], agents)]


def run_job(
    job: Job,
    topology: Topology,
    shards: Sequence[Table],
    out: Path,
    *,
    names: Sequence[str] = (),
    simulate: bool = False,
    insecure: bool = False,
    observer: Observer | None = None,
) -> dict[str, Any]:
    """Run or resume the job in `out`, and return its summary. The simulator prepares the samples in place."""
    job = replace(job, agents=len(shards), transpose=False)  # the shards have samples in rows already
    check_job(job)
    check_pairing(job, topology)
    check_tables(job, dict(zip(names or (f"shard {n}" for n in range(len(shards))), shards, strict=True)))
    source = 0
    for shard in shards:
        source = fingerprint(shard.samples, shard.labels, source)
    with open_run_directory(out, job, topology, source) as directory:
        if directory.is_complete:
            log.warning("%s already holds this job's results, which are kept", out)
        else:
            if job.init == "samples":
                log.warning(SAMPLES_WARNING)
            if simulate:
                _simulate(directory, shards, names, observer)
            else:
                _launch(directory, shards, names, insecure, observer)
        if directory.summary is None:
            raise D4LError(
                "the job was stopped before it had a model; run the same command to start it again"
            )
        return directory.summary


def _agent_directory(directory: RunDirectory, agent: int) -> Path:
    path = directory.path / "agents" / str(agent)
    path.mkdir(parents=True, exist_ok=True)
    return path


def _simulate(
    directory: RunDirectory, tables: Sequence[Table], names: Sequence[str], observer: Observer | None
) -> None:
    from d4l_net.runtime.simulator import Simulation

    directory.start_over()  # simulated agents keep no checkpoints
    job, observe_at = directory.job, 0.0
    shards = [make_shard(table, job) for table in tables]
    simulation = Simulation(job, directory.topology, shards, directory, threads=core_count(), names=names)
    coordinator = simulation.coordinator
    assert coordinator is not None

    def observe(row: dict[str, Any]) -> None:
        nonlocal observe_at
        if observer and (not row["estimated"] or time.monotonic() >= observe_at):
            observe_at = time.monotonic() + OBSERVE_EVERY
            observer(coordinator.status(simulation.now))

    simulation.on_measure = observe
    directory.stores = False  # until the agents' files exist, the job must not look complete
    simulation.run()
    for agent, site in simulation.sites.items():
        assert site.model is not None and site.codes is not None
        write_results(_agent_directory(directory, agent), site.model, site.codes, tables[agent])
    for text in simulation.site_warnings:
        log.warning("%s", text)
    directory.stores = True
    directory.store(coordinator)


def _launch(
    directory: RunDirectory,
    shards: Sequence[Table],
    names: Sequence[str],
    insecure: bool,
    observer: Observer | None,
) -> None:
    cores = core_count()
    # No network lies between these processes, and a failed one is seen at once; silence here only means load.
    timing = Timing(liveness=max(10.0, 4.0 * len(shards) / cores), evict_after=3600.0)
    largest = max(2 * memory_of(shard.samples) for shard in shards)  # at most, as float64
    threads = min(max(1, cores // len(shards)), useful_threads(largest))
    with (
        contextlib.closing(open_nursery()) as nursery,
        open_coordinator(directory, timing, Endpoint("127.0.0.1"), insecure) as daemon,
        contextlib.closing(_Agents(directory, nursery, names or [""] * len(shards), shards)) as agents,
    ):
        agents.start(daemon.endpoint, threads, insecure)
        for agent, shard in enumerate(shards):  # while they start: none reads before the coordinator answers
            write_shard(agents.shard_path(agent), shard, slice(None))

        def supervise(status: dict[str, Any]) -> None:
            agents.check(may_be_done=status["state"] in ("finishing", "done"))
            if observer:
                observer(status)

        daemon.run(supervise)
        nursery.wait(_GRACE_SECONDS)
    for text in site_warnings(directory.path):
        log.warning("%s", text)


def site_warnings(out: Path) -> list[str]:
    """What a privacy mode kept in the records of a local job's agents, whose data is all this user's."""
    events = (event for folder in sorted(out.glob("agents/*/")) for event in read_audit(folder))
    return list(dict.fromkeys(event["text"] for event in events if event.get("event") == "warning"))


class _Agents:
    """The job's agent processes, and the copies of their shards."""

    def __init__(
        self, directory: RunDirectory, nursery: Nursery, names: Sequence[str], shards: Sequence[Table]
    ) -> None:
        self._directory, self._nursery, self._names = directory, nursery, names
        self._folders = [_agent_directory(directory, agent) for agent in range(len(names))]
        self._memory = agents_limit(len(shards), any(isinstance(shard.samples, Rows) for shard in shards))
        self._sparse = [is_sparse(shard.samples) for shard in shards]

    def shard_path(self, agent: int) -> Path:
        return self._folders[agent] / ("shard.npz" if self._sparse[agent] else "shard.npy")

    def start(self, coordinator: str, threads: int, insecure: bool) -> None:
        agents = []
        for agent, folder in enumerate(self._folders):
            options = {
                "coordinator": coordinator,
                "token-file": self._directory.path / "agent.token",
                "data": self.shard_path(agent),
                "state": folder,
                "id": agent,
                "name": self._names[agent],
                "bind": "tcp://127.0.0.1:*",
            }
            flags = [f"--{option}={value}" for option, value in options.items()] + ["--insecure"] * insecure
            agents.append((flags, folder / "agent.log"))
        inherited = {
            name: value for name, value in os.environ.items() if name[:4] != "D4L_" or name in _INHERITED
        }
        limits = dict.fromkeys(_THREAD_VARIABLES, inherited.get("D4L_THREADS") or str(threads))
        if self._memory is not None:
            limits[MEMORY_VARIABLE] = str(self._memory)
        self._nursery.start(agents, inherited | limits, threads)

    def check(self, may_be_done: bool) -> None:
        self._nursery.wait(0)
        for agent, failure in self._nursery.ended.items():
            if failure or not may_be_done:
                error = failure.error if failure else D4LError("it left before the end", ErrorKind.BUG)
                advice = f"; see {self._folders[agent] / 'agent.log'}. The same command resumes the job"
                message = f"agent {self._names[agent] or agent}: {error}"
                raise D4LError(message + advice * (error.kind == ErrorKind.BUG), error.kind)

    def close(self) -> None:
        try:
            self._nursery.ask_to_leave()
            self._nursery.wait(_GRACE_SECONDS)
        finally:
            self._nursery.close()
            for path in map(self.shard_path, range(len(self._folders))):
                path.unlink(missing_ok=True)
                sidecar_of(path).unlink(missing_ok=True)
