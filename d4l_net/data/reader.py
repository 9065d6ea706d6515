"""The one reader behind every command. A format's libraries are imported only when a file needs them."""

from dataclasses import fields
from itertools import compress
from pathlib import Path

import numpy as np

from d4l_net.data.arrays.containers import OPENERS, choose_array, open_arrays
from d4l_net.data.convert import Target, to_samples
from d4l_net.data.formats import kind_of_file
from d4l_net.data.labels import labels_of_array, read_labels, tidy_labels
from d4l_net.data.shards import apply_sidecar
from d4l_net.data.table import Draft, ReadOptions, Table, counted, listed, quoted
from d4l_net.errors import D4LError, printable, suggest

__all__ = ["ReadOptions", "Table", "read_samples"]

_DEFAULTS = ReadOptions()
_TABLE_OPTIONS = ("header", "id_column", "ignore_columns", "skip_lines", "decimal")
_OPTIONS_OF = {  # beside these, labels, their encoding and drop_incomplete apply to every kind
    "text": (*_TABLE_OPTIONS, "delimiter"),
    "Excel": (*_TABLE_OPTIONS, "array"),
    "image": ("patch_size", "stride"),
    "NumPy": (),
}


def read_samples(
    path: Path, options: ReadOptions = _DEFAULTS, *, transpose: bool = False, dtype: str | None = None
) -> Table:
    """The samples in a file or a folder of images. With `transpose`, the file has them in columns.

    Without `dtype`, the result is float32 if that holds the stored type exactly, and float64 otherwise.
    """
    if dtype not in (None, "float32", "float64"):
        raise D4LError(f"--dtype is '{dtype}'; use float32 or float64")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise D4LError(f"{path}: a pipe or device, which can be read only once; save the data to a file")
    kind = "image" if path.is_dir() else kind_of_file(path)
    draft = _read(path, kind, options, Target(transpose, dtype, options.drop_incomplete))
    _attach_labels(path, draft, options)
    if options.drop_incomplete:
        _drop_incomplete(path, draft)
    count, width = draft.samples.shape
    summary = f"{path}: {counted(count, 'sample')} x {counted(width, 'feature')}" + ", transposed" * transpose
    description = printable("; ".join([summary, *draft.notes, *_idle_options(kind, options)]))
    return Table(draft.samples, draft.columns, draft.row_names, draft.labels, draft.patch_shape, description)


def _read(path: Path, kind: str, options: ReadOptions, target: Target) -> Draft:
    if kind in OPENERS:
        return _read_array(path, kind, options, target)
    if kind == "image":
        from d4l_net.data.pictures.image_samples import read_image_samples

        return read_image_samples(path, options, target)
    if kind == "Excel":
        from d4l_net.data.tables.sheets import read_workbook

        return read_workbook(path, options, target)
    from d4l_net.data.tables.tabular import read_delimited

    return read_delimited(path, options, target)


def _read_array(path: Path, kind: str, options: ReadOptions, target: Target) -> Draft:
    with open_arrays(path, kind) as arrays:
        others = {name: stored for name, stored in arrays.items() if name != options.labels}
        chosen = choose_array(path, others, options.array)
        stored = others.pop(chosen)
        name = f"{path}, array {quoted(chosen)}" if chosen else str(path)
        if stored.dtype.hasobject and kind.startswith("NumPy"):
            raise D4LError(f"{name}: holds pickled objects, which are never loaded; save an array of numbers")
        draft = to_samples(name, stored, target)
        if options.labels and options.labels in arrays:
            draft.labels = labels_of_array(f"{path}, array {quoted(options.labels)}", arrays[options.labels])
    if chosen:
        draft.notes.insert(0, f"array {quoted(chosen)}")
    if others:
        draft.notes.append(f"array {listed(map(quoted, others))} set aside (--array chooses)")
    if kind == "NumPy":
        apply_sidecar(path, draft, target.transpose)
        if options.labels and Path(options.labels).is_file():
            draft.labels = None  # the file overrides the sidecar
    return draft


def _attach_labels(path: Path, draft: Draft, options: ReadOptions) -> None:
    count = len(draft.samples)
    if options.labels:
        source = Path(options.labels)
        if draft.labels is None and source.is_file():
            draft.labels = read_labels(source, count, draft.row_names, options.encoding)
        if draft.labels is None:
            names = draft.columns or ()
            remedy = suggest(options.labels, names) if 0 < len(names) <= 50 else "check the name"
            raise D4LError(f"{path}: --labels '{options.labels}' is no column, array or file; {remedy}")
        if len(draft.labels) != count:
            raise D4LError(
                f"{path}: {counted(count, 'sample')}, but --labels '{options.labels}' has "
                f"{counted(len(draft.labels), 'label')}; give one label a sample, or check --transpose"
            )
    if draft.labels is not None:
        draft.labels = tidy_labels(draft.labels)
        if not options.drop_incomplete and (gaps := np.flatnonzero(draft.labels == "")).size:
            raise D4LError(
                f"{path}: sample {gaps[0]} (from 0) has no label; add it, or use --drop-incomplete"
            )
        draft.notes.append(counted(len(set(draft.labels.tolist()) - {""}), "distinct label"))


def _drop_incomplete(path: Path, draft: Draft) -> None:
    complete = ~np.isnan(draft.samples.min(axis=1))
    if draft.labels is not None:
        complete &= draft.labels != ""
    if not complete.any():
        gaps = np.isnan(draft.samples).sum(axis=0)
        worst = int(gaps.argmax())
        feature = quoted(draft.columns[worst]) if draft.columns else f"{worst} (from 0)"
        raise D4LError(
            f"{path}: every sample is incomplete, and feature {feature} has the most gaps ({gaps[worst]:,}); "
            "fill it in or leave it out"
        )
    if dropped := int((~complete).sum()):
        draft.samples = draft.samples[complete]
        draft.labels = None if draft.labels is None else draft.labels[complete]
        draft.row_names = draft.row_names and tuple(compress(draft.row_names, complete))
        draft.notes.append(f"{counted(dropped, 'incomplete sample')} dropped")


def _idle_options(kind: str, options: ReadOptions) -> list[str]:
    """One set of flags may serve shards of several formats, so a flag without effect is only mentioned."""
    used = ("labels", "encoding", "drop_incomplete", *_OPTIONS_OF.get(kind, ("array",)))
    idle = [
        "--" + option.name.replace("_", "-").replace("columns", "column")
        for option in fields(options)
        if option.name not in used and getattr(options, option.name) != option.default
    ]
    return [f"{listed(idle)} without effect on {kind} files"] if idle else []
