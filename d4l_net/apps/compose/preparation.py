"""The `prepare` service.

A daemon that fails under Compose is restarted, and the others wait for it. So whatever can be refused is
refused here, before any of them starts, and in the words of the Compose file's variables.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from d4l_net.apps.compose.inputs import describe_inputs, difference
from d4l_net.apps.compose.places import Mounts, Variables
from d4l_net.apps.demo import write_demo_shards
from d4l_net.data.policy_file import load_policy
from d4l_net.data.room import Room
from d4l_net.data.shards import list_shards
from d4l_net.data.table import ReadOptions, Table, counted
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.protocol.coordinator.plan import check_pairing
from d4l_net.runtime.checks import check_tables
from d4l_net.runtime.run_directory import as_begun
from d4l_net.runtime.site import read_for
from d4l_net.runtime.vault import LEDGERS
from d4l_net.store.compose_record import RECORD_NAME, ComposeRecord, read_record, write_record
from d4l_net.store.files import replacing
from d4l_net.topology.spec import Topology

_ELSEWHERE = "choose another folder, as in OUT=./out-2 docker compose up"
_NO_POLICY = b"allow-init-samples = true\n"  # allows what an agent without a policy file does


def prepare(
    load_job: Callable[[], tuple[Job, Topology]], reading: ReadOptions, variables: Variables, mounts: Mounts
) -> str:
    """Make everything ready for the daemons, and say what they will do."""
    out, agents = mounts.out, mounts.out / "agents"
    _refuse_other_files(out, variables.out)
    # The engine made them for root if they were missing. The project's owner is who asked for them.
    owner = out.stat().st_uid or mounts.project.stat().st_uid
    resumes = (out / "checkpoint.npz").exists() or (out / "summary.json").exists()
    if not resumes:  # before any refusal, so that the owner can remove them
        for folder in (out, agents):
            _share(folder, owner, variables.ids[1])
    with _as_daemons(variables):
        job, topology = load_job()
        check_pairing(job, topology)
        policy = load_policy(variables.policy)
        policy_text = variables.policy.read_bytes() if variables.policy else _NO_POLICY
        policy.check_job(job)
    begun = as_begun(job, out)  # as root, for the folder may belong to another RUN_AS
    with _as_daemons(variables):
        tables = (
            _read_shards(mounts.shards, variables.shards, begun, reading, out) if variables.shards else {}
        )
    record = describe_inputs(job, topology, list(tables.values()), variables.run_as)
    if resumes:
        _refuse_other_job(record, mounts, variables.out)
    _share(mounts.token, *variables.ids)
    if mounts.is_finished:
        mounts.done_mark.touch()
        return f"this job is already done, and {variables.out} stays as it is; for a new one, {_ELSEWHERE}"
    if not variables.shards:
        _write_demo(job.agents, mounts.demo)
        with _as_daemons(variables):
            tables = _read_shards(mounts.demo, "the demo data", begun, reading, out)
    check_tables(job, tables)
    policy.check_samples(min(table.samples.shape[0] for table in tables.values()))
    with replacing(mounts.token / "policy.toml") as stream:
        stream.write(policy_text)
    # The agents' folders are made here, so that the owner can remove what the agents write.
    folders = [out, agents, *(agents / str(agent) for agent in range(job.agents))]
    if job.epsilon is not None:
        folders += [agents / LEDGERS, *(agents / LEDGERS / name for name in tables)]
    for folder in folders:
        _share(folder, owner, variables.ids[1])
    write_record(out, record)
    mounts.done_mark.unlink(missing_ok=True)
    _drop_stale_token(mounts.token / "agent.token", out / "agent.token")
    return (
        f"{'resuming' if resumes else 'starting'} {job.method} with {counted(job.agents, 'agent')} on "
        f"{variables.shards or 'the demo data'}; model.npz and report.html will be in {variables.out}"
    )


def _refuse_other_files(out: Path, name: str) -> None:
    # Empty folders do not count: the engine makes agents/ before this runs.
    if not (out / RECORD_NAME).exists() and any(path.is_file() for path in out.rglob("[!.]*")):
        raise D4LError(f"{name} holds other files, and nothing is overwritten; {_ELSEWHERE}", ErrorKind.STATE)


def _refuse_other_job(asked: ComposeRecord, mounts: Mounts, name: str) -> None:
    if reason := difference(read_record(mounts.out, _ELSEWHERE), asked):
        state, remedy = (
            ("finished", "remove it") if mounts.is_finished else ("unfinished", "repeat those settings")
        )
        raise D4LError(
            f"{name} holds another {state} job ({reason}); {remedy}, or {_ELSEWHERE}", ErrorKind.STATE
        )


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


def _read_shards(folder: Path, name: str, job: Job, reading: ReadOptions, out: Path) -> dict[str, Table]:
    """Each as its agent will read it, by its file's name. Large ones stay on disk, in nameless files in `out`."""
    paths = list_shards(folder, job.reading_rules)
    if not paths:
        raise D4LError(f"SHARDS {name} holds no data files; check the path, or fill it with 'd4l split'")
    if len(paths) != job.agents:
        raise D4LError(
            f"SHARDS {name} holds {counted(len(paths), 'shard')}, and AGENTS is {job.agents}; "
            f"set AGENTS={len(paths)}"
        )
    return {path.name: read_for(job, path, reading, Room(out, streams=True)) for path in paths}


def _write_demo(agents: int, volume: Path) -> None:
    """The volume is shared by successive jobs. A whole set is left alone, for agents may be reading it."""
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
