"""An agent's files: its shard, and the state directory with its lease, checkpoints and results."""

import json
import logging
import os
import zlib
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.reader import ReadOptions, Table, read_samples
from d4l_net.data.shards import list_shards
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.model import assemble, prepare
from d4l_net.problems.catalog import Parameters
from d4l_net.protocol.learner import Shard, Snapshot
from d4l_net.protocol.messages import ShardFacts, Welcome
from d4l_net.runtime.storage import Checkpoints, owning
from d4l_net.store.files import replacing
from d4l_net.store.model_file import save_model

LEASE_VERSION = 1
SAMPLES_WARNING = "--init samples sends raw samples to the neighbours, as the first dictionary"
_TRIAL_READ_BYTES = 16 << 20
log = logging.getLogger(__name__)


def make_shard(table: Table, job: Job) -> Shard:
    """Prepares `table.samples` in place."""
    energy = prepare(table.samples, job.center, job.normalize)
    if not np.isfinite(energy) or energy > 1e300:
        raise D4LError("the samples are too large to square; scale them down")
    supervised = job.problem == "supervised"
    if supervised and table.labels is None:
        raise D4LError("supervised needs a label for each sample; add --labels")
    labels = table.labels if supervised else None
    classes = () if labels is None else tuple(np.unique(labels).tolist())
    if len(classes) > 2:  # checked here, so that a column of identifiers is never sent as class names
        raise D4LError(f"supervised needs two classes, and the labels have {len(classes)}; check --labels")
    count, features = table.samples.shape
    facts = ShardFacts(count, features, energy, table.columns or (), classes, table.patch_shape or ())
    return Shard(table.samples, facts, labels)


def fingerprint(samples: Array, labels: Array | None = None, running: int = 0) -> int:
    running = zlib.crc32(
        np.ascontiguousarray(samples).data, zlib.crc32(repr(samples.shape).encode(), running)
    )
    return running if labels is None else zlib.crc32("\0".join(labels.tolist()).encode(), running)


def write_results(
    directory: Path, job: Job, parameters: Parameters, dictionary: Array, codes: Array, facts: ShardFacts
) -> None:
    with replacing(directory / "codes.npy", durable=False) as stream:  # the model can always give them again
        np.save(stream, codes, allow_pickle=False)
    save_model(directory / "model.npz", assemble(job, parameters, dictionary, facts))


@dataclass(frozen=True, eq=False)
class AgentCheckpoint:
    job_id: str
    fingerprint: int  # of the shard as read; the rounding in --center and --normalize may vary by library
    snapshot: Snapshot


