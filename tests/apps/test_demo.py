import re
from pathlib import Path

import numpy as np
import pytest

from d4l_net.apps.demo import demo_photograph, write_demo_shards
from d4l_net.apps.denoise.rebuilding import psnr
from d4l_net.data.pictures.images import read_image
from d4l_net.data.reader import read_samples
from d4l_net.data.shards import list_shards
from d4l_net.errors import D4LError
from tests.support import cli, simulate


def test_the_demo_runs_real_agents_beside_an_earlier_result(tmp_path):
    earlier, out = tmp_path / "demo-out", tmp_path / "demo-out-2"
    earlier.mkdir()
    printed = cli("d4l", "demo", cwd=tmp_path).stdout
    assert not any(earlier.iterdir())
    before, after = map(float, re.search(r"PSNR: ([\d.]+) dB noisy, ([\d.]+) dB", printed).groups())
    for name, figure in (("noisy.png", before), ("denoised.png", after)):
        assert psnr(demo_photograph()[0], read_image(out / name).pixels, 255) == pytest.approx(
            figure, abs=0.01
        )
    assert after > before + 8
    assert read_image(out / "atoms.png").pixels.std() > 20
    assert len(list(out.glob("agents/*/agent.log"))) == 4


def test_the_demo_keeps_pictures_that_it_finds(command):
    Path("noisy.png").write_text("precious")
    assert "noisy.png" in command("demo", "--out", ".", fails=True)
    assert Path("noisy.png").read_text() == "precious"


def test_demo_shards_are_written_once(tmp_path):
    write_demo_shards(3, tmp_path)
    write_demo_shards(3, tmp_path)
    with pytest.raises(D4LError, match="kept"):
        write_demo_shards(4, tmp_path)
    tables = [read_samples(path) for path in list_shards(tmp_path)]
    assert [table.patch_shape for table in tables] == [(8, 8)] * 3
    patches = np.concatenate([table.samples for table in tables])
    assert patches.shape == (16_000, 64)
    assert np.abs(patches.mean(axis=1)).max() < 1e-6 and 0.1 < np.abs(patches).max() < 1


def test_linearized_settles_on_the_demo_shards(tmp_path):
    write_demo_shards(4, tmp_path)
    parts = [np.load(path) for path in list_shards(tmp_path)]
    assert simulate(parts, method="linearized", steps=40).journal.summary["consensus_error"] < 0.005
