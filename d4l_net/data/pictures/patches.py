"""Square patches of an image, as samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike

from d4l_net.arrays import Array
from d4l_net.data.memory import require_memory
from d4l_net.errors import D4LError

PATCH_REMEDY = "use a smaller --patch-size or a larger --stride"


def patch_grid(
    height: int, width: int, size: int, stride: int = 1, name: str = "the image"
) -> tuple[int, int]:
    """How many patches fit down and across. Patch (i, j) starts at pixel (i * stride, j * stride)."""
    if stride < 1:
        raise D4LError(f"--stride is {stride}; use 1 or more")
    if not 1 <= size <= min(height, width):
        raise D4LError(
            f"{name} has {width}x{height} pixels, and --patch-size is {size}; use 1 to {min(height, width)}"
        )
    return (height - size) // stride + 1, (width - size) // stride + 1


def patch_windows(pixels: Array, size: int, stride: int) -> Array:
    """A view of H x W x C pixels as down x across x size x size x C."""
    return np.moveaxis(sliding_window_view(pixels, (size, size), axis=(0, 1))[::stride, ::stride], 2, -1)


def extract_patches(pixels: Array, size: int, stride: int = 1, dtype: DTypeLike | None = None) -> Array:
    """The patches of H x W or H x W x C pixels, row by row: n x (size * size * C), channels last.

    Values are the image's own grey levels, as float32 unless the pixels or `dtype` ask for more.
    """
    pixels = np.atleast_3d(pixels)
    height, width, channels = pixels.shape
    down, across = patch_grid(height, width, size, stride)
    kind = np.result_type(pixels.dtype, np.float32) if dtype is None else np.dtype(dtype)
    require_memory(
        down * across * size * size * channels * kind.itemsize,
        f"{down * across:,} patches of {size}x{size} pixels",
        PATCH_REMEDY,
    )
    return np.array(patch_windows(pixels, size, stride), dtype=kind, order="C").reshape(down * across, -1)
