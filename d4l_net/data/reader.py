"""The one reader behind every command: a format's module makes a draft, which is checked here."""

from collections.abc import Sequence
from dataclasses import fields
from itertools import compress
from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import (
    IN_MEMORY,
    Matrix,
    Rows,
    blocks_of,
    dense,
    dense_view,
    entry_rows,
    is_sparse,
    memory_of,
    runs,
    take,
    with_rows,
)
from d4l_net.data import progress
from d4l_net.data.columns import choose_columns
from d4l_net.data.convert import entry_of, require_room
from d4l_net.data.formats import FileFormat, format_of, newer_name
from d4l_net.data.hints import hints_on
from d4l_net.data.labels import attach_labels
from d4l_net.data.memory import require_limit_kept
from d4l_net.data.room import BLOCKS_IN_HAND, Room
from d4l_net.data.rules import READING_RULES, rules_of
from d4l_net.data.table import (
    Draft,
    Hint,
    ReadOptions,
    Request,
    Table,
    counted,
    listed,
    quoted,
    reading_data,
)
from d4l_net.errors import D4LError, printable

__all__ = ["READING_RULES", "ReadOptions", "Table", "read_samples"]

_DEFAULTS = ReadOptions()
_COMMON_OPTIONS = ("labels", "encoding", "drop_incomplete", "missing")


def read_samples(
    path: Path,
    options: ReadOptions = _DEFAULTS,
    *,
    transpose: bool = False,
    dtype: str | None = None,
    keep_incomplete: bool = False,
    columns: Sequence[str] = (),
    features: int = 0,
    sparse: bool = False,
    rules: int = READING_RULES,
    room: Room | None = None,
) -> Table:
    """The samples in a file or a folder.

    transpose: the file has its samples in columns.
    dtype: without it, float32 if that holds the stored type exactly, and float64 otherwise.
    keep_incomplete: missing cells stay as NaN, unless `options.drop_incomplete` drops their samples.
    columns: a model's. Exactly these are read, in this order; by position if the file has no names.
    features: a model's number of columns, for a format that does not state its width.
    sparse: a matrix that is stored sparse stays so, as a `scipy.sparse.csr_array`.
    rules: the edition of the reading rules, for a job that began under an earlier one.
    room: lets samples that would not fit in memory stay on disk, as `Rows`.
    """
    if dtype not in (None, "float32", "float64"):
        raise D4LError(f"--dtype is '{dtype}'; use float32 or float64")
    request = Request(
        path,
        options,
        transpose=transpose,
        dtype=dtype,
        columns=tuple(columns),
        features=features or len(columns),
        rules=rules_of(rules),
        room=room,
    )
    with reading_data():
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise D4LError(f"{path}: a pipe or device, which can be read only once; save the data to a file")
        draft = _read(request)
        choose_columns(draft, request)
        attach_labels(draft, request)
        _check_values(draft, request, gaps_allowed=keep_incomplete or options.drop_incomplete)
        if options.drop_incomplete:
            _drop_incomplete(draft)
        if is_sparse(draft.samples) and not sparse:
            draft.samples = _made_dense(draft, room)
        if room:
            _check_room(draft, room)
    if rules < READING_RULES:
        draft.notes.append("read by the rules of the release that began the job")
    return _table(draft, request)


def _read(request: Request) -> Draft:
    entry = format_of(request.path, request.rules)
    try:
        draft = entry.read(request)
    finally:
        progress.report(request.path, 1)
    draft.source = draft.source or str(request.path)
    if not request.rules.newer_formats and (known := newer_name(request.path)):
        draft.notes.append(
            Hint(f"this is {known}, which the job's older rules read as a plain table (start a new job)")
        )
    draft.notes += _idle_options(entry, request.options)
    return draft


def _made_dense(draft: Draft, room: Room | None) -> Matrix:
    samples, (count, width) = draft.samples, draft.samples.shape
    view = dense_view(samples)
    if isinstance(samples, Rows):
        return view
    if room and (store := room.store_for(draft.source, count, width, memory_of(view))) is not IN_MEMORY:
        return dense_view(store.collect(count, blocks_of(samples)))
    require_room(draft.source, count, width, samples.dtype)
    return dense(samples)


def _check_room(draft: Draft, room: Room) -> None:
    """Names and labels are in memory by now, and a format's library may have held the whole file."""
    require_limit_kept(
        f"{draft.source}: reading it", "cut it into .npy or .npz shards with 'd4l split' on a larger machine"
    )
    if isinstance(draft.samples, Rows):
        room.require(
            draft.source, *draft.samples.shape, memory_of(draft.samples), more=-BLOCKS_IN_HAND // 2
        )  # reading's blocks are counted already
        draft.notes.append("kept on disk, and read by blocks")


