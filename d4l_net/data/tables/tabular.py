"""Samples from rows of cells: delimited text, and the part that spreadsheets share with it."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import cast

import numpy as np

from d4l_net.data import text
from d4l_net.data.convert import DROP_REMEDY, Stored, Target, to_samples
from d4l_net.data.table import Draft, ReadOptions, counted, listed, quoted
from d4l_net.data.tables.cells import Kind, Notation, detect_notation, kind_of
from d4l_net.data.tables.layout import Layout, Rows, padded, survey
from d4l_net.data.text import Row
from d4l_net.errors import D4LError

_SUMMARY = re.compile(r"(?:(?:grand )?totals?|sum|summe|mean|average):?", re.IGNORECASE)
_LONGEST_FOOTER = 5


def read_delimited(path: Path, options: ReadOptions, target: Target) -> Draft:
    content, encoding = text.read_text_and_encoding(path, options.encoding)
    has_quotes = '"' in content
    lines = content.split("\n")
    del content
    skip = options.skip_lines
    if options.delimiter:
        delimiter = text.delimiter_named(options.delimiter)
    else:
        delimiter = text.detect_delimiter(lines[skip:])
        if delimiter == options.decimal == "," and not has_quotes:
            delimiter = ";"  # a single column

    def rows() -> Iterator[Row]:
        return text.split_rows(lines, delimiter, skip)

    first_line = next(rows(), (0, []))[0]
    comment = None
    # numpy.savetxt writes its header as a comment. Cut at blanks, any sentence would look like one.
    if first_line > skip + 1 and text.is_comment(above := lines[first_line - 2]):
        cells = text.split_line([above.lstrip("# ")], 0, delimiter)[0]
        if len(cells) > 1 and delimiter != text.WHITESPACE and Kind.NUMBER not in map(kind_of, cells):
            comment = (first_line - 1, cells)
    draft = read_cells(str(path), rows, options, target, comment=comment, delimiter=delimiter)
    word = next((word for word, known in text.DELIMITERS.items() if known == delimiter), quoted(delimiter))
    form = f"{word}-separated"
    if encoding in ("cp1252", "latin-1") and not options.encoding:
        form += f", not UTF-8 and taken as {encoding} (--encoding names another)"
    draft.notes.insert(0, form)
    header_is_comment = comment is not None and set(draft.columns or draft.row_names or "#") <= set(
        comment[1]
    )
    if comments := sum(map(text.is_comment, lines[skip:])) - header_is_comment:
        draft.notes.append(f"{counted(comments, 'comment line')} set aside")
    return draft


def read_cells(
    name: str,
    rows: Rows,
    options: ReadOptions,
    target: Target,
    notation: Notation | None = None,
    comment: Row | None = None,
    delimiter: str | None = None,
) -> Draft:
    label_row = None
    if target.transpose and options.labels:
        label_row = next((row for row in rows() if row[1][0] == options.labels), None)

    def table_rows() -> Iterator[Row]:
        return rows() if label_row is None else (row for row in rows() if row != label_row)

    layout = survey(name, table_rows, options, None if target.transpose else options.labels, comment)
    if notation is None and options.decimal:
        notation = Notation(options.decimal, certain=True)
    elif notation is None:
        body = (row for row in table_rows() if row[0] >= layout.first_line)
        notation = detect_notation(name, body, layout.features, commas_separate=delimiter == ",")
        if delimiter == ";" and not notation.certain:
            layout.notes.append("any point taken as decimal (--decimal ',' if it groups thousands)")
    if notation.mark == ",":
        layout.notes.append("decimal commas")
    draft = _parse(name, _body(table_rows(), layout), layout, notation, target)
    if target.transpose:
        draft = replace(draft, columns=draft.row_names, row_names=draft.columns)
    if label_row:
        draft.labels = np.array(padded(label_row[1], layout.width))[layout.features]
    return draft


def _body(rows: Iterator[Row], layout: Layout) -> Iterator[Row]:
    """The rows of data. Totals and remarks count as data unless nothing but their like follows."""
    held: list[Row] = []
    repeats = 0
    for row in rows:
        line, cells = row
        if line < layout.first_line:
            continue
        if cells == layout.header and set(map(kind_of, cells)) != {Kind.NUMBER}:  # joined files
            repeats += 1
        elif line > layout.first_line and len(held) < _LONGEST_FOOTER and _is_footer(cells, layout):
            held.append(row)
        else:
            yield from held
            held.clear()
            yield row
    if repeats:
        layout.notes.append(f"{counted(repeats, 'repeat')} of the header set aside")
    if held:
        layout.notes.append(f"totals or remarks on line {listed(str(line) for line, _ in held)} set aside")


def _is_footer(cells: list[str], layout: Layout) -> bool:
    name = cells[layout.id_column] if layout.id_column is not None and layout.id_column < len(cells) else ""
    if _SUMMARY.fullmatch(cells[0]) or _SUMMARY.fullmatch(name):
        return True
    if cells[0].startswith("```"):
        return True
    is_sentence = cells[0].count(" ") > 1 and kind_of(cells[0]) is Kind.TEXT
    return is_sentence and layout.width > 1 and not any(cells[1:])


def _parse(name: str, body: Iterator[Row], layout: Layout, notation: Notation, target: Target) -> Draft:
    features, width = layout.features, layout.width
    span = slice(features[0], features[-1] + 1) if features[-1] - features[0] < len(features) else None
    values, lines = array("d"), array("q")
    ids, labels = [], []
    for line, cells in body:
        if len(cells) != width:
            if any(cells[width:]):
                raise D4LError(
                    f"{name}, line {line}: {len(cells)} cells, where the rows above have {width}; "
                    "correct the line"
                )
            cells = padded(cells, width)
        picked = cells[span] if span else [cells[column] for column in features]
        numbers = notation.parse_all(picked)
        try:
            values.fromlist(cast(list[float], numbers))
        except TypeError:
            position = numbers.index(None)
            raise _not_a_number(name, line, layout, features[position], picked[position]) from None
        total = sum(cast(list[float], numbers))
        if total != total and not target.keep_gaps:
            for column, number in zip(features, numbers, strict=True):
                if number != number:
                    written = f" ({quoted(cells[column])})" if cells[column] else ""
                    place = f"line {line}, column {layout.title(column)}"
                    raise D4LError(f"{name}, {place}: missing value{written}; {DROP_REMEDY}")
        lines.append(line)
        if layout.id_column is not None:
            ids.append(cells[layout.id_column])
        if layout.label_column is not None:
            if not cells[layout.label_column] and not target.keep_gaps:
                place = f"line {line}, column {layout.title(layout.label_column)}"
                raise D4LError(f"{name}, {place}: missing label; {DROP_REMEDY}")
            labels.append(cells[layout.label_column])

    def locate(index: tuple[int, ...]) -> str:
        return f"line {lines[index[0]]}, column {layout.title(features[index[1]])}"

    matrix = np.frombuffer(values).reshape(len(lines), len(features))
    return Draft(
        to_samples(name, Stored.of(matrix), target, locate).samples,
        layout.notes,
        columns=tuple(_feature_name(layout.header[column], notation) for column in features)
        if layout.header
        else None,
        row_names=tuple(ids) or None,
        labels=np.array(labels) if labels else None,
    )


def _feature_name(cell: str, notation: Notation) -> str:
    """A name that is a number is spelt one way, so that 400,50 in one shard matches 400.5 in another."""
    number = None if cell.isascii() and cell.isdigit() else notation.parse(cell)
    return str(number).removesuffix(".0") if number is not None and isfinite(number) else cell


def _not_a_number(name: str, line: int, layout: Layout, column: int, cell: str) -> D4LError:
    if any(Notation(mark, certain=True).parse(cell) is not None for mark in ".,"):
        remedy = "use one decimal mark throughout, and name it with --decimal"
    elif line == layout.first_line and layout.header is None:
        remedy = "correct it, or use --header if the line is a header, --skip-lines if it is a title"
    else:
        remedy = f"write a plain number, or set the column aside with --ignore-column {column + 1}"
    return D4LError(
        f"{name}, line {line}, column {layout.title(column)}: {quoted(cell)} is not a number; {remedy}"
    )
