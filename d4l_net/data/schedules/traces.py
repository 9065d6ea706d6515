"""Reads other people's networks: tables of timed contacts, and NetworkX's edge lists and GraphML."""

import io
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy as np

from d4l_net.data.table import reading_data
from d4l_net.data.tables.cells import Kind, Notation, detect_notation, kind_of
from d4l_net.data.tables.header import split_links
from d4l_net.data.tables.roles import Layout
from d4l_net.data.text import Row, read_rows, read_text
from d4l_net.errors import D4LError
from d4l_net.topology.schedule import MOST_AGENTS
from d4l_net.topology.windows import Trace

# The column names that need no option, the likeliest first.
_USUAL_NAMES = {
    "src": ("src", "source", "from", "sender", "tx", "node1", "i", "u"),
    "dst": ("dst", "target", "to", "destination", "dest", "receiver", "rx", "node2", "j", "v"),
    "time": ("round", "time", "timestamp", "datetime", "date", "t", "ts"),
    "quality": ("quality", "pdr", "prr", "weight"),
}
# A line of networkx.write_edgelist: two nodes, which may be tuples, and a dict of attributes.
_NETWORKX_LINE = re.compile(r"(\([^()]*\)|[^\s,;]+)[\s,;]+(\([^()]*\)|[^\s,;]+)[\s,;]+(\{.*\})")
_ATTRIBUTE = re.compile(r"'([^']+)': (?:np\.\w+\()?(?:'([^']*)'|([^,)}]+))")


@dataclass(frozen=True)
class _Table:
    header: list[str]  # empty if the file has none
    rows: list[Row]
    row_word: str = "line"  # what a row's number counts
    nodes: tuple[str, ...] = ()  # declared in the file, perhaps without links
    undirected: bool = False


@reading_data()
def read_trace(
    path: Path,
    columns: Mapping[str, str] | None = None,
    *,
    with_quality: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trace:
    """`columns` gives a name, or a number from 1, for any of 'time', 'src', 'dst' and 'quality'."""
    chosen = columns or {}
    table = _read_table(path, chosen, delimiter, encoding)
    if not table.rows:
        raise D4LError(f"{path}: no links; give a table of contacts, an edge list or GraphML")
    found = _find_columns(path, table, chosen, with_quality)
    ends = [_node_column(path, table, role, found[role]) for role in ("src", "dst")]
    names = _in_natural_order({*table.nodes, *ends[0], *ends[1]})
    if len(names) > MOST_AGENTS:
        raise D4LError(f"{path}: {len(names)} nodes are too many; check --src-column and --dst-column")
    agent_of = {name: agent for agent, name in enumerate(names)}
    valued = {role: column for role, column in found.items() if role not in ("src", "dst")}
    notation = Notation(decimal or ".", certain=True)
    if valued and not decimal:  # programs write traces, and none of them groups thousands with a point
        notation = detect_notation(str(path), table.rows, sorted(valued.values()), points_are_decimal=True)
    numbers = {role: _number_column(path, table, role, column, notation) for role, column in valued.items()}
    return Trace(
        source=str(path),
        node_names=tuple(names),
        pairs=np.array([[agent_of[name] for name in end] for end in ends], dtype=np.int64).T,
        times=np.array(numbers["time"]) if "time" in numbers else None,
        qualities=np.array(numbers["quality"]) if "quality" in numbers else None,
        undirected=table.undirected,
        counts_rounds="time" in found and _label(table, found["time"]).lower() == "'round'",
        reading=_describe(table, found),
    )


def parse_moment(text: str) -> float | None:
    """An ISO 8601 date and time in seconds since 1970, as UTC unless it names a zone."""
    try:
        moment = datetime.fromisoformat(re.sub(r"^([0-9]{4})/([0-9]{2})/", r"\1-\2-", text))
    except ValueError:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _read_table(path: Path, chosen: Mapping[str, str], delimiter: str | None, encoding: str | None) -> _Table:
    text = read_text(path, encoding)
    if text.lstrip().startswith("<"):
        return _read_graphml(path, text)
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and line[0] not in "#%"]
    if lines and not lines[0][1].startswith("{") and _NETWORKX_LINE.fullmatch(lines[0][1]):
        return _read_edge_list(path, lines)
    known = {name for names in _USUAL_NAMES.values() for name in names}
    known |= {name.lower() for name in chosen.values() if not name.isdecimal()}
    delimiter = delimiter or _header_delimiter([line for _, line in lines[:20]], known)
    rows = [row for row in read_rows(path, delimiter, encoding) if row[1][0][:1] != "%"]
    header, links = split_links(rows, lambda cells: len({cell.lower() for cell in cells} & known) >= 2, _kind)
    return _Table(header[1] if header else [], links)


