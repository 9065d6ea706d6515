"""CSV and other delimited text."""

from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import islice, repeat
from operator import contains

from d4l_net.data import progress, text
from d4l_net.data.table import Draft, Request, quoted
from d4l_net.data.tables.cells import Kind, Notation, kind_of
from d4l_net.data.tables.grid import Grid, Run, read_grid
from d4l_net.data.tables.plain_runs import parse_run
from d4l_net.data.tables.roles import Layout
from d4l_net.data.text import Row

RUN_CELLS = 2**14  # small enough to stay in the cache, and for one odd cell to slow few others


def read(request: Request) -> Draft:
    progress.report(request.path, 0)
    lines, encoding = text.read_many_lines(request.path, request.options.encoding, request.room)
    draft = read_lines(lines, request)
    if encoding in ("cp1252", "latin-1") and not request.options.encoding:
        draft.notes[0] += f", not UTF-8 and taken as {encoding} (--encoding names another)"
    return draft


def read_lines(lines: Sequence[str], request: Request) -> Draft:
    skip, delimiter = request.options.skip_lines, _delimiter(lines, request)

    def rows(admitted: Container[int]) -> Iterator[Row]:
        return text.split_rows(lines, delimiter, skip, admitted)

    def runs(admitted: Container[int], layout: Layout, notation: Notation) -> Iterator[Row | Run]:
        start = layout.first_line - 1
        step = max(1, RUN_CELLS // layout.width)
        while start < len(lines):
            progress.report(request.path, 0.99 * start / len(lines))
            stop = start + step
            if run := parse_run(lines[start:stop], start + 1, delimiter, layout, notation):
                yield run
                start = stop
                continue
            for row in text.split_rows(lines, delimiter, start, admitted):
                if row[0] > stop:  # a quoted cell may have run past the stop
                    start = row[0] - 1
                    break
                yield row
            else:
                return

    has_marks = _holds(lines, "#") and any(text.marked_rows(lines, delimiter, skip))
    grid = Grid(
        str(request.path),
        rows=rows,
        marked=lambda: text.marked_rows(lines if has_marks else (), delimiter, skip),
        delimiter=delimiter,
        comment_above=lambda line: _comment_above(lines, line, skip, delimiter),
        most_rows=len(lines),
        runs=runs,
        has_points=lambda: _holds(islice(lines, skip, None), "."),
    )
    draft = read_grid(grid, request)
    word = next((word for word, known in text.DELIMITERS.items() if known == delimiter), quoted(delimiter))
    draft.notes.insert(0, f"{word}-separated")
    return draft


def _holds(lines: Iterable[str], letter: str) -> bool:
    return any(map(contains, lines, repeat(letter)))


def _delimiter(lines: Sequence[str], request: Request) -> str:
    options = request.options
    if options.delimiter:
        return text.delimiter_named(options.delimiter)
    delimiter = text.detect_delimiter(
        lines[options.skip_lines :], marked_too=request.rules.marked_rows, rules=request.rules
    )
    if delimiter == options.decimal == "," and not any('"' in line for line in lines):
        return ";"  # a single column
    return delimiter


def _comment_above(lines: Sequence[str], first_line: int, skip: int, delimiter: str) -> Row | None:
    """A '#' line of words just above the first row."""
    if first_line > skip + 1 and text.is_comment(above := lines[first_line - 2]):
        cells = text.split_line([above.lstrip("# ")], 0, delimiter)[0]
        if len(cells) > 1 and Kind.NUMBER not in map(kind_of, cells):
            return first_line - 1, cells
    return None