class DiskSite:
    """With `pool`, `data` is a folder of shards: the id picks the shard, and the directory `state/<id>`."""

    def __init__(
        self, data: Path, pool: bool, reading: ReadOptions, state: Path, lease_path: Path | None
    ) -> None:
        self._data, self._reading, self._root, self._pool = data, reading, state, pool
        self._lease_path = lease_path or state / "lease.json"
        self._locks = ExitStack()
        self._welcome: Welcome | None = None
        self._saved: Snapshot | None = None
        self.delivered = False
        self.source: Path | None = None  # the shard's file, once it is known
        self.shards = list_shards(data) if pool else None
        if self.shards == []:
            raise D4LError(f"{data}: --shards holds no data files; fill it with 'd4l split'")
        self._locks.enter_context(owning(self._lease_path.parent, "--state"))
        self._record = self._read_lease()

    def close(self) -> None:
        self._locks.close()

    @property
    def lease(self) -> str:
        return str(self._record["lease"])

    @property
    def remembered_id(self) -> int | None:
        agent = self._record.get("agent")
        return agent if isinstance(agent, int) and not self._pool else None

    def has_finished(self, token_digest: str) -> bool:
        return self._record.get("finished") == token_digest

    def mark_finished(self, token_digest: str) -> None:
        self._write_lease(self._record | {"finished": token_digest})

    def _read_lease(self) -> dict[str, object]:
        if not self._lease_path.exists():
            return self._write_lease({"version": LEASE_VERSION, "lease": os.urandom(16).hex()})
        try:
            record = dict(json.loads(self._lease_path.read_bytes()))
            newer, _ = record["version"] > LEASE_VERSION, record["lease"]
        except (ValueError, KeyError, TypeError):
            raise D4LError(f"{self._lease_path}: damaged; remove it, and give this agent's --id") from None
        if newer:
            raise D4LError(f"{self._lease_path}: written by a newer release; upgrade d4l-net")
        return record

    def _write_lease(self, record: dict[str, object]) -> dict[str, object]:
        with replacing(self._lease_path) as stream:
            stream.write(json.dumps(record).encode() + b"\n")
        self._record = record
        return record

    def try_data(self) -> None:
        """Fail now on a bad file, not when the coordinator appears. The job decides how it is really read."""
        if not self._pool and not (self._data.is_file() and self._data.stat().st_size > _TRIAL_READ_BYTES):
            labelled_by_file = self._reading.labels and Path(self._reading.labels).is_file()
            read_samples(
                self._data, replace(self._reading, labels=None) if labelled_by_file else self._reading
            )

    def load(self, welcome: Welcome) -> tuple[Shard, Snapshot | None]:
        job, data, self._state = welcome.job, self._data, self._root
        if self.shards is not None:
            if welcome.agent >= len(self.shards):
                raise D4LError(
                    f"{data} has {len(self.shards)} shards, and none for agent {welcome.agent}; add one"
                )
            data, self._state = self.shards[welcome.agent], self._root / str(welcome.agent)
            self._locks.enter_context(owning(self._state, "--state"))
        self.source = data
        table = read_samples(data, self._reading, transpose=job.transpose, dtype=job.precision)
        log.info("%s", table.description)
        self._fingerprint = fingerprint(table.samples, table.labels)
        if job.init == "samples":
            log.warning(SAMPLES_WARNING)
        try:
            self._shard = make_shard(table, job)
        except D4LError as error:
            raise D4LError(f"{data}: {error}") from None
        self._checkpoints = Checkpoints(self._state, "agent", AgentCheckpoint)
        saved = self._checkpoints.load()
        self._refuse_foreign_state(saved, welcome, data)
        if self.remembered_id is None and not self._pool:
            self._write_lease(self._record | {"agent": welcome.agent})
        self._job_mark.write_text(welcome.job_id + "\n")
        self._welcome, self._saved = welcome, saved.snapshot if saved else None
        if saved:
            log.info("resuming from step %d", saved.snapshot.step)
        return self._shard, self._saved

    @property
    def _job_mark(self) -> Path:
        return self._state / "job-id"

    def _refuse_foreign_state(self, saved: AgentCheckpoint | None, welcome: Welcome, data: Path) -> None:
        if saved and saved.job_id != welcome.job_id:
            raise D4LError(f"{self._checkpoints.path} belongs to another job; use a new --state for this one")
        if saved and saved.fingerprint != self._fingerprint:
            raise D4LError(
                f"{self._checkpoints.path} was made from another shard than {data}; "
                "give the same data, or a new --state"
            )
        ours = (
            self._job_mark.exists() and self._job_mark.read_text("ascii", "replace").strip() == welcome.job_id
        )
        if not ours and any((self._state / name).exists() for name in ("model.npz", "codes.npy")):
            raise D4LError(f"{self._state} holds the results of another job; use a new --state for this one")

    @property
    def shard_bytes(self) -> int:
        return self._shard.samples.nbytes

    def checkpoint(self, snapshot: Snapshot | None) -> None:
        if self._welcome and snapshot and snapshot.step and snapshot is not self._saved:
            self._checkpoints.save(AgentCheckpoint(self._welcome.job_id, self._fingerprint, snapshot))
            self._saved = snapshot

    def deliver(self, parameters: Parameters, dictionary: Array, codes: Array) -> None:
        assert self._welcome is not None
        write_results(self._state, self._welcome.job, parameters, dictionary, codes, self._shard.facts)
        self.delivered = True
        log.info("wrote model.npz and codes.npy in %s", self._state)

    def discard_checkpoints(self) -> None:
        """Once the results are written, the checkpoints are only a second and third copy of the codes."""
        if self._welcome:
            self._checkpoints.remove()
