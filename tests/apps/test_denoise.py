from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from d4l_net.apps.demo import demo_photograph
from d4l_net.apps.denoise.job import NoisyImage
from d4l_net.apps.denoise.rebuilding import psnr
from d4l_net.data.pictures.images import Picture, read_image, write_image
from d4l_net.job import Job
from d4l_net.store.model_file import load_model, save_model

CLEAN = demo_photograph()[0][100:180, 200:290]


def with_noise(clean, sigma):
    noise = np.random.default_rng(0).normal(0, sigma, clean.shape)
    return np.rint(clean + noise).clip(0, np.iinfo(clean.dtype).max).astype(clean.dtype)


@pytest.fixture
def denoise(command):
    def run(pixels, *flags, alpha=None):
        write_image(Path("in.png"), Picture(pixels, alpha))
        command("denoise", "in.png", "--out", "out.png", "--simulate", *flags)
        result = read_image(Path("out.png"))
        assert (result.pixels.shape, result.pixels.dtype) == (pixels.shape, pixels.dtype)
        return result

    return run


def test_the_boat(denoise, real_data):
    clean = read_image(real_data / "boat_512.png").pixels
    assert psnr(clean, denoise(with_noise(clean, 24.5)).pixels, 255) >= 29.1


def test_deep_colour_keeps_its_bits_and_alpha(denoise):
    clean = (CLEAN * [257, 200, 150]).astype(np.uint16)
    noisy, alpha = with_noise(clean, 5000), clean[::-1, :, 0]
    result = denoise(noisy, alpha=alpha)
    assert psnr(clean, result.pixels, 65535) > psnr(clean, noisy, 65535) + 7
    assert len(np.unique(result.pixels)) > 1000
    np.testing.assert_array_equal(result.alpha, alpha)


def test_grey_stored_as_colour_is_denoised_as_grey(denoise):
    noisy = with_noise(CLEAN, 20)
    grey = denoise(noisy).pixels
    np.testing.assert_array_equal(
        denoise(noisy.repeat(3, axis=2), "--overwrite").pixels, grey.repeat(3, axis=2)
    )


@pytest.mark.parametrize("method", ["linearized", "plain"])
def test_the_papers_methods_denoise(denoise, method):
    noisy = with_noise(CLEAN, 20)
    result = denoise(noisy, "--method", method, "--steps", 10)
    assert psnr(CLEAN, result.pixels, 255) > psnr(CLEAN, noisy, 255) + 5


@pytest.mark.parametrize("shape", [(9, 8, 3), (8, 60, 1), (60, 8, 1)])
def test_tiny_images(denoise, shape):
    clean = np.full(shape, 120, np.uint8)
    noisy = with_noise(clean, 15)
    assert psnr(clean, denoise(noisy).pixels, 255) > psnr(clean, noisy, 255) + 3


def test_a_single_patch_comes_to_no_harm(denoise):
    """Its atoms can only learn that patch, noise and all."""
    clean = np.full((8, 8, 1), 120, np.uint8)
    noisy = with_noise(clean, 15)
    assert psnr(clean, denoise(noisy).pixels, 255) >= psnr(clean, noisy, 255)


@pytest.mark.parametrize("flags", [(), ("--sigma", 20)])
@pytest.mark.parametrize("level", [0, 120, 255])
def test_a_flat_image_stays(denoise, level, flags):
    assert (denoise(np.full((20, 20, 3), level, np.uint8), *flags).pixels == level).all()


def test_an_image_without_noise_is_barely_touched(denoise):
    assert psnr(CLEAN, denoise(CLEAN).pixels, 255) > 45
    np.testing.assert_array_equal(denoise(CLEAN, "--sigma", 0, "--overwrite").pixels, CLEAN)


def test_an_agent_learns_from_its_own_part_alone():
    pixels = np.zeros((87, 40, 1), np.uint8)
    pixels[47:60] = with_noise(CLEAN[:13, :40], 20)  # only patches that start in rows 40 to 59 reach it
    shards = NoisyImage(pixels, 20).shards(Job())
    assert [shard.samples.any() for shard in shards] == [False, False, True, False]


def test_an_agents_own_model_rebuilds_its_part(denoise):
    noisy, run = NoisyImage(with_noise(CLEAN, 20), 20), Path("run")
    written = denoise(noisy.pixels, "--sigma", 20, "--run-dir", run).pixels
    last = run / "agents" / "3" / "model.npz"
    model = load_model(last)
    save_model(last, replace(model, components=model.components[:, ::-1].copy()))
    changed = (noisy.rebuilt(run, 4) != written).any(axis=(1, 2))
    assert changed[-10:].all() and not changed[:10].any()


def test_output_is_replaced_only_on_request(command):
    write_image(Path("in.png"), Picture(CLEAN))
    Path("out.png").write_text("precious")
    assert "--overwrite" in command("denoise", "in.png", "--out", "out.png", fails=True)
    assert Path("out.png").read_text() == "precious"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("in.png --out out.png --sigma -1", "--sigma -1"),
        ("in.png --out out.png --sigma nan", "--sigma nan"),
        ("in.png --out out.png --sigma 300", "0 to 255"),
        ("in.png --out out.doc", "extension"),
        ("in.png --out missing/out.png", "folder"),
        ("in.png --out . --overwrite", "folder"),
        ("low.png --out out.png", "low.png has 90x7 pixels"),
        ("none.png --out out.png", "no such file"),
    ],
)
def test_refusals_come_before_learning(command, arguments, words):
    write_image(Path("in.png"), Picture(CLEAN))
    write_image(Path("low.png"), Picture(CLEAN[:7]))
    assert words in command("denoise", *arguments.split(), "--run-dir", "run", fails=True)
    assert sorted(path.name for path in Path().iterdir()) == ["in.png", "low.png"]
