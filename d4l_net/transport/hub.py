"""The coordinator's one socket, at which agents, operators and the relay all call."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import zmq

from d4l_net.job import MAX_MESSAGE_BYTES
from d4l_net.protocol.codec import BadMessage, decode, encode
from d4l_net.protocol.messages import Message
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.connection import Callers
from d4l_net.transport.identities import SECRET_BYTES

_LOOK_EVERY = 0.2
_REPEAT_AFTER = 60.0  # seconds for which a large message is not sent again on the same connection
_LARGE = 4096


@dataclass(slots=True)
class Call:
    """One message as it arrived. It is decoded only once its secret has been checked."""

    session: bytes  # names the process
    frame: zmq.Frame
    whole: bool  # it had no further frames

    @property
    def secret(self) -> bytes:
        return bytes(self.frame.buffer[:SECRET_BYTES])

    @property
    def origin(self) -> str:
        """The address that the connection came from."""
        return str(self.frame.get("Peer-Address")).removeprefix("::ffff:")

    def message(self) -> Message:
        if not self.whole:
            raise BadMessage("more than one frame")
        return decode(self.frame.buffer[SECRET_BYTES:])


class Hub:
    def __init__(
        self,
        context: sockets.Context,
        loop: sockets.Loop,
        bind: Endpoint,
        secret_key: bytes | None,  # None: no encryption
        deliver: Callable[[Call], None],
        moving: Callable[[bytes], None],  # part of a message has come from that session
    ) -> None:
        self._deliver, self._moving = deliver, moving
        self._router = sockets.new_socket(context, zmq.ROUTER, MAX_MESSAGE_BYTES)
        self._router.linger = 500  # so that the last replies leave
        self._router.router_handover = True  # a process that reconnects replaces its own stale connection
        self._router.backlog = 4096
        if secret_key:  # any client key will do here: each message must show a token's secret
            sockets.serve_curve(self._router, secret_key)
        bound = sockets.bind(self._router, bind)
        self.endpoint = str(bound)
        self._callers, self._look_at = Callers(bound.port), 0.0
        # By session: what was sent, on which connection, and when.
        self._large: dict[bytes, tuple[Message, object, float]] = {}
        self._last: tuple[Message, bytearray] | None = None
        loop.watch(self._router, self._receive)

    def send(self, session: bytes, message: Message) -> None:
        if self._last is None or self._last[0] is not message:  # a tick is the same for everyone
            self._last = message, encode(message)
        if len(self._last[1]) < _LARGE or not self._is_on_its_way(session, message):
            self._router.send(session, sockets.MORE_NOW)  # a ROUTER drops what it cannot deliver
            self._router.send(self._last[1])

    def tend(self, now: float) -> None:
        """Call it several times in each --dead-after."""
        if now >= self._look_at:
            self._look_at = now + _LOOK_EVERY
            self._large = {to: sent for to, sent in self._large.items() if now < sent[2] + _REPEAT_AFTER}
            for session in self._callers.busy():
                self._moving(session)

    def _is_on_its_way(self, session: bytes, message: Message) -> bool:
        """The coordinator repeats an order that is overdue, which on a slow link would only delay the next."""
        connection, sent = self._callers.connection(session), self._large.get(session)
        if connection and sent and sent[0] is message and sent[1] is connection:
            return True
        self._large[session] = message, connection, time.monotonic()
        return False

    def _receive(self) -> None:
        for _ in range(sockets.FAIR_SHARE):
            if (session := sockets.next_frame(self._router)) is None:
                return
            frame, *surplus = self._router.recv_multipart(copy=False)
            self._callers.note(session, frame)
            self._deliver(Call(session, frame, whole=not surplus))
