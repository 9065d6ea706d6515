"""Tokens. Each holds the coordinator's public key, which the holder pins, and the secret of one role."""

import hashlib
import hmac
import os
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from d4l_net.data.text import read_text
from d4l_net.store.tokens import parse_secret, write_secret

SECRET_BYTES = 32


@dataclass(frozen=True)
class Token:
    role: str
    server_key: bytes = field(repr=False)  # Z85, as ZeroMQ takes it
    secret: bytes = field(repr=False)

    @property
    def digest(self) -> str:
        """Tells tokens apart without revealing them."""
        return hashlib.sha256(self.secret).hexdigest()[:16]


def read_token(path: Path) -> Token:
    role, payload = parse_secret(path, read_text(path), 32 + SECRET_BYTES)
    return Token(role, z85.encode(payload[:32]), payload[32:])


def write_token(path: Path, token: Token) -> None:
    write_secret(path, token.role, z85.decode(token.server_key) + token.secret)


class Keyring:
    """The coordinator's key. The tokens follow from it, so they survive a restart and can be written again."""

    def __init__(self, directory: Path) -> None:
        path = directory / "coordinator.key"
        if not path.exists():
            write_secret(path, "key", os.urandom(32))
        _, seed = parse_secret(path, path.read_text("ascii", "replace"), 32)
        self.secret_key: bytes = z85.encode(seed)
        public = zmq.curve_public(self.secret_key) if zmq.has("curve") else z85.encode(bytes(32))
        self.tokens = {
            role: Token(role, public, hmac.digest(seed, role.encode(), "sha256"))
            for role in ("agent", "admin", "relay")
        }
        for role, token in self.tokens.items():
            write_token(directory / f"{role}.token", token)

    def role_of(self, secret: bytes) -> str | None:
        return next(
            (role for role, token in self.tokens.items() if hmac.compare_digest(secret, token.secret)), None
        )


def new_keys() -> tuple[bytes, bytes]:
    """A public and a secret X25519 key, in Z85. An agent makes a new pair whenever it starts."""
    return zmq.curve_keypair() if zmq.has("curve") else (b"", b"")
