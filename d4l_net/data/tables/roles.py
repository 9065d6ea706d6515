"""What each column of a table is for: a feature, the ids, the labels, or nothing."""

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from d4l_net.data.columns import find_columns, spelt_as
from d4l_net.data.table import Draft, Request, listed, quoted
from d4l_net.data.tables.cells import Kind, Notation, as_boolean
from d4l_net.data.tables.header import ID_NAME, WHOLE
from d4l_net.errors import D4LError, suggest

_UNNAMED = re.compile(r"|Unnamed: [\d.]+")  # pandas' index, saved once or twice
_MORE_ID_NAMES = re.compile(
    r"(?:id|Id)[A-Z].*|ID[A-Z][a-z].*|\.\.\.1|__index_level_\d+__"
    r"|(?i:mrn|ssn|uid|identifier|barcode|accession|(?:record|row|sample|subject|patient|case|serial)"
    r"[ _.-]?(?:id|no\.?|nr\.?|num|number|#))"
)
_LEAST_CODE_DIGITS = 4  # 007 may be a padded measurement


@dataclass
class Layout:
    """Columns count from 0 here, and from 1 in messages and options."""

    width: int
    header: list[str] | None = None  # `width` names
    first_line: int = 0  # of the data
    features: list[int] = field(default_factory=list)
    id_column: int | None = None
    label_column: int | None = None
    booleans: set[int] = field(default_factory=set)  # the features in which TRUE is 1
    given_roles: dict[int, str] = field(default_factory=dict)  # where the file leaves nothing to guess
    names_are_doubtful: bool = False  # if so, no column is set aside for its name
    notes: list[str] = field(default_factory=list)

    def title(self, column: int) -> str:
        name = self.header[column] if self.header else ""
        return f"{column + 1} ({quoted(name)})" if name else str(column + 1)

    def handle(self, column: int) -> str:
        """What a user would type for this column."""
        name = self.header[column] if self.header else ""
        is_plain = name and shlex.quote(name) == name and name[0] != "-"
        return name if is_plain and self._is_first_of_its_name(column) else str(column + 1)

    def _is_first_of_its_name(self, column: int) -> bool:
        return self.header is not None and self.header.index(self.header[column]) == column

    def find(self, word: str) -> int | None:
        """The column with this name, or else at this position."""
        names = self.header or []
        word = unicodedata.normalize("NFC", word)
        for spelling, known in ((word, names), (word.casefold(), [name.casefold() for name in names])):
            if spelling in known:
                return known.index(spelling)
        return int(word) - 1 if re.fullmatch("[0-9]{1,9}", word) and 1 <= int(word) <= self.width else None

    def required(self, source: str, flag: str, word: str) -> int:
        if (column := self.find(word)) is None:
            names = [cell for cell in self.header or () if cell]
            remedy = suggest(word, names) if 0 < len(names) <= 50 else "use a name from the header"
            raise D4LError(
                f"{source}: {flag} '{word}' is no column; {remedy} (or a position, 1 to {self.width})"
            )
        return column


def assign_roles(
    source: str, layout: Layout, samples: list[list[str]], request: Request, notation: Notation
) -> None:
    """Fill in the layout. `samples` has some filled cells of each column."""
    options = request.options
    ignored = {layout.required(source, "--ignore-column", word) for word in options.ignore_columns}
    if options.labels and not request.transpose:
        layout.label_column = layout.find(options.labels)
    if options.id_column is not None and options.id_column.lower() != "none":
        layout.id_column = layout.required(source, "--id-column", options.id_column)
    elif options.id_column is None and request.transpose and request.columns:
        layout.id_column = _column_holding(set(request.columns), samples)
    guess = _Guess(layout, samples, request, notation)
    taken = {*ignored, layout.id_column, layout.label_column}
    roles = {column: guess.role(column) for column in range(layout.width) if column not in taken}
    if request.columns and layout.header and not request.transpose:
        layout.features = _wanted_features(source, layout.header, ignored, roles, request.columns)
        chosen = set(layout.features)
        roles = {column: role or "other" for column, role in roles.items() if column not in chosen}
    else:
        layout.features = [column for column, role in roles.items() if role is None]
    if not layout.features:
        raise D4LError(f"{source}: no column of numbers is left; check the --delimiter and the --id-column")
    if options.id_column is None and layout.id_column is None:
        layout.id_column = guess.ids([column for column in roles if roles[column] in ("text", "numeric id")])
    if request.rules.booleans:  # under --transpose, a feature is a row
        layout.booleans = {
            column for column in layout.features if request.transpose or guess.is_binary(column)
        }
    _describe(layout, dict.fromkeys(sorted(ignored), "ignored") | roles, samples, request)


