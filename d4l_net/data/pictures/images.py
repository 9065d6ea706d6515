"""Reading and writing photographs without losing bits, transparency or their way up."""

import io
import os
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.rules import CURRENT, Rules
from d4l_net.data.table import reading_data, refusing_damage
from d4l_net.errors import D4LError

# TIFF and EXIF tags.
_BITS_PER_SAMPLE, _PHOTOMETRIC, _ORIENTATION = 0x0102, 0x0106, 0x0112
_SAMPLE_FORMAT = 0x0153
_WHITE_IS_ZERO, _SIGNED = 0, 2
_QUALITY: dict[str, dict[str, Any]] = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"lossless": True}}
_FORMATS = {
    ".png": "PNG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".pgm": "PPM",
    ".ppm": "PPM",
}


@dataclass(frozen=True, eq=False)
class Picture:
    pixels: Array  # H x W x C, upright; uint8 or uint16; C is 1 or 3
    alpha: Array | None = None  # H x W, of the same dtype
    profile: bytes | None = None  # the ICC profile, without which colours would shift
    stored_white: int | None = None  # the file's highest level, if the pixels were rescaled from it

    @property
    def remarks(self) -> list[str]:
        """What the user should know of the pixels."""
        if not self.stored_white:
            return []
        return [f"levels of 0 to {self.stored_white:,} rescaled to 0 to {np.iinfo(self.pixels.dtype).max:,}"]


@reading_data()
def read_image(path: Path, rules: Rules = CURRENT) -> Picture:
    from PIL import Image, UnidentifiedImageError

    if not path.is_file():
        raise D4LError(f"{path}: no such file; check the path")
    with refusing_damage(path, "image"), path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about metadata and size; a far too large image still raises
        is_tiff = stream.peek(2)[:2] in (b"II", b"MM")
        if is_tiff and rules.tiff_checks:
            _check_tiff(path)
        try:
            # Given a path, Pillow maps a plain TIFF into memory, and then turns it wrongly.
            image = Image.open(stream if rules.tiff_checks else path)
        except UnidentifiedImageError:
            if not is_tiff:
                raise D4LError(f"{path}: not an image of a known format; use PNG, TIFF or JPEG") from None
            return _picture(*_read_deep_tiff(path))  # Pillow knows no 16-bit grey with alpha
        except Image.DecompressionBombError:
            raise D4LError(f"{path}: the image has too many pixels; cut it into tiles") from None
        with image:
            if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:  # MPO: a JPEG with a preview
                raise _several_frames(path)
            profile = image.info.get("icc_profile") if image.mode not in ("CMYK", "LAB") else None
            white = _stored_white(image)
            planes = _decode(path, image)
            if is_tiff and rules.tiff_checks:
                planes = _as_tagged(path, planes, image)
            is_rescaled = white not in (None, np.iinfo(planes.dtype).max)
            return replace(_picture(planes, profile), stored_white=white if is_rescaled else None)


def check_writable(path: Path, picture: Picture) -> str:
    """The format that the extension asks for, if it can hold the picture. Worth asking before long work."""
    kind = _FORMATS.get(path.suffix.lower())
    if kind is None:
        raise D4LError(f"{path}: the extension names no image format; use one of: {', '.join(_FORMATS)}")
    is_deep_grey = kind == "PPM" and picture.pixels.shape[2] == 1
    if picture.pixels.dtype == np.uint16 and kind not in ("PNG", "TIFF") and not is_deep_grey:
        raise D4LError(f"{path}: {kind} cannot hold this 16-bit image; use .png or .tif")
    if picture.alpha is not None and kind not in ("PNG", "TIFF", "WEBP"):
        raise D4LError(f"{path}: {kind} cannot hold the image's transparency; use .png or .tif")
    return kind


def write_image(path: Path, picture: Picture) -> None:
    """Write in the format of the extension. A file of that name is replaced only by a complete one."""
    from PIL import Image

    pixels = picture.pixels
    if pixels.dtype not in (np.uint8, np.uint16) or pixels.ndim != 3 or pixels.shape[2] not in (1, 3):
        raise D4LError(
            f"{path}: pixels are {pixels.dtype} {pixels.shape}; use uint8 or uint16, H x W x 1 or 3"
        )
    kind = check_writable(path, picture)
    planes = pixels if picture.alpha is None else np.dstack([pixels, picture.alpha.astype(pixels.dtype)])
    encoded = io.BytesIO()
    if planes.dtype == np.uint16 and planes.shape[2] > 1:
        (_write_deep_png if kind == "PNG" else _write_deep_tiff)(encoded, planes, picture.profile)
    else:
        image = Image.fromarray(planes[..., 0] if planes.shape[2] == 1 else planes)
        image.save(encoded, kind, icc_profile=picture.profile, **_QUALITY.get(kind, {}))
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(encoded.getbuffer())
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise D4LError(
            f"{path}: {error.strerror}; check the folder, its permissions and free space"
        ) from None


def _several_frames(path: Path) -> D4LError:
    return D4LError(f"{path}: holds several frames; save each as an image of its own")


