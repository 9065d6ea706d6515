"""Which row of a table names its columns, and where its data begins: for samples, traces and schedules."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise

from d4l_net.data.table import listed
from d4l_net.data.tables.cells import Kind, Notation, kind_of
from d4l_net.data.text import Row

ID_NAME = re.compile(
    r"(?i:id|#|no\.|nr\.?|index|idx|row|row\.?names?|name|sample|subject|patient|gene|.*[ _.-]id|id[ _.-].*)"
    r"|.*[a-z](?:ID|Id)"
)
WHOLE = re.compile(r"[-+]?\d{1,30}(?:[.,]0+)?")

_SURVEYED_ROWS = (12, 400)  # the least and the most; between them, as many as hold _SURVEYED_CELLS
_SURVEYED_CELLS = 20_000
_UNIT = re.compile(r"[(\[].*[)\]]|units?|[-%]|°.|[kmcµn]?[gmslV]|\w+/\w+|", re.IGNORECASE)


@dataclass
class Heading:
    """Rows go by their index among those that were surveyed."""

    start: int  # the first row of data
    header: int | None = None
    notes: list[str] = field(default_factory=list)


def first_rows(rows: Iterator[Row]) -> list[Row]:
    """As many as a layout is told from."""
    head, cells = [], 0
    for row in islice(rows, _SURVEYED_ROWS[1]):
        head.append(row)
        cells += len(row[1])
        if cells > _SURVEYED_CELLS and len(head) >= _SURVEYED_ROWS[0]:
            break
    return head


def note_on_titles(lines: list[int]) -> list[str]:
    return [f"text on line {listed(map(str, lines))} set aside"] if lines else []


def padded(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


def counts_rows(cells: Sequence[str]) -> bool:
    if len(cells) < 3 or not all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells):
        return False
    return all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def is_ordered(cells: list[str]) -> bool:
    values = [Notation().parse(cell.replace(",", ".")) for cell in cells]
    steps = [b - a for a, b in pairwise(values) if a is not None and b is not None]
    return len(steps) == len(cells) - 1 and (all(s > 0 for s in steps) or all(s < 0 for s in steps))


def split_links(
    rows: list[Row], is_known: Callable[[list[str]], bool], kind: Callable[[str], Kind] = kind_of
) -> tuple[Row | None, list[Row]]:
    """The header of a table of links, if it has one, and the rows below it and any titles."""
    if not (head := first_rows(iter(rows))):
        return None, []
    heading = HeaderSearch(head, [list(map(kind, cells)) for _, cells in head]).among_links(is_known)
    return None if heading.header is None else head[heading.header], rows[heading.start :]


class HeaderSearch:
    """A table's first rows, and the kind of each of their cells."""

    def __init__(self, head: list[Row], kinds: list[list[Kind]], dashes_are_units: bool = True) -> None:
        self._dashes_are_units = dashes_are_units
        self._head, self._kinds = head, kinds
        tally = Counter(column for row in kinds for column, kind in enumerate(row) if kind is Kind.NUMBER)
        most = max(tally.values(), default=0)
        self._numeric = sorted(column for column, count in tally.items() if 2 * count > most)
        numbers = [self._count(index, Kind.NUMBER) for index in range(len(head))]
        # Nothing from the first full row of numbers on is ever taken for a title.
        self._full = numbers.index(max(numbers))
        self._has_column_of_numbers = most > 0 and 2 * most >= len(head) - self._full

    def among_samples(
        self, wanted: bool | None, is_known: Callable[[list[str]], bool], trusts_order: bool
    ) -> Heading:
        """`wanted` is --header. `is_known` tells a row of expected names, which wins over every guess.

        With `trusts_order`, numbers that merely run in order may be a header.
        """
        head, full = self._head, self._full
        known = [index for index in range(full + 1) if is_known(head[index][1])]
        wordy = known or [index for index in range(full) if self._is_wordy(index)]
        if wordy and wanted is not False:
            chosen = max(wordy, key=self._merit)
            remark = ", made of numbers (--no-header if it is data)" * (chosen == full and not wanted)
            return self._below(chosen, remark)
        start = next((index for index in range(full) if not self._is_title(index)), full)
        if wanted or (wanted is None and self._is_numeric_header(start, trusts_order)):
            return self._heading(
                start + 1, start, ", made of numbers (--no-header if it is data)" * (not wanted)
            )
        return self._heading(start, None, f" (--header if line {head[start][0]} is one)" * (wanted is None))

    def among_links(self, is_known: Callable[[list[str]], bool]) -> Heading:
        """Nodes may be words, so a table of links need hold no number. Its header never holds one."""
        head = self._head
        filled = [[cell for cell in cells if cell] for _, cells in head]
        words = [index for index, kinds in enumerate(self._kinds) if Kind.NUMBER not in kinds]
        for index in words:
            # Nodes called i and j, or u and v, come up again; a header's names do not.
            if is_known(head[index][1]) and all(map(set(filled[index]).isdisjoint, filled[index + 1 :])):
                return self._below(index) if self._has_column_of_numbers else self._heading(index + 1, index)
        width = Counter(map(len, reversed(filled))).most_common(1)[0][0]
        if self._has_column_of_numbers:
            above = [index for index in words if index < self._full and len(filled[index]) >= width]
            if wordy := list(filter(self._is_wordy, above)):
                return self._below(max(wordy, key=self._merit))
        is_link = (
            len(cells) == width or sum(kind is Kind.NUMBER for kind in kinds[:2]) == 2
            for cells, kinds in zip(filled, self._kinds, strict=True)
        )
        return self._heading(next(index for index, found in enumerate(is_link) if found), None)

    def _below(self, header: int, remark: str = "") -> Heading:
        end = max(self._full, header + 1)
        start = next((index for index in range(header + 1, end) if not self._is_units(index)), end)
        return self._heading(start, header, remark)

    def _heading(self, start: int, header: int | None, remark: str = "") -> Heading:
        note = "no header" if header is None else f"header on line {self._head[header][0]}"
        titles = [self._head[index][0] for index in range(start) if index != header]
        return Heading(start, header, [note + remark, *note_on_titles(titles)])

    def _count(self, index: int, kind: Kind) -> int:
        kinds = self._kinds[index]
        return sum(column < len(kinds) and kinds[column] is kind for column in self._numeric)

    def _is_wordy(self, index: int) -> bool:
        cells, numeric = self._head[index][1], self._numeric
        lacks_corner = len(cells) == numeric[-1] and numeric[0] > 0  # R leaves out the ids' name
        words = self._kinds[index].count(Kind.TEXT) if lacks_corner else self._count(index, Kind.TEXT)
        if words and index == 0 and (not cells[0] or ID_NAME.fullmatch(cells[0])):  # "id,400,500,total"
            return True
        return words == len(numeric) or (words > 1 and 2 * words >= len(numeric))

    def _is_units(self, index: int) -> bool:
        """Words below the header, but not a sample whose values are written as words or gaps."""
        cells, has_ids = self._head[index][1], self._numeric[0] > 0
        if Kind.NUMBER in self._kinds[index] or (has_ids and not _UNIT.fullmatch(cells[0])):
            return False
        only_dashes = has_ids and not "".join(cells[1:]).strip("-–—")  # beside no id, they are no gaps
        return self._count(index, Kind.TEXT) > 0 or (only_dashes and self._dashes_are_units)

    def _merit(self, index: int) -> tuple[int, int, int]:
        """Of several rows of words, the header has the most different names and the fewest units."""
        cells = self._head[index][1]
        names = {cell for cell, kind in zip(cells, self._kinds[index], strict=True) if kind is Kind.TEXT}
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        return sum(name[0] not in "([" for name in names), -units, index

    def _is_title(self, index: int) -> bool:
        cells = self._head[index][1]
        filled = [(cell, kind) for cell, kind in zip(cells, self._kinds[index], strict=True) if cell]
        return all(kind is Kind.TEXT for _, kind in filled) or filled[0][0].endswith(":")

    def _is_numeric_header(self, start: int, trusts_order: bool) -> bool:
        """Times, wavelengths and pandas' column numbers run in order, unlike the rows below them."""
        rows, numeric = [cells for _, cells in self._head[start:]], self._numeric
        if len(rows) < 2:
            return False
        corner = rows[0][0]
        names_ids = [bool(ID_NAME.fullmatch(cells[0].lstrip("# ") or cells[0])) for cells in rows[:2]]
        if names_ids == [True, False]:  # "id_1", "id_2" are ids
            return True
        lacks_corner = not corner and all(cells[0] for cells in rows[1:])
        if lacks_corner and all(kind_of(cells[0]) is Kind.TEXT for cells in rows[1:]):
            return True
        columns = [column for column in numeric if column or kind_of(corner) is Kind.NUMBER]
        full_rows = (padded(cells, numeric[-1] + 1) for cells in rows[:50])
        first, *below = ([cells[column] for column in columns] for cells in full_rows)
        counts_up = [Notation().parse(cell) for cell in first] == list(range(len(first)))
        if lacks_corner and (counts_up or counts_rows([cells[0] for cells in rows[1:]])):
            return True
        if all(map(WHOLE.fullmatch, first)) and not any(all(map(WHOLE.fullmatch, cells)) for cells in below):
            if counts_up and len(first) > 1:
                return True
            enough = 3 if kind_of(corner) is not Kind.NUMBER else 5
        else:
            enough = 4 if counts_up else 8
        stands_out = is_ordered(first) and sum(map(is_ordered, below)) <= len(below) / 10
        return (trusts_order or counts_up) and len(first) >= enough and stands_out
