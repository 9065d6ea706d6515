"""A whole job on this machine: the coordinator here, and a process for each agent, or the simulator."""

import contextlib
import logging
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from d4l_net.data.shards import shard_slices, sidecar_of, write_shard
from d4l_net.data.table import Table
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.protocol.membership import class_order
from d4l_net.protocol.plan import check_pairing
from d4l_net.protocol.rounds import Timing
from d4l_net.runtime.coordinator_daemon import OBSERVE_EVERY, Observer, open_coordinator
from d4l_net.runtime.resources import core_count
from d4l_net.runtime.run_directory import RunDirectory, open_run_directory
from d4l_net.runtime.site import SAMPLES_WARNING, fingerprint, make_shard, write_results
from d4l_net.topology.spec import Topology
from d4l_net.transport.addresses import Endpoint

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_GRACE_SECONDS = 10.0
log = logging.getLogger(__name__)


def split_table(table: Table, agents: int) -> list[Table]:
    """Views of consecutive rows, as numpy.array_split cuts them."""
    return [
        replace(
            table,
            samples=table.samples[rows],
            row_names=None,
            labels=None if table.labels is None else table.labels[rows],
        )
        for rows in shard_slices(len(table.samples), agents)
    ]


def run_job(
    job: Job,
    topology: Topology,
    shards: Sequence[Table],
    out: Path,
    *,
    simulate: bool = False,
    insecure: bool = False,
    observer: Observer | None = None,
) -> dict[str, Any]:
    """Run or resume the job in `out`, and return its summary. The simulator prepares the samples in place."""
    job = replace(job, agents=len(shards), transpose=False)  # the shards have samples in rows already
    job.check()
    check_pairing(job, topology)
    _check_data(job, shards)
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
                _simulate(job, topology, shards, directory, observer)
            else:
                _launch(job, topology, shards, directory, insecure, observer)
        if directory.summary is None:
            raise D4LError(
                "the job was stopped before it had a model; run the same command to start it again"
            )
        return directory.summary


def _check_data(job: Job, shards: Sequence[Table]) -> None:
    """What the coordinator would refuse once the agents have joined, before any is started."""
    labelled = [shard.labels for shard in shards if shard.labels is not None]
    classes = class_order({name for labels in labelled for name in labels.tolist()})
    job.parameters(shards[0].samples.shape[1], 1, 1.0, classes if job.problem == "supervised" else ())


def _agent_directory(directory: RunDirectory, agent: int) -> Path:
    path = directory.path / "agents" / str(agent)
    path.mkdir(parents=True, exist_ok=True)
    return path


def _simulate(
    job: Job, topology: Topology, tables: Sequence[Table], directory: RunDirectory, observer: Observer | None
) -> None:
    from d4l_net.runtime.simulator import Simulation

    directory.start_over()  # simulated agents keep no checkpoints
    shards = [
        make_shard(replace(t, samples=t.samples.astype(job.precision, copy=False)), job) for t in tables
    ]
    simulation, observe_at = Simulation(job, topology, shards, directory, threads=core_count()), 0.0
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
        parameters, state = coordinator.rounds.parameters, _agent_directory(directory, agent)
        assert parameters is not None and site.dictionary is not None and site.codes is not None
        write_results(state, job, parameters, site.dictionary, site.codes, site.shard.facts)
    directory.stores = True
    directory.store(coordinator)


def _launch(
    job: Job,
    topology: Topology,
    shards: Sequence[Table],
    directory: RunDirectory,
    insecure: bool,
    observer: Observer | None,
) -> None:
    cores = core_count()
    # No network lies between these processes, and a failed one is seen at once; silence here only means load.
    timing = Timing(liveness=max(10.0, 4.0 * len(shards) / cores), evict_after=3600.0)
    with (
        open_coordinator(job, topology, timing, directory, Endpoint("127.0.0.1"), insecure) as daemon,
        contextlib.closing(
            _Agents(directory, daemon.endpoint, max(1, cores // len(shards)), insecure)
        ) as agents,
    ):
        for agent in range(len(shards)):
            agents.start(agent)
        for agent, shard in enumerate(shards):  # while they start: none reads before the coordinator answers
            write_shard(agents.shard_path(agent), shard, slice(None))

        def supervise(status: dict[str, Any]) -> None:
            agents.check(may_be_done=status["state"] in ("finishing", "done"))
            if observer:
                observer(status)

        daemon.run(supervise)
        agents.wait()


class _Agents:
    """Each child holds the read end of a pipe, and so ends even if this process is killed outright."""

    def __init__(self, directory: RunDirectory, coordinator: str, threads: int, insecure: bool) -> None:
        self._directory, self._coordinator, self._insecure = directory, coordinator, insecure
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("D4L_")}
        self._environment = inherited | dict.fromkeys(_THREAD_VARIABLES, str(threads))
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._copies: list[Path] = []

    def shard_path(self, agent: int) -> Path:
        return _agent_directory(self._directory, agent) / "shard.npy"

    def start(self, agent: int) -> None:
        data = self.shard_path(agent)
        state = data.parent
        self._copies += [data, sidecar_of(data)]
        options = {
            "coordinator": self._coordinator,
            "token-file": self._directory.path / "agent.token",
            "data": data,
            "state": state,
            "id": agent,
            "bind": "tcp://127.0.0.1:*",
        }
        command = [sys.executable, "-P", "-m", "d4l_net.cli", "d4l-agent", "start", "--launched"]
        command += [f"--{name}={value}" for name, value in options.items()] + ["--insecure"] * self._insecure
        with (state / "agent.log").open("ab") as output:
            self._processes[agent] = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=self._environment,
                start_new_session=True,
            )

    def check(self, may_be_done: bool) -> None:
        for agent, process in self._processes.items():
            if process.poll() or (process.returncode == 0 and not may_be_done):
                path = _agent_directory(self._directory, agent) / "agent.log"
                last = (path.read_text(errors="replace").strip().splitlines() or [""])[-1]
                if last.startswith("Error: "):
                    raise D4LError(f"agent {agent}: {last.removeprefix('Error: ')}")
                raise D4LError(
                    f"agent {agent} ended with status {process.returncode}; see {path}. "
                    "The same command resumes the job"
                )

    def wait(self) -> None:
        deadline = time.monotonic() + _GRACE_SECONDS
        for process in self._processes.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(0.0, deadline - time.monotonic()))

    def close(self) -> None:
        try:
            for process in self._processes.values():
                assert process.stdin is not None
                process.stdin.close()  # asks it to checkpoint and leave
            self.wait()
        finally:
            for process in self._processes.values():
                process.kill()
                process.wait()
            for path in self._copies:
                path.unlink(missing_ok=True)
