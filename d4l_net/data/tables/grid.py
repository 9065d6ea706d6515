"""Samples from rows of cells: the part that delimited text and spreadsheets share."""

import re
from array import array
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field, replace
from math import nan

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import IN_MEMORY, Matrix
from d4l_net.data.columns import spelt_as
from d4l_net.data.convert import Stored, require_room, to_samples
from d4l_net.data.table import Draft, Hint, Request, counted, listed, quoted
from d4l_net.data.tables.cells import (
    Kind,
    Notation,
    as_boolean,
    detect_notation,
    is_spreadsheet_error,
    kind_of,
)
from d4l_net.data.tables.header import first_rows, padded
from d4l_net.data.tables.layout import Rows, extent, survey
from d4l_net.data.tables.roles import Layout, name_draft
from d4l_net.data.text import WHITESPACE, Row
from d4l_net.errors import D4LError

_SUMMARY = re.compile(r"(?:(?:grand )?totals?|sum|summe|mean|average):?", re.IGNORECASE)
_LONGEST_FOOTER = 5
_WORD_BYTES = 80


@dataclass(frozen=True)
class Run:
    """Consecutive rows that were plain enough to be parsed at once."""

    lines: range
    values: Array  # rows x features
    words: dict[int, list[str]]  # the cells of each other column


@dataclass(frozen=True)
class Grid:
    """A file's cells. The functions start a new pass; their argument has the '#' lines that are rows."""

    source: str
    rows: Callable[[Container[int]], Iterator[Row]]
    marked: Rows  # the lines that start with '#'
    most_rows: int
    delimiter: str | None = None  # None for a workbook, whose numbers need no notation
    comment_above: Callable[[int], Row | None] = lambda line: None  # a '#' line that may be the header
    runs: Callable[[Container[int], Layout, Notation], Iterator[Row | Run]] | None = None  # quicker than rows
    has_points: Callable[[], bool] = lambda: True  # whether any cell might hold a point
    unusable: dict[tuple[int, int], str] = field(default_factory=dict)  # why, by line and column


def read_grid(grid: Grid, request: Request) -> Draft:
    options = request.options
    notation = Notation.with_gaps(options.missing, any_error=request.rules.spreadsheet_checks)
    label_row = None
    if request.transpose and options.labels:
        label_row = next((row for row in grid.rows(()) if row[1][0] == options.labels), None)
    if label_row:
        every_row = grid.rows
        grid = replace(
            grid, rows=lambda more: (row for row in every_row(more) if row != label_row), runs=None
        )
    layout, admitted = _survey(grid, request, notation)
    body = _parse_in_its_notation(_Body(grid, layout, admitted, request), notation)
    draft = body.draft()
    if label_row:
        draft.labels = np.array(padded(label_row[1], layout.width))[layout.features]
    return draft


def _survey(grid: Grid, request: Request, notation: Notation) -> tuple[Layout, set[int]]:
    """The layout, and which of the lines that start with '#' are rows of the table."""

    def layout_with(admitted: set[int]) -> Layout:
        return survey(
            grid.source, lambda: grid.rows(admitted), request, notation, grid.comment_above, grid.delimiter
        )

    def candidates() -> Iterator[Row]:
        for line, cells in grid.marked() if request.rules.marked_rows else ():
            is_remark = grid.delimiter == WHITESPACE and not cells[0].strip("#")
            has_value = any(cell and _is_value(cell, notation) for cell in cells)
            if has_value and not is_remark:
                yield line, cells

    top_lines = [line for line, _ in first_rows(grid.rows(()))]
    try:
        layout = layout_with(set())
    except D4LError:
        # Every row may be marked, and then the last one shows the width.
        widths = {line: len(cells) for line, cells in candidates()}
        if not widths:
            raise
        last = max(widths)
        top = max((line for line in top_lines if line < last), default=0)
        admitted = {line for line, width in widths.items() if width == widths[last] and line > top}
        return layout_with(admitted), admitted
    top = max((line for line in top_lines if line < layout.first_line), default=0)
    admitted, doubtful = set(), []
    for line, cells in candidates():
        if line > top and _fits(cells, layout, notation):
            if not _marks_a_number(cells, layout):
                admitted.add(line)
            elif line > layout.first_line:
                doubtful.append(str(line))
    layout = layout_with(admitted) if admitted else layout
    if doubtful:
        layout.notes.append(
            Hint(f"line {listed(doubtful)} taken as a comment (--id-column if its '#' is part of an id)")
        )
    return layout, admitted


def _is_value(cell: str, notation: Notation) -> bool:
    return notation.kind_of(cell) is not Kind.TEXT or as_boolean(cell) is not None


