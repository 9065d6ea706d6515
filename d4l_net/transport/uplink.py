"""The connection to the coordinator, for agents, relays and operators alike."""

import json
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import zmq

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.protocol.codec import BadMessage, VersionMismatch, decode, encode
from d4l_net.protocol.messages import Answer, Command, Message, Pulse, Ready, Refusal, Status
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import Token
from d4l_net.transport.line import Line
from d4l_net.transport.proxy import open_stream, refusals

_REFUSED_FOR = 2.0  # seconds of failed handshakes; a shorter spell may be a coordinator that is starting
_COMMAND_TIMEOUT = 7.0
_ZMTP_SIGNATURE = b"\xff"  # the first byte that ZeroMQ sends, unasked


class Uplink:
    """Every message starts with the token's secret."""

    def __init__(
        self,
        context: sockets.Context,
        loop: sockets.Loop,
        coordinator: Endpoint,
        token: Token,
        insecure: bool,
        deliver: Callable[[Message | None], None],  # None for a message that cannot be decoded
    ) -> None:
        self._coordinator, self._token, self._deliver = coordinator, token, deliver
        self.heard_at: float | None = None
        self._newest: bytearray | None = None
        self._knocker: threading.Thread | None = None
        self._zmtp_since: float | None = None  # since when the far end has spoken ZeroMQ's protocol
        curve = None if insecure else (zmq.curve_keypair(), token.server_key)
        self.line = Line(context, loop, coordinator, curve, self._receive, self._on_refused)

    def send(self, message: Message) -> None:
        if isinstance(message, Pulse | Ready) and self.line.is_backed_up:
            return  # both are repeated, and the bytes ahead of them show that this agent lives
        frame = encode(message, self._token.secret)
        if not isinstance(message, Answer):  # the coordinator asks again for those
            self._newest = frame
        self.line.send(frame)

    def redial(self) -> None:
        self.line.redial()

    def tend(self) -> None:
        """Call it several times a second. Any message is safe to repeat, so a new connection gets the newest."""
        if self.line.tend() and self._newest:
            self.line.send(self._newest)

    def close(self, linger: float = 0.0) -> None:
        self.line.close(linger)

    def _receive(self, frame: bytes) -> None:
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

    def _on_refused(self) -> None:
        """To libzmq, a wrong key looks the same as a forwarder with nothing behind it. A knock tells them apart."""
        if self.heard_at is not None:  # the token has worked
            return
        since = self._zmtp_since
        if since is not None and time.monotonic() - since > _REFUSED_FOR:
            raise D4LError(
                f"{self._coordinator} refuses the handshake: wrong token, or --insecure on one side only; "
                "copy the token from this job's --out directory",
                ErrorKind.TOKEN,
            )
        if self._knocker is None or not self._knocker.is_alive():
            self._knocker = threading.Thread(target=self._knock, daemon=True)
            self._knocker.start()

    def _knock(self) -> None:
        first = b""
        with suppress(OSError, UnicodeError), open_stream(self._coordinator, _COMMAND_TIMEOUT) as stream:
            first = stream.recv(1)
        self._zmtp_since = (self._zmtp_since or time.monotonic()) if first == _ZMTP_SIGNATURE else None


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
            uplink.tend()
            if now >= repeat_at:
                uplink.send(Command(name, agent))
                repeat_at = now + 2.0
            loop.run_once(now + 0.1)
            now = time.monotonic()
    match replies:
        case [Refusal(reason=reason), *_]:
            raise D4LError(f"{name} was refused: {reason}")
        case [Status(json=status), *_]:
            return dict(json.loads(status))
    raise no_answer(coordinator)


def no_answer(coordinator: Endpoint) -> D4LError:
    remedy = refusals.get(coordinator, "check the address, and that the job is still running")
    return D4LError(f"no answer from {coordinator}; {remedy}")
