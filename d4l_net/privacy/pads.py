"""One agent's masks. Each is drawn from a pair's secret: one of the two adds it, and the other subtracts it."""

from collections.abc import Sequence

import numpy as np

from d4l_net.arrays import Array
from d4l_net.privacy.streams import agree, normal, public_key, stream

FEWEST_MEMBERS = 3  # of two, each could take its own term from the total
_MOST_FOR_ALL_PAIRS = 16
_NEIGHBOURS = 4  # on either side, in a larger job


def partners_of(position: int, keys: Sequence[bytes]) -> tuple[bytes, ...]:
    """With whom the member at that position shares masks. Without any one member, the pairs still join all others."""
    count = len(keys)
    near = range(1, count) if count <= _MOST_FOR_ALL_PAIRS else range(-_NEIGHBOURS, _NEIGHBOURS + 1)
    return tuple(keys[(position + offset) % count] for offset in near if offset)


class Pads:
    def __init__(self, secret: bytes, partners: Sequence[bytes]) -> None:
        """`partners` are public keys. A ValueError if they could not hide anything."""
        own = public_key(secret)
        if len({own, *partners}) < max(FEWEST_MEMBERS, len(partners) + 1):
            raise ValueError("too few partners")
        self._secret = secret
        self._pairs = [(1 if own < other else -1, agree(secret, other)) for other in partners]

    def normal(self, purpose: str, count: int) -> Array:
        """Over all members these sum to zero, but for rounding."""
        total = np.zeros(count)
        for sign, secret in self._pairs:
            total += sign * normal(secret, purpose, count)
        return total

    def uniform(self, purpose: str, size: int) -> int:
        """Uniform modulo 256^size. Over all members these sum to exactly zero."""
        return sum(sign * int.from_bytes(stream(secret, purpose, size)) for sign, secret in self._pairs)

    def private(self, purpose: str, size: int) -> bytes:
        """Random bytes that no partner knows."""
        return stream(self._secret, purpose, size)
