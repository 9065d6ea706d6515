"""shard-000.d4l.json: what a shard's array cannot say about itself."""

from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Annotated

import msgspec

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.store.versions import Format

SIDECAR = Format("shard's description")
_REMEDY = "split the data again, or remove this file"
_Position = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class Sidecar(msgspec.Struct, frozen=True, omit_defaults=True):
    """Every key is optional, and means what the field of a `Table` means."""

    columns: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None
    patch_shape: tuple[_Position, ...] | None = None
    id_column: str | None = None
    first_row: _Position = 0
    dropped: tuple[_Position, ...] = ()
    dropped_names: tuple[str, ...] = ()


def read_sidecar(path: Path, count: int, width: int) -> Sidecar:
    """The description of a shard of `count` samples and `width` features."""
    found = SIDECAR.read_json(path, Sidecar, _REMEDY)
    bounded = (found.first_row - 1, *found.dropped, found.first_row + count + len(found.dropped))
    shape = found.patch_shape
    fits = {
        "columns": found.columns is None or len(found.columns) == width,
        "row_names": found.row_names is None or len(found.row_names) == count,
        "labels": found.labels is None or len(found.labels) == count,
        "patch_shape": shape is None or (len(shape) in (2, 3) and prod(shape) == width),
        "dropped": all(before < after for before, after in pairwise(bounded)),
        "dropped_names": len(found.dropped_names) in (0, len(found.dropped)),
    }
    if key := next((key for key, is_right in fits.items() if not is_right), None):
        raise D4LError(
            f"{path}: '{key}' does not fit the {count} x {width} shard beside it; {_REMEDY}",
            ErrorKind.DAMAGED,
        )
    return found


def write_sidecar(path: Path, sidecar: Sidecar) -> None:
    """A shard with nothing to say has no such file."""
    if sidecar == Sidecar():
        path.unlink(missing_ok=True)
    else:
        SIDECAR.write_json(path, sidecar)
