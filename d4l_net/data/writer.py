"""Results that have one row a sample, written so that they can be joined back to the table they came from."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import Matrix, blocks_of, dense_view
from d4l_net.data.table import Table
from d4l_net.store.exports import as_lines, as_text, write_csv
from d4l_net.store.files import replacing


def atom_names(atoms: int) -> list[str]:
    """Numbered as in atoms.csv and the report."""
    return [f"atom_{atom}" for atom in range(atoms)]


def dropped_list(path: Path) -> Path:
    """Where the samples that `path` lacks are named."""
    return path.with_name(f"{path.stem}.dropped.csv")


def write_by_sample(
    path: Path, table: Table, header: Sequence[str], values: Array, durable: bool = True
) -> None:
    """As .npy, or for the ending .csv as text, each line led by its sample's id or else its row, from 1."""
    if path.suffix.lower() == ".csv":
        ids = map(as_text, table.row_names) if table.row_names else map(str, _row_numbers(table))
        cells = (
            line
            for block in blocks_of(values if values.ndim > 1 else values[:, None])
            for line in as_lines(block)
        )
        lines = (f"{name},{line}" for name, line in zip(ids, cells, strict=True))
        write_csv(path, [_id_title(table) if table.row_names else "row", *header], lines, durable)
    else:
        with replacing(path, durable=durable) as stream:
            save_dense(stream, values)
    write_dropped(path, table, durable)


def save_dense(stream: IO[bytes], matrix: Matrix) -> None:
    """As .npy."""
    if isinstance(matrix, np.ndarray):
        np.save(stream, matrix, allow_pickle=False)
        return
    header = {"descr": matrix.dtype.str, "fortran_order": False, "shape": tuple(map(int, matrix.shape))}
    np.lib.format.write_array_header_1_0(stream, header)
    for block in blocks_of(dense_view(matrix)):
        stream.write(np.ascontiguousarray(block, matrix.dtype).data)


def _row_numbers(table: Table) -> Iterator[int]:
    covered, dropped = table.samples.shape[0] + len(table.dropped), set(table.dropped)
    return (row + 1 for row in range(table.first_row, table.first_row + covered) if row not in dropped)


def write_dropped(path: Path, table: Table, durable: bool = True) -> None:
    """Beside the result in `path`, list the samples that --drop-incomplete left out."""
    if not table.dropped:
        dropped_list(path).unlink(missing_ok=True)  # an earlier result's
        return
    header, lines = ["row"], [str(position + 1) for position in table.dropped]
    if table.dropped_names:
        header.insert(0, _id_title(table))
        lines = [f"{as_text(name)},{row}" for name, row in zip(table.dropped_names, lines, strict=True)]
    write_csv(dropped_list(path), header, lines, durable)


def _id_title(table: Table) -> str:
    return table.id_column or "id"
