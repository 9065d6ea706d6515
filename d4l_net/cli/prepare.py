"""The `prepare` service of docker-compose.yml.

A daemon that fails under Compose is restarted, and the others wait for it. So whatever can be refused is
refused here, before any of them starts, and in the words of the Compose file's variables.
"""

import json
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click
import numpy as np

from d4l_net.cli.job_options import JobRequest, job_options
from d4l_net.cli.main import Program
from d4l_net.cli.reading import read_options
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.data.shards import list_shards
from d4l_net.data.table import counted
from d4l_net.errors import D4LError, printable
from d4l_net.job import Job, flag
from d4l_net.protocol.membership import class_order, misfit
from d4l_net.protocol.messages import ShardFacts
from d4l_net.protocol.plan import check_pairing
from d4l_net.runtime.site import fingerprint, make_shard
from d4l_net.store.files import replacing
from d4l_net.topology.spec import Topology

INPUTS_VERSION = 1
_INPUTS = "compose.json"
_ELSEWHERE = "choose another folder, as in OUT=./out-2 docker compose up"


@dataclass(frozen=True)
class Mounts:
    """Where the Compose file mounts things. Without SHARDS, `shards` shows the volume `demo`."""

    project: Path = Path("/project")
    out: Path = Path("/out")
    shards: Path = Path("/shards")
    demo: Path = Path("/demo")
    token: Path = Path("/token")


@dataclass(frozen=True)
class Variables:
    """As the user wrote them, for messages."""

    out: str
    shards: str | None
    run_as: str

    @property
    def ids(self) -> tuple[int, int]:
        match = re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", self.run_as)
        if match is None:
            raise D4LError(f"RUN_AS '{self.run_as}' is not two numbers; write RUN_AS=$(id -u):$(id -g)")
        return int(match[1]), int(match[2])


def prepare(request: JobRequest, reading: ReadOptions, variables: Variables, mounts: Mounts) -> str:
    """Make everything ready for the daemons, and say what they will do."""
    out, agents = mounts.out, mounts.out / "agents"
    _refuse_used_folder(out, variables.out)
    # The engine made them for root if they were missing. The project's owner is who asked for them.
    owner = out.stat().st_uid or mounts.project.stat().st_uid
    for folder in (out, agents):
        _share(folder, owner, variables.ids[1])
    with _as_daemons(variables):
        job, topology = _load_job(request)
        shards = _check_shards(mounts.shards, variables.shards, job, reading) if variables.shards else "demo"
    inputs = {"RUN_AS": variables.run_as, **_settings(job, topology), "SHARDS": shards}
    resumes = (out / "checkpoint.npz").exists()
    if resumes:
        _refuse_other_job(out / _INPUTS, inputs, variables.out)
    if not variables.shards:
        _write_demo(job.agents, mounts.demo)
        with _as_daemons(variables):
            _check_shards(mounts.demo, "the demo data", job, reading)
    with replacing(out / _INPUTS) as stream:
        stream.write(json.dumps({"version": INPUTS_VERSION, "inputs": inputs}).encode() + b"\n")
    for agent in range(job.agents):  # made here, so that the owner can remove what the agents write
        _share(agents / str(agent), owner, variables.ids[1])
    _share(mounts.token, *variables.ids)
    _drop_stale_token(mounts.token / "agent.token", out / "agent.token")
    return (
        f"{'resuming' if resumes else 'starting'} {job.method} with {counted(job.agents, 'agent')} on "
        f"{variables.shards or 'the demo data'}; model.npz and report.html will be in {variables.out}"
    )


def _refuse_used_folder(out: Path, name: str) -> None:
    if (out / "summary.json").exists():
        raise D4LError(
            f"{name} already holds a finished job, whose results are kept; remove it, or {_ELSEWHERE}"
        )
    # Empty folders do not count: the engine makes agents/ before this runs.
    if not (out / _INPUTS).exists() and any(path.is_file() for path in out.rglob("[!.]*")):
        raise D4LError(f"{name} holds other files, and nothing is overwritten; {_ELSEWHERE}")


def _share(folder: Path, owner: int, group: int) -> None:
    """The owner keeps the right to remove everything in it, and the daemons write through the group."""
    folder.mkdir(exist_ok=True)
    with suppress(PermissionError):  # folders shared with a virtual machine have no owners to change
        os.chown(folder, owner, group, follow_symlinks=False)
        if not folder.is_symlink():
            folder.chmod(folder.stat().st_mode | 0o770)


@contextmanager
def _as_daemons(variables: Variables) -> Iterator[None]:
    """Root could read files that the daemons cannot."""
    before, (user, group) = (os.geteuid(), os.getegid()), variables.ids
    os.setegid(group)
    os.seteuid(user)
    try:
        yield
    except (PermissionError, D4LError) as error:
        cause = error if isinstance(error, PermissionError) else error.__context__
        if not isinstance(cause, PermissionError):
            raise
        raise D4LError(
            f"{cause.filename}: user {variables.run_as} may not read it; set RUN_AS=$(id -u):$(id -g)"
        ) from None
    finally:
        os.seteuid(before[0])
        os.setegid(before[1])


