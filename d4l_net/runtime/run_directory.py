"""The coordinator's --out directory: its checkpoint, and the record of the job on disk."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job, flag
from d4l_net.model import assemble
from d4l_net.protocol.coordinator.machine import Coordinator, CoordinatorState
from d4l_net.runtime.journal import Journal
from d4l_net.store.archive import recast
from d4l_net.store.audit import append_line, audit
from d4l_net.store.coordinator_state import (
    CoordinatorCheckpoint,
    StoredState,
    StoredTerms,
    coordinator_checkpoints,
)
from d4l_net.store.exports import write_atoms
from d4l_net.store.files import owning
from d4l_net.store.job_file import plain_options
from d4l_net.store.keys import KeptResult, keep_result
from d4l_net.store.model_file import save_model
from d4l_net.store.run_files import SETTINGS, SUMMARY, read_settings, read_summary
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
_AUDITED = ("joined", "returned", "refused", "declined", "left", "evicted", "bequest")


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
        self, path: Path, job: Job, topology: Topology, source: int | None, keys: Path | None
    ) -> None:
        super().__init__()
        self.path, self.job, self.topology, self._source = path, as_begun(job, path), topology, source
        self._checkpoints = coordinator_checkpoints(path)
        self.keys = keys
        self.stores = True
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
            settings = {"job_id": self.state.job_id, "started": self.started, "job": plain_options(self.job)}
            rest = {"invited": keys is not None, "topology": topology.to_dict()}
            SETTINGS.write_json(path / "run.json", settings | rest)
            if keys:
                audit(
                    keys, "job", job_id=self.state.job_id, out=str(path.resolve()), settings=settings["job"]
                )
        else:
            earlier: dict[str, Any] = {}
            with suppress(D4LError, OSError):
                earlier = read_settings(path)
            self.started = earlier.get("started", self.started)
            if earlier.get("invited") and keys is None:  # no site could reach it, and a shared token would
                raise D4LError(
                    f"{path} holds a job for invited sites; give its --keys again", ErrorKind.STATE
                )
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
        """Whether the job is done, and no site is still owed its model."""
        return self.summary is not None and self.state.complete and not self.owed

    @property
    def owed(self) -> list[str]:
        return [account.label for account in self.state.accounts if account.is_owed_the_model]

    def _difference(self, saved: CoordinatorCheckpoint) -> str | None:
        for option in fields(Job):
            old, new = saved.job.get(option.name, option.default), getattr(self.job, option.name)
            if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
                if not np.array_equal(old, new):
                    source = {"degradation": "--degradation", "start": "--init"}.get(option.name)
                    return f"its {source or self.job.start_option} file differed"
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
            self.state = coordinator.state
            self._save(self.state)

    def start_over(self) -> None:
        """Forget the metrics of an interrupted simulation, which cannot be resumed."""
        if self.state.progress.epoch:
            raise D4LError(
                f"{self.path} holds an unfinished job of real agents; resume it without --simulate"
            )
        for name in ("metrics.jsonl", "events.jsonl"):
            (self.path / name).unlink(missing_ok=True)

    def add_metrics(self, row: dict[str, Any]) -> None:
        append_line(self.path / "metrics.jsonl", row)

    def add_event(self, event: dict[str, Any]) -> None:
        append_line(self.path / "events.jsonl", event)
        if self.keys and event["kind"] in _AUDITED:
            details = {"site": event["name"], "origin": event["origin"], "text": event["text"]}
            audit(self.keys, event["kind"], job_id=self.state.job_id, **details)

    def conclude(self, coordinator: Coordinator) -> None:
        super().conclude(coordinator)
        assert self.model is not None and self.summary is not None
        save_model(self.path / "model.npz", self.model)
        write_atoms(self.path / "atoms.csv", self.model, self.summary["atom_shares"])
        SUMMARY.write_json(self.path / "summary.json", self.summary, indent=2)
        if self.keys:
            state = coordinator.state
            assert state.progress.result is not None
            sites = tuple(account.name for account in state.accounts if account.is_owed_the_model)
            terms = recast(state.progress.terms, StoredTerms)
            keep_result(
                self.keys,
                state.job_id,
                KeptResult(vars(self.job), terms, state.progress.result.dictionary, sites),
            )
            audit(self.keys, "done", job_id=state.job_id, sites=sites, warnings=self.summary["warnings"])


@contextmanager
def open_run_directory(
    path: Path, job: Job, topology: Topology, source: int | None = None, keys: Path | None = None
) -> Iterator[RunDirectory]:
    """A new job's directory, or that of the same job to resume it. Any other results are refused."""
    with owning(path, "--out"):
        yield RunDirectory(path, job, topology, source, keys)
