"""Shards on disk: a plain .npy or SciPy .npz file, and beside it a JSON file if there is more to keep."""

import zipfile
from bisect import bisect_left
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np

from d4l_net.blocks import Matrix, blocks_of, is_sparse, span_of, store_of
from d4l_net.data.convert import tidy_sparse
from d4l_net.data.formats import is_data_file, is_tenx_folder, visible_entries
from d4l_net.data.labels import yield_to_label_file
from d4l_net.data.memory import require_memory
from d4l_net.data.rules import READING_RULES, rules_of
from d4l_net.data.table import Draft, Request, Table, counted
from d4l_net.data.writer import save_dense
from d4l_net.errors import D4LError

_NAMES_GROWTH = 8  # from JSON to Python's strings


def shard_slices(samples: int, agents: int) -> list[slice]:
    """Consecutive rows for each agent, as numpy.array_split cuts them."""
    if not 1 <= agents <= samples:
        raise D4LError(
            f"--agents is {agents}, and the data has {counted(samples, 'sample')}; "
            f"each agent needs one, so use from 1 to {samples}"
        )
    size, larger = divmod(samples, agents)
    cuts = [agent * size + min(agent, larger) for agent in range(agents + 1)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def shard_name(agent: int, sparse: bool = False) -> str:
    return f"shard-{agent:03d}.{'npz' if sparse else 'npy'}"


def sidecar_of(path: Path) -> Path:
    unpacked = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    return path.with_name(f"{unpacked.stem}.d4l.json")


def rows_of(table: Table, rows: slice) -> Table:
    """A view of consecutive rows. A dropped row goes with the row before it, or else with the first."""
    whole: Matrix = table.samples
    start, stop, step = rows.indices(whole.shape[0])
    if step != 1:
        raise ValueError("the rows must be consecutive")
    # How many of the table's rows stand before each dropped one.
    kept_before = [position - table.first_row - index for index, position in enumerate(table.dropped)]
    earlier = bisect_left(kept_before, start + 1) if start else 0
    dropped = slice(earlier, bisect_left(kept_before, stop + 1))
    return replace(
        table,
        samples=span_of(whole, start, stop),
        row_names=None if table.row_names is None else table.row_names[rows],
        labels=None if table.labels is None else table.labels[rows],
        first_row=table.first_row + start + earlier,
        dropped=table.dropped[dropped],
        dropped_names=table.dropped_names[dropped],
    )


def write_shard(path: Path, table: Table, rows: slice) -> None:
    """Write some rows so that read_samples gives back what `rows_of` gives. An .npz name makes it sparse."""
    from d4l_net.store.sidecar import Sidecar, write_sidecar

    part = rows_of(table, rows)
    sidecar = Sidecar(
        columns=part.columns,
        row_names=part.row_names,
        labels=None if part.labels is None else tuple(part.labels.tolist()),
        patch_shape=part.patch_shape,
        id_column=part.id_column,
        first_row=part.first_row,
        dropped=part.dropped,
        dropped_names=part.dropped_names,
    )
    # A bare matrix is cut into bare shards, whose positions follow from their sizes.
    if sidecar == Sidecar(first_row=part.first_row) and not (table.first_row or table.dropped):
        sidecar = Sidecar()
    write_sidecar(sidecar_of(path), sidecar)  # first, so that a shard is never seen without it
    with path.open("wb") as stream:
        (_save_sparse if path.suffix == ".npz" else save_dense)(stream, part.samples)


def apply_sidecar(draft: Draft, request: Request) -> None:
    """Give the samples of a shard what write_shard kept beside them, if anything."""
    path = request.path
    names = [sidecar_of(path)] * request.rules.more_sidecars + [path.with_name(f"{path.stem}.d4l.json")]
    if (sidecar := next(filter(Path.exists, names), None)) is None:
        return
    from d4l_net.store.sidecar import read_sidecar

    require_memory(_NAMES_GROWTH * sidecar.stat().st_size, f"{sidecar}: its names", "cut smaller shards")
    count, width = draft.samples.shape[:: -1 if request.transpose else 1]
    found = read_sidecar(sidecar, count, width)
    if request.transpose:
        draft.columns, draft.row_names = found.row_names, found.columns
    else:
        draft.columns, draft.row_names, draft.id_column = found.columns, found.row_names, found.id_column
        draft.first_row, draft.patch_shape = found.first_row, found.patch_shape
        draft.dropped, draft.dropped_names = found.dropped, found.dropped_names
        draft.labels = None if found.labels is None else np.array(found.labels, dtype=str)
        yield_to_label_file(draft, request)
    draft.notes.append(f"described by {sidecar.name}")


def list_shards(folder: Path, rules: int = READING_RULES) -> list[Path]:
    """The folder's tables and arrays in natural order. A folder of images, or a 10x folder, is one data set."""
    if rules_of(rules).newer_formats and is_tenx_folder(folder):
        return []
    return [
        path
        for path in visible_entries(folder, folder.iterdir())
        if is_data_file(path, rules_of(rules)) and path.stem.lower() not in ("readme", "license", "licence")
    ]


def _save_sparse(stream: IO[bytes], matrix: Matrix) -> None:
    """As `scipy.sparse.save_npz` would, but a block at a time."""
    if not is_sparse(matrix):
        matrix = store_of(matrix).collect(matrix.shape[0], map(tidy_sparse, blocks_of(matrix)))
    stored = int(matrix.indptr[-1])
    position = np.dtype(np.int32 if stored <= np.iinfo(np.int32).max else np.int64)
    small = {
        "indptr": matrix.indptr.astype(position),
        "format": b"csr",
        "shape": matrix.shape,
        "_is_array": True,
    }
    with zipfile.ZipFile(stream, "w") as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(value))
        for name, dtype in (("indices", position), ("data", matrix.dtype)):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                header = {"descr": dtype.str, "fortran_order": False, "shape": (stored,)}
                np.lib.format.write_array_header_1_0(entry, header)
                for block in blocks_of(matrix):
                    entry.write(np.ascontiguousarray(getattr(block, name), dtype).view(np.uint8).data)
