"""Read a run directory as it is, also while its job runs or after a crash. Nothing in it is changed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec import Struct

from d4l_net.errors import D4LError
from d4l_net.model import Model
from d4l_net.protocol.coordinator.membership import Account
from d4l_net.protocol.coordinator.summary import describe_account
from d4l_net.store.archive import recast
from d4l_net.store.coordinator_state import coordinator_checkpoints
from d4l_net.store.model_file import load_model
from d4l_net.store.run_files import Event, Metric, read_lines, read_settings, read_summary
from d4l_net.topology.spec import Topology

Row = dict[str, Any]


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
    job_id: str | None = None
    started: str | None = None  # a clock time; release 0.1.0 kept none


def read_run(directory: Path) -> Run:
    if not (directory / "run.json").is_file():
        raise D4LError(f"{directory}: no run.json there; give the --out directory of a job")
    settings = read_settings(directory)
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
        _lines(directory / "metrics.jsonl", Metric, gaps),
        _lines(directory / "events.jsonl", Event, gaps),
        summary["agents"] if summary else _agents_so_far(directory, gaps),
        summary,
        model,
        gaps,
        settings.get("job_id") or (summary["job_id"] if summary else None),
        settings.get("started"),
    )


def _lines(path: Path, schema: type[Struct], gaps: list[str]) -> list[Row]:
    rows, damaged = read_lines(path, schema)
    if damaged:
        gaps.append(f"{path.name}: damaged lines are left out ({len(damaged)}, first line {damaged[0]})")
    return rows


def _agents_so_far(directory: Path, gaps: list[str]) -> list[Row]:
    saved = coordinator_checkpoints(directory).peek()
    if saved is None:
        gaps.append("the coordinator's checkpoint cannot be read, so the agents are not shown")
        return []
    accounts = sorted(
        (recast(account, Account) for account in saved.state.accounts), key=lambda one: one.agent
    )
    return [
        describe_account(account) | {"r2": None} for account in accounts if account.member or account.steps
    ]
