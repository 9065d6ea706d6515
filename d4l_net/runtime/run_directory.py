"""The coordinator's --out directory: its checkpoint, and the record of the job on disk."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job, flag
from d4l_net.model import assemble
from d4l_net.protocol.coordinator.machine import Coordinator, CoordinatorState
from d4l_net.runtime.journal import Journal
from d4l_net.store.archive import recast
from d4l_net.store.coordinator_state import CoordinatorCheckpoint, StoredState, coordinator_checkpoints
from d4l_net.store.exports import write_atoms
from d4l_net.store.files import owning
from d4l_net.store.model_file import save_model
from d4l_net.store.run_files import SETTINGS, SUMMARY, read_summary
from d4l_net.topology.spec import Topology

_RESULTS = (
    "model.npz",
    "atoms.csv",
    "summary.json",
    "metrics.jsonl",
    "events.jsonl",
    "run.json",
    "report.html",
    "agents/*/model.npz",
    "agents/*/codes.npy",
    "agents/*/codes.csv",
)


def as_begun(job: Job, path: Path) -> Job:
    """The job with the reading rules of the release that began it, if `path` holds one that has begun."""
    saved = coordinator_checkpoints(path).peek()
    return (
        replace(job, reading_rules=saved.job["reading_rules"])
        if saved and saved.state.progress.terms
        else job
    )


class RunDirectory(Journal):
    def __init__(
        self, path: Path, job: Job, topology: Topology, source: int | None, files: ExitStack
    ) -> None:
        super().__init__()
        self.path, self.job, self.topology, self._source = path, as_begun(job, path), topology, source
        self._checkpoints = coordinator_checkpoints(path)
        self._files = files
        self.stores = True
        self._streams: dict[str, IO[bytes]] = {}
        saved = self._checkpoints.load()
        if saved and (difference := self._difference(saved)):
            if saved.state.progress.terms:
                message = (
                    f"{path} holds another job ({difference}); choose another --out, or repeat that command"
                )
                raise D4LError(message, ErrorKind.STATE)
            self.state, saved = (
                CoordinatorState(saved.state.job_id),
                None,
            )  # it never started: nothing is lost
        elif saved:
            self.state, self._earlier_seconds = recast(saved.state, CoordinatorState), saved.seconds
        elif found := [file for name in _RESULTS for file in path.glob(name)]:
            name = found[0].relative_to(path)
            raise D4LError(
                f"{path} already holds {name}, which is never overwritten; choose another --out",
                ErrorKind.STATE,
            )
        else:
            self.state = CoordinatorState(os.urandom(8).hex())
        if saved is None:
            self._save(self.state)
            options = {
                name: value for name, value in vars(self.job).items() if not isinstance(value, np.ndarray)
            }
            settings = {"job_id": self.state.job_id, "job": options, "topology": topology.to_dict()}
            SETTINGS.write_json(path / "run.json", settings)
        if self.state.progress.result:
            self._reopen_results()

    def _reopen_results(self) -> None:
        terms, result = self.state.progress.terms, self.state.progress.result
        assert terms is not None and result is not None
        self.model = assemble(terms.parameters, terms.agreement, result.dictionary)
        if not (self.path / "model.npz").exists():
            save_model(self.path / "model.npz", self.model)
        self.summary = read_summary(self.path)
        if self.summary is None:
            message = f"{self.path}: this job is done, but summary.json is gone; choose another --out"
            raise D4LError(message, ErrorKind.DAMAGED)

    @property
    def is_complete(self) -> bool:
        return self.summary is not None and self.state.complete

    def _difference(self, saved: CoordinatorCheckpoint) -> str | None:
        for option in fields(Job):
            old, new = saved.job.get(option.name, option.default), getattr(self.job, option.name)
            if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
                if not np.array_equal(old, new):
                    return (
                        f"its {flag(option.name if option.name == 'degradation' else 'init')} file differed"
                    )
            elif old != new and option.metadata and not option.metadata.get("adjustable"):
                return f"its {flag(option.name)} was {'not given' if old is None else old}"
        if json.dumps(saved.topology, sort_keys=True) != json.dumps(self.topology.to_dict(), sort_keys=True):
            return "its schedule differed"
        return "its data differed" if saved.source != self._source else None

    def _save(self, state: CoordinatorState) -> None:
        checkpoint = CoordinatorCheckpoint(
            job=vars(self.job),
            topology=self.topology.to_dict(),
            state=recast(state, StoredState),
            seconds=self.seconds,
            source=self._source,
        )
        self._checkpoints.save(checkpoint)

    def store(self, coordinator: Coordinator) -> None:
        if self.stores:
            self._save(coordinator.state)

    def start_over(self) -> None:
        """Forget the metrics of an interrupted simulation, which cannot be resumed."""
        if self.state.progress.epoch:
            raise D4LError(
                f"{self.path} holds an unfinished job of real agents; resume it without --simulate"
            )
        for name in ("metrics.jsonl", "events.jsonl"):
            (self.path / name).unlink(missing_ok=True)

    def add_metrics(self, row: dict[str, Any]) -> None:
        self._append("metrics.jsonl", row)

    def add_event(self, event: dict[str, Any]) -> None:
        self._append("events.jsonl", event)

    def _append(self, name: str, line: dict[str, Any]) -> None:
        if name not in self._streams:
            stream = self._streams[name] = self._files.enter_context(
                (self.path / name).open("ab", buffering=0)
            )
            stream.truncate(
                (self.path / name).read_bytes().rfind(b"\n") + 1
            )  # a crash may have left half a line
        self._streams[name].write(json.dumps(line).encode() + b"\n")

    def conclude(self, coordinator: Coordinator) -> None:
        super().conclude(coordinator)
        assert self.model is not None and self.summary is not None
        save_model(self.path / "model.npz", self.model)
        write_atoms(self.path / "atoms.csv", self.model, self.summary["atom_shares"])
        SUMMARY.write_json(self.path / "summary.json", self.summary, indent=2)


@contextmanager
def open_run_directory(
    path: Path, job: Job, topology: Topology, source: int | None = None
) -> Iterator[RunDirectory]:
    """A new job's directory, or that of the same job to resume it. Any other results are refused."""
    with owning(path, "--out"), ExitStack() as files:
        yield RunDirectory(path, job, topology, source, files)