def _header_delimiter(lines: Sequence[str], known: set[str]) -> str | None:
    """A header shows the delimiter more surely than rows of names and dates do."""
    for line in lines:
        for delimiter in "\t;|,":
            if len({cell.strip(' "').lower() for cell in line.split(delimiter)} & known) >= 2:
                return delimiter
    return None


def _read_graphml(path: Path, text: str) -> _Table:
    from xml.etree.ElementTree import ParseError

    import networkx

    try:
        graph = networkx.read_graphml(io.StringIO(text), force_multigraph=True)
    except (ParseError, networkx.NetworkXError, KeyError, ValueError) as error:
        raise D4LError(f"{path}: not valid GraphML ({error}); export it again") from None
    defaults = graph.graph.get("edge_default", {})
    edges = [
        (number, src, dst, {key: str(value) for key, value in (defaults | attributes).items()})
        for number, (src, dst, attributes) in enumerate(graph.edges(data=True), 1)
    ]
    return _Table(*_tabulate(edges), "edge", tuple(map(_plain_name, graph.nodes)), not graph.is_directed())


def _read_edge_list(path: Path, lines: Sequence[tuple[int, str]]) -> _Table:
    edges = []
    for number, line in lines:
        if not (match := _NETWORKX_LINE.fullmatch(line)):
            raise D4LError(
                f"{path}, line {number}: expected two nodes and a {{...}}; correct it, or use GraphML"
            )
        attributes = {key: quoted or bare for key, quoted, bare in _ATTRIBUTE.findall(match[3])}
        edges.append((number, match[1], match[2], attributes))
    return _Table(*_tabulate(edges))


def _tabulate(edges: Sequence[tuple[int, str, str, dict[str, str]]]) -> tuple[list[str], list[Row]]:
    """A header and rows in which each edge attribute is a column."""
    keys = list(dict.fromkeys(key for *_, attributes in edges for key in attributes))
    rows = [(number, [src, dst, *(held.get(key, "") for key in keys)]) for number, src, dst, held in edges]
    return ["src", "dst", *keys], rows


def _find_columns(path: Path, table: _Table, chosen: Mapping[str, str], with_quality: bool) -> dict[str, int]:
    """The position of each column that is used, by role."""
    layout = Layout(len(table.header or table.rows[0][1]), table.header)
    found = {role: layout.required(str(path), f"--{role}-column", name) for role, name in chosen.items()}
    if len(set(found.values())) < len(found):
        raise D4LError(f"{path}: one column is chosen twice; give each --...-column option its own")
    header = [name.lower() for name in table.header]
    for role, names in _USUAL_NAMES.items():
        usual = [header.index(name) for name in names if name in header]
        if (free := [column for column in usual if column not in found.values()]) and role not in found:
            found[role] = free[0]
    if not header and not found.keys() & {"src", "dst"}:
        found |= _columns_by_content(path, table, found)
    if not with_quality:
        found.pop("quality", None)
    for role in ("src", "dst", *(["quality"] if with_quality else [])):
        if role not in found:
            choices = f"one of: {', '.join(table.header)}" if header else "a column's number, from 1"
            raise D4LError(f"{path}: cannot tell which column is {role}; give --{role}-column with {choices}")
    return found


