"""The coordinator's state machine: it admits agents and ticks rounds, and never touches learning.

Every `on_*` takes one event and returns the actions that follow from it. Nothing is resent on a timer of its own:
each pulse says which order its agent has, and whatever is missing is repeated in reply.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from d4l_net.errors import FAILURES, D4LError, ErrorKind, printable
from d4l_net.job import Job
from d4l_net.protocol.actions import Action, Bequeath, Exit, Inform, Note, Send, Store
from d4l_net.protocol.coordinator.answers import answers, credit, is_address, objection
from d4l_net.protocol.coordinator.course import Course, Phase, Progress
from d4l_net.protocol.coordinator.gathering import note_of, profiles_of
from d4l_net.protocol.coordinator.membership import Account, Membership, Presence, Seat, barring, revocation
from d4l_net.protocol.coordinator.status import describe
from d4l_net.protocol.messages import (
    AnyAnswer,
    Command,
    Hello,
    Leave,
    Message,
    Peer,
    Pong,
    Pulse,
    Ready,
    Refusal,
    Relay,
    RelayRoster,
    Release,
    Report,
    Welcome,
)
from d4l_net.protocol.timing import PULSES_PER_LIVENESS, Timing, stretched, transfer_seconds
from d4l_net.shards.checks import doubts_about_sites
from d4l_net.topology.schedule import Schedule
from d4l_net.topology.spec import Topology


@dataclass(frozen=True)
class CoordinatorState:
    """What a restarted coordinator needs."""

    job_id: str
    progress: Progress = field(default_factory=Progress)
    accounts: tuple[Account, ...] = ()
    complete: bool = False  # every agent has its results, or was given up on


@dataclass
class _Repeat:
    """When an order may next be sent again. A large one may still be on its way."""

    number: tuple[int, int]
    due: float
    gap: float = 0.0


class Coordinator:
    def __init__(
        self, job: Job, topology: Topology, state: CoordinatorState, timing: Timing, now: float
    ) -> None:
        self.job, self.job_id, self.timing = job, state.job_id, timing
        limit = topology.agents if isinstance(topology.source, Schedule) else None
        self.membership = Membership(job.agents, timing.liveness, limit, state.accounts, now)
        self.course = Course(job, topology, self.membership, replace(state.progress), timing)
        self._reopened = state.complete
        if self._reopened:
            self.membership.await_the_owed()
        self.relay: Relay | None = None  # while one is alive
        self.rejected = 0  # bad messages
        self._relay_heard_at = now
        self._incarnations = state.progress.epoch << 32  # never repeats one that an agent has seen
        self._check_at = now
        self._repeats: dict[int, _Repeat] = {}

    @property
    def state(self) -> CoordinatorState:
        accounts = tuple(replace(seat.account) for seat in self.membership.seats.values())
        return CoordinatorState(
            self.job_id,
            replace(self.course.progress),
            accounts,
            self._reopened or self.course.phase == Phase.DONE,
        )

    @property
    def wake_at(self) -> float:
        """When `on_time` is next due."""
        return min(self._check_at, self.course.wake_at)

    def status(self, now: float) -> dict[str, Any]:
        status = describe(self.job, self.course, self.membership, self.relay, self._patience(), now)
        return status | {"job_id": self.job_id, "rejected": status["rejected"] + self.rejected}

    def on_time(self, now: float) -> list[Action]:
        """Notice who has fallen silent, and give an order that was held back."""
        actions: list[Action] = []
        if now >= self._check_at:
            self._check_at = now + self.timing.liveness / PULSES_PER_LIVENESS
            actions += self._check_liveness(now)
        return actions + self._advance(now)

    def on_agent(self, session: bytes, message: Message, now: float, origin: str = "") -> list[Action]:
        """A message that came with an agent's token. `session` names the process, and `origin` is its address."""
        seat = self.membership.sessions.get(session)
        if isinstance(message, Command | Relay):
            needed = "admin.token" if isinstance(message, Command) else "relay.token"
            return [
                Send(
                    Refusal(f"that is the agent token, which may only join; use {needed}", ErrorKind.TOKEN),
                    session,
                )
            ]
        if isinstance(message, Leave):
            return [*self._on_leave(session, message, now), Send(Release(), session), *self._advance(now)]
        if session in self.membership.dismissed:
            return [Send(self.membership.dismissed[session], session)]
        if isinstance(message, Hello):
            return self._on_hello(session, message, origin, now)
        if seat is None:
            return [Send(Pong(known=False), session)]
        seat.heard_at = now
        actions = [] if seat.alive else self._on_return(seat)
        if isinstance(message, AnyAnswer):
            self._on_answer(seat, message)
        elif isinstance(message, Pulse):
            actions += self._take_news(seat, message) + self._on_pulse(seat, message, now)
        elif isinstance(message, Ready):
            actions += self._on_ready(seat, message, now)
        else:
            self.rejected += 1
        return actions + self._advance(now)

    def on_bytes(self, session: bytes, now: float) -> list[Action]:
        """Part of a message has come from this process. Its pulses are stuck behind it, so answer in their place."""
        seat = self.membership.sessions.get(session)
        if seat is None or now < seat.heard_at + self._liveness() / PULSES_PER_LIVENESS:
            return []
        seat.heard_at = now
        return [Send(Pong(relay=self.relay), session)]

    def on_admin(self, session: bytes, message: Message, now: float) -> list[Action]:
        """A message that came with the admin token."""
        if not isinstance(message, Command):
            reason = "that is the admin token, which should not sit on devices; use agent.token"
            return [Send(Refusal(reason, ErrorKind.TOKEN), session)]
        outcome = self._obey(message, now)
        if isinstance(outcome, Refusal):
            return [Send(outcome, session)]
        return [*outcome, *self._advance(now), Inform(session)]

    def on_relay(self, session: bytes, message: Message, now: float) -> list[Action]:
        """A message that came with the relay token. One relay serves a job; another takes over when it is gone."""
        if not isinstance(message, Relay) or len(message.key) != 40 or not is_address(message.address):
            return [
                Send(
                    Refusal("that is the relay token, which is only for d4l-relay", ErrorKind.TOKEN), session
                )
            ]
        actions: list[Action] = []
        overdue = now - self._relay_heard_at > 3 * self.timing.liveness / PULSES_PER_LIVENESS
        if message != self.relay and (self.relay is None or message.address == self.relay.address or overdue):
            self.relay = message
            actions = [Note("relay", f"a relay is at {message.address}")]
            actions += [Send(Pong(relay=message), agent) for agent in self.membership.sessions]
        if message == self.relay:
            self._relay_heard_at = now
        return [*actions, Send(self.relay_roster(), session)]

    def on_revoked(self, site: str, now: float) -> list[Action]:
        """That site's token no longer holds."""
        seat = self.membership.by_name(site)
        return self._bar(seat, revocation(site), "revoked", now) + self._advance(now) if seat else []

    def relay_roster(self) -> RelayRoster:
        seats, terms = self.membership.having(Presence.READY, Presence.DEAD), self.course.progress.terms
        atoms, features = (terms.parameters.atoms, terms.parameters.features) if terms else (0, 0)
        return RelayRoster(
            job_id=self.job_id,
            members=tuple(seat.peer for seat in seats if seat.peer),
            largest=8 * atoms * (2 * features + atoms // 2),
            done=self.course.phase == Phase.DONE,
        )

    def _obey(self, command: Command, now: float) -> list[Action] | Refusal:
        course, name = self.course, command.name
        if name == "status":
            return []
        if name == "evict":
            seat = self.membership.by_label(command.agent)
            if seat is None:
                known = (
                    self.membership.name(sorted(self.membership.seats))
                    if self.membership.seats
                    else "no agent yet"
                )
                return Refusal(f"no agent has the name or id '{command.agent[:80]}'; the job has {known}")
            return self._bar(seat, barring(seat), "evicted by the operator", now)
        if name not in ("pause", "resume", "stop"):
            return Refusal("unknown command; use status, pause, resume, stop or evict")
        if name == "pause" and (course.progress.stopping or course.phase >= Phase.COLLECTING):
            return Refusal("the job is already finishing, and cannot pause")
        course.command(paused=name == "pause", stop=name == "stop")
        return [Note(name, f"{name} was ordered"), Store(), *self._check_liveness(now)]

    def _bar(self, seat: Seat, refusal: Refusal, why: str, now: float) -> list[Action]:
        """Drop an agent at once, and for the rest of the job."""
        if seat.account.barred:
            return []
        farewell = self.membership.turn_away(seat, refusal, now)
        seat.presence, seat.account.barred, seat.trouble = Presence.EVICTED, True, why
        self.course.on_membership_change()
        return [
            Note("evicted", f"agent {seat.label} was {why}", seat.agent, warning=True),
            Store(),
            *farewell,
        ]

    def _on_hello(self, session: bytes, hello: Hello, origin: str, now: float) -> list[Action]:
        if earlier := [job_id for job_id in hello.awaits if job_id not in (self.job_id, hello.avoids)]:
            return [Bequeath(session, earlier[-1], hello.name)]
        if self.job_id in hello.finished:  # its goodbye may have been lost
            actions = self._on_leave(session, Leave(hello.lease, finished=True), now)
            return [*actions, Send(Pong(known=False), session), *self._advance(now)]
        if self.job_id == hello.avoids and (own := self.membership.by_lease(hello.lease)):
            crashed = own.session not in (b"", session)
            told = (
                self._on_leave(own.session, Leave(hello.lease, False, hello.failure), now) if crashed else []
            )
            # A restarted coordinator does not know why, and its settings may have changed: so it asks again.
            if own.trouble or own.account.barred:
                return [*told, Send(Pong(known=False), session), *self._advance(now)]
        known = session in self.membership.sessions
        stranger = not (self.membership.by_lease(hello.lease) or self.membership.by_name(hello.name))
        if self.course.phase == Phase.FINISHING and stranger and hello.agent is None and hello.slots is None:
            return [Send(Refusal("the job has already finished; join a new one", ErrorKind.STATE), session)]
        seat = self.membership.admit(session, hello, now)
        if isinstance(seat, Refusal):
            text = f"{seat.reason} (from {origin})" if origin else seat.reason
            notes = [Note("refused", text, hello.agent, warning=seat.kind != ErrorKind.SURPLUS)] * seat.final
            return [*notes, Send(seat, session)]
        seat.origin = origin
        welcome = Send(
            Welcome(seat.agent, self.job_id, self.job, self.timing.liveness, seat.account.name), session
        )
        if known:
            return [welcome]
        self.course.on_membership_change()
        # Before the start nothing is worth the wait for a disk: an agent remembers its id by itself.
        return [Store(), welcome] if self.course.progress.terms else [welcome]

    def _on_ready(self, seat: Seat, ready: Ready, now: float) -> list[Action]:
        confirmation = Send(Pong(seated=True, relay=self.relay), seat.session)
        if seat.peer:
            return [confirmation]
        account, terms = seat.account, self.course.progress.terms
        account.name = account.name or printable(ready.name)
        self.course.on_membership_change()
        if reason := objection(ready, self.job, terms):
            return self.membership.refuse_shard(seat, reason, now)
        seat.offer, account.samples, seat.presence = ready, ready.shard.samples, Presence.READY
        seat.step = ready.step if account.member else 0  # only a member's dictionary may be adopted
        self.course.roll.catch_up(ready.epoch, ready.serial)
        self._set_peer(seat, ready.address, ready.key)
        verb, seat.trouble = "returned" if account.member else "joined", ""
        place = ready.address + (f" (seen as {seat.origin})" if seat.origin not in ready.address else "")
        text = f"agent {seat.label} {verb} from {place} with {ready.shard.samples} samples"
        actions: list[Action] = [Note(verb, text, seat.agent), confirmation]
        if terms and not account.member:  # it missed the checks before the first epoch
            profiles = profiles_of(self.membership.having(Presence.READY), terms.agreement)
            found = doubts_about_sites(profiles, terms.agreement, self.job.kind.nonnegative)
            fresh = [d for d in found if d.agent == seat.agent and d not in self.course.progress.doubts]
            self.course.add_doubts(fresh)
            actions += map(note_of, fresh)
        return actions

    def _set_peer(self, seat: Seat, address: str, key: bytes) -> None:
        self._incarnations += 1
        seat.peer, seat.report = Peer(seat.agent, address, key, self._incarnations, seat.label), None
        self.course.on_membership_change()

    def _on_return(self, seat: Seat) -> list[Action]:
        """A process that was given up on speaks again."""
        if seat.presence == Presence.DONE:
            return []
        seat.presence = Presence.READY if seat.peer else Presence.LOADING
        self.course.on_membership_change()
        return [Note("returned", f"agent {seat.label} is answering again", seat.agent)]

    def _on_answer(self, seat: Seat, answer: AnyAnswer) -> None:
        """A late or repeated one is simply ignored."""
        order = self.course.roll.owed_by(seat)
        if order is None or (answer.epoch, answer.serial) != (order.epoch, order.serial):
            return
        if not answers(self.job, order, answer, self.course.progress.terms):
            self.rejected += 1
            return
        self.course.roll.accept(seat, answer)
        if isinstance(answer, Report):
            credit(seat, order, answer)

    def _take_news(self, seat: Seat, pulse: Pulse) -> list[Action]:
        seat.pulse, seat.relayed = pulse, pulse.relayed
        trouble = FAILURES.get(pulse.trouble, "") if pulse.trouble else ""
        if seat.peer is None or trouble == seat.trouble:
            return []
        seat.trouble = trouble
        return (
            [Note("trouble", f"agent {seat.label} goes on, but {trouble}", seat.agent, True)]
            if trouble
            else []
        )

    def _on_pulse(self, seat: Seat, pulse: Pulse, now: float) -> list[Action]:
        if seat.peer and pulse.address != seat.peer.address and is_address(pulse.address):
            self._set_peer(seat, pulse.address, seat.peer.key)
            return [Note("moved", f"agent {seat.label} moved to {pulse.address}", seat.agent)]
        order, pong = self.course.owed_by(seat), Send(Pong(relay=self.relay), seat.session)
        if order is None:
            return [pong]
        number = (order.epoch, order.serial)
        if (pulse.epoch, pulse.serial) == number and (pulse.busy or pulse.awaiting):
            return [pong]
        repeat = self._repeats.get(seat.agent)
        if repeat is None or repeat.number != number:
            # A bulky order, or the answer to it, must not be sent twice just because its link is slow.
            repeat = self._repeats[seat.agent] = _Repeat(
                number, self.course.roll.ordered_at + self._allowance()
            )
        if now < repeat.due:
            return [pong]
        liveness, allowance = self.timing.liveness, self._allowance()
        repeat.gap = min(2 * repeat.gap + liveness / 40 + allowance, liveness / 4 + 30 * allowance)
        repeat.due = now + repeat.gap
        return [pong, Send(order, seat.session)]

    def _on_leave(self, session: bytes, leave: Leave, now: float) -> list[Action]:
        seat = self.membership.by_lease(leave.lease)
        if seat is None or seat.presence == Presence.DONE:
            return []
        if leave.finished and self.course.phase == Phase.FINISHING:
            self.membership.vacate(seat, now)
            seat.presence, seat.account.done = Presence.DONE, True
            return []
        if seat.session != session:
            return []
        told = "" if seat.peer else seat.trouble  # a process that fails at every start is mentioned once
        self.membership.vacate(seat, now)
        self.course.on_membership_change()
        reason = FAILURES.get(leave.failure or ErrorKind.BUG, FAILURES[ErrorKind.BUG])
        refuses = leave.failure == ErrorKind.POLICY
        if refuses:
            reason = printable(leave.reason[:300]) or "the site's policy refuses this job"
        if refuses and seat.account.member:  # waiting for it would not help
            seat.presence = Presence.EVICTED
        repeated, seat.trouble = told == reason, reason
        return (
            []
            if repeated
            else [
                Note(
                    "declined" if refuses else "left",
                    f"agent {seat.label} left: {reason}",
                    seat.agent,
                    warning=True,
                )
            ]
        )

    def _allowance(self) -> float:
        terms = self.course.progress.terms
        if terms is None or self.course.phase < Phase.COLLECTING:
            return 0.0
        return transfer_seconds(terms.parameters.atoms * terms.parameters.features)

    def _liveness(self) -> float:
        terms = self.course.progress.terms
        entries = terms.parameters.atoms * terms.parameters.features if terms else 0
        return stretched(self.timing.liveness, entries, self.job.wire == "coded")

    def _patience(self) -> float:
        """How long a member may be away before it is evicted."""
        timing = self.timing
        if self._reopened:
            return timing.evict_after
        if self.course.phase == Phase.FINISHING:  # its goodbye may have been lost, and the result is safe
            return min(timing.evict_after, 3 * timing.liveness)
        if self.course.progress.stopping:
            return min(timing.evict_after, timing.liveness)
        # With too few left the fault is more likely here than there, so the wait starts when enough have returned.
        return (
            timing.evict_after if len(self.membership.having(Presence.READY)) >= self.job.quorum else math.inf
        )

    def _check_liveness(self, now: float) -> list[Action]:
        notes = [
            Note("dead", f"agent {seat.label} has stopped answering", seat.agent, warning=True)
            for seat in self.membership.expire(
                now, self._allowance() + self._liveness() - self.timing.liveness
            )
        ]
        notes += [
            Note(
                "evicted",
                f"agent {seat.label} was evicted after {now - seat.absent_since:.0f} s",
                seat.agent,
                True,
            )
            for seat in self.membership.evict_overdue(now, self._patience())
        ]
        if notes:
            self.course.on_membership_change()
        if self.relay and now - self._relay_heard_at > max(self.timing.liveness, 3.0):
            notes.append(
                Note("relay", f"the relay at {self.relay.address} has stopped answering", warning=True)
            )
            self.relay = None
        return [*notes]

    def _advance(self, now: float) -> list[Action]:
        try:
            return self.course.advance(now)
        except D4LError as error:  # the sites' data does not allow this job
            refusal = Refusal(str(error), error.kind)
            return [*(Send(refusal, session) for session in self.membership.sessions), Exit(error)]
