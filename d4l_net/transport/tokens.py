"""Tokens. Each holds the coordinator's public key, which the holder pins, and the secret of one role."""

import base64
import hashlib
import hmac
import os
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from d4l_net.errors import D4LError
from d4l_net.store.files import replacing

SECRET_BYTES = 32
_VERSION = "d4l1"
_PRIVATE = 0o600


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
    from d4l_net.data.text import read_text

    role, payload = _parse(path, read_text(path), 32 + SECRET_BYTES)
    return Token(role, z85.encode(payload[:32]), payload[32:])


def write_token(path: Path, token: Token) -> None:
    _write(path, token.role, z85.decode(token.server_key) + token.secret)


class Keyring:
    """The coordinator's key. Both tokens follow from it, so they survive a restart and can be written again."""

    def __init__(self, directory: Path) -> None:
        path = directory / "coordinator.key"
        if not path.exists():
            _write(path, "key", os.urandom(32))
        _, seed = _parse(path, path.read_text("ascii", "replace"), 32)
        self.secret_key: bytes = z85.encode(seed)
        public = zmq.curve_public(self.secret_key) if zmq.has("curve") else z85.encode(bytes(32))
        self.agent, self.admin = (
            Token(role, public, hmac.digest(seed, role.encode(), "sha256")) for role in ("agent", "admin")
        )
        for token in (self.agent, self.admin):
            write_token(directory / f"{token.role}.token", token)

    def role_of(self, secret: bytes) -> str | None:
        return next((t.role for t in (self.agent, self.admin) if hmac.compare_digest(secret, t.secret)), None)


def _write(path: Path, role: str, payload: bytes) -> None:
    text = f"{_VERSION}-{role}-{base64.b32encode(payload).decode().rstrip('=').lower()}\n".encode()
    if not path.exists() or path.read_bytes() != text:
        with replacing(path, _PRIVATE) as stream:
            stream.write(text)


def _parse(path: Path, text: str, size: int) -> tuple[str, bytes]:
    try:
        version, role, letters = "".join(text.split()).split("-")
        payload = base64.b32decode(letters + "=" * (-len(letters) % 8), casefold=True)
    except ValueError:
        version, role, payload = "", "", b""
    if version.startswith("d4l") and version != _VERSION:
        raise D4LError(f"{path}: this token is from a newer release; upgrade d4l-net")
    if version != _VERSION or len(payload) != size:
        raise D4LError(
            f"{path}: not a whole d4l-net token; copy it again from the coordinator's --out directory"
        )
    return role, payload
