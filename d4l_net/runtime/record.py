"""What a job leaves behind: metrics, events, the summary and the model. This base keeps them in memory."""

import time
from typing import Any

from d4l_net.model import Model, assemble
from d4l_net.protocol.actions import Action, Conclude, Measure, Note, Store
from d4l_net.protocol.coordinator import Coordinator
from d4l_net.protocol.membership import Presence
from d4l_net.protocol.result import warnings_about
from d4l_net.records import to_record
from d4l_net.runtime.logs import log_note
from d4l_net.topology.connectivity import name_agents

SUMMARY_VERSION = 1


class Record:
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
                event = {"seconds": self.seconds, "round": coordinator.rounds.round, "kind": action.kind}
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
        rounds, job = coordinator.rounds, coordinator.job
        result, parameters, facts = rounds.result, rounds.parameters, coordinator.reference
        assert result is not None and parameters is not None and facts is not None
        self.model = assemble(job, parameters, result.dictionary, facts)
        seats = [seat for _, seat in sorted(coordinator.membership.seats.items())]
        members = [seat for seat in seats if seat.account.member]
        samples = sum(seat.account.samples for seat in members)
        warnings = warnings_about(result, job, parameters)
        if gone := [seat.agent for seat in seats if seat.account.steps and not seat.account.member]:
            warnings.append(f"the model is not fitted to the data of {name_agents(gone)}, evicted on the way")
        if rounds.ending == "limit":
            warnings.append(
                f"no convergence within {rounds.step} steps; carry on with --init, or raise --tol"
            )
        self.summary = {
            "version": SUMMARY_VERSION,
            "objective": result.objective,
            "consensus_error": result.consensus_error,
            "stationarity": result.stationarity,
            "rounds": rounds.round,
            "steps": rounds.step,
            "seconds": self.seconds,
            "bytes_sent": sum(seat.account.bytes_sent for seat in seats),
            "samples": samples,
            "unused_atoms": len(result.unused_atoms),
            "unused_atom_ids": list(result.unused_atoms),
            "duplicate_atoms": len(result.duplicate_atoms),
            "duplicate_atom_ids": list(result.duplicate_atoms),
            "nonzeros_per_sample": result.nonzeros / samples,
            "ending": rounds.ending,
            "epochs": rounds.epoch,
            "method": job.method,
            "topology": job.topology,
            "parameters": {
                name: value for name, value in to_record(parameters).items() if name != "degradation"
            },
            "members": [seat.agent for seat in members],
            "agents": [
                {
                    "id": seat.agent,
                    "state": "member" if seat.account.member else str(Presence.EVICTED),
                    **{name: getattr(seat.account, name) for name in _ACCOUNT_FIELDS},
                }
                for seat in seats
                if seat.account.member or seat.account.steps
            ],
            "rejected": coordinator.rejected + sum(seat.account.rejected for seat in seats),
            "warnings": warnings,
        }
        for warning in warnings:
            log_note(Note("result", warning, warning=True))


_ACCOUNT_FIELDS = ("samples", "steps", "step_seconds", "bytes_sent", "rejected")
