"""The paper's data sets, from a folder that the user fills."""

from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.pictures.images import read_image
from d4l_net.data.pictures.patches import patch_windows
from d4l_net.errors import D4LError

FILES = {
    "boat_512.png": "the fishing boat of the USC-SIPI Image Database",
    "cbcl_faces.npy": "the CBCL Face Database #1 (MIT), one face a row",
    "lung.npz": "the lung microarray of Bhattacharjee et al., as `X` (patients x genes) and `labels`",
}
#: Photographs that come with scikit-image, in place of VOC 2006.
_PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "rocket")


@dataclass(frozen=True)
class Folder:
    path: Path

    def find(self, name: str) -> Path:
        if not (self.path / name).is_file():
            raise D4LError(f"{self.path / name}: not found; put there {FILES[name]}")
        return self.path / name

    def boat(self) -> Array:
        """Grey, from 0 to 1."""
        pixels = read_image(self.find("boat_512.png")).pixels
        return np.asarray(pixels.mean(axis=2) / np.iinfo(pixels.dtype).max)

    def faces(self) -> Array:
        return self._array("cbcl_faces.npy", None, 2)

    def lung(self) -> tuple[Array, Array]:
        """Genes as rows, and the patients' classes."""
        return self._array("lung.npz", "X", 2).T, self._array("lung.npz", "labels", 1)

    def _array(self, name: str, key: str | None, dimensions: int) -> Array:
        path = self.find(name)
        try:
            with path.open("rb") as stream:
                stored = np.load(stream, allow_pickle=False)
                array = np.asarray(stored if key is None else stored[key])
            if array.ndim == dimensions:
                return array
        except (OSError, EOFError, ValueError, KeyError, IndexError, BadZipFile):
            pass
        raise D4LError(f"{path}: not what was expected; it should hold {FILES[name]}")


def natural_patches(count: int = 10_000, size: int = 16) -> Array:
    """Grey patches from random places, equally many from each photograph."""
    import skimage

    random, patches = np.random.default_rng(0), []
    for name in _PHOTOGRAPHS:
        grey = np.atleast_3d(getattr(skimage.data, name)()).mean(axis=2, keepdims=True)
        windows = patch_windows(grey, size, 1)
        down, across = random.integers(windows.shape[:2], size=(count // len(_PHOTOGRAPHS), 2)).T
        patches.append(windows[down, across].reshape(len(down), -1))
    return random.permutation(np.concatenate(patches))
