"""TCP endpoints as users write them, and the address at which neighbours can reach this machine."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from d4l_net.errors import D4LError

_PATTERN = re.compile(r"(?:tcp://)?(?:\[([0-9A-Fa-f:.]+)\]|([\w.*-]+))(?::(\d{1,5}|\*))?/?", re.ASCII)
_ANYWHERE = ("*", "0.0.0.0", "::")


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int = 0  # 0: any free one

    def __str__(self) -> str:
        return f"tcp://{f'[{self.host}]' if self.is_ipv6 else self.host}:{self.port or '*'}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_wildcard(self) -> bool:
        return self.host in _ANYWHERE

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def parse_endpoint(text: str, flag: str, needs_port: bool = False) -> Endpoint:
    match = _PATTERN.fullmatch(text.strip())
    port = int(match[3]) if match and match[3] and match[3] != "*" else 0
    if match is None or port > 65535 or (needs_port and not port):
        raise D4LError(f"{flag} '{text}' is not an address; write it as tcp://HOST:PORT")
    return Endpoint(match[1] or match[2], port)


def route_to(target: Endpoint) -> str | None:
    """This machine's address on its route to `target`, or None if there is no route yet. Sends no packet."""
    family = socket.AF_INET6 if target.is_ipv6 else socket.AF_INET
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((target.host, target.port))
            return str(probe.getsockname()[0])
    except (OSError, UnicodeError):
        return None
