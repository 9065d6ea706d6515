"""Parquet and Arrow (Feather) files, through PyArrow."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import BLOCK_BYTES, IN_MEMORY
from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.labels import as_words
from d4l_net.data.table import Draft, Request, missing_extra, refusing_damage
from d4l_net.data.tables.cells import Notation, missing_numbers
from d4l_net.data.tables.roles import Layout, as_names, assign_roles, name_draft
from d4l_net.errors import D4LError

_SURVEYED_CELLS = (12, 400, 20_000)  # the least and the most of a column, and as many in all as suffice


def read(request: Request) -> Draft:
    path = request.path
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise missing_extra(path, "Parquet and Arrow files", "parquet", "pyarrow") from None
    with refusing_damage(path, "Parquet or Arrow"), pyarrow.OSFile(str(path)) as stream:
        is_arrow = stream.read(6) == b"ARROW1"
        count, parts = _arrow_parts(pyarrow, stream) if is_arrow else _parquet_parts(parquet, stream, request)
        if not count:
            raise D4LError(f"{path}: the table is empty; give at least one sample")
        draft = _read_table(count, parts, pyarrow.types, request)
    draft.notes.insert(0, "Arrow" if is_arrow else "Parquet")
    return draft


def _arrow_parts(pyarrow: Any, stream: Any) -> tuple[int, Iterator[Any]]:
    table = pyarrow.ipc.open_file(stream).read_all()
    return table.num_rows, iter([table])


def _parquet_parts(parquet: Any, stream: Any, request: Request) -> tuple[int, Iterator[Any]]:
    """The number of rows, and the table: whole, or a few rows at a time if it would crowd the memory."""
    from pyarrow import Table, set_memory_pool, system_memory_pool

    file = parquet.ParquetFile(stream)
    facts, room = file.metadata, request.room
    packed = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
    size = max(packed, 8 * facts.num_rows * facts.num_columns)
    if room is None or room.store_for_draft(str(request.path), 2 * size, 0) is IN_MEMORY:
        return facts.num_rows, iter([file.read()])
    set_memory_pool(system_memory_pool())  # its own keeps much of what was freed
    file = parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
    step = max(_SURVEYED_CELLS[1], BLOCK_BYTES * facts.num_rows // max(1, size))
    return facts.num_rows, (Table.from_batches([part]) for part in file.iter_batches(step, use_threads=False))


def _read_table(rows: int, parts: Iterator[Any], types: Any, request: Request) -> Draft:
    """The first part decides what each column is."""
    source, table = str(request.path), next(parts)
    names, columns = zip(*_flat_columns(table, types), strict=True)
    layout = Layout(len(names), as_names(list(names)))
    index = (table.schema.pandas_metadata or {}).get("index_columns", ())
    for position, column in enumerate(columns):
        if not _is_numeric(column.type, types):
            layout.given_roles[position] = "nested" if types.is_nested(column.type) else "text"
        elif names[position] in index:
            layout.given_roles[position] = "numeric id"
    least, most, enough = _SURVEYED_CELLS
    count = max(least, min(most, enough // len(names)))
    samples = [list(_words(column.drop_null()[:count], types)) for column in columns]
    assign_roles(source, layout, samples, request, Notation())
    for position in layout.features:
        if not _is_numeric(kind := columns[position].type, types) and not types.is_null(kind):
            raise D4LError(
                f"{source}, column {layout.title(position)}: holds {kind} values; save it as numbers"
            )
    features = [columns[position] for position in layout.features]
    dtype = np.result_type(*{_dtype(column.type, types) for column in features})

    words: dict[int, list[str]] = {at: [] for at in (layout.id_column, layout.label_column) if at is not None}

    def blocks() -> Iterator[Array]:
        for part in chain([table], parts):
            found, cells = zip(*_flat_columns(part, types), strict=True)
            if found != names:
                raise D4LError(f"{source}: a column of lists changes its length; save the table without it")
            for position, seen in words.items():
                seen += _words(cells[position], types)
            step = max(_SURVEYED_CELLS[1], BLOCK_BYTES // (8 * len(features)))
            for start in range(0, part.num_rows, step):
                chosen = (cells[position].slice(start, step) for position in layout.features)
                yield np.array([_numbers(column, types, dtype, request) for column in chosen]).T

    def locate(index: tuple[int, ...]) -> tuple[str, str]:
        return f"row {index[0]} (from 0)", f"column {layout.title(layout.features[index[1]])}"

    stored = Stored.of_blocks((rows, len(features)), dtype, blocks())
    draft = to_samples(source, stored, request, locate)
    draft.notes = layout.notes
    name_draft(draft, layout, request, words.__getitem__, Notation())
    return draft


def _flat_columns(table: Any, types: Any) -> Iterator[tuple[str, Any]]:
    """A struct gives a column for each field; so does a list of numbers, if every row's is as long."""
    table = table.flatten()
    for name, column in zip(table.column_names, table.columns, strict=True):
        kind = column.type
        is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
        if is_list and _is_numeric(kind.value_type, types):
            from pyarrow import compute

            lengths = compute.list_value_length(column).drop_null().unique().to_pylist()
            if len(lengths) == 1 and lengths[0]:
                yield from ((f"{name}[{at}]", compute.list_element(column, at)) for at in range(lengths[0]))
                continue
        yield name, column


def _is_numeric(kind: Any, types: Any) -> bool:
    return any(
        test(kind) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    )


def _dtype(kind: Any, types: Any) -> np.dtype[Any]:
    """One that holds the column's values, and NaN."""
    most_bits = 32 if types.is_floating(kind) else 16
    return np.dtype(np.float32 if types.is_null(kind) or kind.bit_width <= most_bits else np.float64)


def _numbers(column: Any, types: Any, dtype: np.dtype[Any], request: Request) -> Array:
    if types.is_decimal(column.type):  # by its digits, which rounds correctly
        column = column.cast("string")
    values: Array = column.cast("float64", safe=False).to_numpy().astype(dtype)
    if types.is_float32(column.type):  # widened, -999.9 would no longer equal itself
        for code in missing_numbers(request.options.missing):
            values[values == np.float32(code)] = np.nan
    return values


def _words(column: Any, types: Any) -> tuple[str, ...]:
    if types.is_temporal(column.type) and not types.is_interval(column.type):  # Python has no nanoseconds
        column = column.cast("int64" if types.is_duration(column.type) else "string")
    return as_words(np.fromiter(column.to_pylist(), object, len(column)))
