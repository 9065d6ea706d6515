"""The coordinator's --out directory: its checkpoint, and the record of the job on disk."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import IO, Any

import numpy as np

from d4l_net.errors import D4LError
from d4l_net.job import Job, flag
from d4l_net.model import assemble
from d4l_net.protocol.coordinator import Coordinator, CoordinatorState
from d4l_net.protocol.rounds import Progress
from d4l_net.records import to_record
from d4l_net.runtime.record import Record
from d4l_net.runtime.storage import Checkpoints, owning
from d4l_net.store.files import replacing
from d4l_net.store.model_file import save_model
from d4l_net.topology.spec import Topology

RUN_VERSION = 1
_RESULTS = (
    "model.npz",
    "summary.json",
    "metrics.jsonl",
    "events.jsonl",
    "run.json",
    "report.html",
    "agents/*/model.npz",
    "agents/*/codes.npy",
)


@dataclass(frozen=True, eq=False)
class CoordinatorCheckpoint:
    job: Job
    topology: dict[str, Any]
    state: CoordinatorState
    seconds: float = 0.0
    source: int | None = None  # under `d4l run`, a fingerprint of all the data


class RunDirectory(Record):
    def __init__(
        self, path: Path, job: Job, topology: Topology, source: int | None, files: ExitStack
    ) -> None:
        super().__init__()
        self.path, self._job, self._topology, self._source = path, job, topology.to_dict(), source
        self._checkpoints = Checkpoints(path, "coordinator", CoordinatorCheckpoint)
        self._files = files
        self.stores = True
        self._streams: dict[str, IO[bytes]] = {}
        saved = self._checkpoints.load()
        job_id = saved.state.job_id if saved else os.urandom(8).hex()
        if saved and (difference := self._difference(saved)):
            if saved.state.progress.parameters:
                raise D4LError(
                    f"{path} holds another job ({difference}); choose another --out, or repeat that command"
                )
            saved = None  # it never started, so there is nothing to lose
        elif not saved and (found := [file for name in _RESULTS for file in path.glob(name)]):
            raise D4LError(
                f"{path} already holds {found[0].relative_to(path)}, which is never overwritten; choose another --out"
            )
        self.state = saved.state if saved else CoordinatorState(job_id, Progress())
        self._earlier_seconds = saved.seconds if saved else 0.0
        if saved is None:
            self._save(self.state)
            settings = {
                name: value for name, value in to_record(job).items() if not isinstance(value, np.ndarray)
            }
            self._write_json(
                "run.json", {"version": RUN_VERSION, "job": settings, "topology": self._topology}, None
            )
        if self.state.progress.result:
            self._reopen_results()

    def _reopen_results(self) -> None:
        progress, facts = self.state.progress, self.state.reference
        assert progress.result is not None and progress.parameters is not None and facts is not None
        if not (self.path / "model.npz").exists():
            save_model(
                self.path / "model.npz",
                assemble(self._job, progress.parameters, progress.result.dictionary, facts),
            )
        try:
            self.summary = json.loads((self.path / "summary.json").read_bytes())
        except (ValueError, FileNotFoundError):
            raise D4LError(
                f"{self.path}: this job is done, but summary.json is damaged; choose another --out"
            ) from None

    @property
    def is_complete(self) -> bool:
        return self.summary is not None and self.state.complete

    def _difference(self, saved: CoordinatorCheckpoint) -> str | None:
        for option in fields(Job):
            old, new = getattr(saved.job, option.name), getattr(self._job, option.name)
            if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
                if not np.array_equal(old, new):
                    return f"its {flag('init' if option.name == 'start' else option.name)} file differed"
            elif old != new and option.metadata:
                return f"its {flag(option.name)} was {'not given' if old is None else old}"
        if json.dumps(saved.topology, sort_keys=True) != json.dumps(self._topology, sort_keys=True):
            return "its schedule differed"
        return "its data differed" if saved.source != self._source else None

    def _save(self, state: CoordinatorState) -> None:
        self._checkpoints.save(
            CoordinatorCheckpoint(self._job, self._topology, state, self.seconds, self._source)
        )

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
        assert self.model is not None
        save_model(self.path / "model.npz", self.model)
        self._write_json("summary.json", self.summary, 2)

    def _write_json(self, name: str, value: Any, indent: int | None) -> None:
        with replacing(self.path / name) as stream:
            stream.write(json.dumps(value, indent=indent).encode() + b"\n")


@contextmanager
def open_run_directory(
    path: Path, job: Job, topology: Topology, source: int | None = None
) -> Iterator[RunDirectory]:
    """A new job's directory, or that of the same job to resume it. Any other results are refused."""
    with owning(path, "--out"), ExitStack() as files:
        yield RunDirectory(path, job, topology, source, files)
