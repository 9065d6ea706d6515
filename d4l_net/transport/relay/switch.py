"""The relay's one socket. It passes sealed frames between members, and keeps nothing that they cannot say again."""

from collections import Counter, deque
from dataclasses import dataclass, field

import zmq

from d4l_net.job import MAX_MESSAGE_BYTES
from d4l_net.protocol.messages import MOST_ROUNDS_A_TICK, Peer
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.connection import Callers
from d4l_net.transport.relay.frames import HEADER, Kind

_IN_LIBZMQ = 8  # messages for one member; it counts no bytes, so the rest wait here
_LEAST_ROOM = 1 << 20
_FRAME_COST = 128  # bytes that a waiting frame takes beyond its own


@dataclass
class _Member:
    peer: Peer
    session: bytes = b""  # of its connection; empty until it has called
    queue: deque[tuple[int, bytes]] = field(default_factory=deque)  # whose each frame is, and the frame
    queued: Counter[int] = field(default_factory=Counter)  # bytes, by whose they are
    listeners: set[int] = field(default_factory=set)  # those that have sent it a request


class Switch:
    def __init__(
        self, context: sockets.Context, loop: sockets.Loop, bind: Endpoint, secret_key: bytes
    ) -> None:
        self._by_key: dict[bytes, _Member] = {}
        self._by_id: dict[int, _Member] = {}
        self._waiting: set[int] = set()  # members with a queue
        #: Bytes that may wait on one link. A frame is taken while there is any room, so the largest passes too.
        self.room = _LEAST_ROOM
        self.bytes_passed = 0
        sockets.Doorkeeper(context, loop, lambda key: key in self._by_key)
        self._router = sockets.new_socket(context, zmq.ROUTER, MAX_MESSAGE_BYTES)
        self._router.sndhwm = self._router.rcvhwm = _IN_LIBZMQ
        self._router.router_mandatory = self._router.router_handover = True
        self._router.backlog = 4096
        sockets.serve_curve(self._router, secret_key)
        self.endpoint = sockets.bind(self._router, bind)
        self._callers = Callers(self.endpoint.port)
        loop.watch(self._router, self._receive)

    @property
    def bytes_waiting(self) -> int:
        return sum(self._by_id[agent].queued.total() for agent in self._waiting)

    def admit(self, members: tuple[Peer, ...], largest: int) -> None:
        """Whoever is no longer among them loses its connection, and what waited for it."""
        # A tick's shares, each of which may be twice the usual size when it restores a coded edge.
        self.room = _LEAST_ROOM + 2 * MOST_ROUNDS_A_TICK * largest
        before = self._by_key
        self._by_key = {peer.key: before.pop(peer.key, _Member(peer)) for peer in members}
        self._by_id = {member.peer.agent: member for member in self._by_key.values()}
        self._waiting = {agent for agent, member in self._by_id.items() if member.queue}
        for key in before:
            self._callers.end(key)

    def flush(self) -> None:
        """libzmq does not say when one peer has room again, so call this often while bytes are waiting."""
        for agent in list(self._waiting):
            self._drain(self._by_id[agent])

    def tend(self) -> None:
        """Tell a slow sender that it is heard, and its receivers that it lives."""
        for key in self._callers.busy():
            if sender := self._by_key.get(key):
                for agent in sender.listeners | {sender.peer.agent}:
                    if (member := self._by_id.get(agent)) and not member.queue:
                        self._pass(member, Kind.MOVING, sender.peer.agent)

    def _receive(self) -> None:
        for _ in range(sockets.FAIR_SHARE):
            if (session := sockets.next_frame(self._router)) is None:
                return
            frame, *surplus = self._router.recv_multipart(copy=False)
            key = sockets.key_of(frame)
            self._callers.note(key, frame)
            if (source := self._by_key.get(key)) is None:
                self._callers.end(key)
            elif not surplus and len(frame) >= HEADER.size:
                source.session = session
                self._forward(source, frame.buffer)

    def _forward(self, source: _Member, frame: memoryview) -> None:
        kind, agent = HEADER.unpack_from(frame)
        if kind == Kind.PING and not source.queue:
            self._pass(source, Kind.PING, source.peer.agent)
        elif kind in (Kind.REQUEST, Kind.DATA) and (target := self._by_id.get(agent)):
            if kind == Kind.REQUEST:
                target.listeners.add(source.peer.agent)
            self._pass(target, kind, source.peer.agent, frame[HEADER.size :])

    def _pass(self, target: _Member, kind: int, source: int, sealed: bytes | memoryview = b"") -> None:
        if target.session and target.queued[source] < self.room:
            frame = HEADER.pack(kind, source) + sealed
            target.queue.append((source, frame))
            target.queued[source] += len(frame) + _FRAME_COST
            self._drain(target)

    def _drain(self, member: _Member) -> None:
        while member.queue:
            source, frame = member.queue[0]
            try:
                self._router.send(member.session, sockets.MORE_NOW)
                self._router.send(frame)
                self.bytes_passed += len(frame)
            except zmq.Again:
                self._waiting.add(member.peer.agent)
                return
            except zmq.ZMQError as error:
                if error.errno != zmq.EHOSTUNREACH:  # it has gone, and will ask again when it is back
                    raise
            member.queue.popleft()
            member.queued[source] -= len(frame) + _FRAME_COST
        self._waiting.discard(member.peer.agent)