def _load_job(request: JobRequest) -> tuple[Job, Topology]:
    if request.file and not request.file.is_file():
        raise D4LError(
            f"JOB {request.file}: no such file; give a path from the Compose file's folder, inside it"
        )
    job, topology = request.load()
    check_pairing(job, topology)
    return job, topology


def _check_shards(folder: Path, name: str, job: Job, reading: ReadOptions) -> list[int]:
    """Read each as its agent will, and apply the coordinator's checks. Returns their fingerprints."""
    paths = list_shards(folder)
    if not paths:
        raise D4LError(f"SHARDS {name} holds no data files; check the path, or fill it with 'd4l split'")
    if len(paths) != job.agents:
        raise D4LError(
            f"SHARDS {name} holds {counted(len(paths), 'shard')}, and AGENTS is {job.agents}; "
            f"set AGENTS={len(paths)}"
        )
    facts: list[ShardFacts] = []
    fingerprints = []
    for path in paths:
        table = read_samples(path, reading, transpose=job.transpose, dtype=job.precision)
        try:
            shard = make_shard(table, job)
        except D4LError as error:
            raise D4LError(f"{path.name}: {error}") from None
        facts.append(shard.facts)
        fingerprints.append(fingerprint(shard.samples, shard.labels))
    reference = max(range(len(facts)), key=lambda agent: bool(facts[agent].columns))
    for path, fact in zip(paths, facts, strict=True):
        if reason := misfit(fact, facts[reference], paths[reference].name):
            raise D4LError(f"{path.name}: {reason}")
    job.parameters(
        facts[0].features,
        sum(fact.samples for fact in facts),
        sum(fact.energy for fact in facts),
        class_order({label for fact in facts for label in fact.classes}),
    )
    return fingerprints


def _settings(job: Job, topology: Topology) -> dict[str, Any]:
    """Only what differs from the defaults, so that a release with more options can resume the job."""
    settings: dict[str, Any] = {}
    for option in fields(Job):
        value = getattr(job, option.name)
        if isinstance(value, np.ndarray):
            settings[f"{flag('init' if option.name == 'start' else option.name)} file"] = fingerprint(value)
        elif option.name in ("agents", "method"):
            settings[option.name.upper()] = value
        elif value != option.default:
            settings[flag(option.name)] = value
    return settings | {"schedule": zlib.crc32(json.dumps(topology.to_dict(), sort_keys=True).encode())}


def _refuse_other_job(path: Path, inputs: dict[str, Any], name: str) -> None:
    try:
        record = json.loads(path.read_bytes())
        newer, before = record["version"] > INPUTS_VERSION, dict(record["inputs"])
    except (ValueError, KeyError, TypeError):
        raise D4LError(f"{name}/{_INPUTS}: damaged; {_ELSEWHERE}") from None
    if newer:
        raise D4LError(f"{name}/{_INPUTS}: written by a newer release; upgrade d4l-net")
    for key in before | inputs:
        if before.get(key) != inputs.get(key):
            is_digest = key in ("SHARDS", "schedule") or key.endswith(" file")
            difference = f"its {key} " + ("differed" if is_digest else f"was {before.get(key, 'not given')}")
            raise D4LError(
                f"{name} holds another unfinished job ({difference}); repeat those settings, or {_ELSEWHERE}"
            )


def _write_demo(agents: int, volume: Path) -> None:
    """The volume is shared by successive jobs. A whole set is left alone, for agents may be reading it."""
    from d4l_net.apps.demo import write_demo_shards

    mark = volume / f".whole-{agents}"
    if not mark.exists():
        for path in sorted(volume.iterdir()):  # the old mark goes first
            path.unlink()
        write_demo_shards(agents, volume)
        mark.touch()


def _drop_stale_token(copy: Path, current: Path) -> None:
    """An agent that read the last job's token before the coordinator replaced it would think itself done."""
    if copy.exists() and not (current.exists() and current.read_bytes() == copy.read_bytes()):
        copy.unlink()


@click.command()
@job_options()
@read_options
def run(request: JobRequest, reading: ReadOptions) -> None:
    """Check a Compose job's settings, and prepare its folders."""
    variables = Variables(os.environ["OUT"], os.environ.get("SHARDS") or None, os.environ["RUN_AS"])
    click.echo(printable(prepare(request, reading, variables, Mounts())))


class _Service(Program):
    """One command, whose errors read like those of the three programs."""

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        return run


if __name__ == "__main__":
    _Service("prepare", "", {}).main(["run", *sys.argv[1:]])