def _check_values(draft: Draft, request: Request, gaps_allowed: bool) -> None:
    samples, stays_sparse = draft.samples, is_sparse(draft.samples)
    least = most = np.full(1 if stays_sparse else samples.shape[1], np.nan, samples.dtype)
    gaps = 0
    for rows in runs(samples):
        block = take(samples, rows)
        values = block.data[:, None] if stays_sparse else block  # stored values are checked as one column
        if not values.size:
            continue
        low, high = values.min(axis=0), values.max(axis=0)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            unusable = np.isinf(values) if gaps_allowed else ~np.isfinite(values)
            if unusable.any():
                row, column = map(int, np.unravel_index(unusable.argmax(), values.shape))
                value = values[row, column]
                row, column = entry_of(block, row) if stays_sparse else (row, column)
                raise _unusable(draft, rows.start + row, column, value)
            gaps += int(np.isnan(values).sum())
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        least, most = np.fmin(least, low), np.fmax(most, high)
    if gaps and not request.options.drop_incomplete:
        draft.notes.append(counted(gaps, "missing cell"))
    if draft.patch_shape is None:  # any level is a fair pixel
        with np.errstate(all="ignore"):
            draft.notes += hints_on(draft, least, most)


def _unusable(draft: Draft, sample: int, feature: int, value: float) -> D4LError:
    place = ", ".join([draft.source, *draft.locate(sample, feature)])
    if np.isinf(value):
        return D4LError(f"{place}: the value is infinite; replace it with a number, or remove the sample")
    written = draft.written(sample, feature) if draft.written else ""
    return D4LError(
        f"{place}: missing value{f' ({quoted(written)})' if written else ''}; fill it in, leave such samples "
        "out with --drop-incomplete, or learn from the other cells with --fit-incomplete"
    )


def _gaps(samples: Matrix) -> tuple[Array, Array]:
    """Which samples are complete, and how many cells each feature lacks."""
    complete, by_feature = np.ones(samples.shape[0], np.bool_), np.zeros(samples.shape[1], np.int64)
    for rows in runs(samples):
        block = take(samples, rows)
        if is_sparse(block):
            missing = np.isnan(block.data)
            row, column = entry_rows(block)[missing], block.indices[missing]
        else:
            row, column = np.nonzero(np.isnan(block))
        complete[rows.start + row] = False
        by_feature += np.bincount(column, minlength=len(by_feature))
    return complete, by_feature


def _drop_incomplete(draft: Draft) -> None:
    complete, by_feature = _gaps(draft.samples)
    if draft.labels is not None:
        complete &= draft.labels != ""
    if not complete.any():
        worst = int(by_feature.argmax())
        feature = quoted(draft.columns[worst]) if draft.columns else f"{worst} (from 0)"
        raise D4LError(
            f"{draft.source}: every sample is incomplete, and feature {feature} has the most gaps "
            f"({by_feature[worst]:,}); fill it in, leave it out, or use --fit-incomplete instead"
        )
    if complete.all():
        return
    # A shard may have lost rows already, when it was cut.
    positions = Table(draft.samples, first_row=draft.first_row, dropped=draft.dropped).positions
    dropped = [*draft.dropped, *positions[~complete].tolist()]
    if draft.row_names and len(draft.dropped_names) == len(draft.dropped):
        names = [*draft.dropped_names, *compress(draft.row_names, ~complete)]
        draft.dropped_names = tuple(name for _, name in sorted(zip(dropped, names, strict=True)))
    draft.dropped = tuple(sorted(dropped))
    draft.samples = with_rows(draft.samples, complete)
    draft.labels = None if draft.labels is None else draft.labels[complete]
    draft.row_names = draft.row_names and tuple(compress(draft.row_names, complete))
    draft.notes.append(f"{counted(int((~complete).sum()), 'incomplete sample')} dropped")


def _idle_options(entry: FileFormat, options: ReadOptions) -> list[str]:
    """One set of flags may serve shards of several formats, so a flag without effect is only mentioned."""
    used = (*_COMMON_OPTIONS, *entry.options)
    idle = [
        "--" + option.name.replace("_", "-").replace("columns", "column")
        for option in fields(options)
        if option.name not in used and getattr(options, option.name) != option.default
    ]
    return [f"{listed(idle)} without effect on {entry.name} files"] if idle else []


def _table(draft: Draft, request: Request) -> Table:
    count, width = draft.samples.shape
    summary = f"{request.path}: {counted(count, 'sample')} x {counted(width, 'feature')}"
    return Table(
        draft.samples,
        columns=draft.columns,
        row_names=draft.row_names,
        labels=draft.labels,
        patch_shape=draft.patch_shape,
        description=printable("; ".join([summary + ", transposed" * request.transpose, *draft.notes])),
        id_column=draft.id_column,
        hints=tuple(printable(note) for note in draft.notes if isinstance(note, Hint)),
        first_row=draft.first_row,
        dropped=draft.dropped,
        dropped_names=draft.dropped_names,
    )
