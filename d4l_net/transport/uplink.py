"""The connection to the coordinator, for agents and operators alike."""

import json
import os
import struct
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import zmq

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import MAX_MESSAGE_BYTES
from d4l_net.protocol.codec import BadMessage, VersionMismatch, decode, encode
from d4l_net.protocol.messages import Command, Message, Refusal, Status
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import Token

_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL,
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL,
    zmq.EVENT_HANDSHAKE_FAILED_AUTH,
)
_REFUSED_FOR = 2.0  # seconds of failed handshakes; a shorter spell may be a coordinator that is starting
_COMMAND_TIMEOUT = 7.0


class Uplink:
    """Every message starts with the token's secret. The routing id names this process across reconnections."""

    def __init__(
        self,
        context: sockets.Context,
        loop: sockets.Loop,
        coordinator: Endpoint,
        token: Token,
        insecure: bool,
        deliver: Callable[[Message | None], None],  # None for a message that cannot be decoded
    ) -> None:
        self._context, self._loop, self._deliver = context, loop, deliver
        self._coordinator, self._token = coordinator, token
        self.keys: tuple[bytes, bytes] | None = None if insecure else zmq.curve_keypair()
        self.heard_at: float | None = None
        self._session = os.urandom(16).hex().encode()
        self._refused_since: float | None = None
        self._redial_at: float | None = None
        self._dial()

    def _dial(self) -> None:
        self._socket = sockets.new_socket(
            self._context, zmq.DEALER, MAX_MESSAGE_BYTES, self._coordinator.is_ipv6
        )
        self._socket.routing_id = self._session
        if self.keys:
            sockets.dial_curve(self._socket, self.keys, self._token.server_key)
        self._monitor = self._socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | sum(_FAILURES), f"inproc://monitor-{os.urandom(8).hex()}"
        )
        self._loop.watch(self._socket, self._receive)
        self._loop.watch(self._monitor, self._observe)
        self._socket.connect(str(self._coordinator))

    def redial(self) -> None:
        self._redial_at = None
        self.close()
        self._dial()

    def tend(self) -> bool:
        """libzmq gives up after some failed handshakes, so try again. True if queued messages were discarded."""
        due = self._redial_at is not None and time.monotonic() >= self._redial_at
        if due:
            self.redial()
        return due

    def close(self, linger: float = 0.0) -> None:
        self._socket.disable_monitor()
        for socket in (self._monitor, self._socket):
            self._loop.forget(socket)
            socket.close(linger=int(1000 * linger))

    def send(self, message: Message) -> None:
        sockets.send(self._socket, encode(message, self._token.secret))

    def _receive(self) -> None:
        if (frame := sockets.next_frame(self._socket)) is None:
            return
        self.heard_at = time.monotonic()
        try:
            message = decode(frame)
        except VersionMismatch as error:
            raise D4LError(
                error.advice(here="this machine", there="the coordinator"), ErrorKind.VERSION
            ) from None
        except BadMessage:
            message = None
        self._deliver(message)

    def _observe(self) -> None:
        for frames in sockets.arrivals(self._monitor):
            now = time.monotonic()
            if struct.unpack_from("=H", frames[0])[0] not in _FAILURES:
                self._refused_since = self._redial_at = None
                continue
            self._refused_since = self._refused_since or now
            self._redial_at = self._redial_at or now + 0.2
            # Once it has answered, a proxy in front of a restarting coordinator is the likelier cause.
            if now - self._refused_since > _REFUSED_FOR and self.heard_at is None:
                raise D4LError(
                    f"{self._coordinator} refuses the handshake: wrong token, or --insecure on one side only; "
                    "copy the token from this job's --out directory",
                    ErrorKind.TOKEN,
                )


def command(
    coordinator: Endpoint, token: Token, name: str, insecure: bool = False, agent: str = ""
) -> dict[str, Any]:
    """Give an operator's command, and return the status that follows. Each is safe to repeat."""
    replies: list[Message | None] = []
    with (
        sockets.new_context(insecure) as context,
        closing(sockets.Loop()) as loop,
        closing(Uplink(context, loop, coordinator, token, insecure, replies.append)) as uplink,
    ):
        now = repeat_at = time.monotonic()
        deadline = now + _COMMAND_TIMEOUT
        while not replies and now < deadline:
            if uplink.tend() or now >= repeat_at:
                uplink.send(Command(name, agent))
                repeat_at = now + 2.0
            loop.run_once(now + 0.1)
            now = time.monotonic()
    match replies:
        case [Refusal(reason=reason), *_]:
            raise D4LError(f"{name} was refused: {reason}")
        case [Status(json=status), *_]:
            return dict(json.loads(status))
    raise D4LError(f"no answer from {coordinator}; check the address, and that the job is still running")
