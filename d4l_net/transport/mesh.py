"""An agent's sockets to its neighbours: one XPUB, and one SUB for each sender."""

import logging
import random
from collections.abc import Callable
from functools import partial

import zmq
from zmq.utils import z85

from d4l_net.errors import D4LError
from d4l_net.protocol.codec import BadMessage, decode, encode
from d4l_net.protocol.messages import Message, Peer
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint, parse_endpoint

TOPIC_BYTES = 4  # topics match by prefix, so all have one width
log = logging.getLogger(__name__)


def topic(receiver: int) -> bytes:
    return receiver.to_bytes(TOPIC_BYTES, "big")


class Mesh:
    """A SUB of its own for each sender pins that sender's key, and so tells who sent each message."""

    def __init__(
        self,
        context: sockets.Context,
        loop: sockets.Loop,
        bind: Endpoint,
        keys: tuple[bytes, bytes] | None,
        coordinator: Endpoint,
        deliver: Callable[[int, Message | None], None],  # None for a message that cannot be decoded
        subscribed: Callable[[int], None],
    ) -> None:
        self._context, self._loop, self._keys, self._coordinator = context, loop, keys, coordinator
        self._deliver, self._on_subscribed = deliver, subscribed
        self._admitted: frozenset[bytes] = frozenset()
        self._subscribed: set[int] = set()
        self._senders: dict[int, tuple[Peer, sockets.Socket | None]] = {}
        self._topic, self._largest = b"", 0
        self._drop, self._chance = 0.0, random.Random(0)
        self._publisher = sockets.new_socket(context, zmq.XPUB, 0, bind.is_ipv6)
        self._publisher.xpub_verbose = (
            True  # a returning subscriber is announced even if its old link lingers
        )
        if keys:
            # Without a handler at this address, a CURVE server admits anyone. It must exist before the bind.
            self._gate = context.socket(zmq.REP)
            self._gate.bind("inproc://zeromq.zap.01")
            loop.watch(self._gate, self._authenticate)
            sockets.serve_curve(self._publisher, keys[1])
        self.port = sockets.bind(self._publisher, bind)
        loop.watch(self._publisher, self._read_subscriptions)

    def join(self, agent: int, drop: float, seed: int) -> None:
        self._topic, self._drop, self._chance = topic(agent), drop, random.Random(f"{seed} {agent}")

    def admit(self, keys: tuple[bytes, ...]) -> None:
        self._admitted = frozenset(keys)

    def _authenticate(self) -> None:
        version, request, _, address, _, mechanism, *credentials = self._gate.recv_multipart()
        known = mechanism == b"CURVE" and z85.encode(credentials[0]) in self._admitted
        if not known:
            log.debug("refused a subscriber from %s, whose key is not on the roster", address.decode())
        self._gate.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])

    def _read_subscriptions(self) -> None:
        for frame, *_ in sockets.arrivals(self._publisher):
            if len(frame) == 1 + TOPIC_BYTES:
                receiver = int.from_bytes(frame[1:], "big")
                if frame[0] == 1:
                    self._subscribed.add(receiver)
                    self._on_subscribed(receiver)
                elif frame[0] == 0:
                    self._subscribed.discard(receiver)

    def publish(self, receiver: int, message: Message) -> None:
        # Nothing goes out before the subscription has been read, or a marker could arrive without its share.
        if receiver in self._subscribed and not (self._drop and self._chance.random() < self._drop):
            sockets.send(self._publisher, encode(message, topic(receiver)))

    def listen(self, senders: tuple[Peer, ...], entries: int) -> None:
        wanted, resized = {peer.agent: peer for peer in senders}, 8 * entries > self._largest
        self._largest = max(self._largest, 8 * entries)
        for agent, (peer, _) in list(self._senders.items()):
            if resized or wanted.get(agent) != peer:
                self._hang_up(agent)
        for agent in wanted.keys() - self._senders.keys():
            self._dial(wanted[agent])

    def redial(self, agent: int) -> None:
        if agent in self._senders:
            self._dial(self._hang_up(agent))

    def _hang_up(self, agent: int) -> Peer:
        peer, subscriber = self._senders.pop(agent)
        if subscriber is not None:
            self._loop.forget(subscriber)
            subscriber.close()
        return peer

    def _dial(self, peer: Peer) -> None:
        subscriber = None
        try:
            endpoint = parse_endpoint(peer.address, "--advertise", needs_port=True)
            if endpoint.is_loopback and not self._coordinator.is_loopback:  # it runs beside the coordinator
                endpoint = Endpoint(self._coordinator.host, endpoint.port)
            subscriber = sockets.new_socket(self._context, zmq.SUB, self._largest, endpoint.is_ipv6)
            if self._keys:
                sockets.dial_curve(subscriber, self._keys, peer.key)
            subscriber.subscribe(self._topic)
            subscriber.connect(str(endpoint))
        except (D4LError, zmq.ZMQError) as error:  # the link then shows as dead, with its address
            log.warning("cannot connect to agent %d: %s", peer.agent, error)
            if subscriber is not None:
                subscriber.close()
            self._senders[peer.agent] = (peer, None)
            return
        self._senders[peer.agent] = (peer, subscriber)
        self._loop.watch(subscriber, partial(self._receive, peer.agent, subscriber))

    def _receive(self, agent: int, subscriber: sockets.Socket) -> None:
        if (frame := sockets.next_frame(subscriber)) is None:
            return
        try:
            message = decode(memoryview(frame)[TOPIC_BYTES:])
        except BadMessage:
            message = None
        self._deliver(agent, message)
