"""Who holds which agent id, and what the coordinator knows of each."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import count

from d4l_net.errors import ErrorKind
from d4l_net.job import MAX_AGENTS
from d4l_net.privacy.pads import partners_of
from d4l_net.protocol.actions import Action, Note, Send
from d4l_net.protocol.messages import Hello, Peer, Pulse, Ready, Refusal, Report

LONGEST_NAME = 200
_MOST_NAMED = 20


class Presence(StrEnum):
    LOADING = "loading"
    READY = "ready"
    DEAD = "dead"  # if it is a member, the job waits for it
    EVICTED = "evicted"
    DONE = "done"


@dataclass
class Account:
    """The part of a seat that outlives the coordinator's process."""

    agent: int
    lease: str
    name: str = ""
    samples: int = 0
    steps: int = 0  # that it took part in
    step_seconds: float = 0.0
    bytes_sent: int = 0
    rejected: int = 0
    member: bool = False  # of the current epoch
    fitted: bool = False  # its data has been learned from
    barred: bool = False  # by the operator, for the rest of the job
    done: bool = False

    @property
    def is_owed_the_model(self) -> bool:
        return (self.member or self.fitted) and not (self.done or self.barred)

    @property
    def label(self) -> str:
        """What follows the word 'agent' in every message."""
        return self.name or str(self.agent)


@dataclass
class Seat:
    account: Account
    heard_at: float
    presence: Presence = Presence.DEAD
    absent_since: float = 0.0
    session: bytes = b""  # names the process on the control socket
    origin: str = ""  # the address that its connection came from
    offer: Ready | None = None  # the newest, which describes its shard
    peer: Peer | None = None  # known once this process has said Ready
    step: int = 0
    round: int = 0
    last_step_seconds: float = 0.0
    report: Report | None = None
    pulse: Pulse | None = None
    relayed: tuple[int, ...] = ()
    trouble: str = ""  # why it left, or was turned away
    rivals: dict[str, float] = field(default_factory=dict)  # when each other lease first asked for this id

    @property
    def agent(self) -> int:
        return self.account.agent

    @property
    def label(self) -> str:
        return self.account.label

    @property
    def alive(self) -> bool:
        return self.presence in (Presence.LOADING, Presence.READY)

    def fall_silent(self, now: float) -> None:
        # A process that never got ready does not restart the wait, or a restart loop would never be evicted.
        if self.presence == Presence.READY:
            self.absent_since = now
        self.presence = Presence.DEAD