def _fits(cells: list[str], layout: Layout, notation: Notation) -> bool:
    """Whether a line has the table's width, and values where the table has them."""
    if len(cells) <= max(layout.features) or extent(cells) > layout.width:
        return False
    filled = [cells[column] for column in layout.features if cells[column]]
    return bool(filled) and 2 * sum(_is_value(cell, notation) for cell in filled) >= len(filled)


def _marks_a_number(cells: list[str], layout: Layout) -> bool:
    """Whether the '#' stands where a number belongs, as in a row that was commented out."""
    column = next(column for column, cell in enumerate(cells) if cell)
    return column in layout.features and not is_spreadsheet_error(cells[column])


def _parse_in_its_notation(body: "_Body", gaps: Notation) -> "_Body":
    """The decimal mark is that of the first number that can be read in one way only."""
    grid, layout, decimal = body.grid, body.layout, body.request.options.decimal

    def in_notation(found: Notation) -> "_Body":
        body.parse(replace(gaps, mark=found.mark, certain=found.certain))
        if grid.delimiter == ";" and not found.certain:
            layout.notes.append("any point taken as decimal (--decimal ',' if it groups thousands)")
        if found.mark == ",":
            layout.notes.append("decimal commas")
        return body

    if grid.delimiter is None or decimal:
        return in_notation(Notation(decimal, certain=True) if grid.delimiter and decimal else Notation())
    # Where a point leaves no doubt, the search through the whole file is needed only if a number is refused.
    if grid.delimiter == "," or not grid.has_points():
        try:
            return in_notation(Notation())
        except _NotANumber:
            pass
    rows = (row for row in grid.rows(body.admitted) if row[0] >= layout.first_line)
    return in_notation(detect_notation(grid.source, rows, sorted(layout.features), grid.delimiter == ","))


class _NotANumber(D4LError):
    pass


