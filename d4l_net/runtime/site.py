"""An agent's files: its shard, and the state directory with its lease, checkpoints and results."""

import errno
import logging
import os
from dataclasses import replace
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import Rows, as_type, has_nan, with_columns
from d4l_net.data.policy_file import load_policy
from d4l_net.data.reader import ReadOptions, Table, read_samples
from d4l_net.data.room import Room
from d4l_net.data.shards import list_shards
from d4l_net.errors import D4LError, ErrorKind, explain
from d4l_net.job import Job
from d4l_net.model import Model
from d4l_net.privacy.vault import Vault
from d4l_net.protocol.actions import Note
from d4l_net.protocol.agent.learner import Snapshot
from d4l_net.protocol.messages import Hello, Welcome
from d4l_net.protocol.policy import Policy
from d4l_net.runtime.checks import facts_of, fingerprint, make_shard, reading_precision
from d4l_net.runtime.logs import log_note
from d4l_net.runtime.names import site_name
from d4l_net.runtime.needs import agent_room, spare_the_kernel
from d4l_net.runtime.results import write_results
from d4l_net.runtime.state_directory import StateDirectory, mark_job, unmark_job
from d4l_net.runtime.vault import LEDGERS, DiskVault, discard_releases
from d4l_net.shards.columns import column_order, misfit
from d4l_net.shards.facts import ShardFacts
from d4l_net.shards.shard import Shard
from d4l_net.store.agent_state import AgentCheckpoint, agent_checkpoints
from d4l_net.store.model_file import save_model

SAMPLES_WARNING = "--init samples sends raw samples to the neighbours, as the first dictionary"
_TRIAL_READ_BYTES = 16 << 20
log = logging.getLogger(__name__)


def read_for(
    job: Job, path: Path, reading: ReadOptions, room: Room | None = None, sparse: bool = True
) -> Table:
    """A data file as that job reads it."""
    return read_samples(
        path,
        reading,
        transpose=job.transpose,
        dtype=reading_precision(job),
        keep_incomplete=job.fit_incomplete,
        # A job of the first edition knows its shard by the dense numbers.
        sparse=sparse and job.reading_rules > 1,
        rules=job.reading_rules,
        room=room,
    )


