"""A vector in a few bits an entry: whole multiples of a unit for each 64 entries, Huffman coded.

Both ends must rebuild the same bits on any machine, so a unit is a binary fraction times a power of two.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from d4l_net.arrays import Array

GROUP = 64
_EIGHTHS = 8  # units in each octave


class Rounder:
    """For vectors made of `sections` of those lengths. No group spans two, since their sizes are unrelated."""

    def __init__(self, sections: Sequence[int]) -> None:
        ends = np.cumsum(sections)
        self.size = int(ends[-1])
        self._starts = np.concatenate(
            [np.arange(end - size, end, GROUP) for size, end in zip(sections, ends, strict=True)]
        )
        self._lengths = np.diff(self._starts, append=self.size)

    def round(self, values: Array, levels: int) -> tuple[bytes, Array]:
        """The bytes, and what they stand for. Each group's largest entry is at most `levels` units, up to 127."""
        fractions, powers = np.frexp(
            np.maximum(np.maximum.reduceat(np.abs(values), self._starts) / levels, 1e-300)
        )
        ranks = (_EIGHTHS * (powers - 2) + np.ceil(2 * _EIGHTHS * fractions)).astype("<i2")
        units = self._units(ranks)
        multiples = np.rint(values / units).astype(np.int8)
        packer = zlib.compressobj(wbits=-15, memLevel=9, strategy=zlib.Z_HUFFMAN_ONLY)
        return ranks.tobytes() + packer.compress(multiples.data) + packer.flush(), multiples * units

    def rebuild(self, packed: bytes) -> Array | None:
        """None for bytes that `round` could not have given."""
        cut = 2 * len(self._starts)
        try:
            multiples = np.frombuffer(
                zlib.decompressobj(-15).decompress(packed[cut:], self.size + 1), np.int8
            )
        except zlib.error:
            return None
        if len(multiples) != self.size:
            return None
        ranks = np.frombuffer(packed[:cut], "<i2")
        return multiples * self._units(ranks) if ranks.max() < 1000 * _EIGHTHS else None

    def _units(self, ranks: Array) -> Array:
        powers, steps = np.divmod(ranks.astype(np.int32), _EIGHTHS)
        return np.repeat(np.ldexp(1 + steps / _EIGHTHS, powers), self._lengths)
