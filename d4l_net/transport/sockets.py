"""Socket options, binding and the poll loop that both daemons share.

A plain poller, not asyncio: it cannot miss a wake-up, and costs less for each message.
"""

import contextlib
import logging
import math
import os
import resource
import time
from collections.abc import Callable, Iterator
from typing import Any

import zmq
from zmq.utils import z85

from d4l_net.errors import D4LError
from d4l_net.protocol.messages import MOST_ROUNDS_A_TICK
from d4l_net.transport.addresses import Endpoint, resolve

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

#: Messages queued for one peer, in each direction. Sizes are capped too, so a stalled peer holds bounded bytes.
QUEUE_LENGTH = 4 * MOST_ROUNDS_A_TICK
#: Room for framing, encryption and a message's small fields.
FRAME_SLACK = 4096
FAIR_SHARE = 16  # messages taken from one socket before the others get a turn
_NOW = int(zmq.NOBLOCK)
MORE_NOW = int(zmq.SNDMORE | zmq.NOBLOCK)
log = logging.getLogger(__name__)


def new_context(insecure: bool) -> Context:
    if not insecure and not zmq.has("curve"):
        raise D4LError("this ZeroMQ has no CURVE encryption; install pyzmq's own wheel, or pass --insecure")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 16384 if hard == resource.RLIM_INFINITY else min(hard, 16384)
    if 0 < soft < wanted:  # each neighbour takes a few descriptors
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    context: Context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, 16384)
    return context


def new_socket(context: Context, kind: int, largest: int) -> Socket:
    made = context.socket(kind)
    made.linger = 0
    made.sndhwm = made.rcvhwm = QUEUE_LENGTH
    made.maxmsgsize = largest + FRAME_SLACK
    made.reconnect_ivl, made.reconnect_ivl_max, made.connect_timeout = 20, 500, 3000
    # TCP keepalive holds NAT mappings open. ZMTP heartbeats stay off: with a full queue they can abort libzmq.
    made.tcp_keepalive, made.tcp_keepalive_idle, made.tcp_keepalive_intvl = 1, 30, 10
    return made


def monitor_of(watched: Socket, events: int) -> Socket:
    """pyzmq's own name for a monitor repeats with the descriptor, while the last may still be closing."""
    return watched.get_monitor_socket(events, f"inproc://monitor-{os.urandom(8).hex()}")


def serve_curve(server: Socket, secret_key: bytes) -> None:
    server.curve_secretkey, server.curve_server = secret_key, True


def dial_curve(client: Socket, keys: tuple[bytes, bytes], server_key: bytes) -> None:
    client.curve_publickey, client.curve_secretkey = keys
    client.curve_serverkey = server_key


def bind(server: Socket, endpoint: Endpoint) -> Endpoint:
    """Returns where it listens. The system picks a free port as it binds, so two runs cannot collide."""
    try:
        # libzmq binds addresses, not host names.
        first, *others = resolve(endpoint) if endpoint.is_name else [endpoint.host]
        bound = _bind(server, Endpoint(first, endpoint.port))
    except (zmq.ZMQError, OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == zmq.EADDRINUSE:
            raise D4LError(
                f"--bind {endpoint}: the port is in use; stop its user or choose another port"
            ) from None
        reason = getattr(error, "strerror", None) or error
        raise D4LError(f"--bind {endpoint}: {reason}; use an address of this machine, or 0.0.0.0") from None
    for host in others:
        with contextlib.suppress(zmq.ZMQError):
            _bind(server, Endpoint(host, bound.port))
    if bound.is_loopback and not endpoint.is_loopback:
        log.warning(
            "--bind %s means %s here, which no other machine can reach; to be reached, bind 0.0.0.0",
            endpoint.host,
            bound.host,
        )
    return bound


def _bind(server: Socket, address: Endpoint) -> Endpoint:
    server.ipv6 = address.is_ipv6
    server.bind(str(address))
    host, _, port = server.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://").rpartition(":")
    return Endpoint(host.strip("[]"), int(port))


def send(sender: Socket, frame: bytes | bytearray) -> None:
    """A full queue loses the message, which the protocol repairs; blocking would stall everything else."""
    try:  # noqa: SIM105  (a context manager costs more than the send)
        sender.send(frame, _NOW)
    except zmq.Again:
        pass


def next_frame(receiver: Socket) -> bytes | None:
    """One frame, for sockets whose messages have only one. The poller reports any more again."""
    try:
        return receiver.recv(_NOW)
    except zmq.Again:
        return None


def next_traced(receiver: Socket) -> zmq.Frame | None:
    """Like `next_frame`, but not copied, and with what libzmq knows of the connection that it came on."""
    try:
        return receiver.recv(_NOW, copy=False)
    except zmq.Again:
        return None


def key_of(frame: zmq.Frame) -> bytes:
    """The key that its sender proved to a `Doorkeeper`."""
    return str(frame.get("User-Id")).encode()


def arrivals(receiver: Socket) -> Iterator[list[bytes]]:
    """The messages waiting on a socket, each with all its frames."""
    for _ in range(FAIR_SHARE):
        if (first := next_frame(receiver)) is None:
            return
        frames = [first]
        while receiver.getsockopt(zmq.RCVMORE):
            frames.append(receiver.recv())
        yield frames


class Loop:
    """Calls a handler for each readable socket or descriptor. Other threads and signal handlers can wake it."""

    def __init__(self) -> None:
        self._handlers: dict[Any, Callable[[], None]] = {}
        self._items: list[tuple[Any, int]] = []
        self._alarm, self._bell = os.pipe()
        os.set_blocking(self._bell, False)
        self.watch(self._alarm, self._silence)

    def _silence(self) -> None:
        os.read(self._alarm, 512)

    def watch(self, source: Socket | int, handler: Callable[[], None]) -> None:
        self._handlers[source] = handler
        self._items = [(item, int(zmq.POLLIN)) for item in self._handlers]

    def forget(self, source: Socket | int) -> None:
        del self._handlers[source]
        self._items = [item for item in self._items if item[0] in self._handlers]

    def wake(self) -> None:
        with contextlib.suppress(OSError):
            os.write(self._bell, b".")

    def run_once(self, until: float) -> None:
        wait = min(1.0, max(0.0, until - time.monotonic()))
        for source, _ in zmq.zmq_poll(self._items, math.ceil(1000 * wait)):
            if handler := self._handlers.get(source):
                handler()

    def close(self) -> None:
        bell, self._bell = self._bell, -1
        os.close(self._alarm)
        os.close(bell)


class Doorkeeper:
    """Admits clients by their keys. Without one, a CURVE server admits anyone, so make it before the bind."""

    def __init__(self, context: Context, loop: Loop, admits: Callable[[bytes], bool]) -> None:
        self._loop, self._admits = loop, admits
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        loop.watch(self._socket, self._answer)

    def _answer(self) -> None:
        version, request, _, address, _, mechanism, *credentials = self._socket.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        known = bool(key) and self._admits(key)
        if not known:
            log.debug("refused a connection from %s, whose key is not on the roster", address.decode())
        self._socket.send_multipart([version, request, b"200" if known else b"400", b"", key, b""])
