"""Schedule files: a TOML generator spec, or a CSV list of links with its facts in comment lines."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from d4l_net.data.text import Row, read_rows, read_text, read_toml
from d4l_net.errors import D4LError, suggest
from d4l_net.topology.generators import GENERATORS, Recipe
from d4l_net.topology.schedule import LONGEST_PERIOD, MOST_AGENTS, Schedule
from d4l_net.topology.spec import BUILTIN, Topology

FILE_VERSION = 1

_COMMON_KEYS = ("version", "generator", "agents", "seed", "undirected")
_OWN_KEYS = {"random": ("period",), "clustered": ("clusters", "p_within", "p_between")}
_RANGES = {
    "agents": (1, MOST_AGENTS),
    "clusters": (1, MOST_AGENTS),
    "period": (1, LONGEST_PERIOD),
    "seed": (0, 2**63 - 1),
}
_LONGEST_RANDOM_PERIOD = 10_000

_COLUMNS = ("round", "src", "dst")
_SYNONYMS = {"source": "src", "from": "src", "target": "dst", "destination": "dst", "to": "dst"}
_FACTS = ("version", "agents", "period")
# A spreadsheet may quote a comment line and pad it with delimiters.
_FACT = re.compile(r'[\s",;]*#\s*([a-z]+)\s*[:=]\s*(.*?)[\s",;|]*', re.IGNORECASE)
_NODE_NAME = re.compile(r'[\s",;]*#\s*agent\s+([0-9]{1,9})\s*=\s*(.*?)[\s",;|]*', re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]*)?(?:e[-+]?[0-9]+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[1-9][0-9]*[.,]000")


def load_topology(name_or_path: str) -> Topology:
    """A built-in topology by name; any other word is a file."""
    if name_or_path in BUILTIN:
        return Topology.builtin(name_or_path)
    path = Path(name_or_path)
    if not path.is_file():
        remedy = "check the path" if path.suffix or len(path.parts) > 1 else suggest(name_or_path, BUILTIN)
        raise D4LError(f"{name_or_path}: neither a built-in topology nor a file; {remedy}")
    text = read_text(path)
    if path.suffix.lower() == ".toml" or re.search(r"^\s*generator\s*=", text, re.MULTILINE):
        return _from_spec(path, read_toml(path))
    return _from_links(path, text)


def format_schedule(schedule: Schedule, node_names: Sequence[str] = ()) -> str:
    """The text of a CSV schedule over agents 0..N-1."""
    lines = [
        f"# version: {FILE_VERSION}",
        f"# agents: {len(schedule.members)}",
        f"# period: {schedule.period}",
        # Percent-encoded, so that no name can start a new line or a new cell.
        *(f"# agent {agent} = {quote(name, safe=':/@()')}" for agent, name in enumerate(node_names)),
        ",".join(_COLUMNS),
        *(f"{phase},{src},{dst}" for phase, src, dst in schedule.links.tolist()),
    ]
    return "\n".join(lines) + "\n"


def _from_spec(path: Path, table: Mapping[str, Any]) -> Topology:
    _check_version(path, table.get("version", FILE_VERSION))
    known = [*_COMMON_KEYS, *(key for keys in _OWN_KEYS.values() for key in keys)]
    settings: dict[str, Any] = {}
    for written, value in table.items():
        key = written.replace("-", "_")
        if key not in known:
            raise D4LError(f"{path}: unknown key '{written}'; {suggest(written, known)}")
        if key in settings:
            raise D4LError(f"{path}: '{key}' is given twice; keep one")
        settings[key] = _checked(path, key, value)
    if "generator" not in settings:
        raise D4LError(f"{path}: 'generator' is missing; set it to one of: {', '.join(GENERATORS)}")
    generator = settings["generator"]
    own_keys = _OWN_KEYS.get(generator, ())
    if foreign := [key for key in settings if key not in _COMMON_KEYS + own_keys]:
        raise D4LError(f"{path}: '{foreign[0]}' does not apply to the {generator} generator; remove it")
    if generator == "clustered" and (missing := [key for key in own_keys if key not in settings]):
        raise D4LError(
            f"{path}: '{missing[0]}' is missing; the clustered generator needs {', '.join(own_keys)}"
        )
    if settings.get("period", 1) > _LONGEST_RANDOM_PERIOD:
        raise D4LError(f"{path}: 'period' is {settings['period']}; use at most {_LONGEST_RANDOM_PERIOD}")
    settings.pop("version", None)
    agents = settings.pop("agents", None)
    return Topology(path.name, Recipe(**settings), agents)


def _checked(path: Path, key: str, value: Any) -> Any:
    """The value, if it suits the key. Types are compared exactly, because a bool is also an int."""
    wanted = None
    if key == "generator" and not (isinstance(value, str) and value in GENERATORS):
        raise D4LError(f"{path}: unknown generator {value!r}; {suggest(str(value), GENERATORS)}")
    if key == "undirected" and type(value) is not bool:
        wanted = "true or false"
    elif key.startswith("p_") and not (type(value) in (int, float) and 0 <= value <= 1):
        wanted = "a probability from 0 to 1"
    elif key in _RANGES and not (type(value) is int and _RANGES[key][0] <= value <= _RANGES[key][1]):
        wanted = "a whole number from {} to {}".format(*_RANGES[key])
    if wanted:
        raise D4LError(f"{path}: '{key}' is {value!r}; use {wanted}")
    return value


def _check_version(path: Path, version: Any) -> None:
    if type(version) is not int or version != FILE_VERSION:
        raise D4LError(
            f"{path}: 'version' is {version!r}, and this d4l-net reads version {FILE_VERSION}; "
            f"write the bare number {FILE_VERSION}, or upgrade d4l-net"
        )


def _from_links(path: Path, text: str) -> Topology:
    facts, names = _read_comments(path, text)
    header, rows = _split_header(path, read_rows(path))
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
    facts: dict[str, int] = {}
    names: dict[int, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if named := _NODE_NAME.fullmatch(line):
            names[int(named[1])] = unquote(named[2])
        elif fact := _FACT.fullmatch(line):
            key, whole = fact[1].lower(), _whole_number(fact[2])
            value = fact[2] if whole is None else whole
            if key == "version":
                _check_version(path, value)
            elif key in _FACTS:
                if facts.setdefault(key, _checked(path, key, value)) != value:
                    raise D4LError(f"{path}, line {number}: '{key}' is given twice; keep one")
            elif whole is not None and get_close_matches(key, _FACTS, cutoff=0.8):
                raise D4LError(f"{path}, line {number}: unknown key '{key}'; {suggest(key, _FACTS)}")
    return facts, names


def _split_header(path: Path, rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows below it and any title."""
    for index, (number, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        names = [_SYNONYMS.get(cell.lower(), cell.lower()) for cell in cells]
        numbers = sum(bool(re.fullmatch(r"[-+.,;\s]*[0-9][-+0-9.,;eE\s]*", cell)) for cell in filled)
        if 2 * numbers > len(filled) or (numbers and len(filled) == 3):
            return None, rows[index:]
        above_numbers = index + 1 < len(rows) and _NUMBER.fullmatch(rows[index + 1][1][0])
        if len(set(names) & set(_COLUMNS)) >= 2 or (len(filled) >= 3 and above_numbers):
            return (number, names), rows[index + 1 :]
    return None, []


def _filled_columns(rows: list[Row]) -> list[int]:
    """Without a header: the first three columns that hold anything."""
    filled = sorted({column for _, cells in rows for column, cell in enumerate(cells) if cell})
    return filled[:3] if len(filled) >= 3 else [0, 1, 2]


def _column_order(path: Path, header: Row, rows: list[Row]) -> list[int]:
    """Where round, src and dst stand. Remarks are skipped, but other numbers might be meant as weights."""
    number, names = header
    for column, name in enumerate(names):
        if name in _COLUMNS and names.count(name) > 1:
            raise D4LError(f"{path}, line {number}: the column '{name}' is there twice; keep one")
        values = (cells[column] for _, cells in rows if column < len(cells))
        if name and name not in _COLUMNS and any(map(_NUMBER.fullmatch, values)):
            remedy = "remove it" if set(_COLUMNS) <= set(names) else suggest(name, _COLUMNS)
            raise D4LError(
                f"{path}, line {number}: unexpected column '{name}'; {remedy} "
                "(a trace needs 'd4l topology import' first)"
            )
    if missing := [name for name in _COLUMNS if name not in names]:
        raise D4LError(
            f"{path}, line {number}: no column '{missing[0]}'; add it, or use 'd4l topology import'"
        )
    return [names.index(name) for name in _COLUMNS]


def _read_link(path: Path, row: Row, order: list[int], width: int, limits: list[int]) -> list[int]:
    number, cells = row
    if len(cells) <= max(order) or any(cells[width:]):
        raise D4LError(
            f"{path}, line {number}: expected the three values round, src, dst; "
            "correct the line, or use 'd4l topology import' for a trace"
        )
    link = []
    for name, column, limit in zip(_COLUMNS, order, limits, strict=True):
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
    if not _NUMBER.fullmatch(text) or _MAYBE_THOUSANDS.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return int(value) if value.is_integer() else None
