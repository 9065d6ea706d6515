"""Atoms that are image patches, side by side in one picture."""

import math
from collections.abc import Sequence

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError

_BORDER = 255


def tile_atoms(components: Array, patch_shape: Sequence[int]) -> Array:
    """K atoms as a nearly square grid with white lines between them: uint8, H x W if grey, else H x W x 3.

    `patch_shape` is (height, width) or (height, width, channels). Each atom is scaled by its own largest
    entry. Zero is mid-grey, or black if no atom has a negative entry.
    """
    if len(patch_shape) not in (2, 3) or math.prod(patch_shape) != components.shape[1]:
        raise D4LError(
            f"atoms of {components.shape[1]} features are not patches of shape {tuple(patch_shape)}; "
            "give the height, width and channels of one sample"
        )
    count, (height, width) = len(components), patch_shape[:2]
    patches = components.reshape(count, height, width, -1).astype(np.float64)
    patches = patches[..., : 3 if patches.shape[3] >= 3 else 1]  # a further channel is opacity
    peaks = np.abs(patches).max(axis=(1, 2, 3), keepdims=True)
    levels = patches / np.where(peaks > 0, peaks, 1)
    if levels.min() < 0:
        levels = (levels + 1) / 2
    across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    picture = np.full((down * (height + 1) + 1, across * (width + 1) + 1, levels.shape[3]), _BORDER, np.uint8)
    for atom, tile in enumerate(np.rint(255 * levels)):
        top, left = 1 + atom // across * (height + 1), 1 + atom % across * (width + 1)
        picture[top : top + height, left : left + width] = tile
    return picture if picture.shape[2] == 3 else picture[..., 0]
