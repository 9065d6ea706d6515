"""Encryption from one agent to another, so that the relay between them can neither read nor forge."""

import hashlib
import struct

from nacl.bindings import crypto_scalarmult
from nacl.exceptions import CryptoError
from nacl.secret import Aead
from zmq.utils import z85

_LABEL = b"d4l-net relay"  # other uses of a pair's secret have other labels


class Seal:
    """Each direction has a key of its own, so a message cannot be turned back on its sender."""

    def __init__(self, keys: tuple[bytes, bytes], peer_key: bytes) -> None:
        """All keys are in Z85. Raises ValueError for a peer's key that is none."""
        try:
            secret = crypto_scalarmult(z85.decode(keys[1]), z85.decode(peer_key.ljust(40, b" ")[:40]))
        except (CryptoError, KeyError, struct.error) as error:
            raise ValueError("not a public key") from error
        self._outward = Aead(hashlib.sha256(_LABEL + secret + keys[0] + peer_key).digest())
        self._inward = Aead(hashlib.sha256(_LABEL + secret + peer_key + keys[0]).digest())

    def close(self, kind: int, text: bytes | bytearray) -> bytes:
        return self._outward.encrypt(bytes(text), bytes([kind]))  # under a random nonce

    def open(self, kind: int, sealed: bytes) -> bytes | None:
        """None unless the peer sealed exactly this, for this agent and as this kind."""
        try:
            return self._inward.decrypt(sealed, bytes([kind]))
        except CryptoError:
            return None
