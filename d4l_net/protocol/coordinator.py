"""The coordinator's state machine: it admits agents and ticks rounds, and never touches learning.

It gives one order at a time and waits for every member's answer. Nothing is resent on a timer of its own:
each pulse says which order its agent has, and whatever is missing is repeated in reply.
"""

import json
import math
from dataclasses import dataclass, replace

from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.protocol.actions import Action, Exit, Note, Send, Store
from d4l_net.protocol.agent import PULSES_PER_LIVENESS
from d4l_net.protocol.exchange import transfer_seconds
from d4l_net.protocol.membership import Account, Membership, Presence, Seat, class_order, misfit
from d4l_net.protocol.messages import (
    Answer,
    Command,
    Hello,
    Leave,
    Message,
    Outcome,
    Peer,
    Pong,
    Pulse,
    Ready,
    Refusal,
    Release,
    ShardFacts,
    Welcome,
)
from d4l_net.protocol.rounds import Phase, Progress, Rounds, Timing
from d4l_net.protocol.status import describe
from d4l_net.topology.schedule import Schedule
from d4l_net.topology.spec import Topology

_MOST_EPOCHS = 1 << 29


@dataclass(frozen=True)
class CoordinatorState:
    """What a restarted coordinator needs."""

    job_id: str
    progress: Progress
    accounts: tuple[Account, ...] = ()
    reference: ShardFacts | None = None  # the width and column names that every shard must have
    complete: bool = False  # every agent has its results, or was given up on


