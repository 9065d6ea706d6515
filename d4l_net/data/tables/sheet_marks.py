"""What a sheet's values do not show, and openpyxl's quick mode does not tell: hidden cells and stale formulas."""

import re
from dataclasses import dataclass, field
from typing import IO
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

Cell = tuple[int, int]  # a row from 1, and a column from 0

_WORTH_PARSING = re.compile(rb"""<(?:\w+:)?f[ >/]|hidden=["'][1t]""")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'][1t]""")
_MOST_COLUMNS = 16_384


@dataclass
class Marks:
    hidden_rows: list[int] = field(default_factory=list)  # from 1
    hidden_columns: list[int] = field(default_factory=list)  # from 0
    uncalculated: list[Cell] = field(default_factory=list)


def read_marks(stream: IO[bytes], sheet_path: str) -> Marks:
    marks = Marks()
    with ZipFile(stream) as archive:
        if not _WORTH_PARSING.search(archive.read(sheet_path)):
            return marks
        results: dict[int, dict[int, str | None]] = {}  # of formulas, by column and row
        line = 0
        with archive.open(sheet_path) as sheet:
            for _, element in iterparse(sheet):
                is_hidden = element.get("hidden") in ("1", "true")
                if element.tag.endswith("}col") and is_hidden:
                    last = min(int(element.attrib["max"]), _MOST_COLUMNS)
                    marks.hidden_columns += range(int(element.attrib["min"]) - 1, last)
                elif element.tag.endswith("}row"):
                    line = int(element.get("r", line + 1))
                    marks.hidden_rows += [line] * is_hidden
                    for column, result in _formula_results(element):
                        results.setdefault(column, {})[line] = result
                    element.clear()
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        asks_to_recalculate = any(_RECALCULATE.search(archive.read(name)) for name in books)
    for column, by_line in results.items():
        # A program that cannot calculate stores nothing, or else 0 with a request to recalculate.
        are_stand_ins = asks_to_recalculate and set(by_line.values()) <= {"0", None}
        marks.uncalculated += [(line, column) for line in by_line if are_stand_ins or by_line[line] is None]
    marks.uncalculated.sort()
    return marks


def _formula_results(row: Element) -> list[tuple[int, str | None]]:
    from openpyxl.utils.cell import coordinate_to_tuple

    results, column = [], -1
    for cell in row:
        column = coordinate_to_tuple(cell.attrib["r"])[1] - 1 if "r" in cell.attrib else column + 1
        if cell.find("{*}f") is not None:
            result = cell.findtext("{*}v")
            results.append((column, result if result or cell.get("t") == "str" else None))
    return results
