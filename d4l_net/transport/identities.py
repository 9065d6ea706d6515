"""Who is calling. A token holds the coordinator's public key, which the holder pins, and a secret."""

import hmac
import logging
import os
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

import zmq
from zmq.utils import z85

from d4l_net.data.text import read_text
from d4l_net.errors import D4LError
from d4l_net.store.keys import KEY_NAME, SITES_NAME, Invitation, digest_of, read_sites
from d4l_net.store.tokens import parse_secret, write_secret

SECRET_BYTES = 32
log = logging.getLogger(__name__)


class Role(StrEnum):
    AGENT = "agent"  # one token that all sites share, for one job
    SITE = "site"  # an invited site's own, for every job of a hub
    ADMIN = "admin"
    RELAY = "relay"


@dataclass(frozen=True)
class Token:
    role: str
    server_key: bytes = field(repr=False)  # Z85, as ZeroMQ takes it
    secret: bytes = field(repr=False)

    @property
    def digest(self) -> str:
        """Tells tokens apart without revealing them."""
        return digest_of(self.secret)[:16]


@dataclass(frozen=True)
class Identity:
    role: Role
    site: str = ""
    revoked: bool = False


def read_token(path: Path) -> Token:
    role, payload = parse_secret(path, read_text(path), 32 + SECRET_BYTES)
    return Token(role, z85.encode(payload[:32]), payload[32:])


def token_if_written(path: Path) -> Token | None:
    try:
        path.stat()  # `exists` would take a folder that may not be read for one without the file
        return read_token(path)
    except FileNotFoundError:
        return None


def write_token(path: Path, token: Token) -> None:
    write_secret(path, token.role, z85.decode(token.server_key) + token.secret)


def new_keys() -> tuple[bytes, bytes]:
    """A public and a secret X25519 key, in Z85. An agent makes a new pair whenever it starts."""
    return zmq.curve_keypair() if zmq.has("curve") else (b"", b"")


class HubKey:
    """The coordinator's key in that directory, made if there is none."""

    def __init__(self, directory: Path) -> None:
        path = directory / KEY_NAME
        if not path.exists():
            write_secret(path, "key", os.urandom(32))
        _, self._seed = parse_secret(path, path.read_text("ascii", "replace"), 32)
        self.secret: bytes = z85.encode(self._seed)
        self.public: bytes = zmq.curve_public(self.secret) if zmq.has("curve") else z85.encode(bytes(32))

    def token(self, role: Role) -> Token:
        """It follows from the key, and so stays the same across restarts."""
        return Token(role, self.public, hmac.digest(self._seed, role.encode(), "sha256"))


class Keyring:
    """Writes a job's tokens into `out`. With `keys`, the key is a lasting one, and only invited sites may join."""

    def __init__(self, out: Path, keys: Path | None = None) -> None:
        self.keys = keys
        key = HubKey(keys or out)
        self.secret_key = key.secret
        self.tokens = {
            role: key.token(role) for role in (Role.ADMIN, Role.RELAY, *[Role.AGENT] * (keys is None))
        }
        for role, token in self.tokens.items():
            write_token(out / f"{role}.token", token)
        self._stamp = self._stamp_now()
        self._sites = {site.digest: site for site in read_sites(keys).sites} if keys else {}

    @property
    def sites(self) -> list[Invitation]:
        return list(self._sites.values())

    def identify(self, secret: bytes) -> Identity | None:
        for role, token in self.tokens.items():
            if hmac.compare_digest(secret, token.secret):
                return Identity(role)
        site = self._sites.get(digest_of(secret))
        return Identity(Role.SITE, site.name, revoked=site.revoked is not None) if site else None

    def refresh(self) -> list[str]:
        """Take in what `invite` and `revoke` have changed. Returns the names of the sites just revoked."""
        if self.keys is None or (stamp := self._stamp_now()) == self._stamp:
            return []
        before, self._stamp = self._sites, stamp
        try:
            self._sites = {site.digest: site for site in read_sites(self.keys).sites}
        except (D4LError, OSError) as error:
            log.warning("%s; the job goes on with the sites that it knew", error)
        active = {digest for digest, site in self._sites.items() if not site.revoked}
        return [site.name for digest, site in before.items() if not site.revoked and digest not in active]

    def _stamp_now(self) -> tuple[int, ...] | None:
        try:
            status = (self.keys / SITES_NAME).stat() if self.keys else None
        except OSError:
            return None
        return status and (status.st_ino, status.st_mtime_ns, status.st_size)
