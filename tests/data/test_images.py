import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from d4l_net.data import memory
from d4l_net.data.pictures.images import Picture, read_image, write_image
from d4l_net.data.pictures.patches import extract_patches
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.errors import D4LError


def noise(shape, dtype=np.uint8):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("transparent", [False, True])
def test_round_trip(tmp_path, suffix, dtype, channels, transparent):
    picture = Picture(noise((6, 9, channels), dtype), noise((6, 9), dtype) if transparent else None, b"icc")
    write_image(tmp_path / f"a{suffix}", picture)
    back = read_image(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(back.pixels, picture.pixels, strict=True)
    np.testing.assert_array_equal(back.alpha, picture.alpha, strict=True)
    assert back.profile == b"icc"


def test_deep_png_agrees_with_another_decoder(tmp_path):
    pixels = noise((6, 9, 3), np.uint16)
    write_image(tmp_path / "a.png", Picture(pixels))
    with Image.open(tmp_path / "a.png") as image:
        np.testing.assert_array_equal(image, pixels >> 8)


def test_palette(tmp_path):
    image = Image.fromarray(noise((6, 9, 3))).quantize(5)
    image.save(tmp_path / "a.png", transparency=0)
    picture = read_image(tmp_path / "a.png")
    np.testing.assert_array_equal(picture.pixels, image.convert("RGB"))
    np.testing.assert_array_equal(picture.alpha == 0, np.asarray(image) == 0)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, orientation):
    pixels, exif = noise((6, 9, 3)), Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        upright = np.asarray(ImageOps.exif_transpose(image))
    tag = (0x0112, "H", 1, orientation)
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="rgb", extratags=[tag])
    tifffile.imwrite(tmp_path / "deep.tif", pixels.astype(">u2"), photometric="rgb", extratags=[tag])
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_image(path).pixels, upright)


def test_a_format_that_would_lose_something_is_refused(tmp_path):
    for picture in (Picture(noise((4, 4, 3), np.uint16)), Picture(noise((4, 4, 3)), noise((4, 4)))):
        with pytest.raises(D4LError, match=r"use \.png"):
            write_image(tmp_path / "a.jpg", picture)
    assert not list(tmp_path.iterdir())


def test_files_that_are_not_one_image(tmp_path):
    image = Image.fromarray(noise((40, 40)))
    image.save(tmp_path / "stack.tif", save_all=True, append_images=[image])
    image.convert("F").save(tmp_path / "float.tif")
    image.save(tmp_path / "cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:500])
    (tmp_path / "text.png").write_text("text")
    causes = {
        "stack.tif": "frames",
        "float.tif": "floating",
        "cut.png": "truncated",
        "text.png": "not an image",
    }
    for name, cause in causes.items():
        with pytest.raises(D4LError, match=cause):
            read_image(tmp_path / name)


def test_patches_run_row_by_row(tmp_path):
    pixels = noise((7, 9, 3), np.uint16)
    expected = [pixels[i : i + 3, j : j + 3].ravel() for i in (0, 2, 4) for j in (0, 2, 4, 6)]
    np.testing.assert_array_equal(extract_patches(pixels, 3, 2), expected)
    write_image(tmp_path / "a.png", Picture(pixels))
    table = read_samples(tmp_path / "a.png", ReadOptions(patch_size=3, stride=2))
    np.testing.assert_array_equal(table.samples, expected)
    assert table.patch_shape == (3, 3, 3)
    with pytest.raises(D4LError, match="--patch-size is 8; use 1 to 7"):
        read_samples(tmp_path / "a.png")


def test_patches_beyond_memory_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 16 * 10**9)
    pixels = np.zeros((2000, 2000, 1), np.uint8)
    write_image(tmp_path / "a.png", Picture(pixels))
    with pytest.raises(D4LError, match=r"144\.6 GB.*--stride"):
        read_samples(tmp_path / "a.png", ReadOptions(patch_size=100))
    with pytest.raises(D4LError, match=r"144\.6 GB.*--stride"):
        extract_patches(pixels, 100)


def test_a_folder_of_images(tmp_path):
    stack = noise((3, 4, 5, 1))
    for name, pixels in zip(["1.png", "2.PNG", "10.bmp"], stack, strict=True):
        write_image(tmp_path / name, Picture(pixels))
    (tmp_path / "._1.png").write_text("metadata")
    table = read_samples(tmp_path)
    np.testing.assert_array_equal(table.samples, stack.reshape(3, 20))
    assert (table.patch_shape, table.row_names) == ((4, 5), ("1.png", "2.PNG", "10.bmp"))
    write_image(tmp_path / "11.png", Picture(noise((4, 4, 1))))
    with pytest.raises(D4LError, match=r"11\.png has 4x4.*--patch-size"):
        read_samples(tmp_path)
    assert read_samples(tmp_path, ReadOptions(patch_size=4)).samples.shape == (7, 16)
    write_image(tmp_path / "12.png", Picture(noise((4, 4, 1), np.uint16)))
    with pytest.raises(D4LError, match="16-bit grey"):
        read_samples(tmp_path, ReadOptions(patch_size=4))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_plain_tiffs_are_turned_upright(tmp_path, orientation, dtype):
    stored = np.arange(6, dtype=dtype).reshape(2, 3)
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[(274, "H", 1, orientation)])
    turns = [stored, stored[:, ::-1], stored[::-1, ::-1], stored[::-1]]
    turns += [stored.T, np.rot90(stored, -1), stored[::-1, ::-1].T, np.rot90(stored)]
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").pixels[..., 0], turns[orientation - 1])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_fourth_band_is_no_transparency(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((2, 2, 4), dtype), photometric="rgb", extrasamples=[0])
    with pytest.raises(D4LError, match="4 bands"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("content", "white", "said"),
    [
        (b"P5 2 1 4095\n\0\0\x0f\xff", 65535, "levels of 0 to 4,095 rescaled to 0 to 65,535"),
        (b"P2 2 1 15\n0 15\n", 255, "levels of 0 to 15 rescaled to 0 to 255"),
        (b"P5 2 1 65535\n\0\0\xff\xff", 65535, None),
        (b"P2 2 1 255\n0 255\n", 255, None),
    ],
)
def test_rescaled_levels_are_reported(tmp_path, content, white, said):
    (tmp_path / "a.pgm").write_bytes(content)
    table = read_samples(tmp_path / "a.pgm", ReadOptions(patch_size=1))
    assert table.samples.ravel().tolist() == [0, white]
    assert said in table.description if said else "levels of" not in table.description
