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
_HIGHEST_RANK = 980 * _EIGHTHS  # beyond it, a multiple could overflow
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
    """For vectors made of `sections` of those lengths. No group spans two, since their sizes are unrelated.

    The bytes are each section's top rank of unit; and, deflated, each group's ranks below that, and the multiples.
    """

    def __init__(self, sections: Sequence[int]) -> None:
        starts = [np.arange(0, size, GROUP) + sum(sections[:at]) for at, size in enumerate(sections)]
        self.size = sum(sections)
        self._starts = np.concatenate(starts)
        self._lengths = np.diff(self._starts, append=self.size)
        self._groups = [len(part) for part in starts]  # in each section
        self._firsts = np.cumsum([0, *self._groups[:-1]])

    def round(self, values: Array, bits: Sequence[int]) -> tuple[bytes, Array]:
        """The bytes, and what they stand for. A group's largest entry takes its section's bits, with its sign."""
        levels = np.repeat([2.0 ** (count - 1) - 1 for count in bits], self._groups)
        largest = np.maximum.reduceat(np.abs(values), self._starts)
        fractions, powers = np.frexp(np.maximum(largest / levels, 1e-300))
        ranks = (_EIGHTHS * (powers - 2) + np.ceil(2 * _EIGHTHS * fractions)).astype("<i2")
        tops = np.maximum.reduceat(ranks, self._firsts).astype("<i2")
        drops = np.minimum(np.repeat(tops, self._groups) - ranks, 255).astype(np.uint8)
        units = self._units(tops, drops)
        whole = _WHOLE[min(size for size in _WHOLE if 8 * size >= max(bits))]
        multiples = np.rint(values / units).astype(whole)
        packer = zlib.compressobj(wbits=-15, memLevel=9, strategy=zlib.Z_HUFFMAN_ONLY)
        packed = [tops.tobytes(), packer.compress(drops.data)]
        for part in np.split(multiples, self._starts[self._firsts[1:]]):  # each gets a code of its own
            packed += [packer.compress(part.data), packer.flush(zlib.Z_BLOCK)]
        return b"".join([*packed, packer.flush()]), multiples * units

    def rebuild(self, packed: bytes) -> Array | None:
        """None for bytes that `round` could not have given."""
        cut, groups = 2 * len(self._groups), len(self._starts)
        try:
            plain = zlib.decompressobj(-15).decompress(packed[cut:], groups + max(_WHOLE) * self.size + 1)
        except zlib.error:
            return None
        size, rest = divmod(len(plain) - groups, self.size)
        if rest or size not in _WHOLE or (tops := np.frombuffer(packed[:cut], "<i2")).max() > _HIGHEST_RANK:
            return None
        units = self._units(tops, np.frombuffer(plain, np.uint8, groups))
        return np.asarray(np.frombuffer(plain, _WHOLE[size], offset=groups) * units)

    def _units(self, tops: Array, drops: Array) -> Array:
        powers, steps = np.divmod(np.repeat(tops.astype(np.int32), self._groups) - drops, _EIGHTHS)
        return np.repeat(np.ldexp(1 + steps / _EIGHTHS, powers), self._lengths)
