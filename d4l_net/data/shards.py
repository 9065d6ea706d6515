"""Shards on disk: a plain .npy file, and beside it a JSON file if there are names or labels to keep."""

import json
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.data.formats import TABLE_SUFFIXES, visible_files
from d4l_net.data.table import Draft, Table, counted
from d4l_net.errors import D4LError

SIDECAR_VERSION = 1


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


def shard_name(agent: int) -> str:
    return f"shard-{agent:03d}.npy"


def sidecar_of(path: Path) -> Path:
    return path.with_name(f"{path.stem}.d4l.json")


def write_shard(path: Path, table: Table, rows: slice) -> None:
    """Write some rows so that read_samples gives them back with their names, labels and patch shape."""
    facts = {
        "columns": table.columns,
        "row_names": None if table.row_names is None else table.row_names[rows],
        "labels": None if table.labels is None else table.labels[rows].tolist(),
        "patch_shape": table.patch_shape,
    }
    facts = {key: value for key, value in facts.items() if value is not None}
    samples = table.samples[rows]
    # The sidecar comes first, so that a shard is never seen without it.
    if facts:
        record = {"version": SIDECAR_VERSION, **facts}
        sidecar_of(path).write_text(json.dumps(record) + "\n", encoding="ascii")
    else:
        sidecar_of(path).unlink(missing_ok=True)
    with path.open("wb") as stream:
        np.save(stream, samples, allow_pickle=False)


def apply_sidecar(path: Path, draft: Draft, transposed: bool) -> None:
    """Give the samples of a shard what write_shard kept beside them, if anything."""
    sidecar = sidecar_of(path)
    if not sidecar.exists():
        return
    remedy = "split the data again, or remove this file"
    try:
        record = json.loads(sidecar.read_bytes())
        version = record["version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise D4LError(f"{sidecar}: not the description of a shard; {remedy}") from None
    if version != SIDECAR_VERSION:
        raise D4LError(
            f"{sidecar}: 'version' is {version!r}, and this d4l-net reads {SIDECAR_VERSION}; upgrade d4l-net"
        )
    count, width = draft.samples.shape[:: -1 if transposed else 1]

    def entry(key: str, item: type, length: int | None) -> Any:
        value = record.get(key)
        if value is None:
            return None
        if isinstance(value, list) and all(type(part) is item for part in value):
            is_shape = item is int and len(value) in (2, 3) and min(value) > 0 and prod(value) == width
            if is_shape or len(value) == length:
                return tuple(value)
        raise D4LError(f"{sidecar}: '{key}' does not fit the {count} x {width} shard beside it; {remedy}")

    columns, row_names = entry("columns", str, width), entry("row_names", str, count)
    labels, patch_shape = entry("labels", str, count), entry("patch_shape", int, None)
    if transposed:
        draft.columns, draft.row_names = row_names, columns
    else:
        draft.columns, draft.row_names, draft.patch_shape = columns, row_names, patch_shape
        draft.labels = None if labels is None else np.array(labels, dtype=str)
    draft.notes.append(f"described by {sidecar.name}")


def list_shards(folder: Path) -> list[Path]:
    """The folder's tables and arrays in natural order. A folder of images has none: it is one data set."""
    return [
        path
        for path in visible_files(folder, folder.iterdir())
        if Path(path.name.lower().removesuffix(".gz")).suffix in TABLE_SUFFIXES
        and path.stem.lower() not in ("readme", "license", "licence")
    ]
