"""Where the numbers are in a table that a person made: below titles and a header, beside ids and text."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from d4l_net.data.columns import spelt_as
from d4l_net.data.table import Hint, Request, counted, listed
from d4l_net.data.tables.cells import Kind, Notation, as_boolean, kind_of
from d4l_net.data.tables.header import (
    WHOLE,
    HeaderSearch,
    Heading,
    counts_rows,
    first_rows,
    is_ordered,
    note_on_titles,
    padded,
)
from d4l_net.data.tables.roles import Layout, as_names, assign_roles
from d4l_net.data.text import WHITESPACE, Row
from d4l_net.errors import D4LError

Rows = Callable[[], Iterator[Row]]  # starts a new pass over the table


def survey(
    source: str,
    rows: Rows,
    request: Request,
    notation: Notation,
    comment_above: Callable[[int], Row | None],
    delimiter: str | None,
) -> Layout:
    """The layout, from the first rows. `comment_above` gives the '#' line of words above a line, if any."""
    head = first_rows(rows())
    kinds = _kinds(head, notation, request.rules.booleans)
    if not any(Kind.NUMBER in row for row in kinds):
        cause = "no numbers found" if head else "the table is empty"
        raise D4LError(f"{source}: {cause}; give one sample a row, or name the --delimiter")
    heading = _find_heading(head, kinds, request)
    if heading.start == len(head):
        raise D4LError(f"{source}: no rows below the header; give one sample a row, or use --no-header")
    header = None if heading.header is None else head[heading.header]
    width = max(extent(cells) for _, cells in [*head[heading.start :], *([header] if header else [])])
    layout = Layout(width, first_line=head[heading.start][0], notes=heading.notes)
    comment = comment_above(head[0][0])
    if header:
        _name_columns(source, layout, header, head[heading.start :], delimiter, request)
        if request.rules.more_headers:
            _join_levels(layout, head, kinds, heading, request)
    elif comment and request.options.header is not False and len(comment[1]) == width:
        _name_from_comment(layout, comment, request, cut_at_blanks=delimiter == WHITESPACE)
    body = [row for row in head if row[0] >= layout.first_line]
    if delimiter == "," and not layout.header and _may_be_halves(head, body):
        layout.notes.append(Hint("read as two columns (--decimal ',' if they are one)"))
    assign_roles(source, layout, _column_samples(layout, body, rows), request, notation)
    return layout


def extent(cells: Sequence[str]) -> int:
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def _may_be_halves(head: list[Row], body: list[Row]) -> bool:
    """Whether rows such as 80,5 stand below a single name, or have a second half such as 05."""
    if not all(len(cells) == 2 and WHOLE.fullmatch(cells[0]) and cells[1].isdigit() for _, cells in body):
        return False
    above = head[: -len(body)]
    return (bool(above) and len(above[-1][1]) == 1) or any(c[1] != "0" and c[1][0] == "0" for _, c in body)


def _kinds(head: list[Row], notation: Notation, with_booleans: bool) -> list[list[Kind]]:
    kinds = [[notation.kind_of(cell) for cell in cells] for _, cells in head]
    if with_booleans:
        places = [
            (index, column)
            for index, (_, cells) in enumerate(head)
            for column, cell in enumerate(cells)
            if as_boolean(cell) is not None
        ]
        in_column = Counter(column for _, column in places)
        numbers = Counter(
            column
            for (_, cells), row in zip(head, kinds, strict=True)
            for column in in_column
            if column < len(row) and row[column] is Kind.NUMBER and cells[column] not in ("0", "1")
        )
        for index, column in places:
            # Above numbers, or alone at the top, "true" is a column's name.
            if in_column[column] > numbers[column] and (index > 0 or in_column[column] > 1):
                kinds[index][column] = Kind.NUMBER
    return kinds


def _find_heading(head: list[Row], kinds: list[list[Kind]], request: Request) -> Heading:
    needed = Counter(() if request.transpose else request.columns)

    def is_known(cells: list[str]) -> bool:
        if not needed:
            return False
        found = [name for cell in cells if (name := spelt_as(needed, cell)) in needed]
        if any(kind_of(name) is Kind.TEXT for name in found):
            return 2 * len(set(found)) > len(needed)
        # A row of data may hold some of the model's numeric names by chance.
        is_run = len(found) > 3 and 2 * len(found) > len(needed) and is_ordered(found)
        return is_run or Counter(found) == needed

    # If the model's names are words, no row of numbers has them; and under --transpose they start its rows.
    numeric_names = not request.transpose and Kind.NUMBER in map(kind_of, request.columns)
    trusts_order = numeric_names or not request.columns
    if request.transpose and request.columns:
        trusts_order = set(request.columns).isdisjoint(head[0][1][:1])
    search = HeaderSearch(head, kinds, dashes_are_units=request.rules.more_headers)
    return search.among_samples(request.options.header, is_known, trusts_order)


def _name_columns(
    source: str, layout: Layout, header: Row, body: list[Row], delimiter: str | None, request: Request
) -> None:
    line, names = header
    if len(names) < layout.width:
        ids = [cells[0] for _, cells in body]
        are_words = all(kind_of(cell) is Kind.TEXT for cell in ids)
        are_numbers = len(set(ids)) == len(ids) and all(map(WHOLE.fullmatch, ids))
        # Whole numbers between commas may be the halves of decimals, so they need a point to vouch for them.
        has_point = any("." in cell for _, cells in body for cell in cells)
        is_vouched = delimiter != "," or has_point or request.options.id_column == "1"
        are_ids = are_words or counts_rows(ids) or (are_numbers and is_vouched)
        if not are_ids or any(len(cells) != len(names) + 1 for _, cells in body):
            longer, cells = next(row for row in body if extent(row[1]) > len(names))
            raise D4LError(
                f"{source}, line {longer}: {counted(extent(cells), 'cell')}, but the header on line {line} "
                f"has {len(names)}; correct it, name the --delimiter or the --decimal mark, or pass a title "
                "with --skip-lines"
            )
        names = ["", *names]  # R leaves out the ids' name
        if are_numbers and not counts_rows(ids):
            layout.notes.append(
                Hint(f"line {line} is one name short, as R writes it (--skip-lines {line} if it is a title)")
            )
    layout.header = as_names(padded(names, layout.width))


def _name_from_comment(layout: Layout, comment: Row, request: Request, cut_at_blanks: bool) -> None:
    """numpy.savetxt writes its header as a comment. Cut at blanks, though, a sentence may look like one."""
    line, names = comment
    if cut_at_blanks:
        is_foreign = bool(request.columns) and set(request.columns).isdisjoint(names)
        if is_foreign or not request.rules.more_headers:
            return
        layout.names_are_doubtful = True
    layout.header = as_names(padded(names, layout.width))
    layout.notes[0] = f"header in the comment on line {line}" + " (--no-header if it is none)" * cut_at_blanks


def _join_levels(
    layout: Layout, head: list[Row], kinds: list[list[Kind]], heading: Heading, request: Request
) -> None:
    """Names that repeat are told apart by the rows of words around them: 'left x', 'left y', 'right x'."""
    names, width = layout.header or [], layout.width
    if request.columns and set(request.columns) <= set(names):
        return
    start = heading.start
    by_line = {
        line: padded(cells, width)
        for index, (line, cells) in enumerate(head[:start])
        if index == heading.header or (Kind.NUMBER not in kinds[index] and 2 * extent(cells) > width)
    }
    if len(by_line) == 1 and start + 1 < len(head) and _numbers_each_group(names, head[start][1]):
        by_line[head[start][0]] = padded(head[start][1], width)
        start += 1
    *groups, last = by_line.values()
    # Above its index, pandas writes the name of each level.
    first_column = [cells[0] for _, cells in head[start:] if len(cells) > 1]
    are_named = all(level[0] and level[0] not in level[1:] for level in by_line.values())
    if are_named and any(len(set(level)) < width for level in groups) and counts_rows(first_column):
        layout.given_roles[0] = "numeric id"
    filled = [name for name in names if name]
    joined = [" ".join(filter(None, parts)) for parts in zip(*map(_unmerged, groups), last, strict=True)]
    if len(set(filled)) < len(filled) and len(set(joined)) > len(set(names)):
        corner = names[0] if filled.count(names[0]) < 2 else joined[0]  # the ids' name, or the level's
        layout.header = as_names([corner, *joined[1:]])
        if start + 1 < len(head) and extent(head[start][1]) == 1:
            start += 1  # pandas gives the name of its index a row of its own
        layout.first_line = head[start][0]
        titles = [line for line, _ in head[:start] if line not in by_line]
        layout.notes = [f"header joined from lines {listed(map(str, by_line))}", *note_on_titles(titles)]


def _numbers_each_group(names: list[str], cells: list[str]) -> bool:
    """Whether a row numbers the columns of each name alike, as 1 2 1 2 does below left left right right."""
    groups: dict[str, list[str]] = {}
    for name, cell in zip(names, cells, strict=False):
        groups.setdefault(name, []).append(cell)
    repeated = [group for group in groups.values() if len(group) > 1]
    are_alike = len(repeated) > 1 and all(group == repeated[0] for group in repeated)
    return are_alike and len(groups) <= len(repeated) + 1 and is_ordered(repeated[0])


def _unmerged(cells: list[str]) -> list[str]:
    """A merged cell has its text in the first of its columns."""
    filled = cells[:1]
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled


def _column_samples(layout: Layout, body: list[Row], rows: Rows) -> list[list[str]]:
    """Some filled cells of each column; none only if the column is empty down to the last row."""
    columns = zip(*(padded(cells, layout.width) for _, cells in body), strict=True)
    samples = [[cell for cell in column if cell] for column in columns]
    empty = [column for column, cells in enumerate(samples) if not cells]
    for line, cells in rows() if empty else ():
        for column in empty:
            if line >= layout.first_line and column < len(cells) and cells[column]:
                samples[column].append(cells[column])
    return samples
