"""One agent's links: what it sends in a round, whom it waits for, and which links have gone silent."""

import math
from collections import defaultdict
from dataclasses import dataclass

from d4l_net.protocol.actions import Action, Listen, Note, Publish, Redial
from d4l_net.protocol.messages import Marker, Message, Peer, Roster, Share
from d4l_net.protocol.pushsum import PushSum

_SLOWEST_LINK = 100_000  # bytes a second
_MOST_PATIENCE = 16
_MOST_LOSSES = 200  # in a row; a link that carries markers but never a share is dead too


def transfer_seconds(entries: int) -> float:
    """A frame in transit shows no sign of life, so every timeout allows for the largest one."""
    return 8 * entries / _SLOWEST_LINK


@dataclass(slots=True)
class _Sender:
    peer: Peer
    heard_at: float = -math.inf
    sent: int = 0  # the shares of all rounds before this one have arrived or are lost
    latest: Share | None = None  # not yet absorbed
    newest_round: int = -1
    silent: bool = False
    losses: int = 0  # rounds since its last share
    patience: float = 1.0  # doubles with each silence, so that a link that is merely slow settles down
    redial_at: float = math.inf


class Exchange:
    """Time never decides that a message is lost; a marker does. So load cannot change a result."""

    def __init__(self, liveness: float, first_marker: float) -> None:
        self._liveness, self._first_marker = liveness, first_marker
        self._senders: dict[int, _Sender] = {}
        self._epoch, self._round = 0, -1
        self._listening = False
        self._shares: dict[int, float] = {}  # this round's receivers
        self.receivers: dict[int, float] = {}  # those of them whose links are alive
        self._outbox: dict[int, Share] | None = None  # None until this round's shares have left
        self._marker_at, self._marker_gap = math.inf, 0.0
        self._opened_at = 0.0
        self._silent: set[int] = set()
        self.awaited: set[int] = set()

    def suspend(self) -> None:
        """The epoch is over, or learning is: stop waiting and stop marking."""
        self._shares, self._outbox, self._marker_at, self.awaited = {}, None, math.inf, set()

    def begin(self, roster: Roster, mixer: PushSum) -> None:
        self.suspend()
        self._epoch, self._round, self._listening = roster.epoch, -1, False
        self._widths = (mixer.head, len(mixer.mass))
        self._timeout = self._liveness + transfer_seconds(len(mixer.mass))
        links = roster.links
        self._period = links.period
        self._sends: dict[int, dict[int, float]] = defaultdict(dict)
        for (phase, receiver), share in zip(links.sends.tolist(), links.shares.tolist(), strict=True):
            self._sends[phase][receiver] = share
        self._live = {
            phase: {to: share for to, share in shares.items() if share}
            for phase, shares in self._sends.items()
        }
        self._hears: dict[int, list[int]] = defaultdict(list)
        for phase, sender in links.hears.tolist():
            self._hears[phase].append(sender)
        before, self._senders = self._senders, {peer.agent: _Sender(peer) for peer in roster.senders}
        for agent, sender in self._senders.items():
            if (old := before.get(agent)) and old.peer == sender.peer:
                sender.silent, sender.patience, sender.redial_at = old.silent, old.patience, old.redial_at
                sender.losses = old.losses
        self._silent = {agent for agent, sender in self._senders.items() if sender.silent}

    @property
    def silent(self) -> tuple[int, ...]:
        return tuple(sorted(self._silent))

    def open_round(self, number: int, now: float) -> list[Action]:
        self._round, self._opened_at, self._outbox = number, now, None
        phase = number % self._period
        self._shares, self.receivers = self._sends.get(phase, {}), self._live.get(phase, {})
        self.awaited = {
            agent
            for agent in self._hears.get(phase, ())
            if self._senders[agent].sent <= number and agent not in self._silent
        }
        self._schedule_marker(now, self._liveness / 10)
        actions: list[Action] = []
        for agent in tuple(self.awaited):
            self._senders[agent].losses += 1
            if self._senders[agent].losses > _MOST_LOSSES:
                actions.append(self._give_up(agent, now))
        if self._listening:
            return actions
        # Not before the first tick: only then has every neighbour admitted this agent's key.
        self._listening = True
        return [*actions, Listen(tuple(sender.peer for sender in self._senders.values()), self._widths[1])]

    def _schedule_marker(self, now: float, gap: float) -> None:
        self._marker_gap = min(gap, self._liveness / 10)
        self._marker_at = now + self._marker_gap if self._shares else math.inf

    def send(self, mixer: PushSum, width: int, now: float) -> list[Action]:
        totals = mixer.send(self.receivers, width)
        self._outbox = {
            receiver: Share(self._epoch, self._round, total) for receiver, total in totals.items()
        }
        self._schedule_marker(now, self._first_marker)
        return [Publish(receiver, self._outbox.get(receiver) or self._marker()) for receiver in self._shares]

    def _marker(self) -> Marker:
        return Marker(self._epoch, self._round + (self._outbox is not None))

    def on_subscribed(self, receiver: int) -> list[Action]:
        """What was published before a subscription is gone, so say it again; totals make that harmless."""
        share = (self._outbox or {}).get(receiver)
        return [Publish(receiver, share)] if share else []

    def receive(self, agent: int, message: Message, now: float) -> list[Action] | None:
        """None for a message that no member could have sent."""
        sender = self._senders.get(agent)
        if sender is None or not isinstance(message, Share | Marker) or message.epoch > self._epoch:
            return None
        if message.epoch == self._epoch:
            sent = message.round + 1 if isinstance(message, Share) else message.sent
            if self._round >= 0 and sent > self._round + 2:  # a neighbour is at most one tick ahead
                return None
            if isinstance(message, Share):
                totals = message.totals
                if totals.ndim != 1 or totals.dtype.itemsize != 8 or totals.dtype.kind != "f":
                    return None
                if len(totals) not in self._widths or totals[0] < 0:
                    return None
                if message.round > sender.newest_round:
                    sender.latest, sender.newest_round, sender.losses = message, message.round, 0
            sender.sent = max(sender.sent, sent)
            if sender.sent > self._round:
                self.awaited.discard(agent)
        sender.heard_at = now
        if not sender.silent or sender.losses >= _MOST_LOSSES:
            return []
        sender.silent, sender.redial_at = False, math.inf
        self._silent.discard(agent)
        return [Note("link", f"hearing agent {agent} again")]

    def hear_all(self) -> None:
        """The simulator has mixed this round's shares in by itself."""
        for agent in self.awaited:
            self._senders[agent].losses = 0
        self.awaited.clear()

    def absorb(self, mixer: PushSum, width: int) -> int:
        """Take in what arrived, in a fixed order so that rounding repeats. Returns how many were unfit."""
        unfit = 0
        for agent, sender in self._senders.items():
            share = sender.latest
            if share is None or share.round > self._round:
                continue
            sender.latest = None
            if len(share.totals) < width or len(share.totals) > len(mixer.received.get(agent, share.totals)):
                unfit += 1
            else:
                mixer.absorb(agent, share.totals)
        return unfit

    def _deadline(self, sender: _Sender) -> float:
        return max(sender.heard_at, self._opened_at) + sender.patience * self._timeout

    @property
    def wake_at(self) -> float:
        """Only markers need to be punctual; the agent's pulse drives the long timeouts."""
        return self._marker_at

    def on_time(self, now: float) -> list[Action]:
        actions: list[Action] = []
        if now >= self._marker_at:
            actions += [Publish(receiver, self._marker()) for receiver in self._shares]
            self._schedule_marker(now, 1.5 * self._marker_gap)
        for agent in sorted(self.awaited):
            if now >= self._deadline(self._senders[agent]):
                actions.append(self._give_up(agent, now))
        for agent in self.silent:
            if now >= self._senders[agent].redial_at:
                self._senders[agent].redial_at = now + self._timeout
                actions.append(Redial(agent))
        return actions

    def _give_up(self, agent: int, now: float) -> Note:
        sender = self._senders[agent]
        sender.silent, sender.redial_at = True, now
        sender.patience = min(_MOST_PATIENCE, 2 * sender.patience)
        self._silent.add(agent)
        self.awaited.discard(agent)
        text = f"cannot hear agent {agent} at {sender.peer.address}; check its --advertise and the firewall"
        return Note("link", text, agent, warning=True)
