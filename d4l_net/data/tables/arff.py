"""Weka's ARFF. SciPy's reader knows neither sparse rows nor string attributes, so it is parsed here."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.table import Draft, Request, counted, quoted
from d4l_net.data.tables.cells import Notation, as_boolean
from d4l_net.data.tables.roles import Layout, as_names, assign_roles, name_draft
from d4l_net.data.text import read_lines
from d4l_net.errors import D4LError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[{{}}]|[^\s,{{}}%]+")
_NUMERIC = re.compile(r"(?:numeric|real|integer)\b.*", re.IGNORECASE)
_TEXT = re.compile(r"(?:string|date)\b.*", re.IGNORECASE)
_SURVEYED_ROWS, _SURVEYED_CELLS = 400, 20_000

Cells = dict[int, str]  # by column; a sparse row leaves out its zeros


@dataclass(frozen=True)
class _Attribute:
    name: str
    is_number: bool
    zero: str = "0"  # what a sparse row means by leaving it out: a nominal attribute's first value


def read(request: Request) -> Draft:
    source = str(request.path)
    lines = read_lines(request.path, request.options.encoding)[0]
    attributes, start = _read_header(source, lines)
    width = len(attributes)
    is_sparse = any(line.lstrip().startswith("{") for line in islice(lines, start, None))
    layout = Layout(width, as_names([attribute.name for attribute in attributes]))
    layout.names_are_doubtful = is_sparse  # they are words, such as "name" and "patient"
    layout.given_roles = {at: "text" for at, attribute in enumerate(attributes) if not attribute.is_number}
    surveyed = max(3, min(_SURVEYED_ROWS, _SURVEYED_CELLS // width))
    head = [cells for _, cells in islice(_rows(source, lines, start, width), surveyed)]
    if not head:
        raise D4LError(f"{source}: no rows below @data; give at least one sample")
    samples = [[cells.get(at, attribute.zero) for cells in head] for at, attribute in enumerate(attributes)]
    notation = Notation.with_gaps(request.options.missing)
    assign_roles(source, layout, samples, request, notation)

    places = {column: place for place, column in enumerate(layout.features)}
    unstored = {at: attributes[at].zero for at in places if _value(attributes[at].zero, notation) != 0}
    words: dict[int, list[str]] = {at: [] for at in (layout.id_column, layout.label_column) if at is not None}
    values, indices, starts, numbers = array("d"), array("q"), array("q", [0]), array("q")
    for line, cells in _rows(source, lines, start, width):
        given = {column: cell for column, cell in (unstored | cells).items() if column in places}
        for (column, cell), number in zip(
            given.items(), notation.parse_all(list(given.values())), strict=True
        ):
            if number is None and (number := _value(cell, notation)) is None:
                raise D4LError(
                    f"{source}, line {line}, column {layout.title(column)}: {quoted(cell)} is not a number; "
                    "correct it, or write ? for a missing value"
                )
            values.append(number)
            indices.append(places[column])
        starts.append(len(values))
        numbers.append(line)
        for column, found in words.items():
            found.append("" if (cell := cells.get(column, attributes[column].zero)) == "?" else cell)

    def locate(index: tuple[int, ...]) -> tuple[str, str]:
        return f"line {numbers[index[0]]}", f"column {layout.title(layout.features[index[1]])}"

    stored = _matrix((values, indices, starts), (len(numbers), len(places)), is_sparse)
    draft = to_samples(source, stored, request, locate)
    draft.notes = ["ARFF", *layout.notes]
    name_draft(draft, layout, request, words.__getitem__, notation)
    return draft


def _matrix(parts: tuple[Any, Any, Any], shape: tuple[int, int], is_sparse: bool) -> Stored:
    from scipy.sparse import csr_array

    matrix = csr_array(tuple(map(np.asarray, parts)), shape=shape)
    return Stored.of_sparse(shape, matrix.dtype, lambda: matrix) if is_sparse else Stored.of(matrix.toarray())


def _value(cell: str, notation: Notation) -> float | None:
    return notation.parse(cell) if (truth := as_boolean(cell)) is None else truth


def _read_header(source: str, lines: list[str]) -> tuple[list[_Attribute], int]:
    """The attributes, and the index of the line after @data."""
    attributes: list[_Attribute] = []
    is_class = False  # whether the latest attribute looks like one
    for number, line in enumerate(map(str.strip, lines), 1):
        if line.lower().startswith("@data") and attributes:
            last = attributes[-1]
            # By custom the last attribute is the class, and a class of 0 and 1 is no measurement.
            if is_class:
                attributes[-1] = _Attribute(last.name, False, last.zero)
            return attributes, number
        if not line.lower().startswith("@attribute"):
            continue
        match = _ATTRIBUTE.fullmatch(line)
        name, kind = (_unquoted(match[1]), match[2]) if match else ("", line)
        is_class = False
        if kind.startswith("{"):
            choices = [_unquoted(token) for token in _tokens(kind) if token not in "{}"] or [""]
            is_class = set(choices) <= {"0", "1"}
            is_binary = all(choice in ("0", "1") or as_boolean(choice) is not None for choice in choices)
            attributes.append(_Attribute(name, is_binary and name.lower() != "class", choices[0]))
        elif _NUMERIC.fullmatch(kind) or _TEXT.fullmatch(kind):
            is_number = bool(_NUMERIC.fullmatch(kind))
            attributes.append(_Attribute(name, is_number, "0" if is_number else ""))
        else:
            raise D4LError(
                f"{source}, line {number}: the ARFF type {quoted(kind)} cannot be read; "
                "use numeric, nominal, string and date attributes"
            )
    raise D4LError(f"{source}: an ARFF file needs @attribute lines and then @data; save it again")


def _rows(source: str, lines: list[str], start: int, width: int) -> Iterator[tuple[int, Cells]]:
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if not (tokens := _tokens(line)):
            continue
        if "{" in tokens[1:]:
            raise D4LError(f"{source}, line {number}: the row has a weight, which no job can use; remove it")
        if tokens[0] != "{":
            if len(tokens) != width:
                raise D4LError(
                    f"{source}, line {number}: {counted(len(tokens), 'value')} for {width} ARFF attributes; "
                    "correct the line"
                )
            yield number, dict(enumerate(map(_unquoted, tokens)))
            continue
        pairs = zip(tokens[1:-1:2], tokens[2:-1:2], strict=False)
        cells = {int(index): _unquoted(cell) for index, cell in pairs if index.isdecimal()}
        if tokens[-1] != "}" or 2 * len(cells) + 2 != len(tokens) or max(cells, default=0) >= width:
            raise D4LError(
                f"{source}, line {number}: not a sparse ARFF row; write {{index value, ...}}, with each "
                f"index once, from 0 to {width - 1}"
            )
        yield number, cells


def _tokens(line: str) -> list[str]:
    tokens = _TOKEN.findall(line)
    return tokens[:-1] if tokens and tokens[-1].startswith("%") else tokens


def _unquoted(token: str) -> str:
    return re.sub(r"\\(.)", r"\1", token[1:-1]) if token[0] == token[-1] and token[0] in "'\"" else token