class Coordinator:
    def __init__(
        self, job: Job, topology: Topology, state: CoordinatorState, timing: Timing, now: float
    ) -> None:
        self.job, self.job_id, self.timing = job, state.job_id, timing
        self.reference = state.reference
        self.membership = Membership(job.agents, timing.liveness)
        for account in state.accounts:
            gone = Presence.DONE if account.done else Presence.DEAD if account.member else Presence.EVICTED
            self.membership.seats[account.agent] = Seat(replace(account), now, gone, absent_since=now)
        self.rounds = Rounds(job, topology, self.membership, state.progress, timing)
        self.rejected = 0  # the driver adds the messages that it cannot decode
        self._id_limit = topology.agents if isinstance(topology.source, Schedule) else None
        self._incarnations = state.progress.epoch << 32  # never repeats one that an agent has seen
        self._check_at = now
        self._repeat_at: dict[int, tuple[int, int, float, float]] = {}  # epoch, serial, when, gap

    @property
    def state(self) -> CoordinatorState:
        accounts = tuple(replace(seat.account) for seat in self.membership.seats.values())
        return CoordinatorState(
            self.job_id, self.rounds.progress(), accounts, self.reference, self.rounds.phase == Phase.DONE
        )

    @property
    def wake_at(self) -> float:
        return min(self._check_at, self.rounds.wake_at)

    def on_time(self, now: float) -> list[Action]:
        actions: list[Action] = []
        if now >= self._check_at:
            self._check_at = now + self.timing.liveness / PULSES_PER_LIVENESS
            actions += self._check_liveness(now)
        return actions + self._advance(now)

    def on_agent(self, session: bytes, message: Message, now: float) -> list[Action]:
        """A message that came with the agent token."""
        seat = self.membership.sessions.get(session)
        if isinstance(message, Command):
            return [Send(Refusal("that is the agent token, which may only join; use admin.token"), session)]
        if isinstance(message, Leave):
            return [*self._on_leave(session, message, now), Send(Release(), session), *self._advance(now)]
        if session in self.membership.displaced:
            agent = self.membership.displaced[session]
            reason = (
                f"duplicate id: another process has become agent {agent}; give each its own --id and --state"
            )
            return [Send(Refusal(reason), session)]
        if isinstance(message, Hello):
            return self._on_hello(session, message, now)
        if seat is None:
            return [Send(Pong(known=False), session)]
        seat.heard_at = now
        actions = [] if seat.alive else self._on_return(seat)
        if isinstance(message, Answer):
            self.rejected += not self.rounds.on_answer(seat, message)
        elif isinstance(message, Pulse):
            actions += self._on_pulse(seat, message, now)
        elif isinstance(message, Ready):
            actions += self._on_ready(seat, message, now)
        else:
            self.rejected += 1
        return actions + self._advance(now)

    def on_admin(self, session: bytes, message: Message, now: float) -> list[Action]:
        """A message that came with the admin token."""
        if not isinstance(message, Command):
            return [
                Send(
                    Refusal("that is the admin token, which should not sit on devices; use agent.token"),
                    session,
                )
            ]
        rounds = self.rounds
        actions: list[Action] = []
        if message.name not in ("status", "pause", "resume", "stop"):
            return [Send(Refusal("unknown command; use status, pause, resume or stop"), session)]
        if message.name == "pause" and (rounds.stopping or rounds.phase >= Phase.COLLECTING):
            return [Send(Refusal("the job is already finishing, and cannot pause"), session)]
        if message.name != "status":
            rounds.paused = message.name == "pause"
            rounds.stopping |= message.name == "stop"
            rounds.on_membership_change()  # who is waited for depends on these
            actions = [Note(message.name, f"{message.name} was ordered"), Store(), *self._check_liveness(now)]
        actions += self._advance(now)
        return [*actions, Send(Outcome(json.dumps(self.status(now))), session)]

    def status(self, now: float) -> dict[str, object]:
        return describe(self.job, self.rounds, self.membership, self.rejected, now)

    def _on_hello(self, session: bytes, hello: Hello, now: float) -> list[Action]:
        known = session in self.membership.sessions
        own = self.membership.by_lease(hello.lease)
        if (
            self.rounds.phase == Phase.FINISHING
            and own is None
            and hello.agent is None
            and hello.slots is None
        ):
            return [Send(Refusal("the job has already finished; join a new one"), session)]
        seat = self.membership.admit(session, hello, now, self._id_limit)
        if isinstance(seat, Refusal):
            notes: list[Action] = (
                [Note("refused", seat.reason, hello.agent, warning=True)] if seat.final else []
            )
            return [*notes, Send(seat, session)]
        welcome = Send(Welcome(seat.agent, self.job_id, self.job, self.timing.liveness), session)
        if known:
            return [welcome]
        self.rounds.on_membership_change()
        # Before the start nothing is worth the wait for a disk: an agent remembers its id by itself.
        return [Store(), welcome] if self.rounds.parameters else [welcome]

    def _on_ready(self, seat: Seat, ready: Ready, now: float) -> list[Action]:
        if seat.peer is None:
            if reason := self._objection(seat, ready):
                session = seat.session
                self.membership.vacate(seat, now)
                text = f"agent {seat.agent} cannot join: {reason}"
                return [Note("refused", text, seat.agent, warning=True), Send(Refusal(text), session)]
            returned = seat.account.member
            seat.shard, seat.account.samples = ready.shard, ready.shard.samples
            seat.step = ready.step if returned else 0  # only a member's dictionary may be adopted
            seat.presence = Presence.READY
            self.rounds.epoch = max(self.rounds.epoch, ready.epoch)
            self._set_peer(seat, ready.address, ready.key)
            verb = "returned" if returned else "joined"
            text = f"agent {seat.agent} {verb} from {ready.address} with {ready.shard.samples} samples"
            return [Note(verb, text, seat.agent), Send(Pong(seated=True), seat.session)]
        return [Send(Pong(seated=True), seat.session)]

    def _set_peer(self, seat: Seat, address: str, key: bytes) -> None:
        self._incarnations += 1
        seat.peer, seat.report = Peer(seat.agent, address, key, self._incarnations), None
        self.rounds.on_membership_change()

    def _objection(self, seat: Seat, ready: Ready) -> str | None:
        shard, parameters = ready.shard, self.rounds.parameters
        if not shard.samples or not shard.features or shard.energy < 0:
            return "its shard is empty; give it at least one sample"
        if len(ready.key) not in (0, 40) or len(ready.address) > 300 or not ready.address.isprintable():
            return "its key or address is malformed; check --advertise"
        if ready.epoch > _MOST_EPOCHS:
            return "it claims an impossible epoch; use a new --state"
        if parameters and parameters.classes and (foreign := set(shard.classes) - set(parameters.classes)):
            return f"its label '{min(foreign)}' is not one of the job's two classes; check --labels"
        if reason := misfit(shard, ShardFacts(1, shard.features, 0.0, self.job.start_columns), "--init"):
            return reason
        others = [
            (f"agent {s.agent}", s.shard) for s in self.membership.having(Presence.READY) if s is not seat
        ]
        others.sort(key=lambda other: not (other[1] and other[1].columns))
        name, reference = ("the job", self.reference) if self.reference else next(iter(others), ("", None))
        return misfit(shard, reference, name) if reference else None

    def _on_return(self, seat: Seat) -> list[Action]:
        """A process that was given up on speaks again."""
        if seat.presence == Presence.DONE:
            return []
        seat.presence = Presence.READY if seat.peer else Presence.LOADING
        self.rounds.on_membership_change()
        return [Note("returned", f"agent {seat.agent} is answering again", seat.agent)]

    def _on_pulse(self, seat: Seat, pulse: Pulse, now: float) -> list[Action]:
        seat.pulse = pulse
        if seat.peer and pulse.address != seat.peer.address and len(pulse.address) <= 300:
            self._set_peer(seat, pulse.address, seat.peer.key)
            return [Note("moved", f"agent {seat.agent} moved to {pulse.address}", seat.agent)]
        order = self.rounds.unanswered(seat)
        if order is None or ((pulse.epoch, pulse.serial) == (order.epoch, order.serial) and pulse.busy):
            return [Send(Pong(), seat.session)]
        epoch, serial, when, gap = self._repeat_at.get(seat.agent, (0, 0, 0.0, 0.0))
        if (epoch, serial) != (order.epoch, order.serial):
            when, gap = now, 0.0
        if now < when:  # a large order may still be on its way
            return [Send(Pong(), seat.session)]
        gap = min(2 * gap + self.timing.liveness / 40, self.timing.liveness / 4 + self._allowance())
        self._repeat_at[seat.agent] = (order.epoch, order.serial, now + gap, gap)
        return [Send(order, seat.session)]

    def _on_leave(self, session: bytes, leave: Leave, now: float) -> list[Action]:
        seat = self.membership.by_lease(leave.lease)
        if seat is None or seat.presence == Presence.DONE:
            return []
        if leave.finished and self.rounds.phase == Phase.FINISHING:
            self.membership.vacate(seat, now)
            seat.presence, seat.account.done = Presence.DONE, True
            return []
        if seat.session != session:
            return []
        self.membership.vacate(seat, now)
        self.rounds.on_membership_change()
        seat.left_because = leave.reason[:300]
        return [Note("left", f"agent {seat.agent} left: {seat.left_because}", seat.agent, warning=True)]

    def _allowance(self) -> float:
        parameters = self.rounds.parameters
        bulky = parameters is not None and self.rounds.phase >= Phase.COLLECTING
        return transfer_seconds(parameters.atoms * parameters.features) if parameters and bulky else 0.0

    def _check_liveness(self, now: float) -> list[Action]:
        actions: list[Action] = []
        for seat in self.membership.expire(now, self._allowance()):
            self.rounds.on_membership_change()
            actions.append(
                Note("dead", f"agent {seat.agent} has stopped answering", seat.agent, warning=True)
            )
        patience = self.timing.evict_after
        if self.rounds.phase == Phase.FINISHING:  # its goodbye may have been lost, and the result is safe
            patience = min(patience, 3 * self.timing.liveness)
        elif self.rounds.stopping:
            patience = min(patience, self.timing.liveness)
        elif not self.membership.having(Presence.READY):
            # With no one left the fault is more likely here than there, so the wait starts when one returns.
            patience = math.inf
            for seat in self.membership.seats.values():
                seat.absent_since = now
        for seat in self.membership.having(Presence.DEAD):
            if seat.account.member and now - seat.absent_since >= patience:
                seat.presence = Presence.EVICTED
                self.rounds.on_membership_change()
                text = f"agent {seat.agent} was evicted after {now - seat.absent_since:.0f} s"
                actions.append(Note("evicted", text, seat.agent, warning=True))
        return actions

    def _advance(self, now: float) -> list[Action]:
        rounds = self.rounds
        if rounds.parameters is None and not rounds.stopping and rounds.phase == Phase.GATHERING:
            if not rounds.take_membership_change() or self.membership.missing_at_start():
                return []
            try:
                self._fix_parameters()
            except D4LError as error:
                refusals = [Send(Refusal(str(error)), session) for session in self.membership.sessions]
                return [*refusals, Exit(str(error))]
        return rounds.advance(now)

    def _fix_parameters(self) -> None:
        shards = [seat.shard for seat in self.membership.having(Presence.READY) if seat.shard]
        parameters = self.job.parameters(
            shards[0].features,
            sum(shard.samples for shard in shards),
            sum(shard.energy for shard in shards),
            class_order({name for shard in shards for name in shard.classes}),
        )
        self.reference = max(shards, key=lambda shard: (len(shard.columns), len(shard.patch_shape)))
        self.rounds.start(parameters)
