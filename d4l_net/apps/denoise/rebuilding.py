"""An image rebuilt from a dictionary of patches. Nothing here touches a file."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits

from d4l_net.apps.denoise import wiener
from d4l_net.apps.denoise.noise import undo_clipping
from d4l_net.apps.denoise.pursuit import pursue
from d4l_net.arrays import Array
from d4l_net.errors import D4LError

Part = tuple[range, range]  # the rows and columns at which its patches start
_Piece = tuple[int, int, Array, Array]  # top, left, C x h x w sums, and their weights

_TILE = 128  # patches down and across that are in memory at once, for each worker
_ERROR_BOUND = 1.05  # times sigma; tighter than K-SVD's 1.15, since fits with many atoms weigh less
#: Brightness and two colour differences. It is orthonormal, so white noise stays white and as strong.
_OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)


def psnr(clean: Array, other: Array, peak: float) -> float:
    """The peak signal-to-noise ratio in decibels; infinite for equal images."""
    if np.squeeze(clean).shape != np.squeeze(other).shape:
        raise D4LError(f"the images have shapes {clean.shape} and {other.shape}; compare two of one size")
    error = float(np.mean((np.squeeze(clean).astype(np.float64) - np.squeeze(other)) ** 2))
    return 10 * math.log10(peak**2 / error) if error else math.inf


def colour_basis(channels: int) -> Array:
    """C x C, orthonormal. Its rows turn a pixel into planes that are denoised as grey images."""
    return _OPPONENT if channels == 3 else np.eye(channels, dtype=np.float32)


def cut_parts(down: int, across: int, agents: int) -> list[Part]:
    """Horizontal bands of a grid of patches, or vertical ones if it is too low. A tiny grid leaves some empty."""
    upright = down < min(agents, across)
    cuts = [(across if upright else down) * agent // agents for agent in range(agents + 1)]
    bands = [range(*ends) for ends in pairwise(cuts)]
    return [(range(down), band) if upright else (band, range(across)) for band in bands]


def rebuild(
    noisy: Array,
    components: Array | Sequence[Array],
    sigma: float,
    *,
    peak: float | None = None,
    refine: bool = True,
    workers: int = 1,
) -> Array:
    """Denoise H x W or H x W x C pixels. The result is float32, of the same shape and scale.

    `components` is a K x p² dictionary of grey patches, of any scale, or a list with one for each of `cut_parts`.
    `peak` says that the noisy pixels were clipped to 0..peak. Without `refine`, the result is the average of the
    patches' sparse fits; with it, that average guides a Wiener filter. `workers` does not change the result.
    """
    pixels = np.atleast_3d(noisy)
    dictionaries = [components] if isinstance(components, np.ndarray) else list(components)
    height, width, channels = pixels.shape
    size = math.isqrt(dictionaries[0].shape[-1])
    if any(atoms.shape[1:] != (size * size,) for atoms in dictionaries):
        raise D4LError(
            f"atoms of shape {dictionaries[0].shape} are not square grey patches; give K x p² atoms"
        )
    if min(height, width) < size:
        raise D4LError(f"the image has {width}x{height} pixels; give at least one patch, {size}x{size}")
    if not 0 <= sigma < math.inf:
        raise D4LError(f"sigma {sigma} is impossible; give a finite number of at least 0")
    if sigma <= 1e-7 * max(float(pixels.max()), -float(pixels.min())):  # below what float32 resolves
        return noisy.astype(np.float32)
    with threadpool_limits(1):
        planes = _code_parts(pixels, dictionaries, sigma, workers)
        if refine and min(height, width) >= wiener.SIZE:
            planes = _refine_parts(pixels, planes, len(dictionaries), sigma, workers)
    result = np.tensordot(planes, colour_basis(channels), (0, 0))
    if peak is not None:
        undo_clipping(result, sigma, peak)
    return result.reshape(noisy.shape)


def _code_parts(pixels: Array, dictionaries: list[Array], sigma: float, workers: int) -> Array:
    size = math.isqrt(dictionaries[0].shape[1])
    units = [_unit_atoms(atoms) for atoms in dictionaries]

    def code(agent: int, rows: range, columns: range) -> _Piece:
        tile = _planes(pixels[rows[0] : rows[-1] + size, columns[0] : columns[-1] + size])
        sums, weights = zip(*(_code_plane(plane, units[agent], size, sigma) for plane in tile), strict=True)
        return rows[0], columns[0], np.array(sums), np.array(weights)

    return _overlap(pixels.shape, pixels.shape[2], code, _tiles(pixels.shape, size, len(units)), workers)


def _code_plane(plane: Array, atoms: Array, size: int, sigma: float) -> tuple[Array, Array]:
    windows = sliding_window_view(plane, (size, size))
    down, across = windows.shape[:2]
    fits, trust = np.empty((size * size, down * across), np.float32), np.empty(down * across, np.float32)
    step = max(1, 2048 // across)
    for top in range(0, down, step):
        patches, places = (
            windows[top : top + step].reshape(-1, size * size),
            np.s_[top * across : (top + step) * across],
        )
        means = patches.mean(axis=1, keepdims=True)
        fit, counts = pursue(patches - means, atoms, (_ERROR_BOUND * sigma * size) ** 2)
        trust[places] = 1 / (1 + counts)  # each atom, like the mean, lets some noise through
        fits[:, places] = ((fit + means) * trust[places, None]).T
    sums, weights = np.zeros_like(plane), np.zeros_like(plane)
    for (row, column), fit in zip(np.ndindex(size, size), fits, strict=True):
        sums[row : row + down, column : column + across] += fit.reshape(down, across)
        weights[row : row + down, column : column + across] += trust.reshape(down, across)
    return sums, weights


def _refine_parts(pixels: Array, pilot: Array, agents: int, sigma: float, workers: int) -> Array:
    def refine(agent: int, rows: range, columns: range) -> _Piece:
        top, left = max(0, rows[0] - wiener.REACH), max(0, columns[0] - wiener.REACH)
        beyond = wiener.REACH + wiener.SIZE
        area = np.s_[top : rows[-1] + beyond, left : columns[-1] + beyond]
        leaders = range(rows.start - top, rows.stop - top), range(columns.start - left, columns.stop - left)
        return top, left, *wiener.filter_groups(_planes(pixels[area]), pilot[:, *area], sigma, *leaders)

    return _overlap(pixels.shape, 1, refine, _tiles(pixels.shape, wiener.SIZE, agents), workers)


def _tiles(shape: tuple[int, ...], size: int, agents: int) -> Iterator[tuple[int, range, range]]:
    for agent, (rows, columns) in enumerate(cut_parts(shape[0] - size + 1, shape[1] - size + 1, agents)):
        for top, left in product(range(0, len(rows), _TILE), range(0, len(columns), _TILE)):
            yield agent, rows[top : top + _TILE], columns[left : left + _TILE]


def _overlap(
    shape: tuple[int, ...],
    weight_planes: int,
    work: Callable[[int, range, range], _Piece],
    tiles: Iterator[tuple[int, range, range]],
    workers: int,
) -> Array:
    """The weighted mean of all estimates, C x H x W. Pieces overlap as their patches do, so no seam shows."""
    total = np.zeros((shape[2], *shape[:2]), np.float32)
    weight = np.zeros((weight_planes, *shape[:2]), np.float32)
    pool = ThreadPoolExecutor(workers)
    try:
        for top, left, sums, weights in pool.map(lambda tile: work(*tile), tiles):
            area = np.s_[:, top : top + sums.shape[1], left : left + sums.shape[2]]
            total[area] += sums
            weight[area] += weights
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the rest of the image
    total /= weight
    return total


def _planes(pixels: Array) -> Array:
    return np.tensordot(colour_basis(pixels.shape[2]), pixels.astype(np.float32), (1, 2))


def _unit_atoms(components: Array) -> Array:
    """Patches are coded without their mean, so atoms lose theirs too."""
    atoms = components - components.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(atoms, axis=1)
    useful = norms > 1e-6 * norms.max()
    return np.asarray(atoms[useful] / norms[useful, None], np.float32)
