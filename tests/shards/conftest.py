import numpy as np
import pytest

from d4l_net import blocks
from d4l_net.data import convert, disk, text
from d4l_net.data.pictures import image_samples
from d4l_net.data.room import Room
from d4l_net.data.tables import parquet


def word_counts(samples=300, features=40, topics=4, seed=0):
    """Mostly zeros, with a row and a column that are nothing else."""
    random = np.random.default_rng(seed)
    atoms = random.dirichlet(np.full(features, 0.1), topics)
    counts = random.poisson(20 * random.dirichlet(np.full(topics, 0.3), samples) @ atoms).astype(float)
    counts[7], counts[:, 3] = 0, 0
    return counts


@pytest.fixture(scope="session")
def counts():
    return word_counts()


class NoRoom(Room):
    def _fits(self, size, beside):
        return False


@pytest.fixture
def on_disk(tmp_path, monkeypatch):
    """A room that keeps everything on disk, in blocks so small that a test's few rows fill many."""
    for module in (blocks, convert, disk, image_samples, parquet):
        monkeypatch.setattr(module, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(blocks, "_SPARSE_ENTRIES", 500)
    monkeypatch.setattr(disk, "_WORTH_SKIPPING", 500)
    monkeypatch.setattr(text, "_PIECE_BYTES", 301)
    return NoRoom(tmp_path)
