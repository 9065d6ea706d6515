"""Where the numbers are in a table that a person made: below titles and a header, beside ids and text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise

from d4l_net.data.table import ReadOptions, counted, listed, quoted
from d4l_net.data.tables.cells import Kind, Notation, kind_of
from d4l_net.data.text import Row
from d4l_net.errors import D4LError, suggest

Rows = Callable[[], Iterator[Row]]  # starts a new pass over the table

_SURVEYED_ROWS = (12, 400)  # the least and the most; between them, as many as hold _SURVEYED_CELLS
_SURVEYED_CELLS = 20_000
_ID_NAME = re.compile(
    r"(?i:id|#|no\.|nr\.?|index|idx|row|row\.?names?|name|sample|subject|patient|gene|.*[ _.-]id|id[ _.-].*)"
    r"|.*[a-z](?:ID|Id)"
)
_UNNAMED = re.compile(r"|Unnamed: [\d.]+")  # pandas' index, saved once or twice
_UNIT = re.compile(r"[(\[].*[)\]]|units?|[-%]|°.|[kmcµn]?[gmslV]|\w+/\w+|", re.IGNORECASE)
_WHOLE = re.compile(r"[-+]?\d{1,30}(?:[.,]0+)?")


@dataclass
class Layout:
    """Columns count from 0 here, and from 1 in messages and options."""

    first_line: int  # of the data
    width: int
    header: list[str] | None = None  # `width` names
    features: list[int] = field(default_factory=list)
    id_column: int | None = None
    label_column: int | None = None
    notes: list[str] = field(default_factory=list)

    def title(self, column: int) -> str:
        name = self.header[column] if self.header else ""
        return f"{column + 1} ({quoted(name)})" if name else str(column + 1)

    def find(self, word: str) -> int | None:
        """The column with this name, or else at this position."""
        names = self.header or []
        word = unicodedata.normalize("NFC", word)
        for spelling, known in ((word, names), (word.casefold(), [name.casefold() for name in names])):
            if spelling in known:
                return known.index(spelling)
        return int(word) - 1 if re.fullmatch("[0-9]{1,9}", word) and 1 <= int(word) <= self.width else None


def survey(name: str, rows: Rows, options: ReadOptions, label: str | None, comment: Row | None) -> Layout:
    """The layout, from the first rows. `comment` is a '#' line just above them, which may be the header."""
    head = _head(rows())
    kinds = [[kind_of(cell) for cell in cells] for _, cells in head]
    if not any(Kind.NUMBER in row for row in kinds):
        cause = "no numbers found" if head else "the table is empty"
        raise D4LError(f"{name}: {cause}; give one sample a row, or name the --delimiter")
    start, header, notes = _find_header(head, kinds, options.header)
    body = [cells for _, cells in head[start:]]
    if not body:
        raise D4LError(f"{name}: no rows below the header; give one sample a row, or use --no-header")
    width = max(max(map(_extent, body)), _extent(header[1]) if header else 0)
    if header is None and comment and options.header is not False and len(comment[1]) == width:
        header, notes = comment, [f"header in the comment on line {comment[0]}"]
    layout = Layout(head[start][0], width, notes=notes)
    if header:
        _name_columns(name, layout, header, head[start:])
    _assign_columns(name, layout, _column_samples(layout, body, rows), options, label)
    return layout


def padded(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


def _head(rows: Iterator[Row]) -> list[Row]:
    head, cells = [], 0
    for row in islice(rows, _SURVEYED_ROWS[1]):
        head.append(row)
        cells += len(row[1])
        if cells > _SURVEYED_CELLS and len(head) >= _SURVEYED_ROWS[0]:
            break
    return head


def _extent(cells: Sequence[str]) -> int:
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def _find_header(
    head: list[Row], kinds: list[list[Kind]], wanted: bool | None
) -> tuple[int, Row | None, list[str]]:
    """The index of the first row of data, the header if there is one, and what to tell the user."""
    tally = Counter(column for row in kinds for column, kind in enumerate(row) if kind is Kind.NUMBER)
    numeric = sorted(column for column, count in tally.items() if 2 * count > max(tally.values()))

    def count(index: int, kind: Kind) -> int:
        return sum(column < len(kinds[index]) and kinds[index][column] is kind for column in numeric)

    def is_wordy(index: int) -> bool:
        cells = head[index][1]
        lacks_corner = len(cells) == numeric[-1] and numeric[0] > 0  # R leaves out the ids' name
        words = kinds[index].count(Kind.TEXT) if lacks_corner else count(index, Kind.TEXT)
        if words and index == 0 and (not cells[0] or _ID_NAME.fullmatch(cells[0])):  # "id,400,500,total"
            return True
        return words == len(numeric) or (words > 1 and 2 * words >= len(numeric))

    def is_units(index: int) -> bool:
        """Words below the header, but not a sample whose values are written as words or gaps."""
        cells = head[index][1]
        if Kind.NUMBER in kinds[index] or (not _UNIT.fullmatch(cells[0]) and numeric[0] > 0):
            return False
        return count(index, Kind.TEXT) > 0

    def merit(index: int) -> tuple[int, int, int]:
        """Of several rows of words, the header has the most different names and the fewest units."""
        cells = head[index][1]
        names = {cell for cell, kind in zip(cells, kinds[index], strict=True) if kind is Kind.TEXT}
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        return sum(name[0] not in "([" for name in names), -units, index

    def is_title(index: int) -> bool:
        cells = head[index][1]
        filled = [(cell, kind) for cell, kind in zip(cells, kinds[index], strict=True) if cell]
        return all(kind is Kind.TEXT for _, kind in filled) or filled[0][0].endswith(":")

    # Nothing from the first full row of numbers on is ever taken for a title.
    numbers = [count(index, Kind.NUMBER) for index in range(len(head))]
    full = numbers.index(max(numbers))
    wordy = [index for index in range(full) if is_wordy(index)]
    chosen: int | None
    if wordy and wanted is not False:
        chosen = max(wordy, key=merit)
        start = next((index for index in range(chosen + 1, full) if not is_units(index)), full)
        note = f"header on line {head[chosen][0]}"
    else:
        start = next((index for index in range(full) if not is_title(index)), full)
        line = head[start][0]
        if wanted or (wanted is None and _is_numeric_header([cells for _, cells in head[start:]], numeric)):
            chosen, start = start, start + 1
            note = f"header on line {line}" + (
                "" if wanted else ", made of numbers (--no-header if it is data)"
            )
        else:
            chosen = None
            note = "no header" + ("" if wanted is False else f" (--header if line {line} is one)")
    titles = [str(head[index][0]) for index in range(start) if index != chosen]
    notes = [note] + [f"text on line {listed(titles)} set aside"] * bool(titles)
    return start, None if chosen is None else head[chosen], notes


def _is_numeric_header(rows: list[list[str]], numeric: list[int]) -> bool:
    """Times, wavelengths and pandas' column numbers run in order, unlike the rows below them."""
    corner = rows[0][0]
    if len(rows) < 2:
        return False
    if _ID_NAME.fullmatch(corner) and not _ID_NAME.fullmatch(rows[1][0]):  # "id_1", "id_2" are ids
        return True
    lacks_corner = not corner and all(cells[0] for cells in rows[1:])
    if lacks_corner and all(kind_of(cells[0]) is Kind.TEXT for cells in rows[1:]):
        return True
    columns = [column for column in numeric if column or kind_of(corner) is Kind.NUMBER]
    first, *below = ([padded(cells, numeric[-1] + 1)[column] for column in columns] for cells in rows[:50])
    counts_up = [Notation().parse(cell) for cell in first] == list(range(len(first)))
    if lacks_corner and (counts_up or _counts_rows([cells[0] for cells in rows[1:]])):
        return True
    if all(map(_WHOLE.fullmatch, first)) and not any(all(map(_WHOLE.fullmatch, cells)) for cells in below):
        if counts_up and len(first) > 1:
            return True
        enough = 3 if kind_of(corner) is not Kind.NUMBER else 5
    else:
        enough = 4 if counts_up else 8
    return len(first) >= enough and _is_ordered(first) and sum(map(_is_ordered, below)) <= len(below) / 10