def name_draft(
    draft: Draft, layout: Layout, request: Request, words: Callable[[int], Sequence[str]], notation: Notation
) -> None:
    """Give a table's draft its names and labels. `words` gives a column's cells."""
    header = layout.header
    names = tuple(notation.as_name(header[column]) for column in layout.features) if header else None
    ids = None if layout.id_column is None else tuple(words(layout.id_column))
    if request.transpose:
        draft.columns, draft.row_names = ids, names
        return
    draft.columns, draft.row_names = (request.columns or names) if header else None, ids
    if header and layout.id_column is not None:
        draft.id_column = header[layout.id_column] or None
    if layout.label_column is not None:
        draft.labels = np.array(words(layout.label_column), dtype=str)
    if not request.columns:
        draft.handle = lambda feature: layout.handle(layout.features[feature])


def as_names(cells: list[str]) -> list[str]:
    return [unicodedata.normalize("NFC", cell) for cell in cells]


def could_be_ids(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) > 2 and all(map(WHOLE.fullmatch, cells))


class _Guess:
    def __init__(
        self, layout: Layout, samples: list[list[str]], request: Request, notation: Notation
    ) -> None:
        self._layout, self._samples, self._notation, self._rules = layout, samples, notation, request.rules
        self._guesses_ids = request.options.id_column is None
        self._leftmost = next((column for column, cells in enumerate(samples) if cells), 0)
        # Where most columns are padded with zeros, that is how the file writes numbers.
        codes = {column for column, cells in enumerate(samples) if _are_codes(cells)}
        numeric = sum(bool(cells) and notation.kind_of(cells[0]) is Kind.NUMBER for cells in samples)
        padded = sum(
            any(len(cell) > 1 and cell[0] == "0" and cell.isdigit() for cell in cells) for cells in samples
        )
        self._codes = codes if self._rules.more_ids and 2 * padded <= numeric else set()

    def role(self, column: int) -> str | None:
        """Why a column is no feature. Stray text among numbers is no reason: it is refused later."""
        cells, layout = self._samples[column], self._layout
        given = layout.given_roles.get(column)
        if given and (self._guesses_ids or given != "numeric id"):
            return given
        if not cells:
            return "empty"
        if self._rules.booleans and self.is_binary(column) and any(as_boolean(c) is not None for c in cells):
            return None
        kinds = list(map(self._notation.kind_of, cells))
        words, numbers = kinds.count(Kind.TEXT), kinds.count(Kind.NUMBER)
        id_name, is_leftmost = self._has_id_name(column), column == self._leftmost
        tolerated = len(cells) if id_name else words - 1 if is_leftmost else 0
        if words and numbers <= tolerated:
            return "text"
        if self._guesses_ids and (heading := self._heading(column)) is not None:
            is_index = _UNNAMED.fullmatch(heading) and (is_leftmost or (heading and could_be_ids(cells)))
            if is_index or column in self._codes or (id_name and all(map(WHOLE.fullmatch, cells))):
                return "numeric id"
        return None

    def ids(self, candidates: list[int]) -> int | None:
        """The column that tells samples apart. One that repeats itself must be first, or be named for ids."""
        if not self._rules.more_ids:
            return min(candidates, default=None)
        merits = {
            column: (
                len(set(self._samples[column])) == len(self._samples[column]),
                self._has_id_name(column),
                column == self._leftmost,
            )
            for column in candidates
        }
        return max(
            (column for column in candidates if any(merits[column])), key=merits.__getitem__, default=None
        )

    def is_binary(self, column: int) -> bool:
        return all(
            cell in ("0", "1") or as_boolean(cell) is not None or self._notation.kind_of(cell) is Kind.GAP
            for cell in self._samples[column]
        )

    def _heading(self, column: int) -> str | None:
        layout = self._layout
        return layout.header[column] if layout.header and not layout.names_are_doubtful else None

    def _has_id_name(self, column: int) -> bool:
        heading = self._heading(column) or ""
        # A column of counts, with its many zeros, may be named for any word.
        is_further = _MORE_ID_NAMES.fullmatch(heading) and self._samples[column].count("0") < 2
        return bool(ID_NAME.fullmatch(heading) or (self._rules.more_ids and is_further))