def _columns_by_content(path: Path, table: _Table, taken: Mapping[str, int]) -> dict[str, int]:
    """Without a header, tell 'src dst ...' from 'time src dst ...': the node columns share their values."""
    free = [column for column, cell in enumerate(table.rows[0][1]) if cell and column not in taken.values()]
    if len(free) < 2:
        raise D4LError(f"{path}, line {table.rows[0][0]}: a link needs two nodes; check --delimiter")
    nodes_first = {"src": free[0], "dst": free[1]}
    if len(free) == 2 or "time" in taken or {".edgelist", ".edges"} & set(Path(path.name.lower()).suffixes):
        return nodes_first
    first, second, third = ({cells[at] for _, cells in table.rows if at < len(cells)} for at in free[:3])
    early, late = len(first & second) / len(first | second), len(second & third) / len(second | third)
    if early > 3 * late:
        return nodes_first
    if late > 3 * early:
        return {"time": free[0], "src": free[1], "dst": free[2]}
    raise D4LError(
        f"{path}: with no header, the columns could be 'time src dst' or 'src dst weight'; "
        "give --time-column 1 for the first, or --src-column 1 --dst-column 2 for the second"
    )


def _node_column(path: Path, table: _Table, role: str, column: int) -> list[str]:
    names = []
    for number, cells in table.rows:
        if column >= len(cells) or not cells[column]:
            raise D4LError(
                f"{path}, {table.row_word} {number}: {role} is missing; fill it in or remove the row"
            )
        names.append(cells[column])
    plain = {name: _plain_name(name) for name in set(names)}
    return [plain[name] for name in names]


def _plain_name(name: str) -> str:
    """One spelling a node: a data frame may write 7 as 7.0, and an accent may be a letter of its own."""
    return re.sub(r"^([0-9]+)\.0$", r"\1", unicodedata.normalize("NFC", name))


def _number_column(path: Path, table: _Table, role: str, column: int, notation: Notation) -> list[float]:
    @cache  # a trace repeats its moments
    def parse(cell: str) -> float | None:
        value = notation.parse_all([cell])[0]
        return parse_moment(cell) if value is None and role == "time" else value

    values = []
    for number, cells in table.rows:
        cell = cells[column] if column < len(cells) else ""
        value = parse(cell)
        if value is None or not math.isfinite(value):
            wanted = "a number, or a date such as 2024-03-31T14:05:00" if role == "time" else "a number"
            raise D4LError(
                f"{path}, {table.row_word} {number}: {role} ({_label(table, column)}) is '{cell}'; "
                f"use {wanted}, or another --{role}-column"
            )
        values.append(value)
    return values


def _kind(cell: str) -> Kind:
    """A moment is a value, as a number is."""
    return Kind.NUMBER if parse_moment(cell) is not None else kind_of(cell)


def _in_natural_order(names: Iterable[str]) -> list[str]:
    """Runs of digits sort as numbers, so nodes 0..N-1 keep their ids and n2 comes before n10."""
    return sorted(names, key=lambda name: (re.sub(r"[0-9]+", lambda run: run[0].zfill(30), name), name))


def _label(table: _Table, column: int) -> str:
    named = column < len(table.header) and table.header[column]
    return f"'{named}'" if named else f"column {column + 1}"


def _describe(table: _Table, found: Mapping[str, int]) -> str:
    used = [f"{role} from {_label(table, found[role])}" for role in _USUAL_NAMES if role in found]
    first_row = table.header or table.rows[0][1]
    unused = [_label(table, at) for at, cell in enumerate(first_row) if cell and at not in found.values()]
    timeless = "" if "time" in found else ", no times"
    return ", ".join(used) + timeless + (f"; set aside {', '.join(unused)}" if unused else "")
