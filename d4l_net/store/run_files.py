"""The JSON files of a run directory. Their readers need only the fields here; writers add more."""

import json
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from d4l_net.store.versions import Fields, Format

_REMEDY = "restore the file that the job wrote"


class _Job(Struct):
    agents: int
    seed: int
    problem: str
    method: str


class _Settings(Struct):
    job: _Job
    topology: dict[str, Any]


class _Agent(Struct):
    id: int
    name: str
    state: str
    samples: int
    steps: int
    step_seconds: float
    bytes_sent: int
    rejected: int
    r2: float | None


class _Summary(Struct):
    r2: float | None
    objective: float | None
    consensus_error: float
    stationarity: float | None
    seconds: float
    bytes_sent: int
    rounds: int
    steps: int
    samples: int
    nonzeros_per_sample: float | None
    atom_shares: list[float]
    unused_atom_ids: list[int] | None
    duplicate_atom_ids: list[int]
    ending: str
    parameters: dict[str, Any]
    agents: list[_Agent]
    warnings: list[str]


class Metric(Struct):
    """A line of metrics.jsonl."""

    round: int
    step: int
    objective: float | None
    consensus_error: float
    stationarity: float | None
    seconds: float
    bytes_sent: int
    estimated: bool


class Event(Struct):
    """A line of events.jsonl."""

    seconds: float
    round: int
    kind: str
    text: str
    fault: bool


def _with_additions(summary: Fields) -> Fields:
    """Fields were added without a new version, since scripts that read the others need no change."""
    agents = [{"name": str(agent["id"]), "r2": None} | agent for agent in summary.get("agents", ())]
    return {"job_id": None, "r2": None, "atom_shares": [], "privacy": None} | summary | {"agents": agents}


SETTINGS = Format("run.json")
SUMMARY = Format("summary")


def read_settings(directory: Path) -> Fields:
    """run.json: the job's options and its schedule."""
    return SETTINGS.read_fields(directory / "run.json", _Settings, _REMEDY)


def read_summary(directory: Path) -> Fields | None:
    """None until the job has its result."""
    path = directory / "summary.json"
    return SUMMARY.read_fields(path, _Summary, _REMEDY, fill=_with_additions) if path.exists() else None


def read_lines(path: Path, schema: type[Struct]) -> tuple[list[Fields], list[int]]:
    """The whole lines of a .jsonl file, and the numbers of the damaged ones."""
    rows, damaged = [], []
    # What follows the last newline is still being written, or was cut off by a crash.
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1] if path.exists() else [], 1):
        try:
            row = json.loads(line)
            msgspec.convert(row, schema)
            rows.append(row)
        except (msgspec.MsgspecError, ValueError):
            damaged.append(number)
    return rows, damaged
