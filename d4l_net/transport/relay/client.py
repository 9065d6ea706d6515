"""An agent's end of the relayed route.

The relay may lose anything, as when it restarts. So a subscription has a serial, and the messages under it are
numbered. A receiver that misses one takes none of the later ones: it subscribes anew, and is sent the tick's shares
again. That also makes a replayed message useless.
"""

import logging
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import zmq

from d4l_net.errors import D4LError
from d4l_net.protocol.codec import encode
from d4l_net.protocol.messages import Marker, Message, Peer, Relay
from d4l_net.protocol.timing import PULSES_PER_LIVENESS
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint, advertised_by
from d4l_net.transport.line import Line
from d4l_net.transport.relay.frames import HEADER, Kind
from d4l_net.transport.relay.sealing import Seal
from d4l_net.transport.route import Listener, decoded

_REQUEST = struct.Struct(">Q?")  # a subscription's serial, and whether it is still wanted
_NUMBER = struct.Struct(">QQ")  # a subscription's serial, and a message's place under it
_QUEUE_LENGTH = 4096  # one queue holds a tick's shares for every receiver
_LEAST_PATIENCE = 3.0  # seconds for the relay to answer
log = logging.getLogger(__name__)


@dataclass
class _Subscription:
    serial: int
    messages: int = 0  # sent or taken so far; the first is the greeting
    wanted: bool = True