class Membership:
    def __init__(
        self,
        expected: int,
        liveness: float,
        limit: int | None = None,
        accounts: Iterable[Account] = (),
        now: float = 0,
    ) -> None:
        """Ids stay under `limit`. The `accounts` are those of a coordinator that ran before."""
        self.seats: dict[int, Seat] = {}
        self.sessions: dict[bytes, Seat] = {}
        self.dismissed: dict[bytes, Refusal] = {}  # what each process that lost its seat is told
        self.invited: tuple[str, ...] = ()  # the sites that may join, where each has a token of its own
        self._expected, self._liveness, self._limit = expected, liveness, limit
        for account in accounts:
            gone = Presence.DONE if account.done else Presence.DEAD if account.member else Presence.EVICTED
            self.seats[account.agent] = Seat(replace(account), now, gone, absent_since=now)
            if account.barred:
                self.seats[account.agent].presence = Presence.EVICTED

    def await_the_owed(self) -> None:
        """For a finished job that is started again: wait for those who missed its end."""
        for seat in self.seats.values():
            if seat.account.is_owed_the_model:
                seat.presence = Presence.DEAD

    def having(self, *presences: Presence) -> list[Seat]:
        return [seat for _, seat in sorted(self.seats.items()) if seat.presence in presences]

    def by_lease(self, lease: str) -> Seat | None:
        return next((seat for seat in self.seats.values() if seat.account.lease == lease), None)

    def by_name(self, name: str) -> Seat | None:
        return next((seat for seat in self.seats.values() if name and seat.account.name == name), None)

    def by_label(self, word: str) -> Seat | None:
        """By name, or else by id."""
        return self.by_name(word) or next((s for s in self.seats.values() if str(s.agent) == word), None)

    def name(self, agents: Iterable[int]) -> str:
        """'agent north', or 'agents north, 3'."""
        labels = [self.seats[agent].label if agent in self.seats else str(agent) for agent in agents]
        rest = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
        return f"agent{'s' if len(labels) > 1 else ''} {', '.join(labels[:_MOST_NAMED])}{rest}"

    def admit(self, session: bytes, hello: Hello, now: float) -> Seat | Refusal:
        """Give the agent its old seat, the one of its name, the one it asks for, or a free one."""
        if len(hello.name) > LONGEST_NAME or not hello.name.isprintable():
            return Refusal(f"a name is at most {LONGEST_NAME} printable characters; give another --name")
        own = self.by_lease(hello.lease)
        namesake = self.by_name(hello.name)
        if own and hello.agent not in (None, own.agent):
            return Refusal(
                f"this --state belongs to agent {own.agent}, not {hello.agent}; use another --state"
            )
        agent = own.agent if own else namesake.agent if namesake else hello.agent
        if namesake and (agent != namesake.agent or hello.agent not in (None, agent)):
            return Refusal(
                f"the name {hello.name} belongs to agent {namesake.agent}; give another --name, or that --id"
            )
        if agent is None:
            agent = self._free_id(hello.slots)
        if agent is None:
            return self._no_shard_left(hello, now)
        if self._limit is not None and agent >= self._limit:
            return Refusal(f"the schedule file has no agent {agent}; use an --id below {self._limit}")
        if agent >= MAX_AGENTS:
            return Refusal(f"agent ids end at {MAX_AGENTS - 1}; use a lower --id")
        seat = self.seats.setdefault(agent, own or Seat(Account(agent, hello.lease), now))
        if seat.account.barred:
            return barring(seat)
        if hello.name and seat.account.name not in ("", hello.name) and seat.account.fitted:
            return Refusal(
                f"id {agent} belongs to agent {seat.label} in this job; use that name, or a new --state"
            )
        if seat is not own and seat.alive:
            if not self._outlived(seat, hello.lease, now):
                return Refusal(
                    f"id {agent} is taken; waiting to see whether its holder is alive", final=False
                )
            if namesake:
                return Refusal(
                    f"agent {hello.name} is already running; a name or a site's token serves one agent at a time"
                )
            return Refusal(f"duplicate id: agent {agent} is already running; use another --id")
        if seat.session != session:
            if self.sessions.pop(seat.session, None):
                self.dismissed[seat.session] = Refusal(
                    f"duplicate id: another process has become agent {agent}; give each its own --id and --state"
                )
            seat.fall_silent(now)
            seat.account.name = hello.name or (seat.account.name if own or seat.account.steps else "")
            seat.account.lease, seat.session, seat.peer = hello.lease, session, None
            seat.presence, seat.report, seat.pulse = Presence.LOADING, None, None
            seat.rivals.clear()
            self.sessions[session] = seat
        seat.heard_at = now
        return seat

    def _outlived(self, seat: Seat, rival: str, now: float) -> bool:
        """The holder of a seat may have just died. It is alive only if it speaks well after the rival's claim."""
        if len(seat.rivals) > 64:
            seat.rivals.clear()
        return seat.heard_at > seat.rivals.setdefault(rival, now) + self._liveness / 10

    def _no_shard_left(self, hello: Hello, now: float) -> Refusal:
        holders = [seat for seat in self.seats.values() if seat.alive and seat.agent < (hello.slots or 0)]
        alive = [self._outlived(seat, hello.lease, now) for seat in holders]  # each notes the claim
        if all(alive):
            return Refusal(
                f"all {hello.slots} shards have an agent, so this one is not needed", ErrorKind.SURPLUS
            )
        return Refusal(
            f"all {hello.slots} shards are taken; waiting to see whether their agents are alive", final=False
        )

    def _free_id(self, slots: int | None) -> int | None:
        unused = next(agent for agent in count() if agent not in self.seats)
        vacant = [
            seat
            for seat in self.seats.values()
            if not (seat.alive or seat.account.done or seat.account.barred)
        ]
        if slots is None:  # its data is its own, so it may replace only an agent that never took part
            spare = [seat.agent for seat in vacant if not seat.account.steps and not seat.account.member]
            return unused if unused < self._expected else min([*spare, unused])
        if unused < min(slots, self._expected):
            return unused
        return min(
            (agent for agent in [*(seat.agent for seat in vacant), unused] if agent < slots), default=None
        )

    def vacate(self, seat: Seat, now: float) -> None:
        """Forget the process; the id stays with its lease."""
        self.sessions.pop(seat.session, None)
        seat.session, seat.peer = b"", None
        if seat.alive:
            seat.fall_silent(now)

    def turn_away(self, seat: Seat, refusal: Refusal, now: float) -> list[Action]:
        """End the process in this seat."""
        session = seat.session
        self.vacate(seat, now)
        if not session:
            return []
        self.dismissed[session] = refusal
        return [Send(refusal, session)]

    def refuse_shard(self, seat: Seat, reason: str, now: float) -> list[Action]:
        text = f"agent {seat.label} cannot join: {reason}"
        repeated, seat.trouble, seat.offer = seat.trouble == reason, reason, None
        notes: list[Action] = [] if repeated else [Note("refused", text, seat.agent, warning=True)]
        return notes + self.turn_away(seat, Refusal(text, ErrorKind.MISFIT), now)

    def expire(self, now: float, allowance: float) -> list[Seat]:
        """The seats that have just been silent for too long."""
        limit = now - self._liveness - allowance
        expired = [seat for seat in self.seats.values() if seat.alive and seat.heard_at < limit]
        for seat in expired:
            seat.fall_silent(now)
        return expired

    def evict_overdue(self, now: float, patience: float) -> list[Seat]:
        """The members that have just been away for too long. While the patience is endless, nobody's time runs."""
        overdue = []
        for seat in self.having(Presence.DEAD):
            if patience == math.inf:
                seat.absent_since = now
            elif (seat.account.member or seat.account.fitted) and now - seat.absent_since >= patience:
                seat.presence = Presence.EVICTED
                overdue.append(seat)
        return overdue

    def missing_at_start(self) -> list[int]:
        """The ids that the job still needs. A further agent makes up for one that left or was turned away."""
        ready = {seat.agent for seat in self.having(Presence.READY)}
        further = sum(agent >= self._expected for agent in ready)
        missing = []
        for agent in range(self._expected):
            seat = self.seats.get(agent)
            if agent in ready or (seat and seat.account.barred):
                continue
            if seat and seat.trouble and further:
                further -= 1
            else:
                missing.append(agent)
        return missing


def mask_partners(seats: Sequence[Seat], position: int) -> tuple[bytes, ...]:
    """The keys of those with whom that seat shares masks; none in a job without them."""
    own = seats[position].offer
    if own is None or not own.mask_key:
        return ()
    return partners_of(position, [seat.offer.mask_key for seat in seats if seat.offer])


def barring(seat: Seat) -> Refusal:
    return Refusal(
        f"the operator has evicted agent {seat.label} from this job; ask at the hub", ErrorKind.EVICTED
    )


def revocation(site: str) -> Refusal:
    return Refusal(f"the hub has revoked the token of {site}; ask there for a new one", ErrorKind.REVOKED)