def _is_ordered(cells: list[str]) -> bool:
    values = [Notation().parse(cell.replace(",", ".")) for cell in cells]
    steps = [b - a for a, b in pairwise(values) if a is not None and b is not None]
    return len(steps) == len(cells) - 1 and (all(s > 0 for s in steps) or all(s < 0 for s in steps))


def _counts_rows(cells: Sequence[str]) -> bool:
    if len(cells) < 3 or not all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells):
        return False
    return all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def _name_columns(name: str, layout: Layout, header: Row, body: list[Row]) -> None:
    line, names = header
    if len(names) < layout.width:
        ids = [cells[0] for _, cells in body]
        all_longer = all(len(cells) == len(names) + 1 for _, cells in body)
        if all_longer and (_counts_rows(ids) or all(kind_of(cell) is Kind.TEXT for cell in ids)):
            names = ["", *names]  # R leaves out the ids' name
        else:
            longer, cells = next(row for row in body if _extent(row[1]) > len(names))
            raise D4LError(
                f"{name}, line {longer}: {counted(_extent(cells), 'cell')}, but the header on line {line} "
                f"has {len(names)}; correct it, name the --delimiter, or pass a title with --skip-lines"
            )
    layout.header = [unicodedata.normalize("NFC", cell) for cell in padded(names, layout.width)]


