"""What a job leaves behind: metrics, events, the summary and the model. This base keeps them in memory."""

import time
from typing import Any

from d4l_net.model import Model, assemble
from d4l_net.protocol.actions import Action, Conclude, Measure, Note, Store
from d4l_net.protocol.coordinator.machine import Coordinator
from d4l_net.protocol.coordinator.summary import summarise
from d4l_net.protocol.coordinator.verdict import doubts_about_result
from d4l_net.runtime.logs import log_note
from d4l_net.store.run_files import SUMMARY


class Journal:
    def __init__(self) -> None:
        self.history: list[dict[str, Any]] = []
        self.events: list[dict[str, Any]] = []
        self.summary: dict[str, Any] | None = None
        self.model: Model | None = None
        self._earlier_seconds = 0.0
        self._began: float | None = None

    @property
    def seconds(self) -> float:
        """Wall time since the first epoch, not counting the time in which no coordinator ran."""
        return self._earlier_seconds + (time.monotonic() - self._began if self._began else 0.0)

    def perform(self, action: Action, coordinator: Coordinator) -> None:
        match action:
            case Measure():
                self.add_metrics(action.row | {"seconds": self.seconds})
            case Note():
                if action.kind == "epoch" and self._began is None:
                    self._began = time.monotonic()
                log_note(action)
                event = {
                    "seconds": self.seconds,
                    "round": coordinator.course.progress.round,
                    "kind": action.kind,
                }
                self.add_event(event | {"agent": action.agent, "text": action.text, "fault": action.warning})
            case Store():
                self.store(coordinator)
            case Conclude():
                self.conclude(coordinator)

    def add_metrics(self, row: dict[str, Any]) -> None:
        self.history.append(row)

    def add_event(self, event: dict[str, Any]) -> None:
        self.events.append(event)

    def store(self, coordinator: Coordinator) -> None:
        """Nothing outlives a job that is kept in memory."""

    def conclude(self, coordinator: Coordinator) -> None:
        progress = coordinator.course.progress
        assert progress.result is not None and progress.terms is not None
        self.model = assemble(progress.terms.parameters, progress.terms.agreement, progress.result.dictionary)
        doubts = doubts_about_result(coordinator.job, coordinator.course, coordinator.membership)
        self.summary = {"version": SUMMARY.version} | summarise(coordinator, doubts, self.seconds)
        for doubt in doubts:
            log_note(Note("result", doubt.text, warning=True))
