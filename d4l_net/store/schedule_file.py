"""A schedule file's keys: those of a TOML generator spec, and the facts above a CSV list of links."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from d4l_net.errors import D4LError, suggest
from d4l_net.store.versions import Format
from d4l_net.topology.generators import GENERATORS, Recipe
from d4l_net.topology.schedule import LONGEST_PERIOD, MOST_AGENTS, Schedule
from d4l_net.topology.spec import Topology

SCHEDULE_FILE = Format("schedule file")
COLUMNS = ("round", "src", "dst")
FACTS = ("version", "agents", "period")

_COMMON_KEYS = ("version", "generator", "agents", "seed", "undirected")
_OWN_KEYS = {"random": ("period",), "clustered": ("clusters", "p_within", "p_between")}
_RANGES = {
    "agents": (1, MOST_AGENTS),
    "clusters": (1, MOST_AGENTS),
    "period": (1, LONGEST_PERIOD),
    "seed": (0, 2**63 - 1),
}
_LONGEST_RANDOM_PERIOD = 10_000


def format_schedule(schedule: Schedule, node_names: Sequence[str] = ()) -> str:
    """The text of a CSV schedule over agents 0..N-1."""
    lines = [
        f"# version: {SCHEDULE_FILE.version}",
        f"# agents: {len(schedule.members)}",
        f"# period: {schedule.period}",
        # Percent-encoded, so that no name can start a new line or a new cell.
        *(f"# agent {agent} = {quote(name, safe=':/@()')}" for agent, name in enumerate(node_names)),
        ",".join(COLUMNS),
        *(f"{phase},{src},{dst}" for phase, src, dst in schedule.links.tolist()),
    ]
    return "\n".join(lines) + "\n"


def checked_facts(path: Path, facts: Mapping[str, Any]) -> dict[str, int]:
    """The facts of a list of links, as the current version has them."""
    return {key: _checked(path, key, value) for key, value in _upgraded(path, facts).items()}


def topology_of_spec(path: Path, table: Mapping[str, Any]) -> Topology:
    known = [*_COMMON_KEYS, *(key for keys in _OWN_KEYS.values() for key in keys)]
    settings: dict[str, Any] = {}
    for written, value in _upgraded(path, table).items():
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
    agents = settings.pop("agents", None)
    return Topology(path.name, Recipe(**settings), agents)


def _upgraded(path: Path, written: Mapping[str, Any]) -> dict[str, Any]:
    """People write these files, so the version may be left out."""
    fields = dict(written)
    return SCHEDULE_FILE.upgrade(path, fields.pop("version", 1), fields)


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