class DiskSite:
    """With `pool`, `data` is a folder of shards, and the agent's id picks one."""

    def __init__(
        self, data: Path, pool: bool, reading: ReadOptions, state: StateDirectory, policy_file: Path | None
    ) -> None:
        self._data, self._reading, self.state, self._policy_file = data, reading, state, policy_file
        self._is_new = False  # no earlier process has been in this job
        self._job_id = ""  # once the shard is loaded
        self._saved: Snapshot | None = None
        self.delivered = False
        self.inheriting = ""  # the earlier job whose model has come
        self.source: Path | None = None  # the shard's file, once it is known
        self.shard_name = ""
        self._shards = list_shards(data) if pool else None
        if self._shards == []:
            raise D4LError(f"{data}: --shards holds no data files; fill it with 'd4l split'")

    @cached_property
    def policy(self) -> Policy:
        """Read when a job asks, since an agent may wait for days. It holds for that whole job."""
        try:
            return load_policy(self._policy_file)
        except (D4LError, OSError) as error:
            log.warning("%s", explain(error))
            message = "the site's policy file cannot be read, so it refuses every job; see its log"
            raise D4LError(message, ErrorKind.POLICY) from None

    def hello(self, agent: int | None, name: str) -> Hello:
        state = self.state
        if agent is None and not self._shards and not state.stay:
            agent = state.lease.agent
        return Hello(
            lease=state.lease.lease,
            agent=agent,
            slots=len(self._shards) if self._shards else None,
            name=name,
            finished=state.jobs(finished=True) if state.stay else (),
            awaits=() if self._shards else state.jobs(finished=False),
        )

    def try_data(self) -> None:
        """Fail now on a file that no job could read, not when the coordinator appears."""
        if self._shards or (self._data.is_file() and self._data.stat().st_size > _TRIAL_READ_BYTES):
            return
        failures = []
        for rules, transpose in product((Job.reading_rules, 1), (False, True)):
            try:
                job = Job(transpose=transpose, dtype="float64", fit_incomplete=True, reading_rules=rules)
                table = read_for(job, self._data, self._reading, Room(self.state.root))
            except D4LError as error:
                failures.append(error)
            else:
                if has_nan(table.samples):
                    log.warning(
                        "%s has gaps; the job needs --fit-incomplete, or this agent --drop-incomplete",
                        self._data,
                    )
                return
        raise failures[0]

    def load(self, welcome: Welcome) -> tuple[Shard, Snapshot | None]:
        job, data = welcome.job, self._data
        if self._shards is not None:
            self._shards = list_shards(data, job.reading_rules)
            if welcome.agent >= len(self._shards):
                raise D4LError(
                    f"{data} has {len(self._shards)} shards, and none for agent {welcome.agent}; add one"
                )
            data = self._shards[welcome.agent]
            # The files of `d4l split` are only numbered, and the id says as much.
            self.shard_name = "" if data.stem.startswith("shard-") else site_name(data)
        self.source, self._folder = (
            data,
            self.state.claim(welcome.job_id, welcome.agent if self._shards else None),
        )
        table = self._read(job, data, self._folder)
        log.info("%s", table.description)
        self._fingerprint = fingerprint(table.samples, table.labels)
        if job.init == "samples":
            log.warning(SAMPLES_WARNING)
        try:
            shard = make_shard(table, job)
        except D4LError as error:
            raise D4LError(f"{data}: {error}", error.kind) from None
        # Kept for its names and positions; the shard may let the numbers go.
        self._table = replace(table, samples=np.empty((table.samples.shape[0], 0)))
        self._checkpoints = agent_checkpoints(self._folder)
        saved = self._checkpoints.load(without="codes" if isinstance(table.samples, Rows) else None)
        self._refuse_foreign_state(saved, welcome, data)
        self._is_new = mark_job(self._folder, welcome.job_id)
        if self.state.lease.agent is None and not self._shards and not self.state.stay:
            self.state.change_lease(agent=welcome.agent)
        count, features = shard.facts.samples, shard.facts.features
        self.state.record("read", job_id=welcome.job_id, data=str(data), samples=count, features=features)
        self._job_id = welcome.job_id
        self.vault = self._open_vault(welcome, data)
        if saved:
            log.info("resuming from step %d", saved.step)
            self._saved = Snapshot(saved.step, saved.dictionary, saved.codes)
        return shard, self._saved

    def _read(self, job: Job, data: Path, folder: Path) -> Table:
        try:
            table = read_for(job, data, self._reading, agent_room(job, folder))
        except OSError as error:  # the hub should not take a file that cannot be read for a full disk
            kind = ErrorKind.DISK if error.errno == errno.ENOSPC else ErrorKind.DATA
            raise D4LError(str(explain(error)), kind) from None
        if isinstance(table.samples, Rows):
            spare_the_kernel()
        return table

    def withdraw(self) -> None:
        """This process took part in no epoch."""
        if self._is_new and self.state.stay:
            unmark_job(self._folder)

    def _open_vault(self, welcome: Welcome, data: Path) -> Vault:
        if welcome.job.epsilon is None:
            return Vault(os.urandom)
        # Where agents share a directory, each file has a ledger of its own, whichever id picks it.
        home = self.state.root / LEDGERS / data.name if self._shards else self.state.root
        self.state.hold(home)  # two jobs at once would each count without the other
        vault = DiskVault(home, self._folder, welcome.job_id)
        if self.policy.max_epsilon is not None and not vault.ledger_path.exists():
            text = "%s is a new ledger, so 'max-epsilon' counts from zero; to count further jobs in it, use --stay"
            log.warning(text, vault.ledger_path)
        return vault

    def advise(self, note: Note) -> None:
        log_note(note)
        if note.warning:
            self.state.record("warning", job_id=self._job_id, text=note.text)

    def _refuse_foreign_state(self, saved: AgentCheckpoint | None, welcome: Welcome, data: Path) -> None:
        path = self._checkpoints.path
        if saved and saved.job_id != welcome.job_id:
            raise D4LError(
                f"{path} belongs to another job; use a new --state for this one, or add --stay",
                ErrorKind.STATE,
            )
        if saved and saved.fingerprint != self._fingerprint:
            raise D4LError(
                f"{path} was made from another shard than {data}; give the same data again, or to go on with the new "
                f"data in the same place, remove {self._folder / 'checkpoint*.npz'} and start this agent again",
                ErrorKind.DATA_CHANGED,
            )

    def checkpoint(self, snapshot: Snapshot | None) -> None:
        if self._job_id and snapshot and snapshot.step and snapshot is not self._saved:
            # Codes on disk are too many to copy every few seconds, and a restart can work them out again.
            codes = None if isinstance(snapshot.codes, Rows) else snapshot.codes
            self._checkpoints.save(
                AgentCheckpoint(self._job_id, self._fingerprint, snapshot.step, snapshot.dictionary, codes)
            )
            self._saved = snapshot

    def deliver(self, model: Model, codes: Array) -> None:
        write_results(self._folder, model, codes, self._table)
        self.delivered = True
        self._announce(self._job_id, self._folder)

    def inherit(self, job_id: str, job: Job, model: Model) -> None:
        folder, self.inheriting = self.state.folder_of(job_id), job_id
        assert folder is not None, "only a job that has a folder is asked for"
        try:
            table = self._read(job, self._data, folder)
            reference = ShardFacts(0, model.parameters.features, model.columns)
            if reason := misfit(facts_of(table, job), reference, f"the model of job {job_id}"):
                raise D4LError(reason, ErrorKind.MISFIT)
        except D4LError as error:
            save_model(folder / "model.npz", model)  # so that this job does not keep the site from the next
            message = (
                f"{folder} has the model, but no codes; make them with 'd4l encode'. {self._data}: {error}"
            )
            raise D4LError(message, error.kind) from None
        order = column_order(table.columns or (), model.columns)
        codes = model.encode(table.samples if order is None else with_columns(table.samples, order))
        write_results(folder, model, as_type(codes, model.components.dtype), table)
        self.delivered, self._checkpoints = True, agent_checkpoints(folder)
        self._announce(job_id, folder)

    def _announce(self, job_id: str, folder: Path) -> None:
        self.state.record("done", job_id=job_id, results=str(folder))
        log.info("wrote the model and the codes in %s", folder)

    def discard_checkpoints(self) -> None:
        """Once the results are written, the checkpoints are only a second and third copy of the codes."""
        self._checkpoints.remove()
        discard_releases(self._checkpoints.path.parent)
