"""Who holds which agent id, and what the coordinator knows of each."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import count

from d4l_net.job import MAX_AGENTS
from d4l_net.protocol.messages import Hello, Peer, Pulse, Refusal, Report, ShardFacts


class Presence(StrEnum):
    LOADING = "loading"
    READY = "ready"
    DEAD = "dead"  # still a member: the job waits for it
    EVICTED = "evicted"
    DONE = "done"


@dataclass
class Account:
    """The part of a seat that outlives the coordinator's process."""

    agent: int
    lease: str
    samples: int = 0
    steps: int = 0  # that it took part in
    step_seconds: float = 0.0
    bytes_sent: int = 0
    rejected: int = 0
    member: bool = False  # of the current epoch
    done: bool = False


@dataclass
class Seat:
    account: Account
    heard_at: float
    presence: Presence = Presence.DEAD
    absent_since: float = 0.0
    session: bytes = b""  # names the process on the control socket
    peer: Peer | None = None  # known once it has said Ready
    shard: ShardFacts | None = None
    step: int = 0
    round: int = 0
    last_step_seconds: float = 0.0
    report: Report | None = None
    pulse: Pulse | None = None
    left_because: str = ""
    rivals: dict[str, float] = field(default_factory=dict)  # when each other lease first asked for this id

    @property
    def agent(self) -> int:
        return self.account.agent

    @property
    def alive(self) -> bool:
        return self.presence in (Presence.LOADING, Presence.READY)

    def fall_silent(self, now: float) -> None:
        # A process that never got ready does not restart the wait, or a restart loop would never be evicted.
        if self.presence == Presence.READY:
            self.absent_since = now
        self.presence = Presence.DEAD


class Membership:
    def __init__(self, expected: int, liveness: float) -> None:
        self.seats: dict[int, Seat] = {}
        self.sessions: dict[bytes, Seat] = {}
        self.displaced: dict[bytes, int] = {}  # sessions whose id another process took
        self._expected, self._liveness = expected, liveness

    def by_lease(self, lease: str) -> Seat | None:
        return next((seat for seat in self.seats.values() if seat.account.lease == lease), None)

    def admit(self, session: bytes, hello: Hello, now: float, limit: int | None) -> Seat | Refusal:
        """Give the agent its old seat, the one it asks for, or a free one. Ids stay under `limit`."""
        own = self.by_lease(hello.lease)
        if own and hello.agent not in (None, own.agent):
            return Refusal(
                f"this --state belongs to agent {own.agent}, not {hello.agent}; use another --state"
            )
        agent = own.agent if own else hello.agent
        if agent is None:
            agent = self._free_id(hello.slots)
        if agent is None:
            return Refusal(f"all {hello.slots} shards are taken; waiting for one to become free", final=False)
        if limit is not None and agent >= limit:
            return Refusal(f"the schedule file has no agent {agent}; use an --id below {limit}")
        if agent >= MAX_AGENTS:
            return Refusal(f"agent ids end at {MAX_AGENTS - 1}; use a lower --id")
        seat = self.seats.get(agent)
        if seat is None:
            seat = self.seats[agent] = Seat(Account(agent, hello.lease), now)
        elif seat is not own and seat.alive:
            # The holder may have just died. It is a duplicate only if it speaks well after the claim.
            if len(seat.rivals) > 64:
                seat.rivals.clear()
            if seat.heard_at > seat.rivals.setdefault(hello.lease, now) + self._liveness / 10:
                return Refusal(f"duplicate id: agent {agent} is already running; use another --id")
            return Refusal(f"id {agent} is taken; waiting to see whether its holder is alive", final=False)
        if seat.session != session:
            if self.sessions.pop(seat.session, None):
                self.displaced[seat.session] = agent
            seat.fall_silent(now)
            seat.account.lease, seat.session, seat.peer = hello.lease, session, None
            seat.presence, seat.report, seat.pulse, seat.left_because = Presence.LOADING, None, None, ""
            seat.rivals.clear()
            self.sessions[session] = seat
        seat.heard_at = now
        return seat

    def _free_id(self, slots: int | None) -> int | None:
        unused = next(agent for agent in count() if agent not in self.seats)
        if slots is None:  # its data is its own, so it may replace only an agent that never took part
            spare = [seat.agent for seat in self.seats.values() if not seat.alive and not seat.account.steps]
            return unused if unused < self._expected else min([*spare, unused])
        vacant = [seat.agent for seat in self.seats.values() if not seat.alive and not seat.account.done]
        if unused < min(slots, self._expected):
            return unused
        return min((agent for agent in [*vacant, unused] if agent < slots), default=None)

    def vacate(self, seat: Seat, now: float) -> None:
        """Forget the process; the id stays with its lease."""
        self.sessions.pop(seat.session, None)
        seat.session, seat.peer = b"", None
        if seat.alive:
            seat.fall_silent(now)

    def expire(self, now: float, allowance: float) -> list[Seat]:
        """The seats that have just been silent for too long."""
        limit = now - self._liveness - allowance
        expired = [seat for seat in self.seats.values() if seat.alive and seat.heard_at < limit]
        for seat in expired:
            seat.fall_silent(now)
        return expired

    def having(self, *presences: Presence) -> list[Seat]:
        return [seat for _, seat in sorted(self.seats.items()) if seat.presence in presences]

    def missing_at_start(self) -> list[int]:
        ready = {seat.agent for seat in self.having(Presence.READY)}
        return [agent for agent in range(self._expected) if agent not in ready]


def misfit(shard: ShardFacts, reference: ShardFacts, other: str) -> str | None:
    """Why this shard cannot be learned together with `reference`, which belongs to `other`."""
    if shard.features != reference.features:
        return (
            f"its samples have {shard.features} features, but those of {other} have {reference.features}; "
            "use the same columns, and check --transpose"
        )
    for index, (mine, theirs) in enumerate(zip(shard.columns, reference.columns, strict=False)):
        if mine != theirs:
            reordered = sorted(shard.columns) == sorted(reference.columns)
            return f"its column {index + 1} is '{mine}', but that of {other} is '{theirs}'; " + (
                "put the columns in the same order" if reordered else "use the same columns"
            )
    return None


def class_order(names: set[str]) -> tuple[str, ...]:
    """Numbers in numeric order, so that −1 and +1 keep their meaning; other names alphabetically."""

    def key(name: str) -> tuple[float, str]:
        try:
            return float(name) if math.isfinite(float(name)) else math.inf, name
        except ValueError:
            return math.inf, name

    return tuple(sorted(names, key=key))
