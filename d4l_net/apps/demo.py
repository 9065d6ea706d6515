"""The demo's data: the photograph `camera` by Lav Varshney (CC0, from scikit-image), with seeded noise."""

from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.pictures.images import read_image
from d4l_net.data.pictures.patches import extract_patches
from d4l_net.data.shards import shard_name, shard_slices, write_shard
from d4l_net.data.table import Table
from d4l_net.errors import D4LError

NOISE = 25.0  # grey levels
_PATCH, _STRIDE, _SAMPLES = 8, 3, 16_000
# On larger patches `linearized` would oscillate under the default τ_D. That leaves out the sharpest tenth.
_GREY_LEVELS, _LARGEST_NORM = 510, 0.625  # to a unit


def demo_photograph() -> tuple[Array, Array]:
    """The clean and the noisy pixels, 512 x 512 x 1, uint8."""
    clean = read_image(Path(__file__).with_name("camera.png")).pixels
    noise = np.random.RandomState(0).normal(0, NOISE, clean.shape)  # a stream that NumPy never changes
    return clean, np.clip(np.rint(clean + noise), 0, 255).astype(np.uint8)


def write_demo_shards(agents: int, out: Path) -> None:
    """Write 16,000 centred noisy patches on a 0..0.5 scale, one horizontal band of the photograph a shard.

    The same shards from an earlier call are kept; other shards in `out` are refused.
    """
    patches = extract_patches(demo_photograph()[1], _PATCH, _STRIDE) / np.float32(_GREY_LEVELS)
    patches -= patches.mean(axis=1, keepdims=True)
    patches = patches[np.linalg.norm(patches, axis=1) < _LARGEST_NORM]
    patches = patches[np.arange(_SAMPLES) * len(patches) // _SAMPLES]
    table = Table(patches, patch_shape=(_PATCH, _PATCH))
    wanted = {out / shard_name(agent): rows for agent, rows in enumerate(shard_slices(len(patches), agents))}
    for path in sorted(out.glob("shard-*.npy")):
        if path not in wanted or not _holds(path, patches[wanted[path]]):
            raise D4LError(
                f"{path}: not a demo shard for {agents} agents, and it is kept; use another folder"
            )
    out.mkdir(parents=True, exist_ok=True)
    for path, rows in wanted.items():
        if not path.exists():
            write_shard(path, table, rows)


def _holds(path: Path, samples: Array) -> bool:
    try:
        return np.array_equal(np.load(path, allow_pickle=False), samples)
    except (ValueError, EOFError):
        return False
