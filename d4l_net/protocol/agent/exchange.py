"""One agent's links in one epoch: what it sends in a round, whom it waits for, and which links have gone silent."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from d4l_net.protocol.actions import Action, Listen, Note, Publish, Redial
from d4l_net.protocol.messages import (
    MOST_ROUNDS_A_TICK,
    AnyShare,
    CodedShare,
    Marker,
    Message,
    Peer,
    Roster,
    Share,
    Tick,
)
from d4l_net.protocol.mixing.pushsum import PushSum
from d4l_net.protocol.timing import PULSES_PER_LIVENESS, stretched, transfer_seconds

_MOST_PATIENCE = 16
_MOST_LOSSES = 200  # in a row; a link that carries markers but never a share is dead too


@dataclass(slots=True)
class _Health:
    """What is known of a link. It outlasts an epoch, as long as the process behind it is the same."""

    peer: Peer
    heard_at: float = -math.inf
    silent: bool = False
    losses: int = 0  # rounds since its last share
    patience: float = 1.0  # doubles with each silence, so that a link that is merely slow settles down
    redial_at: float = math.inf


@dataclass(slots=True)
class _Inbox:
    health: _Health
    sent: int = 0  # the shares of all rounds before this one have arrived or are lost
    due: int = -1  # the newest round in which the schedule has this link
    absorbed: int = -1  # the round of the newest share that was taken in
    waiting: dict[int, AnyShare] = field(default_factory=dict)  # by round


class Exchange:
    """Time never decides that a message is lost; a marker does. So load cannot change a result.

    For each tick: `open_tick`; then for each of its rounds `open_round`, `send`, and `absorb` once nobody is
    `awaited`.
    """

    def __init__(
        self,
        roster: Roster,
        mixer: PushSum,
        liveness: float,
        first_marker: float,
        before: "Exchange | None" = None,
    ) -> None:
        self._mixer, self._coded, self._period = mixer, roster.coded, roster.links.period
        liveness = stretched(liveness, mixer.head, roster.coded)
        self._timeout = liveness + transfer_seconds(len(mixer.mass))
        self._first_marker, self._longest_gap = first_marker, liveness / PULSES_PER_LIVENESS
        self._sends: dict[int, dict[int, float]] = defaultdict(dict)  # by phase: each receiver's share
        for (phase, receiver), share in zip(
            roster.links.sends.tolist(), roster.links.shares.tolist(), strict=True
        ):
            self._sends[phase][receiver] = share
        self._hears: dict[int, list[int]] = defaultdict(list)  # by phase
        for phase, sender in roster.links.hears.tolist():
            self._hears[phase].append(sender)
        known = {inbox.health.peer: inbox.health for inbox in before._inboxes.values()} if before else {}
        self._inboxes: dict[int, _Inbox] = {
            peer.agent: _Inbox(known.get(peer) or _Health(peer)) for peer in roster.senders
        }
        self._outbox: dict[int, list[AnyShare]] = {}  # this tick's shares, for each of its receivers
        self._restore: tuple[int, ...] = ()
        self._round, self._opened_at = -1, 0.0
        self._sent = 0  # this agent's shares of all rounds before this one have left
        self._marker_gap = 0.0
        #: When the next markers are due. Only they need to be punctual; the agent's pulse drives the long timeouts.
        self.wake_at = math.inf
        self.awaited: set[int] = set()

    @property
    def silent(self) -> tuple[int, ...]:
        return tuple(agent for agent, inbox in self._inboxes.items() if inbox.health.silent)

    @property
    def gaps(self) -> tuple[int, ...]:
        """The senders whose next coded share would build on one that never came."""
        return tuple(
            agent for agent, inbox in self._inboxes.items() if self._coded and inbox.absorbed < inbox.due
        )

    def receivers(self) -> dict[int, float]:
        """This round's shares, on the links that are alive."""
        return {to: share for to, share in self._sends.get(self._round % self._period, {}).items() if share}

    def suspend(self) -> None:
        """The epoch is over, or learning is: stop waiting and stop marking."""
        self._outbox, self.wake_at, self.awaited = {}, math.inf, set()

    def open_tick(self, tick: Tick, now: float) -> list[Action]:
        """From here on, markers tell all of the tick's receivers how far this agent is."""
        rounds = range(tick.round, tick.round + tick.rounds)
        self._outbox = {to: [] for number in rounds for to in self._sends.get(number % self._period, ())}
        self._restore, self._sent, self.wake_at = tick.restore, tick.round, math.inf
        self._mark_within(self._longest_gap, now)
        if self._round >= 0:
            return []
        # Not before the first tick: only then has every neighbour admitted this agent's key.
        # A share that restores a coded edge has ratios too.
        entries = len(self._mixer.mass) * (2 if self._coded else 1)
        return [Listen(tuple(inbox.health.peer for inbox in self._inboxes.values()), entries)]

    def open_round(self, number: int, now: float) -> list[Action]:
        self._round, self._opened_at, self.awaited = number, now, set()
        actions: list[Action] = []
        for agent in self._hears.get(number % self._period, ()):
            inbox = self._inboxes[agent]
            inbox.due = number
            if inbox.sent <= number and not inbox.health.silent:
                self.awaited.add(agent)
                inbox.health.losses += 1
                if inbox.health.losses > _MOST_LOSSES:
                    actions.append(self._give_up(agent, now))
        return actions

    def send(self, width: int, now: float) -> tuple[list[Action], int]:
        """This round's shares of the first `width` entries of the mass, and the bytes of their numbers."""
        shares = self._mixer.send(self._round, self.receivers(), width, self._restore)
        self._sent = self._round + 1
        for receiver, share in shares.items():
            self._outbox[receiver].append(share)
        self._mark_within(self._first_marker, now)
        receivers = self._sends.get(self._round % self._period, ())
        size = sum(map(_bytes, shares.values()))
        return [Publish(to, shares.get(to) or self._marker()) for to in receivers], size

    def on_subscribed(self, receiver: int) -> list[Action]:
        """What was published before a subscription is gone, so say it again. A repeat is harmless."""
        return [Publish(receiver, share) for share in self._outbox.get(receiver, ())]

    def receive(self, agent: int, message: Message | None, now: float) -> list[Action] | None:
        """None for a message that no member could have sent."""
        inbox = self._inboxes.get(agent)
        if (
            inbox is None
            or not isinstance(message, Share | CodedShare | Marker)
            or message.epoch > self._mixer.epoch
        ):
            return None
        health = inbox.health
        if message.epoch == self._mixer.epoch:
            sent = message.sent if isinstance(message, Marker) else message.round + 1
            if self._round >= 0 and sent > self._round + 2 * MOST_ROUNDS_A_TICK:  # at most one tick ahead
                return None
            if not isinstance(message, Marker):
                if not self._mixer.fits(message):
                    return None
                if message.round > inbox.absorbed:
                    inbox.waiting[message.round], health.losses = message, 0
                    if len(inbox.waiting) > 3 * MOST_ROUNDS_A_TICK:
                        del inbox.waiting[min(inbox.waiting)]
            inbox.sent = max(inbox.sent, sent)
            if inbox.sent > self._round:
                self.awaited.discard(agent)
        health.heard_at = now
        if not health.silent or health.losses >= _MOST_LOSSES:
            return []
        health.silent, health.redial_at = False, math.inf
        return [Note("link", f"hearing agent {health.peer.name} again")]

    def on_bytes(self, agent: int, now: float) -> None:
        """A message from this sender is on its way, so its link is slow and not dead."""
        if inbox := self._inboxes.get(agent):
            inbox.health.heard_at = now
            if inbox.health.silent:
                inbox.health.redial_at = now + self._timeout

    def hear_all(self) -> None:
        """The simulator has mixed this round's shares in by itself."""
        for agent in self.awaited:
            self._inboxes[agent].health.losses = 0
        self.awaited.clear()

    def absorb(self) -> int:
        """Take in what is due, in a fixed order so that rounding repeats. Returns how many shares were unfit."""
        unfit = 0
        for agent, inbox in self._inboxes.items():
            for number in sorted(inbox.waiting) if inbox.waiting else ():
                share = inbox.waiting[number]
                if number > self._round:
                    break
                if isinstance(share, CodedShare) and share.after is not None and share.after > inbox.absorbed:
                    continue  # the one that it builds on may still come
                if self._mixer.absorb(agent, share):
                    inbox.absorbed = number
                else:
                    unfit += 1
                    del inbox.waiting[number]
            inbox.waiting = {
                number: share for number, share in inbox.waiting.items() if number > inbox.absorbed
            }
        return unfit

    def on_time(self, now: float) -> list[Action]:
        actions: list[Action] = []
        if now >= self.wake_at:
            actions += [Publish(receiver, self._marker()) for receiver in self._outbox]
            self.wake_at = math.inf
            self._mark_within(1.5 * self._marker_gap, now)
        for agent in sorted(self.awaited):
            health = self._inboxes[agent].health
            if now >= max(health.heard_at, self._opened_at) + health.patience * self._timeout:
                actions.append(self._give_up(agent, now))
        for agent, inbox in self._inboxes.items():
            if now >= inbox.health.redial_at:
                inbox.health.redial_at = now + self._timeout
                actions.append(Redial(agent))
        return actions

    def _marker(self) -> Marker:
        return Marker(self._mixer.epoch, self._sent)

    def _mark_within(self, gap: float, now: float) -> None:
        self._marker_gap = min(gap, self._longest_gap)
        if self._outbox:
            self.wake_at = min(self.wake_at, now + self._marker_gap)

    def _give_up(self, agent: int, now: float) -> Note:
        health = self._inboxes[agent].health
        health.silent, health.redial_at = True, now
        health.patience = min(_MOST_PATIENCE, 2 * health.patience)
        self.awaited.discard(agent)
        text = (
            f"cannot hear agent {health.peer.name} at {health.peer.address}; "
            "check its --advertise and the firewall, or start a d4l-relay"
        )
        return Note("link", text, agent, warning=True)


def _bytes(share: AnyShare) -> int:
    if isinstance(share, Share):
        return int(share.totals.nbytes + (0 if share.ratios is None else share.ratios.nbytes))
    return int(8 + len(share.change) + (0 if share.probe is None else share.probe.nbytes))
