"""Samples from a sheet of an Excel workbook."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from d4l_net.data.table import (
    Draft,
    Hint,
    ReadOptions,
    Request,
    listed,
    missing_extra,
    quoted,
    refusing_damage,
)
from d4l_net.data.tables.cells import Kind, Notation, kind_of
from d4l_net.data.tables.grid import Grid, read_grid
from d4l_net.data.tables.header import padded
from d4l_net.data.tables.sheet_marks import Cell, Marks, read_marks
from d4l_net.data.text import Row, is_comment
from d4l_net.errors import D4LError, suggest

_PREVIEWED_ROWS = 100
_UNCALCULATED = "its formula has no stored result; open the workbook in a spreadsheet program and save it"


def read(request: Request) -> Draft:
    path, options = request.path, request.options
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise missing_extra(path, "Excel workbooks", "excel", "openpyxl") from None
    with refusing_damage(path, "Excel"), path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        workbook = load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in workbook.worksheets}
        title = _choose_sheet(sheets, request)
        marks = read_marks(stream, sheets[title]._worksheet_path)
        stale = marks.uncalculated if request.rules.spreadsheet_checks else []
        rows = list(_rows(sheets[title], options, stale))
    width = max((len(cells) for _, cells in rows), default=0)
    marked = {line: padded(cells, width) for line, cells in rows if _is_marked(cells)}
    grid = Grid(
        f"{path}, sheet {quoted(title)}",
        rows=lambda admitted: (row for row in rows if row[0] not in marked or row[0] in admitted),
        marked=lambda: iter(marked.items()),
        most_rows=len(rows),
        unusable=dict.fromkeys(stale, _UNCALCULATED),
    )
    draft = read_grid(grid, request)
    draft.notes.insert(0, f"sheet {quoted(title)}")
    draft.notes += _hidden(marks, rows)
    if others := [quoted(other) for other in sheets if other != title]:
        draft.notes.append(f"sheet {listed(others)} set aside (--sheet chooses)")
    return draft


def _hidden(marks: Marks, rows: list[Row]) -> list[Hint]:
    lines = sorted({line for line, _ in rows} & set(marks.hidden_rows))
    filled = (
        {column for _, cells in rows for column, cell in enumerate(cells) if cell}
        if marks.hidden_columns
        else ()
    )
    columns = [column + 1 for column in marks.hidden_columns if column in filled]
    parts = [
        f"{word} {listed(map(str, found))}" for word, found in (("row", lines), ("column", columns)) if found
    ]
    return [Hint(f"hidden {' and hidden '.join(parts)} read like the others")] if parts else []


def _is_marked(cells: list[str]) -> bool:
    first = next(filter(None, cells))
    return is_comment(first) and first != "#"


def _choose_sheet(sheets: dict[str, Any], request: Request) -> str:
    """The sheet that was asked for, or else the only visible one with a table of numbers."""
    path, options = request.path, request.options
    if options.array is not None:
        if options.array not in sheets:
            raise D4LError(
                f"{path}: --sheet '{options.array}' is not in it; {suggest(options.array, sheets)}"
            )
        return options.array
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    numbers = {
        title: [
            sum(kind_of(cell) is Kind.NUMBER for cell in cells)
            for _, cells in islice(_rows(sheets[title], options), _PREVIEWED_ROWS)
            if request.rules.marked_rows or not _is_marked(cells)
        ]
        for title in visible
    }
    tables = [title for title in visible if sum(numbers[title]) > 1] or visible[:1]
    if len(tables) > 1:
        raise D4LError(
            f"{path}: several sheets hold numbers, {listed(map(quoted, tables), 8)}; "
            "choose one with --sheet NAME"
        )
    return tables[0]


def _rows(sheet: Any, options: ReadOptions, stale: Sequence[Cell] = ()) -> Iterator[Row]:
    """A formula without a result counts as a number, so that its column is refused and not overlooked."""
    stale_cells = set(stale)
    sheet.reset_dimensions()  # some writers declare a wrong size, which would cut the table short
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_as_text(value, options.decimal) for value in values]
        if stale_cells:
            cells = ["0" if (line, column) in stale_cells else cell for column, cell in enumerate(cells)]
        if line > options.skip_lines and any(cells):
            yield line, cells


def _as_text(value: Any, decimal: str | None) -> str:
    """The cell with a decimal point. Only numbers that were typed as text can have another notation."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    cell = value.strip()
    if kind_of(cell) is Kind.NUMBER and ("," in cell or decimal):
        readings = {Notation(mark, certain=True).parse(cell) for mark in decimal or ".,"} - {None}
        if len(readings) == 1:
            return str(readings.pop())
    return cell
