import numpy as np
import pytest
from scipy.fft import dct
from sklearn.linear_model import orthogonal_mp

from d4l_net.apps.demo import demo_photograph
from d4l_net.apps.denoise.noise import estimate_sigma
from d4l_net.apps.denoise.pursuit import pursue
from d4l_net.apps.denoise.rebuilding import cut_parts, psnr, rebuild
from d4l_net.errors import D4LError

COSINES = np.kron(*[dct(np.eye(8), axis=0, norm="ortho")] * 2)
CLEAN = demo_photograph()[0][100:196, 200:340, 0].astype(float)


def noisy(clean, sigma):
    return clean + np.random.default_rng(0).normal(0, sigma, clean.shape)


def test_psnr():
    black = np.zeros((4, 4), np.uint8)
    assert psnr(black, black + 20, 200) == pytest.approx(20)  # uint8 would wrap around
    assert psnr(black, black[..., None], 255) == np.inf
    with pytest.raises(D4LError, match="shapes"):
        psnr(black, black[:1], 255)


def test_pursuit_equals_scikit_learn():
    random = np.random.default_rng(0)
    atoms, samples = random.standard_normal((40, 16)), random.standard_normal((50, 16))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    codes = orthogonal_mp(atoms.T, samples.T, tol=2.0).T
    fits, counts = pursue(samples, atoms, 2.0)
    np.testing.assert_allclose(fits, codes @ atoms, atol=1e-9)
    np.testing.assert_array_equal(counts, np.count_nonzero(codes, axis=1))


@pytest.mark.parametrize("atoms", [np.zeros((3, 64)), COSINES[[1, 1, 1]]], ids=["zero", "repeated"])
def test_a_poor_dictionary_loses_no_detail(atoms):
    assert psnr(CLEAN, rebuild(CLEAN, atoms, 1.0), 255) > 45


def test_each_pass_gains():
    pixels = noisy(CLEAN, 25)
    first, second = (
        psnr(CLEAN, rebuild(pixels, COSINES, 25, refine=refine), 255) for refine in (False, True)
    )
    assert first > psnr(CLEAN, pixels, 255) + 6
    assert second > first + 0.2


def test_parts_leave_no_seams_and_workers_change_nothing():
    pixels = noisy(CLEAN, 20)
    whole, cut = (rebuild(pixels, [COSINES] * agents, 20, refine=False) for agents in (1, 5))
    np.testing.assert_allclose(cut, whole, atol=0.05)
    whole, cut = (rebuild(pixels, [COSINES] * agents, 20) for agents in (1, 5))
    assert np.sqrt(np.mean((whole - cut) ** 2, axis=1)).max() < 0.15 * 20  # in no row
    np.testing.assert_array_equal(rebuild(pixels, [COSINES] * 5, 20, workers=3), cut)


def test_a_part_depends_on_its_own_dictionary_alone():
    pixels, other = noisy(CLEAN, 20), np.random.default_rng(1).standard_normal((64, 64))
    same, mixed = (rebuild(pixels, [COSINES, second], 20, refine=False) for second in (COSINES, other))
    border = cut_parts(len(CLEAN) - 7, CLEAN.shape[1] - 7, 2)[1][0].start
    np.testing.assert_array_equal(np.flatnonzero((same != mixed).any(axis=1)), np.arange(border, len(CLEAN)))


@pytest.mark.parametrize("grid", [(1, 1), (2, 3), (1, 50), (50, 1), (10, 10)])
def test_parts_hold_each_patch_once(grid):
    held = np.zeros(grid)
    for rows, columns in cut_parts(*grid, 4):
        held[rows.start : rows.stop, columns.start : columns.stop] += 1
    assert (held == 1).all()


def test_colour_channels_help_each_other():
    clean = CLEAN[:48, :64, None] * [1, 0.9, 0.8]
    pixels = noisy(clean, 25)
    apart = np.dstack([rebuild(pixels[..., channel], COSINES, 25) for channel in range(3)])
    assert psnr(clean, rebuild(pixels, COSINES, 25), 255) > psnr(clean, apart, 255) + 1


@pytest.mark.parametrize("level", [10, 245])
def test_clipping_leaves_no_bias(level):
    pixels = noisy(np.full((64, 64), level), 30).clip(0, 255)
    assert abs(pixels.mean() - level) > 6
    assert rebuild(pixels, COSINES, 30, peak=255).mean() == pytest.approx(level, abs=1.5)


@pytest.mark.parametrize("sigma", [5, 20, 45])
def test_the_noise_estimate_is_not_misled_by_borders_or_clipping(sigma):
    pixels = np.pad(
        noisy(demo_photograph()[0][:256, 100:356], sigma).clip(0, 255), ((60, 60), (0, 0), (0, 0))
    )
    assert estimate_sigma(pixels, 255) == pytest.approx(sigma, rel=0.06)


@pytest.mark.parametrize(
    ("pixels", "atoms", "sigma", "words"),
    [
        (CLEAN[:7], COSINES, 1, "one patch"),
        (CLEAN, COSINES[:, :60], 1, "square"),
        (CLEAN, COSINES, np.nan, "sigma"),
    ],
)
def test_refusals(pixels, atoms, sigma, words):
    with pytest.raises(D4LError, match=words):
        rebuild(pixels, atoms, sigma)
