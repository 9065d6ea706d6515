"""White Gaussian noise in an image: its level, and the bias that clipping gives it."""

import math

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.pictures.patches import patch_windows

_MOST_PATCHES = 60_000
_PATCHES_PER_FEATURE = 8  # a covariance needs many more patches than a patch has pixels


def estimate_sigma(pixels: Array, peak: float | None = None) -> float:
    """The noise's standard deviation in H x W x C pixels, before any clipping to 0..`peak`.

    A picture's patches fill few directions and noise fills all alike, so the small eigenvalues of the patches'
    covariance are the noise's variance (Chen, Zhu and Heng, ICCV 2015).
    """
    height, width, channels = pixels.shape
    size = min(height, width, 8, max(2, math.isqrt(pixels.size // (5 * _PATCHES_PER_FEATURE))))
    windows = patch_windows(pixels, size, 1)
    grid = (*windows.shape[:2], channels)
    count = math.prod(grid)
    rows, columns, planes = np.unravel_index(
        np.random.default_rng(0).choice(count, min(count, _MOST_PATCHES), replace=False), grid
    )
    patches = windows[rows, columns, :, :, planes].reshape(len(rows), -1).astype(np.float64)
    means = patches.mean(axis=1)
    patches -= means[:, None]
    variances = np.einsum("ij,ij->i", patches, patches) / max(1, size * size - 1)
    usable = variances > 0  # borders and burnt-out areas say nothing about the noise
    if not usable.any():
        return 0.0
    sigma, enough = _noise_floor(patches[usable]), _PATCHES_PER_FEATURE * size**2
    for _ in range(3):
        # Texture would raise the estimate, and clipping lower it. Noise alone all but never passes this variance.
        calm = usable & (variances < sigma**2 * (1 + 6 * math.sqrt(2) / size))
        if peak is not None:
            margin = min(2 * sigma, 0.4 * peak)
            unclipped = calm & (means > margin) & (means < peak - margin)
            calm = unclipped if unclipped.sum() >= enough else calm
        if calm.sum() < enough:
            break
        sigma = _noise_floor(patches[calm])
    return sigma


def _noise_floor(patches: Array) -> float:
    """Drop the largest eigenvalues until the rest are symmetric about their mean, as those of noise are."""
    spectrum = np.linalg.eigvalsh(patches.T @ patches / len(patches))[1:]  # centring empties one direction
    while len(spectrum) > 2 and spectrum.mean() > np.median(spectrum):
        spectrum = spectrum[:-1]
    return math.sqrt(max(0.0, float(spectrum.mean())))


def undo_clipping(levels: Array, sigma: float, peak: float) -> None:
    """Clipped noise lifts blacks and dims whites on average. Map each such average back to its level, in place."""
    erfc = np.vectorize(math.erfc)  # importing SciPy's takes longer than all of this

    def excess(level: Array) -> Array:
        """The mean of max(level + noise, 0)."""
        z = level / sigma
        return np.asarray(
            level * erfc(-z / math.sqrt(2)) / 2 + sigma * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        )

    true = np.linspace(0, peak, 4096)
    averages = excess(true) - excess(true - peak)
    for row in levels:
        row[...] = np.interp(row, averages, true)
