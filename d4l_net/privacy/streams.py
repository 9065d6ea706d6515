"""Secrets and the streams drawn from them, all by libsodium: X25519, BLAKE2b and ChaCha20.

PyNaCl is imported on first use, so that a job without masks or noise never loads it.
"""

import numpy as np

from d4l_net.arrays import Array

KEY_BYTES = 32


def public_key(secret: bytes) -> bytes:
    from nacl.public import PrivateKey

    return bytes(PrivateKey(secret).public_key)


def agree(secret: bytes, other: bytes) -> bytes:
    """The secret that only the holders of these two key pairs can compute. A ValueError for a key that is no good."""
    from nacl.exceptions import CryptoError
    from nacl.public import Box, PrivateKey, PublicKey

    try:
        return Box(PrivateKey(secret), PublicKey(other)).shared_key()
    except CryptoError:
        raise ValueError("not a public key") from None


def stream(secret: bytes, purpose: str, size: int) -> bytes:
    """Bytes that look random to anyone without the secret. Those for different purposes are independent."""
    from nacl.bindings import crypto_generichash_blake2b_salt_personal as keyed_hash
    from nacl.utils import randombytes_deterministic

    return randombytes_deterministic(size, keyed_hash(purpose.encode(), KEY_BYTES, key=secret))


def normal(secret: bytes, purpose: str, count: int) -> Array:
    """Standard normal numbers, by Box and Muller's transform of 64 bits for each radius and each angle."""
    pairs = (count + 1) // 2
    uniform = (np.frombuffer(stream(secret, purpose, 16 * pairs), "<u8").reshape(2, pairs) + 0.5) / 2.0**64
    radii, angles = np.sqrt(-2 * np.log(uniform[0])), 2 * np.pi * uniform[1]
    return np.concatenate([radii * np.cos(angles), radii * np.sin(angles)])[:count]