class RelayClient:
    def __init__(
        self,
        context: sockets.Context,
        loop: sockets.Loop,
        keys: tuple[bytes, bytes],
        coordinator: Endpoint,
        listener: Listener,
    ) -> None:
        self._context, self._loop, self._keys = context, loop, keys
        self._coordinator, self._listener = coordinator, listener
        self._line: Line | None = None
        self._receivers: dict[int, Peer] = {}
        self._senders: dict[int, Peer] = {}
        self._outgoing: dict[int, _Subscription] = {}  # by receiver
        self._incoming: dict[int, _Subscription] = {}  # by sender
        self._seals: dict[bytes, Seal | None] = {}  # by key
        self._serials = count(1)
        self._heard_at = self._ping_at = 0.0
        self._address, self._answered, self._warned = "", False, False

    @property
    def relayed(self) -> tuple[int, ...]:
        """The senders that are heard this way."""
        return tuple(sorted(agent for agent, subscription in self._incoming.items() if subscription.messages))

    def use(self, relay: Relay, ipv6: bool) -> None:
        self.close()
        try:
            target, curve = advertised_by(relay.address, self._coordinator), (self._keys, relay.key)
            self._line = Line(
                self._context, self._loop, target, curve, self._receive, ipv6=ipv6, queue_length=_QUEUE_LENGTH
            )
        except (D4LError, zmq.ZMQError) as error:
            log.warning("cannot connect to the relay: %s", error)
            return
        self._address, self._answered, self._heard_at = str(target), False, time.monotonic()
        self._line.send(HEADER.pack(Kind.PING, 0))

    def admit(self, receivers: tuple[Peer, ...]) -> None:
        self._outgoing = self._kept(self._outgoing, self._receivers, receivers)
        self._receivers = {peer.agent: peer for peer in receivers}

    def listen(self, senders: tuple[Peer, ...]) -> None:
        self._incoming = self._kept(self._incoming, self._senders, senders)
        self._senders = {peer.agent: peer for peer in senders}
        present = {peer.key for peer in (*senders, *self._receivers.values())}
        self._seals = {key: seal for key, seal in self._seals.items() if key in present}
        self._ping_at = 0.0  # a sender may have refused this agent until this epoch

    @staticmethod
    def _kept(
        subscriptions: dict[int, _Subscription], before: dict[int, Peer], now: tuple[Peer, ...]
    ) -> dict[int, _Subscription]:
        return {
            peer.agent: subscriptions[peer.agent]
            for peer in now
            if peer.agent in subscriptions and before[peer.agent].key == peer.key
        }

    def hear(self, senders: Sequence[int]) -> None:
        """Be subscribed to exactly these, of the senders that `listen` named."""
        for agent in self._incoming.keys() - senders:
            self._request(agent, self._incoming.pop(agent).serial, wanted=False)
        for agent in senders - self._incoming.keys():
            self._subscribe(agent)

    def publish(self, agent: int, message: Message) -> None:
        subscription = self._outgoing.get(agent)
        if subscription is None or not subscription.wanted:
            return
        if not (isinstance(message, Marker) and self._line and self._line.is_backed_up):
            self._emit(agent, subscription, message)

    def tend(self, now: float, liveness: float) -> None:
        if (line := self._line) is None:
            return
        line.tend()
        if line.is_busy():  # whose message it is shows only at its end, and the others' wait behind it
            self._heard_at = now
            for agent in self._incoming:
                self._listener.on_bytes(agent)
        if now - self._heard_at > max(liveness, _LEAST_PATIENCE):
            if self._incoming and not self._warned:
                self._warned = True
                log.warning(
                    "no word from the relay at %s; check that it runs, its --advertise and the firewall",
                    self._address,
                )
            self._heard_at, self._answered = now, False
            line.redial()
        self._answered &= line.is_up
        due = now >= self._ping_at or not self._answered
        if line.is_up and not line.is_backed_up:
            if due:
                self._ping_at = now + liveness / PULSES_PER_LIVENESS
                line.send(HEADER.pack(Kind.PING, 0))
            for agent, subscription in self._incoming.items():
                if due or not subscription.messages:
                    self._request(agent, subscription.serial)

    def close(self) -> None:
        if self._line:
            self._line.close()
        self._line = None

    def _subscribe(self, agent: int) -> None:
        self._incoming[agent] = _Subscription(next(self._serials))
        self._request(agent, self._incoming[agent].serial)

    def _request(self, agent: int, serial: int, wanted: bool = True) -> None:
        self._send(Kind.REQUEST, self._senders[agent], _REQUEST.pack(serial, wanted))

    def _emit(self, agent: int, subscription: _Subscription, message: Message | None) -> None:
        number = _NUMBER.pack(subscription.serial, subscription.messages)
        subscription.messages += 1
        self._send(Kind.DATA, self._receivers[agent], number if message is None else encode(message, number))

    def _send(self, kind: Kind, peer: Peer, text: bytes | bytearray) -> None:
        if self._line and self._line.is_up and (seal := self._seal(peer)):
            self._line.send(HEADER.pack(kind, peer.agent) + seal.close(kind, text))

    def _seal(self, peer: Peer) -> Seal | None:
        if peer.key not in self._seals:
            try:
                self._seals[peer.key] = Seal(self._keys, peer.key)
            except ValueError:
                self._seals[peer.key] = None
        return self._seals[peer.key]

    def _receive(self, frame: bytes) -> None:
        if len(frame) < HEADER.size:
            return
        self._heard_at, self._answered, self._warned = time.monotonic(), True, False
        kind, agent = HEADER.unpack_from(frame)
        if kind == Kind.MOVING and agent in self._incoming:
            self._listener.on_bytes(agent)
        elif kind == Kind.REQUEST and agent in self._receivers:
            text = self._open(kind, self._receivers[agent], frame)
            if len(text) == _REQUEST.size:
                self._on_request(agent, *_REQUEST.unpack(text))
        elif kind == Kind.DATA and agent in self._senders:
            text = self._open(kind, self._senders[agent], frame)
            if len(text) >= _NUMBER.size:
                self._on_data(agent, text)

    def _open(self, kind: int, peer: Peer, frame: bytes) -> bytes:
        """Empty unless it is that peer's. Its last process may have sealed it, so that is no fault."""
        seal = self._seal(peer)
        return (seal.open(kind, frame[HEADER.size :]) if seal else None) or b""

    def _on_request(self, agent: int, serial: int, wanted: bool) -> None:
        subscription = self._outgoing.get(agent)
        if subscription is None or serial > subscription.serial:
            subscription = self._outgoing[agent] = _Subscription(serial)
        if serial < subscription.serial:
            return
        subscription.wanted &= wanted
        if subscription.wanted:
            self._emit(agent, subscription, None)  # a greeting; a later one shows whether anything was lost
            for message in self._listener.on_subscribed(agent) if subscription.messages == 1 else ():
                self.publish(agent, message)

    def _on_data(self, agent: int, text: bytes) -> None:
        (serial, place), subscription = _NUMBER.unpack_from(text), self._incoming.get(agent)
        if subscription is None:
            self._request(agent, serial, wanted=False)
        elif serial != subscription.serial:
            self._listener.on_bytes(agent)  # what was asked for comes behind it
        elif place != subscription.messages:
            self._subscribe(agent)
        else:
            subscription.messages += 1
            if len(text) > _NUMBER.size:
                self._listener.on_message(agent, decoded(memoryview(text)[_NUMBER.size :]))