def _column_samples(layout: Layout, body: list[list[str]], rows: Rows) -> list[list[str]]:
    """Some filled cells of each column; none only if the column is empty down to the last row."""
    columns = zip(*(padded(cells, layout.width) for cells in body), strict=True)
    samples = [[cell for cell in column if cell] for column in columns]
    empty = [column for column, cells in enumerate(samples) if not cells]
    for line, cells in rows() if empty else ():
        for column in empty:
            if line >= layout.first_line and column < len(cells) and cells[column]:
                samples[column].append(cells[column])
    return samples


def _assign_columns(
    name: str, layout: Layout, samples: list[list[str]], options: ReadOptions, label: str | None
) -> None:
    def required(flag: str, word: str) -> int:
        if (column := layout.find(word)) is None:
            names = [cell for cell in layout.header or () if cell]
            remedy = suggest(word, names) if 0 < len(names) <= 50 else "use a name from the header"
            raise D4LError(
                f"{name}: {flag} '{word}' is no column; {remedy} (or a position, 1 to {layout.width})"
            )
        return column

    ignored = {required("--ignore-column", word) for word in options.ignore_columns}
    layout.label_column = layout.find(label) if label else None
    if options.id_column is not None and options.id_column.lower() != "none":
        layout.id_column = required("--id-column", options.id_column)
    aside: dict[str, list[int]] = {"ignored": sorted(ignored), "text": [], "empty": [], "numeric id": []}
    leftmost = next(column for column, cells in enumerate(samples) if cells)
    for column, cells in enumerate(samples):
        if column in ignored or column in (layout.id_column, layout.label_column):
            continue
        heading = layout.header[column] if layout.header else None
        role = _role(cells, heading, column == leftmost, options.id_column is None)
        (aside[role] if role else layout.features).append(column)
    if not layout.features:
        raise D4LError(f"{name}: no column of numbers is left; check the --delimiter and the --id-column")
    if options.id_column is None:
        layout.id_column = min(aside["text"] + aside["numeric id"], default=None)
    if layout.id_column in aside["text"]:
        aside["text"].remove(layout.id_column)
    if layout.id_column is not None and layout.id_column not in aside["numeric id"]:
        layout.notes.append(f"ids in column {layout.title(layout.id_column)}")
    for role, columns in aside.items():
        if columns:
            hint = " (--id-column none if it is data)" if role == "numeric id" else ""
            layout.notes.append(f"{role} column {listed(map(layout.title, columns))} set aside{hint}")
    first = layout.features[0]
    if options.id_column is None and layout.id_column is None and _could_be_ids(samples[first]):
        layout.notes.append(f"column {layout.title(first)} kept (--id-column {first + 1} if it holds ids)")


def _role(cells: list[str], heading: str | None, leftmost: bool, guess_ids: bool) -> str | None:
    """Why a column is no feature. Stray text among numbers is no reason: it is refused later."""
    if not cells:
        return "empty"
    kinds = Counter(map(kind_of, cells))
    id_name = heading is not None and bool(_ID_NAME.fullmatch(heading))
    tolerated = len(cells) if id_name else kinds[Kind.TEXT] - 1 if leftmost else 0
    if kinds[Kind.TEXT] and kinds[Kind.NUMBER] <= tolerated:
        return "text"
    if guess_ids and heading is not None:
        if _UNNAMED.fullmatch(heading) and (leftmost or (heading and _could_be_ids(cells))):
            return "numeric id"
        if id_name and all(map(_WHOLE.fullmatch, cells)):
            return "numeric id"
    return None


def _could_be_ids(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) > 2 and all(map(_WHOLE.fullmatch, cells))
