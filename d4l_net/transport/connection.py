"""What the system knows of a TCP connection that libzmq owns: whether bytes move on it.

libzmq hands over only whole messages, so without this a large one on a slow link would look like silence.
"""

import os
import socket
import stat
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zmq

_TCP_INFO = struct.Struct("=144xI4xI")  # of Linux's tcp_info: bytes not yet sent, and data segments received
_SMALL = 512  # bytes; heartbeats and markers are smaller


class Connection:
    """libzmq may close the descriptor at any time, and the system reuse it, so each use checks what it is."""

    def __init__(self, descriptor: int, port: int) -> None:
        """`port` is that of either end. A connection without it is another one, and counts as closed."""
        self._descriptor, self._inode = descriptor, _inode(descriptor)
        self._segments, self._small, self._large = 0, False, False
        ports = []
        with suppress(OSError, IndexError), self._borrowed() as stream:
            ports = [stream.getsockname()[1], stream.getpeername()[1]]
        if port not in ports:
            self._inode = None

    @property
    def is_open(self) -> bool:
        return self._inode is not None and self._inode == _inode(self._descriptor)

    @property
    def is_backed_up(self) -> bool:
        """Whether bytes wait for their turn to leave."""
        return self._counts()[0] > 0

    def is_same(self, other: "Connection") -> bool:
        return self._inode == other._inode

    def note(self, size: int) -> None:
        """A whole message has come."""
        if size < _SMALL:
            self._small = True
        else:
            self._large = True

    def is_busy(self) -> bool:
        """Whether large messages, or parts of one, came since the last call. Others may be stuck behind them."""
        before, self._segments = self._segments, self._counts()[1]
        busy = self._large or (self._segments not in (before, 0) and not self._small)
        self._small = self._large = False
        return busy

    def end(self) -> None:
        """libzmq cannot drop one peer, but cleans up after a connection that was shut down."""
        with suppress(OSError), self._borrowed() as stream:
            stream.shutdown(socket.SHUT_RDWR)

    def _counts(self) -> tuple[int, ...]:
        """Zeros where the system cannot tell."""
        if sys.platform == "linux":
            with suppress(OSError, struct.error), self._borrowed() as stream:
                return _TCP_INFO.unpack(
                    stream.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                )
        return 0, 0

    @contextmanager
    def _borrowed(self) -> Iterator[socket.socket]:
        if not self.is_open:
            raise ConnectionError
        stream = socket.socket(fileno=self._descriptor)
        try:
            yield stream
        finally:
            stream.detach()


def descriptor_of(frame: zmq.Frame) -> int:
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return -1


def _inode(descriptor: int) -> int | None:
    try:
        found = os.fstat(descriptor)
    except OSError:
        return None
    return found.st_ino if stat.S_ISSOCK(found.st_mode) else None


class Callers:
    """The connections to one listening socket, each under the name of whoever last spoke on it."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._known: dict[int, tuple[bytes, Connection]] = {}  # by descriptor
        self._newest: dict[bytes, Connection] = {}

    def note(self, name: bytes, frame: zmq.Frame) -> None:
        descriptor = descriptor_of(frame)
        known = self._known.get(descriptor)
        if known is None or known[0] != name or not known[1].is_open:
            known = self._known[descriptor] = name, Connection(descriptor, self._port)
            self._newest[name] = known[1]
        known[1].note(len(frame))

    def connection(self, name: bytes) -> Connection | None:
        connection = self._newest.get(name)
        return connection if connection and connection.is_open else None

    def end(self, name: bytes) -> None:
        for owner, connection in self._known.values():
            if owner == name:
                connection.end()

    def busy(self) -> list[bytes]:
        """Whose large messages have moved since the last call. Also forgets connections that have closed."""
        self._known = {number: known for number, known in self._known.items() if known[1].is_open}
        self._newest = {
            name: found for name, found in self._known.values() if self._newest.get(name) is found
        }
        return [name for name, connection in self._known.values() if connection.is_busy()]
