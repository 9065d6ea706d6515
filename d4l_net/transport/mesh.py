"""The direct route between agents: one XPUB, and one SUB for each sender."""

import hashlib
import logging
import struct
import time
from dataclasses import dataclass
from functools import partial

import zmq

from d4l_net.errors import D4LError
from d4l_net.protocol.codec import encode
from d4l_net.protocol.messages import Marker, Message, Peer
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint, advertised_by
from d4l_net.transport.connection import Connection, descriptor_of
from d4l_net.transport.line import dial
from d4l_net.transport.proxy import Tunnel
from d4l_net.transport.route import Listener, decoded

TOPIC_BYTES = 12  # topics match by prefix, so all have one width
_FIRST_PATIENCE, _MOST_PATIENCE = 2.0, 32.0  # seconds for a greeting, before dialling afresh
_SLOWEST_TRIP = 4.0
log = logging.getLogger(__name__)


def topic(sender: int, receiver: int, sender_key: bytes, receiver_key: bytes) -> bytes:
    """It names both processes, since private addresses repeat from site to site and --insecure pins no key."""
    return struct.pack(">II", sender, receiver) + hashlib.sha256(sender_key + receiver_key).digest()[:4]


@dataclass
class _Receiver:
    peer: Peer
    topic: bytes
    connection: Connection | None = None


@dataclass
class _Sender:
    peer: Peer
    unproven_since: float | None  # None while it has greeted on a connection that is still open
    dialled_at: float = 0.0
    attempts: int = 0  # since its last greeting
    port: int = 0  # that libzmq dials
    socket: sockets.Socket | None = None
    tunnel: Tunnel | None = None
    monitor: sockets.Socket | None = None  # until this dial's first connection is made
    handshake: Connection | None = None  # that connection
    connection: Connection | None = None  # the one on which it has greeted


