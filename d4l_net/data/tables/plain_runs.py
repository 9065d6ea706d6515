"""The quick way through clean text: a run of plain numbers is a JSON array, which msgspec parses exactly.

JSON's numbers are a strict subset of a table's. Whatever is not plain is left to the general code, row by row.
"""

import msgspec
import numpy as np

from d4l_net.data.tables.cells import Notation
from d4l_net.data.tables.grid import Run, is_footer
from d4l_net.data.tables.roles import Layout
from d4l_net.data.text import WHITESPACE, split_line

_NUMBERS = msgspec.json.Decoder(list[float])


def parse_run(lines: list[str], first: int, delimiter: str, layout: Layout, notation: Notation) -> Run | None:
    """The rows of these lines, of which the first has the number `first`; None unless all are plain."""
    last = split_line(lines, len(lines) - 1, delimiter)[0]
    if len(last) != layout.width or is_footer(last, layout) or delimiter in "+-.eE0123456789":
        return None
    if delimiter == WHITESPACE:
        if any('"' in line for line in lines):
            return None
        lines, delimiter = ["\t".join(line.split()) for line in lines], "\t"
    if {line.count(delimiter) for line in lines} != {layout.width - 1}:
        return None
    numbers, words = _cut(lines, delimiter, layout)
    for column, cells in words.items():
        if (plain := _plain_words(cells)) is None or (layout.header and layout.header[column] in plain):
            return None  # a comment, a quoted delimiter or a repeat of the header
        words[column] = plain
    values = _parse_numbers(numbers, delimiter, notation.mark)
    if values is None or len(values) != len(lines) * len(layout.features):
        return None
    if {layout.id_column, layout.label_column} - {None, *words}:
        return None
    matrix = np.fromiter(values, np.float64, len(values)).reshape(len(lines), -1)
    order = np.argsort(np.argsort(layout.features))
    in_order = matrix if (np.diff(order) > 0).all() else np.take(matrix, order, axis=1)
    return Run(range(first, first + len(lines)), in_order, words)


def _cut(lines: list[str], delimiter: str, layout: Layout) -> tuple[str, dict[int, list[str]]]:
    """The features' cells as one delimited text in the file's order, and the cells of each other column."""
    width, features = layout.width, set(layout.features)
    if len(features) == width:
        return delimiter.join(lines), {}
    # Only the ends of a line are cut into cells: those that reach the other columns from either side.
    others = [column for column in range(width) if column not in features]
    left = max((column + 1 for column in others if column < width // 2), default=0)
    right = max((width - column for column in others if column >= width // 2), default=0)
    if left + right == width:
        pieces = [line.split(delimiter) for line in lines]
    else:
        pieces = [line.split(delimiter, left) for line in lines]
        if right:
            pieces = [[*parts[:-1], *parts[-1].rsplit(delimiter, right)] for parts in pieces]
    count = len(pieces[0])
    places = {column if column < left else column - width + count: column for column in others}
    kept = [place for place in range(count) if place not in places]
    words = {column: [parts[place] for parts in pieces] for place, column in places.items()}
    return delimiter.join([parts[place] for parts in pieces for place in kept]), words


def _plain_words(cells: list[str]) -> list[str] | None:
    joined = "".join(cells)
    if "#" in joined:
        return None
    if '"' not in joined:
        return [cell.strip() for cell in cells]
    if all('"' not in cell or (cell[0] == cell[-1] == '"' and cell.count('"') == 2) for cell in cells):
        return [cell.strip('"').strip() for cell in cells]
    return None


def _parse_numbers(text: str, delimiter: str, mark: str) -> list[float] | None:
    if delimiter == mark or (delimiter != "," and (".", ",")[mark == "."] in text):
        return None  # the other mark groups thousands
    if delimiter != ",":
        text = text.replace(",", ".").replace(delimiter, ",")
    try:
        values = _NUMBERS.decode(f"[{text}]")
    except ValueError:
        return None
    # JSON's whole number -0 has no sign.
    if 0.0 in values and ("-0," in text or "-0 " in text or text.endswith("-0")):
        return list(map(float, text.split(",")))
    return values
