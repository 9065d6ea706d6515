"""From a stored array to samples, a block at a time, so that the result is the only large allocation."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.memory import require_memory
from d4l_net.data.table import Draft
from d4l_net.errors import D4LError

BLOCK_BYTES = 4 * 2**20
DROP_REMEDY = "fill it in, or leave such samples out with --drop-incomplete"

Locator = Callable[[tuple[int, ...]], str]  # an index into the stored array -> its place, for a message


@dataclass(frozen=True)
class Stored:
    """An array that has not been read yet."""

    shape: tuple[int, ...]  # as its author sees it
    dtype: np.dtype[Any]
    block: Callable[[int, int], Array]  # slices of the slowest axis; asked for once each, in order
    column_major: bool = False  # if so, blocks come with their axes reversed

    @classmethod
    def of(cls, array: Array) -> "Stored":
        column_major = array.ndim > 1 and array.flags.f_contiguous
        in_order = array.T if column_major else array
        return cls(array.shape, array.dtype, lambda start, stop: in_order[start:stop], column_major)

    def whole(self) -> Array:
        if self.column_major:
            return self.block(0, self.shape[-1]).T
        return self.block(0, self.shape[0])


@dataclass(frozen=True)
class Target:
    """The form in which the samples are wanted."""

    transpose: bool = False
    dtype: str | None = None
    keep_gaps: bool = False  # leave NaN for the caller to drop

    def dtype_for(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """The dtype asked for, or else float32 where that loses nothing."""
        return np.dtype(self.dtype or (np.float32 if np.can_cast(stored, np.float32) else np.float64))


def to_samples(name: str, stored: Stored, target: Target, locate: Locator | None = None) -> Draft:
    """Samples lie along the first axis, or the last if transposed; further axes are flattened."""
    _check_form(name, stored)
    shape = stored.shape
    count, rest = (shape[-1], shape[:-1]) if target.transpose else (shape[0], shape[1:])
    dtype = target.dtype_for(stored.dtype)
    smaller = "" if dtype == np.float32 else "use --dtype float32, or "
    require_memory(
        prod(shape) * dtype.itemsize,
        f"{name}: {count:,} samples of {prod(rest):,} {dtype} values",
        f"{smaller}give each machine a part of the data",
    )
    samples = np.empty((count, prod(rest)), dtype)
    view = samples.reshape(count, *rest)  # turned until it is indexed as the blocks are
    if target.transpose:
        view = np.moveaxis(view, 0, -1)
    if stored.column_major:
        view = view.T
    step = max(1, BLOCK_BYTES // (view[0].size * stored.dtype.itemsize))
    for start in range(0, len(view), step):
        block = stored.block(start, min(start + step, len(view)))
        if (bad := _first_unusable(block, dtype, target.keep_gaps)) is not None:
            index = (start + bad[0], *bad[1:])
            place = (locate or _place)(index[::-1] if stored.column_major else index)
            raise D4LError(f"{name}, {place}: {_complaint(block[bad], dtype)}")
        view[start : start + step] = block.real
    is_image = len(rest) == 2 or (len(rest) == 3 and rest[2] in (1, 3))
    notes = [f"each sample flattened from {' x '.join(map(str, rest))}"] if len(rest) > 1 else []
    return Draft(samples, notes, patch_shape=patch_shape(*rest) if is_image else None)


def patch_shape(height: int, width: int, channels: int = 1) -> tuple[int, ...]:
    return (height, width) if channels == 1 else (height, width, channels)


def _check_form(name: str, stored: Stored) -> None:
    if stored.dtype.kind not in "biufc":
        raise D4LError(f"{name}: holds {stored.dtype} values, not numbers; save an array of numbers")
    if prod(stored.shape) <= 0:
        raise D4LError(f"{name}: the array is empty, of shape {stored.shape}; give at least one sample")
    if len(stored.shape) < 2:
        raise D4LError(
            f"{name}: the array has shape {stored.shape}; save a matrix with one sample a row "
            "(reshape(1, -1) for one sample, reshape(-1, 1) for one feature)"
        )


def _first_unusable(block: Array, dtype: np.dtype[Any], keep_gaps: bool) -> tuple[int, ...] | None:
    if block.dtype.kind in "biu":
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        usable = np.isfinite(block.real.astype(dtype, copy=False))
    if block.dtype.kind == "c":
        usable &= block.imag == 0
    if keep_gaps:
        usable |= np.isnan(block.real)
    if usable.all():
        return None
    return tuple(int(position) for position in np.unravel_index(np.argmin(usable), usable.shape))


def _complaint(value: Any, dtype: np.dtype[Any]) -> str:
    if np.isnan(value.real):
        return f"missing value (NaN); {DROP_REMEDY}"
    if np.isinf(value):
        return "the value is infinite; replace it with a number, or remove the sample"
    if value.imag:
        return f"{value} is complex; save the real part or the magnitude"
    wider = ", or use --dtype float64" if dtype == np.float32 else ""
    return f"{value!s} is too large for {dtype}; rescale the data{wider}"


def _place(index: tuple[int, ...]) -> str:
    if len(index) == 2:
        return f"row {index[0]}, column {index[1]} (from 0)"
    return f"index {list(index)} (from 0)"
