"""Read a run directory as it is, also while its job runs or after a crash. Nothing in it is changed."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from d4l_net.errors import D4LError
from d4l_net.model import Model
from d4l_net.runtime.record import SUMMARY_VERSION
from d4l_net.runtime.run_directory import RUN_VERSION, CoordinatorCheckpoint
from d4l_net.runtime.storage import CHECKPOINT_VERSION
from d4l_net.store.archive import read_archive
from d4l_net.store.model_file import load_model
from d4l_net.topology.spec import Topology

Row = dict[str, Any]

_NUMBER = (int, float)
_FIGURES = dict.fromkeys(("objective", "consensus_error", "stationarity", "seconds", "bytes_sent"), _NUMBER)
_METRIC = _FIGURES | {"round": (int,), "step": (int,), "estimated": (bool,)}
_EVENT = {"seconds": _NUMBER, "round": (int,), "kind": (str,), "text": (str,), "fault": (bool,)}
_RUN = {"job": (dict,), "topology": (dict,)}
_JOB = {"agents": (int,), "seed": (int,), "problem": (str,), "method": (str,)}
_AGENT = dict.fromkeys(("id", "samples", "steps", "step_seconds", "bytes_sent", "rejected"), _NUMBER)
_SUMMARY = {
    **_FIGURES,
    **dict.fromkeys(("rounds", "steps", "samples", "nonzeros_per_sample"), _NUMBER),
    **dict.fromkeys(("agents", "warnings", "unused_atom_ids", "duplicate_atom_ids"), (list,)),
    "ending": (str,),
    "parameters": (dict,),
}


@dataclass(frozen=True)
class Run:
    job: Row
    topology: Topology
    metrics: list[Row]  # as written: after a crash, rounds and steps may repeat
    events: list[Row]
    agents: list[Row]  # as in summary.json
    summary: Row | None
    model: Model | None
    gaps: list[str]  # what could not be read


def read_run(directory: Path) -> Run:
    if not (directory / "run.json").is_file():
        raise D4LError(f"{directory}: no run.json there; give the --out directory of a job")
    settings = _document(directory / "run.json", RUN_VERSION, _RUN)
    _require(directory / "run.json", settings["job"], _JOB)
    gaps: list[str] = []
    summary, model = read_summary(directory), None
    if summary:
        try:
            model = load_model(directory)
        except (D4LError, FileNotFoundError):
            gaps.append("model.npz is missing or cannot be read, so the atoms are not shown")
    return Run(
        settings["job"],
        Topology.from_dict(settings["topology"]),
        _lines(directory / "metrics.jsonl", _METRIC, gaps),
        _lines(directory / "events.jsonl", _EVENT, gaps),
        summary["agents"] if summary else _agents_so_far(directory, gaps),
        summary,
        model,
        gaps,
    )


def read_summary(directory: Path) -> Row | None:
    """None until the job has its result."""
    path = directory / "summary.json"
    if not path.exists():
        return None
    summary = _document(path, SUMMARY_VERSION, _SUMMARY)
    for agent in summary["agents"]:
        _require(path, agent, _AGENT | {"state": (str,)})
    return summary


def _misfit(row: Any, shape: Row) -> str | None:
    """The first field that is missing or of the wrong type."""
    fields = row if isinstance(row, dict) else {}
    return next((name for name, kinds in shape.items() if not isinstance(fields.get(name), kinds)), None)


def _require(path: Path, row: Any, shape: Row) -> None:
    if name := _misfit(row, shape):
        raise D4LError(f"{path}: '{name}' is missing or damaged; restore the file that the job wrote")


def _document(path: Path, version: int, shape: Row) -> Row:
    try:
        document: Row = json.loads(path.read_bytes())
    except ValueError:
        raise D4LError(f"{path}: damaged, not JSON; restore the file that the job wrote") from None
    _require(path, document, {"version": (int,)})
    if document["version"] > version:
        raise D4LError(f"{path}: version {document['version']} is newer than this release; upgrade d4l-net")
    _require(path, document, shape)
    return document


def _lines(path: Path, shape: Row, gaps: list[str]) -> list[Row]:
    # What follows the last newline is still being written, or was cut off by a crash.
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    rows, damaged = [], []
    for number, line in enumerate(lines, 1):
        try:
            row = json.loads(line)
        except ValueError:
            row = None
        if _misfit(row, shape):
            damaged.append(number)
        else:
            rows.append(row)
    if damaged:
        gaps.append(f"{path.name}: damaged lines are left out ({len(damaged)}, first line {damaged[0]})")
    return rows


def _agents_so_far(directory: Path, gaps: list[str]) -> list[Row]:
    # Not `Checkpoints.load`, which moves damaged files. In the middle of a save, only a neighbour exists.
    for name in ("checkpoint.next.npz", "checkpoint.npz", "checkpoint.previous.npz"):
        with suppress(D4LError, FileNotFoundError):
            saved = read_archive(
                directory / name, "coordinator checkpoint", CHECKPOINT_VERSION, CoordinatorCheckpoint
            )
            break
    else:
        gaps.append("the coordinator's checkpoint cannot be read, so the agents are not shown")
        return []
    accounts = sorted(saved.state.accounts, key=lambda account: account.agent)
    return [
        {"id": account.agent, "state": "member" if account.member else "evicted"}
        | {name: getattr(account, name) for name in _AGENT if name != "id"}
        for account in accounts
        if account.member or account.steps
    ]
