"""Samples from an image or a folder of images: patches, or one sample an image."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import BLOCK_BYTES, IN_MEMORY, Matrix
from d4l_net.data.convert import patch_shape
from d4l_net.data.formats import IMAGE_SUFFIXES, visible_files
from d4l_net.data.memory import require_memory
from d4l_net.data.pictures.images import read_image
from d4l_net.data.pictures.patches import PATCH_REMEDY, patch_grid, patch_windows
from d4l_net.data.table import Draft, Request, counted
from d4l_net.data.tables.cells import missing_numbers
from d4l_net.errors import D4LError

DEFAULT_PATCH_SIZE = 8


def read(request: Request) -> Draft:
    """One image gives patches. A folder gives one sample an image, unless a patch size is asked for."""
    path, options = request.path, request.options
    if request.transpose:
        raise D4LError(f"{path}: --transpose does not apply to images; leave it out")
    everything = visible_files(path, path.rglob("*")) if path.is_dir() else [path]
    files = [file for file in everything if file == path or file.suffix.lower() in IMAGE_SUFFIXES]
    if not files:
        raise D4LError(f"{path}: a folder without images; name one data file, or a folder of images")
    size = options.patch_size
    if size is None and not path.is_dir():
        size = DEFAULT_PATCH_SIZE
    dtype = np.dtype(request.dtype or np.float32)
    views, remarks = _read_views(request, files, size, dtype.itemsize)
    shape = views[0].shape[2:]
    draft = Draft(_samples(request, views, dtype), patch_shape=patch_shape(*shape))
    source = counted(len(files), f"{_depth(views[0])} image")
    if size is None:
        draft.row_names = tuple(file.relative_to(path).as_posix() for file in files)
        draft.notes.append(f"{source} of {shape[1]}x{shape[0]}, one sample each (--patch-size cuts patches)")
    else:
        hint = " (--patch-size, --stride)" if options.patch_size is None else ""
        draft.notes.append(f"{size}x{size} patches at stride {options.stride}{hint} of {source}")
    draft.notes += remarks
    if others := len(everything) - len(files):
        draft.notes.append(f"{counted(others, 'other file')} set aside")
    return draft


def _samples(request: Request, views: list[Array], dtype: np.dtype[Any]) -> Matrix:
    count, width = sum(view.shape[0] * view.shape[1] for view in views), prod(views[0].shape[2:])
    room, codes = request.room, missing_numbers(request.options.missing)
    store = (
        room.store_for(str(request.path), count, width, count * width * dtype.itemsize) if room else IN_MEMORY
    )

    def blocks() -> Iterator[Array]:
        for view in views:
            step = max(1, BLOCK_BYTES // (view[0].size * dtype.itemsize))
            for top in range(0, len(view), step):
                block = np.array(view[top : top + step], dtype, order="C").reshape(-1, width)
                for code in codes:
                    block[block == code] = np.nan
                yield block

    return store.collect(count, blocks())


def _read_views(
    request: Request, files: list[Path], size: int | None, itemsize: int
) -> tuple[list[Array], list[str]]:
    """Each image's samples as a view, down x across x h x w x C; and what to tell the user."""
    views: list[Array] = []
    remarks: set[str] = set()
    path, stride, count = request.path, request.options.stride, 0
    for file in files:
        picture = read_image(file, request.rules)
        if picture.alpha is not None:
            remarks.add("transparency set aside")
        remarks.update(picture.remarks)
        if size is None:
            view = picture.pixels[None, None]
        else:
            patch_grid(picture.pixels.shape[0], picture.pixels.shape[1], size, stride, str(file))
            view = patch_windows(picture.pixels, size, stride)
        views.append(view)
        if _depth(view) != _depth(views[0]):
            raise D4LError(
                f"{file} is {_depth(view)}, but {files[0]} is {_depth(views[0])}; convert them to one kind"
            )
        height, width, channels = view.shape[2:]
        if view.shape[2:] != views[0].shape[2:]:
            raise D4LError(
                f"{file} has {width}x{height} pixels, but {files[0]} has "
                f"{views[0].shape[3]}x{views[0].shape[2]}; give them one size, or use --patch-size"
            )
        # Checked at each image, so that a hopeless request does not wait for the whole folder.
        count = len(files) if size is None else count + view.shape[0] * view.shape[1]
        so_far = f" from the first {len(views):,} of {len(files):,} images" * (
            bool(size) and file != files[-1]
        )
        require_memory(
            # Samples that may go to disk need only their images in memory.
            picture.pixels.nbytes if request.room else count * height * width * channels * itemsize,
            f"{path}: {count:,} {'patches' if size else 'images'} of {width}x{height} pixels{so_far}",
            PATCH_REMEDY if size else "use fewer or smaller images",
        )
    return views, sorted(remarks)


def _depth(view: Array) -> str:
    return f"{8 * view.itemsize}-bit {'grey' if view.shape[-1] == 1 else 'colour'}"