class Mesh:
    """A SUB of its own for each sender pins that sender's key, and so tells who sent each message."""

    def __init__(
        self,
        context: sockets.Context,
        loop: sockets.Loop,
        bind: Endpoint,
        keys: tuple[bytes, bytes],
        insecure: bool,
        coordinator: Endpoint,
        listener: Listener,
    ) -> None:
        self._context, self._loop, self._keys, self._insecure = context, loop, keys, insecure
        self._coordinator, self._listener = coordinator, listener
        self._receivers: dict[int, _Receiver] = {}
        self._senders: dict[int, _Sender] = {}
        self._agent, self._largest, self._ipv6 = 0, 0, False
        self._publisher = sockets.new_socket(context, zmq.XPUB, 0)
        self._publisher.xpub_manual = True  # a subscriber gets nothing until `_grant` says so
        if not insecure:
            sockets.Doorkeeper(
                context, loop, lambda key: any(r.peer.key == key for r in self._receivers.values())
            )
            sockets.serve_curve(self._publisher, keys[1])
        self.port = sockets.bind(self._publisher, bind).port
        loop.watch(self._publisher, self._read_subscriptions)

    def join(self, agent: int, ipv6: bool) -> None:
        """`ipv6` says what to try first for a name."""
        self._agent, self._ipv6 = agent, ipv6

    def admit(self, receivers: tuple[Peer, ...]) -> None:
        """Whoever is no longer among them loses its connection."""
        before, self._receivers = self._receivers, {}
        for peer in receivers:
            name = topic(self._agent, peer.agent, self._keys[0], peer.key)
            stays = peer.agent in before and before[peer.agent].peer.key == peer.key
            self._receivers[peer.agent] = before.pop(peer.agent) if stays else _Receiver(peer, name)
        for dropped in before.values():
            if dropped.connection:
                dropped.connection.end()

    def publish(self, agent: int, message: Message) -> None:
        receiver = self._receivers.get(agent)
        if receiver is None or receiver.connection is None:
            return
        # Markers are repeated. Behind a slow share they would fill the queue, and the next share would be lost.
        if not (isinstance(message, Marker) and receiver.connection.is_backed_up):
            sockets.send(self._publisher, encode(message, receiver.topic))

    def _read_subscriptions(self) -> None:
        for _ in range(sockets.FAIR_SHARE):
            if (frame := sockets.next_traced(self._publisher)) is None:
                return
            request = frame.bytes
            receiver = self._receivers.get(int.from_bytes(request[5:9], "big"))
            if receiver is None or request != b"\x01" + receiver.topic:
                continue
            if self._insecure or sockets.key_of(frame) == receiver.peer.key:
                self._grant(receiver, descriptor_of(frame))

    def _grant(self, receiver: _Receiver, descriptor: int) -> None:
        connection = Connection(descriptor, self.port)
        if receiver.connection and connection.is_open and not connection.is_same(receiver.connection):
            receiver.connection.end()  # it may linger for minutes, and hold a queue of shares
        receiver.connection = connection
        self._publisher.subscribe(receiver.topic)
        sockets.send(self._publisher, receiver.topic)  # the greeting
        for message in self._listener.on_subscribed(receiver.peer.agent):
            self.publish(receiver.peer.agent, message)

    def listen(self, senders: tuple[Peer, ...], entries: int) -> None:
        wanted, resized = {peer.agent: peer for peer in senders}, 8 * entries > self._largest
        self._largest, now = max(self._largest, 8 * entries), time.monotonic()
        for agent, sender in list(self._senders.items()):
            if wanted.get(agent) != sender.peer:
                self._hang_up(self._senders.pop(agent))
            elif resized or not (sender.connection and sender.connection.is_open):
                self._dial(sender, now)  # it may have refused this agent until this epoch
        for agent in wanted.keys() - self._senders.keys():
            self._senders[agent] = _Sender(wanted[agent], now)
            self._dial(self._senders[agent], now)

    def redial(self, agent: int) -> None:
        """A dial that is under way is left alone: on a crowded link it would never get to its end."""
        if (sender := self._senders.get(agent)) and sender.connection:
            self._dial(sender, time.monotonic())

    def unreached(self, since: float) -> list[int]:
        """The senders that have had no proven connection since that time."""
        return [
            agent
            for agent, s in self._senders.items()
            if s.unproven_since is not None and s.unproven_since <= since
        ]

    def tend(self, now: float) -> None:
        for agent, sender in self._senders.items():
            if sender.connection is None:
                # Behind another receiver's share in a router's queue, each of its round trips takes seconds.
                if sender.handshake and sender.handshake.is_open and sender.handshake.is_busy():
                    sender.dialled_at = now + _SLOWEST_TRIP
                    if sender.attempts == 1:  # whatever answers, it may not be the sender
                        self._listener.on_bytes(agent)
                patience = min(_FIRST_PATIENCE * 2 ** min(sender.attempts - 1, 10), _MOST_PATIENCE)
                if now >= sender.dialled_at + patience:
                    self._dial(sender, now)
            elif not sender.connection.is_open:
                sender.connection, sender.unproven_since, sender.dialled_at = None, now, now
            elif sender.connection.is_busy():
                self._listener.on_bytes(agent)

    def close(self) -> None:
        for sender in self._senders.values():
            self._hang_up(sender)

    def _on_connected(self, sender: _Sender, monitor: sockets.Socket) -> None:
        for frames in sockets.arrivals(monitor):
            sender.handshake = Connection(struct.unpack_from("=HI", frames[0])[1], sender.port)
        self._unmonitor(sender)

    def _unmonitor(self, sender: _Sender) -> None:
        if sender.socket is not None and sender.monitor is not None:
            sender.socket.disable_monitor()
            self._loop.forget(sender.monitor)
            sender.monitor.close(linger=0)
        sender.monitor = None

    def _hang_up(self, sender: _Sender) -> None:
        self._unmonitor(sender)
        if sender.socket is not None:
            self._loop.forget(sender.socket)
            sender.socket.close()
        if sender.tunnel:
            sender.tunnel.close()
        sender.socket = sender.tunnel = sender.handshake = sender.connection = None

    def _dial(self, sender: _Sender, now: float) -> None:
        self._hang_up(sender)
        peer, ipv6 = sender.peer, self._ipv6 ^ (sender.attempts % 2 == 1)
        sender.unproven_since, sender.dialled_at = sender.unproven_since or now, now
        sender.attempts += 1
        sender.socket = subscriber = sockets.new_socket(self._context, zmq.SUB, self._largest)
        self._loop.watch(subscriber, partial(self._receive, sender, subscriber))
        sender.monitor = sockets.monitor_of(subscriber, zmq.EVENT_CONNECTED)
        self._loop.watch(sender.monitor, partial(self._on_connected, sender, sender.monitor))
        try:
            endpoint = advertised_by(peer.address, self._coordinator)
            if not self._insecure:
                sockets.dial_curve(subscriber, self._keys, peer.key)
            if endpoint.proxy:
                subscriber.reconnect_ivl = -1  # `tend` tries again, at a pace that spares the proxy
            subscriber.subscribe(topic(peer.agent, self._agent, peer.key, self._keys[0]))
            sender.tunnel = dial(subscriber, endpoint, ipv6, vital=False)
            sender.port = (sender.tunnel.entrance if sender.tunnel else endpoint).port
        except (D4LError, zmq.ZMQError) as error:  # the link then shows as dead, with its address
            if sender.attempts == 1:
                log.warning("cannot connect to agent %s: %s", peer.name or peer.agent, error)

    def _receive(self, sender: _Sender, subscriber: sockets.Socket) -> None:
        if (frame := sockets.next_traced(subscriber)) is None:
            return
        if len(frame) == TOPIC_BYTES:
            sender.connection = Connection(descriptor_of(frame), sender.port)
            sender.unproven_since, sender.attempts = None, 0
            self._listener.on_bytes(sender.peer.agent)
        else:
            self._listener.on_message(sender.peer.agent, decoded(frame.buffer[TOPIC_BYTES:]))
