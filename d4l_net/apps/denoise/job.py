"""Denoising as a job: each agent learns from one part of the image, and its own model rebuilds that part."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.apps.denoise.noise import estimate_sigma
from d4l_net.apps.denoise.rebuilding import colour_basis, cut_parts, rebuild
from d4l_net.arrays import Array
from d4l_net.data.memory import require_memory
from d4l_net.data.pictures.patches import patch_windows
from d4l_net.data.table import Table
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.catalog import method_of, precision_of
from d4l_net.runtime.resources import core_count
from d4l_net.store.model_file import load_model

PATCH_SIZE = 8
_CANDIDATES, _SAMPLES = 120_000, 24_000  # over all agents, whatever the image's size
_DETAIL = 1.2  # a patch with less than this times the noise's variance has little to teach
_MOST_ATOMS, _PIXELS_PER_ATOM = (
    144,
    400,
)  # with more atoms for its size, a small image's noise would be learned
_STEPS = 20
_MOST_WORKERS = 8  # each holds a tile in memory


@dataclass(frozen=True, eq=False)
class NoisyImage:
    pixels: Array  # H x W x C, uint8 or uint16
    sigma: float  # in grey levels

    @property
    def peak(self) -> int:
        return int(np.iinfo(self.pixels.dtype).max)

    def job_defaults(self, job: Job) -> dict[str, Any]:
        """Settings that suit this image, for all that `job` was not told. Patches are on a 0..1 scale."""
        defaults: dict[str, Any] = {"l1": 2.2 * max(self.sigma / self.peak, 0.005), "l2": 0.03}
        if job.start is None:
            area = self.pixels.shape[0] * self.pixels.shape[1]
            defaults["atoms"] = max(2, min(_MOST_ATOMS, area // _PIXELS_PER_ATOM))
        if method_of(job).closes:  # any other needs many more steps, and has to see for itself
            defaults["steps"] = _STEPS if job.tol == Job.tol else None
        return defaults

    def shards(self, job: Job) -> list[Table]:
        """A sample of each part's centred patches, those with detail first. Colour planes count as grey patches."""
        windows, random = patch_windows(self.pixels, PATCH_SIZE, 1), np.random.default_rng(job.seed)
        (down, across), channels = windows.shape[:2], self.pixels.shape[2]
        share = min(1.0, _CANDIDATES / (down * across * channels))
        parts = []
        for rows, columns in cut_parts(down, across, job.agents):
            count = len(rows) * len(columns)
            chosen = random.choice(count, math.ceil(share * count), replace=False)
            row, column = np.divmod(chosen, max(1, len(columns)))
            colours = windows[rows.start + row, columns.start + column] / np.float32(self.peak)
            patches = np.moveaxis(colours @ colour_basis(channels).T, 3, 1).reshape(-1, PATCH_SIZE**2)
            parts.append(patches - patches.mean(axis=1, keepdims=True))
        return [
            Table(patches.astype(precision_of(job)), patch_shape=(PATCH_SIZE, PATCH_SIZE))
            for patches in _select(parts, _DETAIL * (self.sigma / self.peak) ** 2)
        ]

    def rebuilt(self, run: Path, agents: int) -> Array:
        """The denoised pixels, from the models that the job left in `run`."""
        copies = [load_model(run / "agents" / str(agent)).components for agent in range(agents)]
        levels = rebuild(
            self.pixels, copies, self.sigma, peak=self.peak, workers=min(core_count(), _MOST_WORKERS)
        )
        return np.asarray(np.rint(levels, out=levels).clip(0, self.peak, out=levels), self.pixels.dtype)


def examine(name: str, pixels: Array, sigma: float | None) -> NoisyImage:
    """Check an image, and estimate its noise unless `sigma` is given."""
    height, width, channels = pixels.shape
    peak = np.iinfo(pixels.dtype).max
    if min(height, width) < PATCH_SIZE:
        raise D4LError(
            f"{name} has {width}x{height} pixels; give at least one patch, {PATCH_SIZE}x{PATCH_SIZE}"
        )
    if sigma is not None and not 0 <= sigma <= peak:
        raise D4LError(
            f"--sigma {sigma:g} is impossible for {name}; give 0 to {peak}, in its own grey levels"
        )
    require_memory(height * width * (12 * channels + 4), f"denoising {name}", "cut it into tiles")
    if channels > 1 and (pixels[..., 1:] == pixels[..., :1]).all():
        pixels = pixels[
            ..., :1
        ]  # grey stored as colour: its channels share one noise, so they cannot average it
    return NoisyImage(pixels, estimate_sigma(pixels, peak) if sigma is None else sigma)


def _select(parts: Sequence[Array], least_variance: float) -> list[Array]:
    """Thin the shuffled patches to about _SAMPLES in all; plain ones only fill what detailed ones leave."""
    detailed = [patches.var(axis=1) > least_variance for patches in parts]
    busy, total = sum(int(mask.sum()) for mask in detailed), sum(map(len, parts))
    busy_share, plain_share = _SAMPLES / max(1, busy), max(0, _SAMPLES - busy) / max(1, total - busy)
    selected = []
    for patches, mask in zip(parts, detailed, strict=True):
        kinds = ((patches[mask], busy_share), (patches[~mask], plain_share))
        kept = np.concatenate([kind[: math.ceil(share * len(kind))] for kind, share in kinds])
        # An agent needs a sample, and a zero one changes nothing.
        selected.append(kept if len(kept) else np.zeros((1, patches.shape[1]), patches.dtype))
    return selected
