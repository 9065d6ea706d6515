"""What a job leaves behind: metrics, events, the summary and the model. This base keeps them in memory."""

import time
from collections import deque
from typing import Any

from d4l_net.model import Model, assemble
from d4l_net.protocol.actions import Action, Conclude, Measure, Note, Store
from d4l_net.protocol.coordinator.machine import Coordinator
from d4l_net.protocol.coordinator.summary import summarise
from d4l_net.protocol.coordinator.verdict import doubts_about_result
from d4l_net.runtime.logs import log_note
from d4l_net.runtime.outlook import Outlook
from d4l_net.store.audit import clock_time
from d4l_net.store.run_files import SUMMARY


class Journal:
    def __init__(self) -> None:
        self.history: list[dict[str, Any]] = []
        self.events: list[dict[str, Any]] = []
        self.summary: dict[str, Any] | None = None
        self.model: Model | None = None
        self.started = clock_time()
        self._recent: deque[dict[str, Any]] = deque(maxlen=8)  # events
        self._outlook: Outlook | None = None
        self._earlier_seconds = 0.0
        self._began: float | None = None

    @property
    def seconds(self) -> float:
        """Wall time since the first epoch, not counting the time in which no coordinator ran."""
        return self._earlier_seconds + (time.monotonic() - self._began if self._began else 0.0)

    def status(self, coordinator: Coordinator, now: float) -> dict[str, Any]:
        """The machine's own, with what only a clock and the record can add."""
        doubts = [doubt.text for doubt in coordinator.course.progress.doubts]
        status = coordinator.status(now)
        learning = self._outlook and status["state"] == "running"
        return status | {
            "seconds": self.seconds,
            "seconds_left": self._outlook.seconds_left() if self._outlook and learning else None,
            "events": list(self._recent),
            "privacy": self.summary.get("privacy") if self.summary else None,
            "warnings": self.summary["warnings"] if self.summary else doubts,
        }

    def perform(self, action: Action, coordinator: Coordinator) -> None:
        match action:
            case Measure():
                self._outlook = self._outlook or Outlook(coordinator.job)
                self._outlook.record(action.row["step"], self.seconds, action.row.get("objective"))
                self.add_metrics(action.row | {"seconds": self.seconds})
            case Note():
                if action.kind == "epoch" and self._began is None:
                    self._began = time.monotonic()
                self._note(action, coordinator)
            case Store():
                self.store(coordinator)
            case Conclude():
                self.conclude(coordinator)

    def _note(self, note: Note, coordinator: Coordinator) -> None:
        if note.kind == "refused" and any(event["text"] == note.text for event in self._recent):
            return  # an agent that stays, or is restarted, asks again and again
        log_note(note)
        seat = None if note.agent is None else coordinator.membership.seats.get(note.agent)
        event = {
            "time": clock_time(),
            "seconds": self.seconds,
            "round": coordinator.course.progress.round,
            "kind": note.kind,
            "agent": note.agent,
            "name": seat and seat.label,
            "origin": (seat and seat.origin) or None,
            "text": note.text,
            "fault": note.warning,
        }
        self._recent.append(event)
        self.add_event(event)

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
        self.summary |= {"started": self.started, "ended": clock_time()}
        for doubt in doubts:
            log_note(Note("result", doubt.text, warning=True))
