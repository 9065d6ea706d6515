"""The quick way through clean text: a run of plain numbers is a JSON array, which msgspec parses exactly.

JSON's numbers are a strict subset of a table's. Whatever is not plain is left to the general code, row by row.
"""

from collections.abc import Sequence
from itertools import repeat

import msgspec
import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.tables.cells import Notation
from d4l_net.data.tables.grid import Run, is_footer
from d4l_net.data.tables.roles import Layout
from d4l_net.data.text import WHITESPACE, split_line

_NUMBERS = msgspec.json.Decoder(list[float])
# It stands after each row, as one flat list parses much sooner than a list of lists.
_ROW_END = -8_765_432_109_876_543
_PACKED_FLOAT = 9  # bytes in msgpack: a tag, and a big-endian double


def parse_run(
    lines: Sequence[str], first: int, delimiter: str, layout: Layout, notation: Notation
) -> Run | None:
    """The rows of these lines, of which the first has the number `first`; None unless all are plain."""
    features = sorted(layout.features)
    last = split_line(lines, len(lines) - 1, delimiter)[0]
    if len(last) != layout.width or is_footer(last, layout) or delimiter in "+-.eE0123456789[]":
        return None
    if not {layout.id_column, layout.label_column}.isdisjoint(features):
        return None
    if delimiter == WHITESPACE:
        lines, delimiter = ["\t".join(line.split()) for line in lines], "\t"
    if (parts := _cut(lines, delimiter, layout.width, features)) is None:
        return None
    numbers, words = parts[0], {}
    for column, cells in parts[1].items():
        if (plain := _plain_words(cells)) is None or (layout.header and layout.header[column] in plain):
            return None  # a comment, a quoted delimiter or a repeat of the header
        words[column] = plain
    if (matrix := _parse_numbers(numbers, delimiter, notation.mark, len(features))) is None:
        return None
    if features != layout.features:
        matrix = matrix[:, np.searchsorted(features, layout.features)]
    return Run(range(first, first + len(lines)), matrix, words)


def _cut(
    lines: Sequence[str], delimiter: str, width: int, features: list[int]
) -> tuple[Sequence[str], dict[int, Sequence[str]]] | None:
    """Each line's features as one delimited text, and the cells of each other column."""
    if len(features) == width:
        return lines, {}
    if features[0] == 1 and len(features) == width - 1:  # ids and then numbers, the commonest by far
        ids, _, numbers = zip(*map(str.partition, lines, repeat(delimiter)), strict=True)
        return numbers, {0: ids}
    # Only the ends of a line are cut into cells: those that reach the other columns from either side.
    others = sorted(set(range(width)) - set(features))
    left = max((column + 1 for column in others if column < width // 2), default=0)
    right = max((width - column for column in others if column >= width // 2), default=0)
    count = min(width, left + 1 + right)
    pieces = [line.split(delimiter, left if count < width else -1) for line in lines]
    if right and count < width:
        pieces = [[*parts[:-1], *parts[-1].rsplit(delimiter, right)] for parts in pieces]
    if set(map(len, pieces)) != {count}:
        return None
    by_place = dict(enumerate(zip(*pieces, strict=True)))
    words: dict[int, Sequence[str]] = {
        column: by_place.pop(column if column < left else column - width + count) for column in others
    }
    first, *more = by_place.values()
    return list(map(delimiter.join, zip(first, *more, strict=True))) if more else first, words


def _plain_words(cells: Sequence[str]) -> list[str] | None:
    joined = "\n".join(cells)
    if "#" in joined:
        return None
    if '"' in joined:
        unquoted = joined[1:-1].split('"\n"')
        if joined[0] == joined[-1] == '"' and joined.count('"') == 2 * len(unquoted) == 2 * len(cells):
            cells = unquoted
        elif all('"' not in cell or (cell[0] == cell[-1] == '"' and cell.count('"') == 2) for cell in cells):
            cells = [cell.strip('"') for cell in cells]
        else:
            return None
    return list(map(str.strip, cells))


def _parse_numbers(lines: Sequence[str], delimiter: str, mark: str, width: int) -> Array | None:
    end = f"{delimiter}{_ROW_END}"
    text = "".join(["[", f"{end}{delimiter}".join(lines), end, "]"])
    if delimiter == mark or (delimiter != "," and (".", ",")[mark == "."] in text):
        return None  # the other mark groups thousands
    try:
        raw = text.encode("ascii")
        numbers = _NUMBERS.decode(raw if delimiter == "," else raw.translate(_to_json(delimiter)))
    except (UnicodeError, msgspec.MsgspecError):
        return None
    if len(numbers) != len(lines) * (width + 1):
        return None
    # msgpack lays the floats out evenly, after the list's head, much sooner than NumPy would copy them.
    packed = msgspec.msgpack.encode(numbers)
    cells = np.ndarray(
        len(numbers), ">f8", packed, len(packed) - len(numbers) * _PACKED_FLOAT + 1, (_PACKED_FLOAT,)
    )
    rows = cells.astype(float).reshape(len(lines), width + 1)
    matrix = rows[:, :width]
    if (matrix == _ROW_END).any():  # a row of another length has moved an end among the values
        return None
    # JSON's whole number -0 has no sign.
    if not matrix.all() and any(f"-0{after}" in text for after in (delimiter, " ")):
        return np.array([list(map(float, line.replace(mark, ".").split(delimiter))) for line in lines])
    return matrix


def _to_json(delimiter: str) -> bytes:
    return bytes.maketrans(b"," + delimiter.encode("ascii"), b".,")
