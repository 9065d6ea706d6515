"""TCP endpoints as users write them, and the address at which neighbours can reach this machine."""

import ipaddress
import re
import socket
from contextlib import suppress
from dataclasses import dataclass, field, replace
from urllib.parse import unquote, urlsplit

from d4l_net.errors import D4LError

_PATTERN = re.compile(r"(?:tcp://)?(?:\[([0-9A-Fa-f:.]+)\]|([\w.*-]+))(?::(\d{1,5}|\*))?/?", re.ASCII)
_ANYWHERE = ("*", "0.0.0.0", "::")
_PROXY_PORTS = {"socks5": 1080, "socks5h": 1080, "http": 80}


@dataclass(frozen=True)
class Proxy:
    scheme: str
    host: str
    port: int
    user: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return str(Endpoint(self.host, self.port)).replace("tcp", self.scheme, 1)


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int = 0  # 0: any free one
    proxy: Proxy | None = None  # through which this machine reaches it

    def __str__(self) -> str:
        return f"tcp://{f'[{self.host}]' if self.is_ipv6 else self.host}:{self.port or '*'}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_wildcard(self) -> bool:
        return self.host in _ANYWHERE

    @property
    def is_name(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return not self.is_wildcard
        return False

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


def parse_proxy(text: str) -> Proxy:
    """The error never quotes the text, which may hold a password."""
    try:
        url = urlsplit(text.strip())
        if url.hostname and url.path in ("", "/") and not url.query and not url.fragment:
            user, password = (part and unquote(part) for part in (url.username, url.password))
            usual_port = _PROXY_PORTS[url.scheme]
            return Proxy(url.scheme, url.hostname, url.port or usual_port, user, password)
    except (ValueError, KeyError):
        pass
    raise D4LError(
        "--proxy is not a proxy's address; write it as socks5://HOST:PORT or http://HOST:PORT, "
        "with USER:PASSWORD@ before the host if needed, and any of / ? # in those as %2F %3F %23"
    )


def advertised_by(address: str, coordinator: Endpoint) -> Endpoint:
    """Where to dial a peer or a relay. One that advertises loopback runs beside the coordinator."""
    endpoint = parse_endpoint(address, "--advertise", needs_port=True)
    beside = endpoint.is_loopback and not coordinator.is_loopback
    return replace(coordinator, host=coordinator.host if beside else endpoint.host, port=endpoint.port)


def resolve(endpoint: Endpoint) -> list[str]:
    """Its first IPv4 address and its first IPv6 address, in that order, as far as it has them."""
    firsts: dict[int, str] = {}
    for family, *_, address in socket.getaddrinfo(endpoint.host, None, type=socket.SOCK_STREAM):
        firsts.setdefault(family, str(address[0]))
    return [firsts[family] for family in sorted(firsts)]


def route_to(target: Endpoint, ipv6: bool = False) -> str | None:
    """This machine's address on its route to `target`, or None if there is no route yet. Sends it no packet."""
    if target.proxy:
        target = Endpoint(target.proxy.host, target.proxy.port)
    with suppress(OSError, UnicodeError):
        for host in resolve(target)[:: -1 if ipv6 else 1]:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect((host, target.port))
                return str(probe.getsockname()[0])
    return None


def is_this_machine(target: Endpoint) -> bool:
    with suppress(OSError, UnicodeError):
        return not target.proxy and (target.is_loopback or route_to(target) in resolve(target))
    return False


def everywhere(port: int, *known_as: Endpoint) -> Endpoint:
    """Every address of this machine: IPv6 ones too, if one of these endpoints may lead to such an address."""
    wanted = any(endpoint.is_ipv6 or endpoint.is_name for endpoint in known_as)
    return Endpoint("::" if wanted and socket.has_dualstack_ipv6() else "0.0.0.0", port)
