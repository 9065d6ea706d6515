"""Schedule files: a TOML generator spec, or a CSV list of links with its facts in comment lines."""

import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from d4l_net.data.table import reading_data
from d4l_net.data.tables.cells import Kind, kind_of, parse_alone
from d4l_net.data.tables.header import split_links
from d4l_net.data.text import Row, read_rows, read_text, read_toml
from d4l_net.errors import D4LError, suggest
from d4l_net.store.schedule_file import COLUMNS, FACTS, checked_facts, topology_of_spec
from d4l_net.topology.schedule import LONGEST_PERIOD, MOST_AGENTS, Schedule
from d4l_net.topology.spec import BUILTIN, Topology

_SYNONYMS = {"source": "src", "from": "src", "target": "dst", "destination": "dst", "to": "dst"}
# A spreadsheet may quote a comment line and pad it with delimiters.
_FACT = re.compile(r'[\s",;]*#\s*([a-z]+)\s*[:=]\s*(.*?)[\s",;|]*', re.IGNORECASE)
_NODE_NAME = re.compile(r'[\s",;]*#\s*agent\s+([0-9]{1,9})\s*=\s*(.*?)[\s",;|]*', re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[1-9][0-9]*[.,]000")


def load_topology(name_or_path: str) -> Topology:
    """A built-in topology by name; any other word is a file."""
    if name_or_path in BUILTIN:
        return Topology.builtin(name_or_path)
    path = Path(name_or_path)
    if not path.is_file():
        remedy = "check the path" if path.suffix or len(path.parts) > 1 else suggest(name_or_path, BUILTIN)
        raise D4LError(f"{name_or_path}: neither a built-in topology nor a file; {remedy}")
    return _read(path)


@reading_data()
def _read(path: Path) -> Topology:
    text = read_text(path)
    if path.suffix.lower() == ".toml" or re.search(r"^\s*generator\s*=", text, re.MULTILINE):
        return topology_of_spec(path, read_toml(path))
    return _from_links(path, text)


def _from_links(path: Path, text: str) -> Topology:
    facts, names = _read_comments(path, text)
    header, rows = _split_header(read_rows(path))
    order = _column_order(path, header, rows) if header else _filled_columns(rows)
    if not rows and "agents" not in facts:
        raise D4LError(f"{path}: no links; write one 'round,src,dst' row for each link")
    limits = [facts.get("period", LONGEST_PERIOD), *[facts.get("agents", MOST_AGENTS)] * 2]
    width = len(header[1]) if header else max(order) + 1
    links = np.array([_read_link(path, row, order, width, limits) for row in rows], np.int64).reshape(-1, 3)
    if "agents" not in facts and links[:, 1:].min() > 0:
        raise D4LError(
            f"{path}: no link has agent 0, and ids count from 0; renumber them, or use 'd4l topology import'"
        )
    agents = facts.get("agents") or int(links[:, 1:].max()) + 1
    period = facts.get("period") or int(links[:, 0].max(initial=0)) + 1
    node_names = tuple(names.get(agent, str(agent)) for agent in range(agents)) if names else ()
    return Topology(path.name, Schedule.of(range(agents), period, links), agents, node_names)


def _read_comments(path: Path, text: str) -> tuple[dict[str, int], dict[int, str]]:
    """The '# period: 5' lines by key, and the '# agent 3 = name' lines by agent."""
    facts: dict[str, Any] = {}
    names: dict[int, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if named := _NODE_NAME.fullmatch(line):
            names[int(named[1])] = unquote(named[2])
        elif fact := _FACT.fullmatch(line):
            key, whole = fact[1].lower(), _whole_number(fact[2])
            value = fact[2] if whole is None else whole
            if key in FACTS:
                if facts.setdefault(key, value) != value:
                    raise D4LError(f"{path}, line {number}: '{key}' is given twice; keep one")
            elif whole is not None and get_close_matches(key, FACTS, cutoff=0.8):
                raise D4LError(f"{path}, line {number}: unknown key '{key}'; {suggest(key, FACTS)}")
    return checked_facts(path, facts), names


def _split_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, with each name in its usual spelling; and the rows of links."""

    def usual(cells: list[str]) -> list[str]:
        return [_SYNONYMS.get(cell.lower(), cell.lower()) for cell in cells]

    header, links = split_links(rows, lambda cells: len(set(usual(cells)) & set(COLUMNS)) >= 2)
    return header and (header[0], usual(header[1])), links


def _filled_columns(rows: list[Row]) -> list[int]:
    """Without a header: the first three columns that hold anything."""
    filled = sorted({column for _, cells in rows for column, cell in enumerate(cells) if cell})
    return filled[:3] if len(filled) >= 3 else [0, 1, 2]


def _column_order(path: Path, header: Row, rows: list[Row]) -> list[int]:
    """Where round, src and dst stand. Remarks are skipped, but other numbers might be meant as weights."""
    number, names = header
    for column, name in enumerate(names):
        if name in COLUMNS and names.count(name) > 1:
            raise D4LError(f"{path}, line {number}: the column '{name}' is there twice; keep one")
        values = (cells[column] for _, cells in rows if column < len(cells))
        if name and name not in COLUMNS and Kind.NUMBER in map(kind_of, values):
            remedy = "remove it" if set(COLUMNS) <= set(names) else suggest(name, COLUMNS)
            raise D4LError(
                f"{path}, line {number}: unexpected column '{name}'; {remedy} "
                "(a trace needs 'd4l topology import' first)"
            )
    if missing := [name for name in COLUMNS if name not in names]:
        raise D4LError(
            f"{path}, line {number}: no column '{missing[0]}'; add it, or use 'd4l topology import'"
        )
    return [names.index(name) for name in COLUMNS]


def _read_link(path: Path, row: Row, order: list[int], width: int, limits: list[int]) -> list[int]:
    number, cells = row
    if len(cells) <= max(order) or any(cells[width:]):
        raise D4LError(
            f"{path}, line {number}: expected the three values round, src, dst; "
            "correct the line, or use 'd4l topology import' for a trace"
        )
    link = []
    for name, column, limit in zip(COLUMNS, order, limits, strict=True):
        value = _whole_number(cells[column])
        if value is None or not 0 <= value < limit:
            raise D4LError(
                f"{path}, line {number}: {name} is '{cells[column]}'; "
                f"use a whole number from 0 to {limit - 1}"
            )
        link.append(value)
    return link


def _whole_number(text: str) -> int | None:
    """Also as spreadsheets and numpy.savetxt write one: 3,0 or 3.000000e+00."""
    value = None if _MAYBE_THOUSANDS.fullmatch(text) else parse_alone(text)
    return int(value) if value is not None and value.is_integer() else None
