"""An agent's files: its shard, and the state directory with its lease, checkpoints and results."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from msgspec import structs

from d4l_net.arrays import Array
from d4l_net.data.reader import ReadOptions, Table, read_samples
from d4l_net.data.shards import list_shards
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.model import Model
from d4l_net.protocol.agent.learner import Snapshot
from d4l_net.protocol.messages import Hello, Welcome
from d4l_net.runtime.checks import fingerprint, make_shard, reading_precision
from d4l_net.runtime.names import site_name
from d4l_net.runtime.results import write_results
from d4l_net.shards.shard import Shard
from d4l_net.store.agent_state import LEASE, AgentCheckpoint, agent_checkpoints, open_lease
from d4l_net.store.files import owning, replacing

SAMPLES_WARNING = "--init samples sends raw samples to the neighbours, as the first dictionary"
_TRIAL_READ_BYTES = 16 << 20
log = logging.getLogger(__name__)


def read_for(job: Job, path: Path, reading: ReadOptions) -> Table:
    """A data file as that job reads it."""
    return read_samples(
        path,
        reading,
        transpose=job.transpose,
        dtype=reading_precision(job),
        keep_incomplete=job.fit_incomplete,
        rules=job.reading_rules,
    )


class DiskSite:
    """With `pool`, `data` is a folder of shards: the id picks the shard, and the directory `state/<id>`."""

    def __init__(
        self, data: Path, pool: bool, reading: ReadOptions, state: Path, lease_path: Path | None
    ) -> None:
        self._data, self._reading, self._root = data, reading, state
        self._lease_path = lease_path or state / "lease.json"
        self._locks = ExitStack()
        self._job_id = ""  # once the shard is loaded
        self._saved: Snapshot | None = None
        self.delivered = False
        self.source: Path | None = None  # the shard's file, once it is known
        self.shard_name = ""
        self._shards = list_shards(data) if pool else None
        if self._shards == []:
            raise D4LError(f"{data}: --shards holds no data files; fill it with 'd4l split'")
        self._locks.enter_context(owning(self._lease_path.parent, "--state"))
        self._lease = open_lease(self._lease_path)

    def close(self) -> None:
        self._locks.close()

    def hello(self, agent: int | None, name: str) -> Hello:
        if agent is None and not self._shards:
            agent = self._lease.agent
        return Hello(self._lease.lease, agent, slots=len(self._shards) if self._shards else None, name=name)

    def has_finished(self, token_digest: str) -> bool:
        return self._lease.finished == token_digest

    def mark_finished(self, token_digest: str) -> None:
        self._change_lease(finished=token_digest)

    def _change_lease(self, **changes: object) -> None:
        lease = structs.replace(self._lease, **changes)
        if lease != self._lease:
            LEASE.write_json(self._lease_path, lease)
            self._lease = lease

    def try_data(self) -> None:
        """Fail now on a file that no job could read, not when the coordinator appears."""
        if self._shards or (self._data.is_file() and self._data.stat().st_size > _TRIAL_READ_BYTES):
            return
        failures = []
        for rules, transpose in product((Job.reading_rules, 1), (False, True)):
            try:
                job = Job(transpose=transpose, dtype="float64", fit_incomplete=True, reading_rules=rules)
                read_for(job, self._data, self._reading)
            except D4LError as error:
                failures.append(error)
            else:
                return
        raise failures[0]

    def load(self, welcome: Welcome) -> tuple[Shard, Snapshot | None]:
        job, data, self._state = welcome.job, self._data, self._root
        if self._shards is not None:
            if welcome.agent >= len(self._shards):
                raise D4LError(
                    f"{data} has {len(self._shards)} shards, and none for agent {welcome.agent}; add one"
                )
            data, self._state = self._shards[welcome.agent], self._root / str(welcome.agent)
            self._locks.enter_context(owning(self._state, "--state"))
            # The files of `d4l split` are only numbered, and the id says as much.
            self.shard_name = "" if data.stem.startswith("shard-") else site_name(data)
        self.source = data
        table = read_for(job, data, self._reading)
        log.info("%s", table.description)
        self._fingerprint = fingerprint(table.samples, table.labels)
        if job.init == "samples":
            log.warning(SAMPLES_WARNING)
        try:
            shard = make_shard(table, job)
        except D4LError as error:
            raise D4LError(f"{data}: {error}", error.kind) from None
        self._table = replace(
            table, samples=np.empty((0, 0))
        )  # for its names; the shard may let the numbers go
        self._checkpoints = agent_checkpoints(self._state)
        saved = self._checkpoints.load()
        self._refuse_foreign_state(saved, welcome, data)
        if self._lease.agent is None and not self._shards:
            self._change_lease(agent=welcome.agent)
        with replacing(self._state / "job-id", durable=False) as stream:
            stream.write(welcome.job_id.encode() + b"\n")
        self._job_id = welcome.job_id
        if saved:
            log.info("resuming from step %d", saved.step)
            self._saved = Snapshot(saved.step, saved.dictionary, saved.codes)
        return shard, self._saved

    def _refuse_foreign_state(self, saved: AgentCheckpoint | None, welcome: Welcome, data: Path) -> None:
        path, mark = self._checkpoints.path, self._state / "job-id"
        if saved and saved.job_id != welcome.job_id:
            raise D4LError(f"{path} belongs to another job; use a new --state for this one", ErrorKind.STATE)
        if saved and saved.fingerprint != self._fingerprint:
            raise D4LError(
                f"{path} was made from another shard than {data}; give the same data again, or to go on with the new "
                f"data in the same place, remove {self._state / 'checkpoint*.npz'} and start this agent again",
                ErrorKind.DATA_CHANGED,
            )
        ours = mark.exists() and mark.read_text("ascii", "replace").strip() == welcome.job_id
        if not ours and any((self._state / name).exists() for name in ("model.npz", "codes.npy")):
            message = f"{self._state} holds the results of another job; use a new --state for this one"
            raise D4LError(message, ErrorKind.STATE)

    def checkpoint(self, snapshot: Snapshot | None) -> None:
        if self._job_id and snapshot and snapshot.step and snapshot is not self._saved:
            self._checkpoints.save(
                AgentCheckpoint(
                    self._job_id, self._fingerprint, snapshot.step, snapshot.dictionary, snapshot.codes
                )
            )
            self._saved = snapshot

    def deliver(self, model: Model, codes: Array) -> None:
        write_results(self._state, model, codes, self._table)
        self.delivered = True
        log.info("wrote the model and the codes in %s", self._state)

    def discard_checkpoints(self) -> None:
        """Once the results are written, the checkpoints are only a second and third copy of the codes."""
        self._checkpoints.remove()