def _are_codes(cells: list[str]) -> bool:
    """Record numbers: all different and of one length, for which some need zeros in front."""
    if len(cells) < 3 or len(cells[0]) < _LEAST_CODE_DIGITS or not cells[0].isdigit():
        return False
    is_even = all(len(cell) == len(cells[0]) and cell.isdigit() for cell in cells)
    return is_even and len(set(cells)) == len(cells) and any(cell[0] == "0" for cell in cells)


def _column_holding(names: set[str], samples: list[list[str]]) -> int | None:
    """The column that has most of these names among its cells. A stray match among numbers does not count."""
    found = [len({spelt_as(names, cell) for cell in cells} & names) for cells in samples]
    best = found.index(max(found))
    return best if 2 * found[best] > min(len(names), len(samples[best])) else None


def _wanted_features(
    source: str, header: list[str], ignored: set[int], roles: dict[int, str | None], wanted: tuple[str, ...]
) -> list[int]:
    needed = Counter(wanted)
    names = {column: spelt_as(needed, name) for column, name in enumerate(header) if column not in ignored}
    # Where the file has a name more often than the model, the guesses say which are the features.
    surplus = Counter(names.values()) - needed
    for column, name in list(names.items()):
        if name in needed and surplus[name] > 0 and roles.get(column, "taken"):
            surplus[name] -= 1
            del names[column]
    if unwisely := [header[column] for column in ignored if header[column] in needed.keys() - names.values()]:
        raise D4LError(
            f"{source}: the model needs column {quoted(unwisely[0])}; leave out its --ignore-column"
        )
    return find_columns(source, names, wanted)


def _describe(
    layout: Layout, roles: dict[int, str | None], samples: list[list[str]], request: Request
) -> None:
    ids = layout.id_column
    if ids is not None and roles.get(ids) != "numeric id":
        layout.notes.append(f"ids in column {layout.title(ids)}")
        roles.pop(ids, None)
    for role in ("ignored", "text", "nested", "empty", "numeric id", "other"):
        if columns := [column for column in roles if roles[column] == role]:
            undo = " (--id-column none if it is data)" * (role == "numeric id" and not request.columns)
            layout.notes.append(f"{role} column {listed(map(layout.title, columns))} set aside{undo}")
    if worded := [
        c for c in sorted(layout.booleans) if any(as_boolean(cell) is not None for cell in samples[c])
    ]:
        layout.notes.append(f"true and false read as 1 and 0 in column {listed(map(layout.title, worded))}")
    first = layout.features[0]
    if (
        request.options.id_column is None
        and ids is None
        and not request.columns
        and could_be_ids(samples[first])
    ):
        layout.notes.append(f"column {layout.title(first)} kept (--id-column {first + 1} if it holds ids)")
