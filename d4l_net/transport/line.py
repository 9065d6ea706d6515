"""An outgoing connection that keeps itself up: to the coordinator, or to the relay."""

import os
import struct
import time
from collections.abc import Callable

import zmq

from d4l_net.job import MAX_MESSAGE_BYTES
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.connection import Connection
from d4l_net.transport.proxy import Tunnel

_FAILED = int(
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_EVENTS = _FAILED | zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0

Curve = tuple[tuple[bytes, bytes], bytes]  # this end's pair of keys, and the server's public key


def dial(client: sockets.Socket, target: Endpoint, ipv6: bool, vital: bool) -> Tunnel | None:
    """Returns the tunnel that a proxy takes, which the caller closes with the socket.

    libzmq tries only a name's first address, so `ipv6` says which kind to look up.
    """
    tunnel = Tunnel(target, vital) if target.proxy else None
    client.ipv6 = not tunnel and (ipv6 if target.is_name else target.is_ipv6)
    client.connect(str(tunnel.entrance if tunnel else target))
    return tunnel


class Line:
    """libzmq gives up after some failed handshakes, and repeats others at once. This pauses and tries again."""

    def __init__(
        self,
        context: sockets.Context,
        loop: sockets.Loop,
        target: Endpoint,
        curve: Curve | None,
        deliver: Callable[[bytes], None],
        refused: Callable[[], None] = lambda: None,  # a connection was accepted, but no handshake followed
        ipv6: bool = False,  # what to try first, for a name
        queue_length: int = sockets.QUEUE_LENGTH,
    ) -> None:
        self._context, self._loop, self._target, self._curve = context, loop, target, curve
        self._deliver, self._refused, self._queue_length = deliver, refused, queue_length
        self._session = os.urandom(16).hex().encode()  # names this process across reconnections
        self._pause = _FIRST_PAUSE
        self._dial_at: float | None = None  # while there is no socket
        self._connection: Connection | None = None
        self.ipv6, self.is_up = ipv6, False
        self._dial()

    @property
    def is_backed_up(self) -> bool:
        return self._connection is not None and self._connection.is_backed_up

    def is_busy(self) -> bool:
        """Whether large messages, or parts of one, came since the last call."""
        return self._connection is not None and self._connection.is_busy()

    def send(self, frame: bytes | bytearray) -> None:
        if self._dial_at is None:
            sockets.send(self._socket, frame)

    def tend(self) -> bool:
        """True if it dialled again, and so has discarded queued messages."""
        due = self._dial_at is not None and time.monotonic() >= self._dial_at
        if due:
            self._dial()
        return due

    def redial(self) -> None:
        self.close()
        self._dial()

    def close(self, linger: float = 0.0) -> None:
        if self._dial_at is not None:
            return
        self._dial_at, self._connection, self.is_up = float("inf"), None, False
        self._socket.disable_monitor()
        for socket in (self._monitor, self._socket):
            self._loop.forget(socket)
            socket.close(linger=int(1000 * linger))
        if self._tunnel:
            self._tunnel.close(linger)

    def _dial(self) -> None:
        self._dial_at = None
        self._socket = sockets.new_socket(self._context, zmq.DEALER, MAX_MESSAGE_BYTES)
        self._socket.routing_id, self._socket.sndhwm = self._session, self._queue_length
        if self._curve:
            sockets.dial_curve(self._socket, *self._curve)
        events = _EVENTS | (zmq.EVENT_CONNECT_RETRIED if self._target.is_name else 0)
        self._monitor = sockets.monitor_of(self._socket, events)
        self._loop.watch(self._socket, self._receive)
        self._loop.watch(self._monitor, self._observe)
        self._tunnel = dial(self._socket, self._target, self.ipv6, vital=True)

    def _receive(self) -> None:
        if (frame := sockets.next_frame(self._socket)) is not None:
            if self._connection:
                self._connection.note(len(frame))
            self._deliver(frame)

    def _observe(self) -> None:
        for frames in sockets.arrivals(self._monitor):
            event, value = struct.unpack_from("=HI", frames[0])
            if event == zmq.EVENT_CONNECTED:
                self._connection = Connection(
                    value, (self._tunnel.entrance if self._tunnel else self._target).port
                )
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.is_up, self._pause = True, _FIRST_PAUSE
            elif event == zmq.EVENT_DISCONNECTED:
                self.is_up, self._connection = False, None
            else:
                self._rest(refused=bool(event & _FAILED))
                return

    def _rest(self, refused: bool) -> None:
        last_words = [frame for frame, *_ in sockets.arrivals(self._socket)]
        self.close()
        self._dial_at, self._pause = time.monotonic() + self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        if not refused:  # the name may have an address of the other kind
            self.ipv6 = not self.ipv6
        for frame in last_words:
            self._deliver(frame)
        if refused:
            self._refused()
