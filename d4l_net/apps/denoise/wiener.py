"""The second pass: similar patches are filtered together, with statistics taken from the first pass."""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from d4l_net.arrays import Array

SIZE = 7  # of a patch
REACH = 14  # how far from a patch its likes are sought
_STEP = 5  # between the patches that lead a group; at most SIZE, so that every pixel is covered
_GROUP = 40
_LEADERS = 4  # so many down and across share one search window


def filter_groups(
    noisy: Array, pilot: Array, sigma: float, rows: range, columns: range
) -> tuple[Array, Array]:
    """Sums (C x H x W) and weights (H x W) of the estimates from groups led by patches at `rows` x `columns`.

    `noisy` and `pilot` are C x H x W, and likeness is judged on channel 0. A group is taken to be Gaussian, with
    the mean and covariance of its pilot patches, and gets that model's Wiener filter (Lebrun, Buades and Morel,
    SIAM J. Imaging Sciences 6, 2013).
    """
    channels, height, width = noisy.shape
    sums, weights = np.zeros((channels, height * width)), np.zeros(height * width)
    groups = _find_groups(pilot[0], rows, columns)
    inside = (np.arange(SIZE)[:, None] * width + np.arange(SIZE)).ravel()
    flat_noisy, flat_pilot = noisy.reshape(channels, -1), pilot.reshape(channels, -1)
    for start in range(0, len(groups), 128):
        pixels = groups[start : start + 128, :, None] + inside  # groups x members x SIZE²
        weights += np.bincount(pixels.ravel(), minlength=len(weights))
        for channel in range(channels):
            estimates = _filter(flat_noisy[channel].take(pixels), flat_pilot[channel].take(pixels), sigma)
            sums[channel] += np.bincount(pixels.ravel(), estimates.ravel(), len(weights))
    return sums.reshape(noisy.shape), weights.reshape(height, width)


def _find_groups(plane: Array, rows: range, columns: range) -> Array:
    """For each leader, the flat positions of the patches most like it, itself included."""
    windows = sliding_window_view(plane, (SIZE, SIZE))
    members = min(_GROUP, min(REACH + 1, windows.shape[0]) * min(REACH + 1, windows.shape[1]))
    groups = []
    for down, across in product(_leaders(rows), _leaders(columns)):
        top, left = max(0, down[0] - REACH), max(0, across[0] - REACH)
        window = windows[top : down[-1] + REACH + 1, left : across[-1] + REACH + 1]
        span = window.shape[1]
        candidates = (window - plane[down[0], across[0]]).reshape(
            -1, SIZE * SIZE
        )  # small numbers keep digits
        leaders = ((down - top)[:, None] * span + across - left).ravel()
        distances = np.einsum("ij,ij->i", candidates, candidates) / 2 - candidates[leaders] @ candidates.T
        distances[np.arange(len(leaders)), leaders] = -np.inf
        nearest = np.argpartition(distances, members - 1, axis=1)[:, :members]
        groups.append((top + nearest // span) * plane.shape[1] + left + nearest % span)
    return np.concatenate(groups)


def _leaders(positions: range) -> list[Array]:
    chosen = np.unique([*positions[::_STEP], positions[-1]])
    return [chosen[start : start + _LEADERS] for start in range(0, len(chosen), _LEADERS)]


def _filter(noisy: Array, pilot: Array, sigma: float) -> Array:
    mean = pilot.mean(axis=1, keepdims=True)
    spread = pilot - mean
    covariance = spread.swapaxes(1, 2) @ spread
    diagonal = np.einsum("gii->gi", covariance)
    # The second term keeps the matrix invertible in float32 where the noise is next to nothing.
    noise = sigma**2 * pilot.shape[1] + 1e-6 * diagonal.sum(axis=1, keepdims=True)
    diagonal += noise
    return np.asarray(noisy - noise[:, :, None] * ((noisy - mean) @ np.linalg.inv(covariance)))