def _check_tiff(path: Path) -> None:
    """Refuse what Pillow would read only a part of."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if (file.series and file.series[0].size > page.size) or page.imagedepth > 1:
            raise _several_frames(path)  # ImageJ and others put a whole stack under one directory
        colours = {2: 3, 5: 4, 6: 3, 8: 3}.get(page.photometric, 1)  # RGB, CMYK, YCbCr and Lab
        further = page.samplesperpixel - colours
        is_alpha = further == 1 and tuple(page.extrasamples) != (0,)
        if further > 0 and not is_alpha and (colours, further) != (1, 2):
            raise D4LError(
                f"{path}: has {page.samplesperpixel} bands, which are neither grey nor colour with transparency; "
                "save each band as an image, or the pixels as .npy"
            )


def _as_tagged(path: Path, planes: Array, image: Any) -> Array:
    """Pillow overlooks the sign of 8-bit pixels, and inverts white-is-zero only up to 8 bits."""
    tags = image.tag_v2
    if planes.dtype == np.uint8 and _SIGNED in tags.get(_SAMPLE_FORMAT, ()) and planes.max() > 127:
        raise D4LError(f"{path}: has signed pixels below zero; save unsigned 8 or 16 bits, or an .npy file")
    if planes.dtype == np.uint16 and tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO:
        return np.asarray(2 ** tags[_BITS_PER_SAMPLE][0] - 1 - planes, np.uint16)
    return planes


def _stored_white(image: Any) -> int | None:
    """The file's highest level, where Pillow may stretch it to 255 or 65,535. To be asked before decoding."""
    if image.mode == "1":
        return 1
    if image.mode in ("P", "PA") or not image.tile:
        return None
    decoder, _, _, settings = image.tile[0]
    if image.format == "PPM":
        return int(settings[-1]) if decoder != "raw" else None
    bits = re.match(
        r"L;([24])|CMYK;(16)", settings if isinstance(settings, str) else str((settings or "?")[0])
    )
    return 2 ** int(bits[1] or bits[2]) - 1 if bits else None


def _decode(path: Path, image: Any) -> Array:
    """Upright H x W x planes. Pillow would cut 16-bit colour down to 8 bits, so others decode that."""
    from PIL import ImageOps

    if image.format == "PNG" and "16" in str(image.tile[0][3]) and image.mode in ("RGB", "RGBA", "LA"):
        return _upright(_read_deep_png(path), image.getexif().get(_ORIENTATION, 1))
    if image.format == "TIFF" and image.mode.startswith("RGB") and 16 in image.tag_v2[_BITS_PER_SAMPLE]:
        return _read_deep_tiff(path)[0]
    if (
        image.format == "PPM"
        and image.mode == "RGB"
        and image.tile[0][0] != "raw"
        and image.tile[0][3][-1] > 255
    ):
        raise D4LError(f"{path}: 16-bit colour PPM is not supported; convert it to PNG or TIFF")
    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        levels = np.asarray(image)
        if image.mode == "F" or levels.min() < 0 or levels.max() > 65535:
            raise D4LError(f"{path}: pixels are floating-point, negative or over 16 bits; save 8 or 16 bits")
        return np.atleast_3d(levels.astype(np.uint16))
    is_grey = image.mode in ("1", "L", "LA")
    if image.mode in ("P", "PA"):
        colours = np.asarray(image.convert("RGB"))
        is_grey = bool((colours == colours[..., :1]).all())
    mode = ("L" if is_grey else "RGB") + "A" * image.has_transparency_data
    return np.atleast_3d(np.array(image.convert(mode)))


def _picture(planes: Array, profile: bytes | None) -> Picture:
    colours = 1 if planes.shape[2] < 3 else 3
    alpha = np.ascontiguousarray(planes[..., colours]) if planes.shape[2] > colours else None
    return Picture(np.ascontiguousarray(planes[..., :colours]), alpha, profile)


def _upright(planes: Array, orientation: int) -> Array:
    """Undo one of EXIF's eight orientations."""
    if orientation in (5, 6, 7, 8):
        planes = planes.swapaxes(0, 1)
    return planes[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _read_deep_png(path: Path) -> Array:
    import png

    width, height, rows, facts = png.Reader(bytes=path.read_bytes()).read()
    return np.array([np.asarray(row, np.uint16) for row in rows]).reshape(height, width, facts["planes"])


def _write_deep_png(stream: io.BytesIO, planes: Array, profile: bytes | None) -> None:
    import zlib

    import png

    height, width, count = planes.shape
    writer = png.Writer(width, height, greyscale=count < 3, alpha=count in (2, 4), bitdepth=16)
    plain = io.BytesIO()
    writer.write_packed(plain, (row.astype(">u2").tobytes() for row in planes))
    chunks = list(png.Reader(bytes=plain.getvalue()).chunks())
    if profile:
        chunks.insert(1, (b"iCCP", b"ICC Profile\0\0" + zlib.compress(profile)))
    png.write_chunks(stream, chunks)


def _read_deep_tiff(path: Path) -> tuple[Array, bytes | None]:
    """The upright planes and the ICC profile."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if len(file.pages) > 1 or page.dtype != np.uint16 or page.photometric not in (1, 2):
            raise D4LError(f"{path}: not one grey or RGB image of 8 or 16 bits; save it as such")
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise D4LError(
                f'{path}: this compression of a 16-bit colour TIFF needs "pip install imagecodecs"; '
                "or save it with ZIP or no compression"
            )
        planes = page.asarray()
        if page.axes.startswith("S"):  # one plane after the other
            planes = np.moveaxis(planes, 0, -1)
        return _upright(np.atleast_3d(planes), page.tags.valueof(_ORIENTATION, 1)), page.iccprofile


def _write_deep_tiff(stream: io.BytesIO, planes: Array, profile: bytes | None) -> None:
    import tifffile

    tifffile.imwrite(
        stream,
        planes,
        photometric="minisblack" if planes.shape[2] < 3 else "rgb",
        planarconfig="contig",
        extrasamples=["unassalpha"] if planes.shape[2] in (2, 4) else None,
        compression="zlib",
        iccprofile=profile,
    )