class _Body:
    """The rows of data, parsed."""

    def __init__(self, grid: Grid, layout: Layout, admitted: set[int], request: Request) -> None:
        self.grid, self.layout, self.admitted, self.request = grid, layout, admitted, request
        self._wanted_rows = set(request.columns) if request.transpose else set()

    def parse(self, notation: Notation) -> None:
        self._notation, self._lines = notation, array("q")
        shape = self.grid.most_rows, len(self.layout.features)
        source, room, size = self.grid.source, self.request.room, 8 * shape[0] * shape[1]
        store = room.store_for_draft(source, size, size) if room else IN_MEMORY
        if store is IN_MEMORY:
            require_room(source, *shape, np.dtype(float), "give each machine a part of the data")
        self._values: Matrix = store.zeros(shape, np.float64)
        worded = (self.layout.id_column, self.layout.label_column)
        self._words: dict[int, list[str]] = {column: [] for column in worded if column is not None}
        if room and store is not IN_MEMORY:
            count, width = shape[::-1] if self.request.transpose else shape
            room.require(source, count, width, size, more=shape[0] * (8 + _WORD_BYTES * len(self._words)))
        features = self.layout.features
        is_span = features == list(range(features[0], features[0] + len(features)))
        self._span = slice(features[0], features[-1] + 1) if is_span else None
        for piece in self._pieces():
            if isinstance(piece, Run):
                self._values[len(self._lines) : len(self._lines) + len(piece.lines)] = piece.values
                self._lines.frombytes(
                    np.arange(piece.lines.start, piece.lines.stop, dtype=np.int64).tobytes()
                )
                for column, words in self._words.items():
                    words += piece.words[column]
            else:
                self._add(*piece)

    def _pieces(self) -> Iterator[Row | Run]:
        """Totals and remarks count as data unless nothing but their like follows."""
        grid, layout = self.grid, self.layout
        held: list[Row] = []
        repeats = 0
        for piece in (
            grid.runs(self.admitted, layout, self._notation) if grid.runs else grid.rows(self.admitted)
        ):
            if not isinstance(piece, Run):
                line, cells = piece
                if line < layout.first_line:
                    continue
                if cells == layout.header and set(map(kind_of, cells)) != {Kind.NUMBER}:  # joined files
                    repeats += 1
                    continue
                if line > layout.first_line and len(held) < _LONGEST_FOOTER and is_footer(cells, layout):
                    held.append(piece)
                    continue
            yield from held
            held.clear()
            yield piece
        if repeats:
            layout.notes.append(f"{counted(repeats, 'repeat')} of the header set aside")
        if held:
            layout.notes.append(
                f"totals or remarks on line {listed(str(line) for line, _ in held)} set aside"
            )

    def _add(self, line: int, cells: list[str]) -> None:
        layout = self.layout
        if len(cells) != layout.width:
            if any(cells[layout.width :]):
                raise D4LError(
                    f"{self.grid.source}, line {line}: {len(cells)} cells, where the rows above have "
                    f"{layout.width}; correct the line"
                )
            cells = padded(cells, layout.width)
        picked = cells[self._span] if self._span else [cells[column] for column in layout.features]
        numbers = self._notation.parse_all(picked)
        if None in numbers:
            pairs = zip(layout.features, numbers, strict=True)
            numbers = [self._word(line, cells, at) if number is None else number for at, number in pairs]
        self._values[len(self._lines) : len(self._lines) + 1] = numbers
        self._lines.append(line)
        for column, words in self._words.items():
            words.append(cells[column])

    def _word(self, line: int, cells: list[str], column: int) -> float:
        """The value of a cell that is no number, if it has one."""
        layout, cell, wanted = self.layout, cells[column], self._wanted_rows
        if column in layout.booleans and (value := as_boolean(cell)) is not None:
            return value
        if (
            wanted
            and layout.id_column is not None
            and spelt_as(wanted, cells[layout.id_column]) not in wanted
        ):
            return nan  # the model has no use for this row
        if any(Notation(mark, certain=True).parse(cell) is not None for mark in ".,"):
            remedy = "use one decimal mark throughout, and name it with --decimal"
        elif line == layout.first_line and layout.header is None:
            remedy = "correct it, or use --header if the line is a header, --skip-lines if it is a title"
        else:
            aside = f", or set the column aside with --ignore-column {column + 1}" * (
                not self.request.columns
            )
            remedy = f"write a plain number, name it with --missing if it marks a gap{aside}"
        raise _NotANumber(f"{self._place(line, column)}: {quoted(cell)} is not a number; {remedy}")

    def _place(self, line: int, column: int) -> str:
        return f"{self.grid.source}, line {line}, column {self.layout.title(column)}"

    def draft(self) -> Draft:
        layout, request, lines, features = self.layout, self.request, self._lines, self.layout.features
        self._check_cells()
        grid, admitted = self.grid, self.admitted

        def locate(index: tuple[int, ...]) -> tuple[str, str]:
            return f"line {lines[index[0]]}", f"column {layout.title(features[index[1]])}"

        def written(sample: int, feature: int) -> str:
            row, column = (feature, sample) if request.transpose else (sample, feature)
            cells = next(cells for line, cells in grid.rows(admitted) if line == lines[row])
            return padded(cells, layout.width)[features[column]]

        values = self._values
        stored = (
            Stored.of(values[: len(lines)], spare=True)
            if isinstance(values, np.ndarray)
            else Stored((len(lines), len(features)), values.dtype, lambda start, stop: values[start:stop])
        )
        draft = to_samples(grid.source, stored, request, locate)
        draft.written, draft.notes = written, layout.notes + self._notes_on_marks()
        name_draft(draft, layout, request, self._words.__getitem__, self._notation)
        return draft

    def _check_cells(self) -> None:
        layout, labels = self.layout, self.layout.label_column
        if self.grid.unusable:
            lines, columns = set(self._lines), {*layout.features, *self._words}
            for (line, column), reason in self.grid.unusable.items():
                if line in lines and column in columns:
                    raise D4LError(f"{self._place(line, column)}: {reason}")
        if labels is not None and "" in self._words[labels] and not self.request.options.drop_incomplete:
            raise D4LError(
                f"{self._place(self._lines[self._words[labels].index('')], labels)}: missing label; "
                "fill it in, or leave such samples out with --drop-incomplete"
            )

    def _notes_on_marks(self) -> list[str]:
        grid, layout = self.grid, self.layout
        comment = grid.comment_above(layout.first_line)
        is_header = comment is not None and comment[1] == layout.header
        comments = sum(line not in self.admitted for line, _ in grid.marked()) - is_header
        notes = [f"{counted(comments, 'comment line')} set aside"] * (comments > 0)
        if rows := [str(line) for line in sorted(self.admitted) if line >= layout.first_line]:
            note = f"line {listed(rows)} read as data in spite of its '#'"
            is_unusual = 2 * len(rows) < len(self._lines)  # then the user may have meant to leave them out
            notes.append(Hint(f"{note} (delete a line to leave it out)") if is_unusual else note)
        return notes


def is_footer(cells: list[str], layout: Layout) -> bool:
    name = cells[layout.id_column] if layout.id_column is not None and layout.id_column < len(cells) else ""
    if _SUMMARY.fullmatch(cells[0]) or _SUMMARY.fullmatch(name):
        return True
    if cells[0].startswith("```"):
        return True
    is_sentence = cells[0].count(" ") > 1 and kind_of(cells[0]) is Kind.TEXT
    return is_sentence and layout.width > 1 and not any(cells[1:])
