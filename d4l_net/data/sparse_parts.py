"""A sparse matrix that is too large to load, as consecutive rows, in whichever order its file has the entries."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import Block, sparse_runs
from d4l_net.data.disk import Disk

Triplets = tuple[Array, Array, Array]  # rows, columns, values
SORTING_BYTES = 48  # of disk, for each entry
_MOST_ENTRIES = 1 << 17  # that are sorted at once


@dataclass(frozen=True)
class Parts:
    count: int  # of stored entries, at most
    triplets: Callable[[], Iterator[Triplets]]  # a few at a time; asked for once
    order: int | None = None  # the axis whose index never falls from one part to the next, if any

    @classmethod
    def compressed(
        cls,
        count: int,
        axis: int,
        indptr: Callable[[], Array],
        entries: Callable[[int, int], tuple[Array, Array]],
    ) -> "Parts":
        """`entries` gives a range of the other indices and the values; it is asked in order."""

        def triplets() -> Iterator[Triplets]:
            ends = indptr().astype(np.int64)
            if ends[0] or (np.diff(ends) < 0).any() or ends[-1] > count:
                raise ValueError("indptr is out of order")
            for run in sparse_runs(ends, most_entries=_MOST_ENTRIES):
                own = np.repeat(np.arange(run.start, run.stop), np.diff(ends[run.start : run.stop + 1]))
                other, values = entries(int(ends[run.start]), int(ends[run.stop]))
                yield (other, own, values) if axis else (own, other, values)

        return cls(count, triplets, axis)

    def turned(self) -> "Parts":
        def triplets() -> Iterator[Triplets]:
            return ((columns, rows, values) for rows, columns, values in self.triplets())

        return Parts(self.count, triplets, None if self.order is None else 1 - self.order)

    def row_blocks(self, shape: tuple[int, ...], disk: Disk) -> Iterator[tuple[int, Block]]:
        """Blocks that cover all rows, each with the number of its first."""
        from scipy.sparse import coo_array

        start = 0
        for rows, columns, values in (
            self.triplets() if self.order == 0 else _sorted(self.triplets(), shape[0], disk)
        ):
            if len(rows):
                stop = int(rows.max()) + 1
                if stop > shape[0]:
                    raise ValueError("an index exceeds the matrix's shape")
                # SciPy takes neither half precision nor a foreign byte order.
                values = values.astype(np.result_type(values.dtype, np.float32))
                yield (
                    start,
                    coo_array((values, (rows - start, columns.astype(np.int64))), (stop - start, shape[1])),
                )
                start = stop
        if start < shape[0]:
            yield start, coo_array((shape[0] - start, shape[1]), dtype=np.float32)


def _sorted(parts: Iterable[Triplets], count: int, disk: Disk) -> Iterator[Triplets]:
    """A bucket sort on disk: one pass counts the entries of each row, and the next deals them out."""
    arrived, dealt, ends = disk.file(), disk.file(), np.zeros(count + 1, np.int64)
    total = 0
    record: np.dtype[Any] = np.dtype(np.uint8)
    for rows, columns, values in parts:
        if len(rows) and not 0 <= rows.min() <= rows.max() < count:
            raise ValueError("an index exceeds the matrix's shape")
        record = (
            record if total else np.dtype([("row", np.int64), ("column", np.int64), ("value", values.dtype)])
        )
        entries: Any = np.empty(len(rows), record)
        entries["row"], entries["column"], entries["value"] = rows, columns, values
        arrived.write(total * record.itemsize, entries)
        np.add.at(ends[1:], rows, 1)
        total += len(rows)
    np.cumsum(ends, out=ends)
    firsts = np.array([run.start for run in sparse_runs(ends, most_entries=_MOST_ENTRIES)])
    filled = ends[firsts]
    for start in range(0, total, _MOST_ENTRIES):
        entries = arrived.read(start * record.itemsize, min(_MOST_ENTRIES, total - start), record)
        entries = entries[np.argsort(entries["row"], kind="stable")]
        cuts = np.append(np.searchsorted(entries["row"], firsts), len(entries))
        for bucket in np.flatnonzero(np.diff(cuts)):
            dealt.write(int(filled[bucket]) * record.itemsize, entries[cuts[bucket] : cuts[bucket + 1]])
        filled += np.diff(cuts)
    del arrived
    for start, stop in pairwise([*ends[firsts].tolist(), total] if total else []):
        entries = dealt.read(start * record.itemsize, stop - start, record)
        yield entries["row"], entries["column"], entries["value"]
