"""Terms of a sum that show nothing but their total: fixed-point numbers under one-time pads that cancel exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from d4l_net.arrays import Count
from d4l_net.privacy.pads import Pads

_MANTISSA_BITS = 53


@dataclass(frozen=True)
class Grid:
    """Whole multiples of 2^exponent, in `width` bytes each. It must follow from public figures alone."""

    exponent: int
    width: Count

    @classmethod
    def around(cls, size: float) -> "Grid":
        """For numbers from 2⁻⁶⁴ to 2⁶³ times that size."""
        return cls(math.frexp(size)[1] - 64, 16)

    def snap(self, values: Sequence[float], chance: bytes) -> list[int]:
        """The places below a float's last are filled from `chance`, which has `width` bytes for each value.

        Otherwise the exact total would keep each term's rounding error, from which whole numbers can be guessed.
        """
        wholes = []
        for index, value in enumerate(values):
            fraction, exponent = math.frexp(value)
            spare = exponent - _MANTISSA_BITS - self.exponent
            if not value or spare <= 0:
                wholes.append(round(math.ldexp(value, -self.exponent)))
                continue
            filling = int.from_bytes(chance[index * self.width : (index + 1) * self.width]) % (1 << spare)
            wholes.append((int(math.ldexp(fraction, _MANTISSA_BITS)) << spare) + filling - (1 << spare - 1))
        return wholes

    def value(self, whole: int) -> float:
        return whole / (1 << -self.exponent) if self.exponent < 0 else float(whole << self.exponent)


#: For numbers of unknown size: from 1e-154 to 6e153.
WIDE = Grid(-512, 128)


@dataclass(frozen=True)
class Veiled:
    """All entries as the digits of one number, so that a pad costs one addition."""

    grid: Grid
    digits: bytes

    def is_sound(self, entries: int) -> bool:
        """For one from a peer: whether it holds that many numbers, none of which is beyond a float."""
        grid = self.grid
        return (
            grid.width > 0
            and len(self.digits) == entries * grid.width
            and (-1200 < grid.exponent <= 1000 - 8 * grid.width)
        )


def veil(wholes: Sequence[int], grid: Grid, pads: Pads, purpose: str) -> Veiled:
    """No two veils of one agent may have the same purpose. An OverflowError for a number beyond the grid."""
    half, size = 1 << 8 * grid.width - 1, grid.width * len(wholes)
    packed = int.from_bytes(b"".join((whole + half).to_bytes(grid.width) for whole in wholes))
    return Veiled(grid, _wrap(packed - _halves(grid, size) + pads.uniform(purpose, size), size))


def unveil(terms: Sequence[Veiled]) -> list[int]:
    """The totals, on the terms' grid. It takes every member's term: without one, the result is noise."""
    grid, size = terms[0].grid, len(terms[0].digits)
    digits = _wrap(sum(int.from_bytes(term.digits) for term in terms) + _halves(grid, size), size)
    half = 1 << 8 * grid.width - 1
    return [int.from_bytes(digits[start : start + grid.width]) - half for start in range(0, size, grid.width)]


def _halves(grid: Grid, size: int) -> int:
    """Half of its range in every place, which makes signed entries into digits."""
    return int.from_bytes(b"\x80".ljust(grid.width, b"\0") * (size // grid.width))


def _wrap(number: int, size: int) -> bytes:
    return (number & ((1 << 8 * size) - 1)).to_bytes(size)
