"""What the coordinator tells an operator. docs/monitoring.md describes the fields."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

from d4l_net.job import Job
from d4l_net.methods.catalog import method_of
from d4l_net.protocol.coordinator.course import Course, Phase
from d4l_net.protocol.coordinator.membership import Membership, Presence, Seat
from d4l_net.protocol.messages import Relay
from d4l_net.protocol.mixing.pushsum import WEIGHT_FLOOR

JOB_STATES = ("waiting", "running", "paused", "closing", "finishing", "done")
AGENT_STATES = ("loading", "ready", "joining", "running", "slow", "starved", "dead", "evicted", "done")

_MOST_PARTS, _MOST_IN_PART = 4, 8  # that a line names
_SLOW_FACTOR = 3
_NOTICEABLE_SECONDS = 0.05
_FIGURES = ("objective", "consensus_error", "stationarity", "total_weight", "probe_error", "r2")


def describe(
    job: Job, course: Course, membership: Membership, relay: Relay | None, patience: float, now: float
) -> dict[str, Any]:
    """`patience` is how long a member may now be away before it is evicted."""
    seats, progress = [seat for _, seat in sorted(membership.seats.items())], course.progress
    usual = median([seat.last_step_seconds for seat in seats if seat.alive] or [0.0])
    slow = max(_NOTICEABLE_SECONDS, _SLOW_FACTOR * usual)
    blocked = _blocked_by(job, course, membership, relay)
    # A restarted coordinator has no live figures, but may have the result.
    figures = {name: getattr(progress.result, name, course.figures.latest.get(name)) for name in _FIGURES}
    if not method_of(job).waits_for_spread:
        figures["probe_error"] = None
    return {
        "state": _state(course, blocked),
        "waiting_for": blocked or _held_up_by(course, membership, slow),
        "round": progress.round,
        "step": progress.step,
        "epoch": progress.epoch,
        "steps": job.steps,
        "expected_agents": job.agents,
        "min_agents": job.quorum,
        "method": job.method,
        "problem": job.problem,
        "topology": job.topology,
        "relay": relay.address if relay else None,
        **_finite(figures),
        "estimated": progress.result is None,
        "bytes_sent": sum(seat.account.bytes_sent for seat in seats),
        "rejected": sum(seat.account.rejected for seat in seats),
        "agents": [_agent(seat, course, slow, patience, now) for seat in seats],
        "trend": [_finite(point) for point in course.figures.trend],
    }


def _finite(figures: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    return {
        name: value if value is not None and math.isfinite(value) else None for name, value in figures.items()
    }


def _state(course: Course, blocked: str | None) -> str:
    if course.phase >= Phase.FINISHING:
        return "done" if course.phase == Phase.DONE else "finishing"
    if course.progress.paused:
        return "paused"
    if blocked:
        return "waiting"
    if course.phase > Phase.CLOSING:
        return "finishing"
    return "closing" if course.phase == Phase.CLOSING or course.progress.stopping else "running"


def _blocked_by(job: Job, course: Course, membership: Membership, relay: Relay | None) -> str | None:
    if course.phase >= Phase.FINISHING:
        return None
    ready, epoch = len(membership.having(Presence.READY)), course.epoch
    if course.phase == Phase.GATHERING and (missing := membership.missing_at_start()):
        troubles = _troubles(membership, missing)
        remedy = "; `evict` starts the job without it" if troubles and ready >= job.quorum else ""
        return f"{_absentees(membership, missing)} to join{troubles}{remedy}"
    if ready < job.quorum and not course.progress.stopping:
        away = [seat.agent for seat in membership.seats.values() if seat.presence != Presence.READY]
        away = sorted(agent for agent in away if not membership.seats[agent].account.barred)
        whom = f"{membership.name(away)} to return" if away else "more agents to join"
        return f"{whom}: {ready} of the {job.quorum} that --min-agents asks for are here{_troubles(membership, away)}"
    if course.awaited:
        absent = [seat.agent for seat in course.awaited]
        return f"{membership.name(absent)} to return or be evicted{_troubles(membership, absent)}"
    if epoch and epoch.is_split:
        groups = [
            _first([epoch.peers[agent].name for agent in part], _MOST_IN_PART, " ") for part in epoch.parts
        ]
        unheard = [epoch.peers[agent] for agent in sorted({sender for sender, _ in epoch.silent})[:4]]
        text = f"links to join the parts {_first(groups, _MOST_PARTS, ' | ')}"
        if unheard:
            text += "; unreachable: " + ", ".join(f"agent {peer.name} at {peer.address}" for peer in unheard)
            text += "" if relay else "; if a site accepts no connections, start a d4l-relay"
        return text
    return None


def _absentees(membership: Membership, missing: Sequence[int]) -> str:
    """An invited site that has not called yet has a name, but no id."""
    known = [agent for agent in missing if agent in membership.seats]
    wanted = len(missing) - len(known)
    if not (wanted and membership.invited):
        return membership.name(missing)
    sites = [site for site in membership.invited if not membership.by_name(site)]
    names = _first(sites, _MOST_IN_PART, ", ")
    parts = [membership.name(known)] if known else []
    if sites:
        some = f"{wanted} of the sites" if wanted < len(sites) else "sites" if len(sites) > 1 else "site"
        parts.append(f"{some} {names}")
    if wanted > len(sites):
        parts.append(f"{wanted - len(sites)} more, yet to be invited,")
    return " and ".join(parts)


def _troubles(membership: Membership, agents: Sequence[int]) -> str:
    seats = [membership.seats[agent] for agent in agents if agent in membership.seats]
    return next((f" ({seat.label}: {seat.trouble})" for seat in seats if seat.trouble), "")


def _first(items: Sequence[object], most: int, separator: str) -> str:
    rest = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*map(str, items[:most]), *rest])


def _held_up_by(course: Course, membership: Membership, slow: float) -> str | None:
    """Who keeps the current round open, once that has lasted long enough for a pulse to say so."""
    pulses = [
        (seat.agent, seat.pulse)
        for seat in membership.having(Presence.READY)
        if seat.pulse and course.owed_by(seat)
    ]
    if busy := [agent for agent, pulse in pulses if pulse.busy > max(slow, 1.0)]:
        return f"{membership.name(busy)} to finish computing"
    if awaited := sorted({sender for _, pulse in pulses if pulse.waited > 1.0 for sender in pulse.awaiting}):
        return f"messages from {membership.name(awaited)}"
    return None


def _agent(seat: Seat, course: Course, slow: float, patience: float, now: float) -> dict[str, Any]:
    state, report, account = str(seat.presence), seat.report, seat.account
    if seat.presence == Presence.READY and account.member:
        busy = seat.pulse.busy if seat.pulse else 0.0
        if report and report.weight < WEIGHT_FLOOR:
            state = "joining" if course.phase == Phase.ADOPTING else "starved"
        else:
            state = "slow" if max(busy, seat.last_step_seconds) > slow else "running"
    silent = course.epoch.silent if course.epoch else frozenset()
    counting_down = seat.presence == Presence.DEAD and account.member and patience < math.inf
    return {
        "id": seat.agent,
        "name": seat.label,
        "state": state,
        "trouble": seat.trouble or None,
        "round": seat.round,
        "address": seat.peer.address if seat.peer else None,
        "origin": seat.origin or None,
        "samples": account.samples,
        "step_seconds": seat.last_step_seconds,
        "bytes_sent": account.bytes_sent,
        "weight": report.weight if report else None,
        "rejected": account.rejected,
        "dead_links": sorted(sender for sender, receiver in silent if receiver == seat.agent),
        "relayed_links": list(seat.relayed) if seat.alive else [],
        "evicted_in": max(0.0, seat.absent_since + patience - now) if counting_down else None,
        "silent_seconds": max(0.0, now - seat.heard_at),
    }
