"""A way out through a SOCKS5 or HTTP proxy. libzmq dials a port on loopback, and threads carry the bytes on."""

import base64
import logging
import socket
import threading
from contextlib import suppress

from d4l_net.errors import printable
from d4l_net.transport.addresses import Endpoint, Proxy

_CONNECT_WITHIN = 20.0
_BUFFER = 1 << 16  # small, so that a slow link shows at the socket that libzmq writes to
_REMEDIES = "check --proxy with its user and password, and that the proxy allows this port"
log = logging.getLogger(__name__)

#: The newest failure on the way to each endpoint. It is logged only when it changes.
refusals: dict[Endpoint, str] = {}


def open_stream(target: Endpoint, timeout: float) -> socket.socket:
    """A plain TCP connection, through the endpoint's proxy if it has one. Names are then resolved there."""
    if (proxy := target.proxy) is None:
        return socket.create_connection((target.host, target.port), timeout)
    try:
        return (_through_http if proxy.scheme == "http" else _through_socks)(proxy, target, timeout)
    except _Unreachable:
        raise ConnectionError(f"cannot reach the proxy {proxy}; check --proxy, and that it runs") from None
    except (OSError, ValueError) as error:
        reason = printable(str(error)[:100]) or "no answer"
        raise ConnectionError(
            f"the proxy {proxy} does not connect to {target} ({reason}); if that is up, {_REMEDIES}"
        ) from None


class _Unreachable(Exception):
    """The proxy itself."""


def _through_socks(proxy: Proxy, target: Endpoint, timeout: float) -> socket.socket:
    import python_socks
    from python_socks.sync import Proxy as Client

    client = Client(
        python_socks.ProxyType.SOCKS5, proxy.host, proxy.port, proxy.user, proxy.password, rdns=True
    )
    try:
        stream: socket.socket = client.connect(target.host, target.port, timeout)
    except python_socks.ProxyConnectionError:
        raise _Unreachable from None
    except python_socks.ProxyError as error:
        raise ConnectionError(str(error)) from None
    return stream


def _through_http(proxy: Proxy, target: Endpoint, timeout: float) -> socket.socket:
    try:
        stream = socket.create_connection((proxy.host, proxy.port), timeout)
    except (OSError, UnicodeError):
        raise _Unreachable from None
    try:
        _ask_http(stream, proxy, target)
    except OSError:
        stream.close()
        raise
    return stream


def _ask_http(stream: socket.socket, proxy: Proxy, target: Endpoint) -> None:
    """ZeroMQ speaks first, and HTTP libraries lose what comes in the same packet as the proxy's reply."""
    place = str(target).removeprefix("tcp://")
    lines = [f"CONNECT {place} HTTP/1.1", f"Host: {place}"]
    if proxy.user:
        login = base64.b64encode(f"{proxy.user}:{proxy.password or ''}".encode()).decode()
        lines.append(f"Proxy-Authorization: Basic {login}")
    stream.sendall("\r\n".join([*lines, "", ""]).encode())
    reply = bytearray()
    while not reply.endswith((b"\r\n\r\n", b"\n\n")):
        if len(reply) > _BUFFER or not (byte := stream.recv(1)):
            raise ConnectionError("no answer in HTTP")
        reply += byte
    status = reply.decode("latin-1").splitlines()[0].partition(" ")[2]
    if not status.startswith("2"):
        raise ConnectionError(status)


class Tunnel:
    """Whatever connects to `entrance` is connected to the target."""

    def __init__(self, target: Endpoint, vital: bool) -> None:
        """A failure to reach a target that is not `vital` is to be expected, and earns no warning."""
        self._target, self._level = target, logging.WARNING if vital else logging.INFO
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self.entrance = Endpoint(*self._listener.getsockname())
        self._closed = False
        self._carrier: threading.Thread | None = None
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self, linger: float = 0.0) -> None:
        """Waits that long for the last bytes to be passed on."""
        self._closed = True
        with suppress(OSError):  # not every system wakes `accept` when its socket is closed
            socket.create_connection((self.entrance.host, self.entrance.port), 1.0).close()
        if self._carrier:
            self._carrier.join(linger)

    def _accept(self) -> None:
        with self._listener, suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self._closed:
                    near.close()
                    return
                carrier = threading.Thread(target=self._carry, args=(near,), daemon=True)
                carrier.start()
                self._carrier = carrier

    def _carry(self, near: socket.socket) -> None:
        with near:
            try:
                far = open_stream(self._target, _CONNECT_WITHIN)
            except OSError as error:
                before, refusals[self._target] = refusals.get(self._target), str(error)
                if before != str(error):
                    log.log(self._level, "%s", error)
                return
            refusals.pop(self._target, None)
            with far:
                far.settimeout(None)
                for stream in (near, far):
                    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                inward = threading.Thread(target=_pump, args=(far, near), daemon=True)
                inward.start()
                _pump(near, far)
                with suppress(OSError):
                    far.shutdown(socket.SHUT_RD)
                inward.join()


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while chunk := source.recv(_BUFFER):
            sink.sendall(chunk)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
