"""A vector in a few bits an entry: whole multiples of a unit for each 64 entries, Huffman coded.

Both ends must rebuild the same bits on any machine, so a unit is a binary fraction times a power of two.
"""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from d4l_net.arrays import Array

GROUP = 64
MOST_BITS = 32
_WHOLE = {1: "i1", 2: "<i2", 4: "<i4"}  # by bytes
_EIGHTHS = 8  # units in each octave
_MOST_ROWS = 64  # enough to tell a matrix's range, at a cost that stays small


def bits_for(matrix: Array) -> int:
    """The precision at which a matrix's weaker directions outlast rounding against its strongest.

    Columns that lie far from zero, or differ much in size, leave most of what there is to learn in those. With a
    range of 2^r from the largest singular value to the median one, 2r − 10 bits learned as well as exact shares.
    """
    rows = matrix[:: -(-len(matrix) // _MOST_ROWS)]
    rows = rows[rows.any(axis=1)][:, rows.any(axis=0)]
    if not rows.size:
        return 0
    rows /= np.abs(rows).max()
    squares = np.linalg.eigvalsh(rows @ rows.T if len(rows) <= rows.shape[1] else rows.T @ rows)
    middle = max(squares[(len(squares) - 1) // 2], 1e-30)
    return min(MOST_BITS, round(math.log2(squares[-1] / middle)) - 10)


class Rounder:
    """For vectors made of `sections` of those lengths. No group spans two, since their sizes are unrelated."""

    def __init__(self, sections: Sequence[int]) -> None:
        ends = np.cumsum(sections)
        self.size = int(ends[-1])
        self._starts = np.concatenate(
            [np.arange(end - size, end, GROUP) for size, end in zip(sections, ends, strict=True)]
        )
        self._lengths = np.diff(self._starts, append=self.size)

    def round(self, values: Array, bits: int) -> tuple[bytes, Array]:
        """The bytes, and what they stand for. Each group's largest entry takes that many bits, with its sign."""
        levels = 2 ** (bits - 1) - 1
        fractions, powers = np.frexp(
            np.maximum(np.maximum.reduceat(np.abs(values), self._starts) / levels, 1e-300)
        )
        ranks = (_EIGHTHS * (powers - 2) + np.ceil(2 * _EIGHTHS * fractions)).astype("<i2")
        units = self._units(ranks)
        multiples = np.rint(values / units).astype(_WHOLE[min(size for size in _WHOLE if 8 * size >= bits)])
        packer = zlib.compressobj(wbits=-15, memLevel=9, strategy=zlib.Z_HUFFMAN_ONLY)
        return ranks.tobytes() + packer.compress(multiples.data) + packer.flush(), multiples * units

    def rebuild(self, packed: bytes) -> Array | None:
        """None for bytes that `round` could not have given."""
        cut = 2 * len(self._starts)
        try:
            plain = zlib.decompressobj(-15).decompress(packed[cut:], max(_WHOLE) * self.size + 1)
        except zlib.error:
            return None
        if len(plain) % self.size or len(plain) // self.size not in _WHOLE:
            return None
        multiples = np.frombuffer(plain, _WHOLE[len(plain) // self.size])
        ranks = np.frombuffer(packed[:cut], "<i2")
        return multiples * self._units(ranks) if ranks.max() < 980 * _EIGHTHS else None

    def _units(self, ranks: Array) -> Array:
        powers, steps = np.divmod(ranks.astype(np.int32), _EIGHTHS)
        return np.repeat(np.ldexp(1 + steps / _EIGHTHS, powers), self._lengths)
