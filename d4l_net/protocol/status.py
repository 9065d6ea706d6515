"""What the coordinator tells an operator. docs/monitoring.md describes the fields."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

from d4l_net.job import Job
from d4l_net.protocol.membership import Membership, Presence, Seat
from d4l_net.protocol.pushsum import WEIGHT_FLOOR
from d4l_net.protocol.rounds import Phase, Rounds
from d4l_net.topology.connectivity import name_agents

JOB_STATES = ("waiting", "running", "paused", "closing", "finishing", "done")
AGENT_STATES = ("loading", "ready", "joining", "running", "slow", "starved", "dead", "evicted", "done")

_MOST_PARTS, _MOST_IN_PART = 4, 8  # that a line names
_SLOW_FACTOR = 3
_NOTICEABLE_SECONDS = 0.05
_FIGURES = ("objective", "consensus_error", "stationarity", "total_weight", "probe_error")


def describe(job: Job, rounds: Rounds, membership: Membership, rejected: int, now: float) -> dict[str, Any]:
    seats = [seat for _, seat in sorted(membership.seats.items())]
    usual = median([seat.last_step_seconds for seat in seats if seat.alive] or [0.0])
    slow = max(_NOTICEABLE_SECONDS, _SLOW_FACTOR * usual)
    blocked = _blocked_by(rounds, membership)
    # A restarted coordinator has no live figures, but may have the result.
    figures = {name: getattr(rounds.result, name, rounds.latest.get(name)) for name in _FIGURES}
    return {
        "state": _state(rounds, blocked),
        "waiting_for": blocked or _held_up_by(rounds, seats, slow),
        "round": rounds.round,
        "step": rounds.step,
        "epoch": rounds.epoch,
        "steps": job.steps,
        "expected_agents": job.agents,
        "method": job.method,
        "problem": job.problem,
        "topology": job.topology,
        **_finite(figures),
        "estimated": rounds.result is None,
        "bytes_sent": sum(seat.account.bytes_sent for seat in seats),
        "rejected": rejected + sum(seat.account.rejected for seat in seats),
        "agents": [_agent(seat, rounds, slow, now) for seat in seats],
        "trend": [_finite(point) for point in rounds.trend],
    }


def _finite(figures: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    return {
        name: value if value is not None and math.isfinite(value) else None for name, value in figures.items()
    }


def _state(rounds: Rounds, blocked: str | None) -> str:
    if rounds.phase >= Phase.FINISHING:
        return "done" if rounds.phase == Phase.DONE else "finishing"
    if rounds.paused:
        return "paused"
    if blocked:
        return "waiting"
    if rounds.phase > Phase.CLOSING:
        return "finishing"
    return "closing" if rounds.phase == Phase.CLOSING or rounds.stopping else "running"


def _blocked_by(rounds: Rounds, membership: Membership) -> str | None:
    if rounds.phase >= Phase.FINISHING:
        return None
    if rounds.parameters is None:
        return f"{name_agents(membership.missing_at_start())} to join"
    if rounds.absent:
        return f"{name_agents([seat.agent for seat in rounds.absent])} to return or be evicted"
    if len(rounds.parts) > 1 and rounds.plan:
        parts = _first([_first(part, _MOST_IN_PART, " ") for part in rounds.parts], _MOST_PARTS, " | ")
        unheard = sorted({sender for sender, _ in rounds.silent})[:4]
        addresses = ", ".join(f"agent {agent} at {rounds.plan.peers[agent].address}" for agent in unheard)
        return f"links to join the parts {parts}" + (f"; unreachable: {addresses}" if unheard else "")
    return None if rounds.plan else "any agent to join"


def _first(items: Sequence[object], most: int, separator: str) -> str:
    rest = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*map(str, items[:most]), *rest])


def _held_up_by(rounds: Rounds, seats: list[Seat], slow: float) -> str | None:
    """Who keeps the current round open, once that has lasted long enough for a pulse to say so."""
    pulses = [
        (seat.agent, seat.pulse) for seat in seats if seat.alive and seat.pulse and rounds.unanswered(seat)
    ]
    if busy := [agent for agent, pulse in pulses if pulse.busy > max(slow, 1.0)]:
        return f"{name_agents(busy)} to finish computing"
    if awaited := sorted({sender for _, pulse in pulses if pulse.waited > 1.0 for sender in pulse.awaiting}):
        return f"messages from {name_agents(awaited)}"
    return None


def _agent(seat: Seat, rounds: Rounds, slow: float, now: float) -> dict[str, Any]:
    state, report, account = str(seat.presence), seat.report, seat.account
    if seat.presence == Presence.READY and account.member:
        busy = seat.pulse.busy if seat.pulse else 0.0
        if report and report.weight < WEIGHT_FLOOR:
            state = "joining" if rounds.phase == Phase.ADOPTING else "starved"
        else:
            state = "slow" if max(busy, seat.last_step_seconds) > slow else "running"
    return {
        "id": seat.agent,
        "state": state,
        "round": seat.round,
        "address": seat.peer.address if seat.peer else None,
        "samples": account.samples,
        "step_seconds": seat.last_step_seconds,
        "bytes_sent": account.bytes_sent,
        "weight": report.weight if report else None,
        "rejected": account.rejected,
        "dead_links": sorted(sender for sender, receiver in rounds.silent if receiver == seat.agent),
        "silent_seconds": max(0.0, now - seat.heard_at),
    }
