"""What stands between two sites, on loopback: a forwarder, and a SOCKS5 or HTTP proxy."""

import base64
import socket
import sys
import threading
import time
from contextlib import suppress


class Forwarder:
    """Like `ssh -L`, it accepts, and closes if nothing is behind it. `rate` is in bytes a second, each way."""

    def __init__(self, port=None, rate=None, host="127.0.0.1"):
        self.target, self.rate, self.accepted, self.tape = port, rate, 0, bytearray()
        self._server, self._streams = socket.create_server((host, 0)), []
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def connect(self, near):
        if self.target is None:
            raise ConnectionError
        return socket.create_connection(("127.0.0.1", self.target))

    def cut(self):
        for stream in self._streams:
            with suppress(OSError):
                stream.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._streams.append(self._server)
        self.cut()

    def _accept(self):
        with self._server, suppress(OSError):
            while True:
                near, _ = self._server.accept()
                self.accepted += 1
                threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near):
        with near, suppress(OSError, IndexError), self.connect(near) as far:
            self._streams += [near, far]
            back = threading.Thread(target=self._pump, args=(far, near), daemon=True)
            back.start()
            self._pump(near, far)
            back.join()

    def _pump(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while chunk := source.recv(1024 if self.rate else 1 << 16):
                self.tape += chunk
                sink.sendall(chunk)
                if self.rate:
                    time.sleep(len(chunk) / self.rate)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class ProxyServer(Forwarder):
    """It connects only to the hosts in `names`, which may be names that nothing else can resolve."""

    def __init__(self, names, login=None, host="127.0.0.1"):
        self.names, self.login, self.asked = names, login, []
        super().__init__(host=host)

    def connect(self, near):
        socks = near.recv(1, socket.MSG_PEEK) == b"\x05"
        host, port = self._read_socks(near) if socks else self._read_http(near)
        self.asked.append((host, port))
        try:
            far = socket.create_connection((self.names[host], port), 5)
        except (KeyError, OSError):
            near.sendall(b"\x05\x02\0\x01" + bytes(6) if socks else b"HTTP/1.1 403 Forbidden\r\n\r\n")
            raise ConnectionError from None
        far.settimeout(None)
        # The far end speaks first, and a real proxy may pass that on in the same packet as its own reply.
        reply = b"\x05\0\0\x01" + bytes(6) if socks else b"HTTP/1.1 200 Connection established\r\n\r\n"
        near.sendall(reply + far.recv(10))
        return far

    def _read_socks(self, near):
        def take(size):
            return near.recv(size, socket.MSG_WAITALL)

        take(take(2)[1])
        near.sendall(b"\x05\x02" if self.login else b"\x05\0")
        if self.login:
            right = b":".join([take(take(2)[1]), take(take(1)[0])]).decode() == self.login
            near.sendall(b"\x01\0" if right else b"\x01\x01")
            if not right:
                raise ConnectionError
        host = take(take(1)[0]).decode() if take(4)[3] == 3 else socket.inet_ntoa(take(4))
        return host, int.from_bytes(take(2), "big")

    def _read_http(self, near):
        request = b""
        while not request.endswith(b"\r\n\r\n"):
            request += bytes([near.recv(1)[0]])
        if self.login and base64.b64encode(self.login.encode()) not in request:
            near.sendall(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
            raise ConnectionError
        host, _, port = request.split()[1].decode().rpartition(":")
        return host, int(port)


if __name__ == "__main__":  # a proxy on a host of its own: its address, and the one host that it allows
    own, allowed = sys.argv[1:]
    print("port", ProxyServer({allowed: allowed}, host=own).port, flush=True)
    threading.Event().wait()
