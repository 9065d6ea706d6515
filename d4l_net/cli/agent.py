"""d4l-agent start."""

import sys
from contextlib import closing, nullcontext
from pathlib import Path

import click

from d4l_net.cli.kernel import kernel_option
from d4l_net.cli.memory import memory_option
from d4l_net.cli.network import network_options
from d4l_net.cli.options import PATH, daemon_option, log_option, on_termination
from d4l_net.cli.reading import read_options
from d4l_net.data.policy_file import load_policy
from d4l_net.data.table import ReadOptions
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.runtime import logs
from d4l_net.runtime.agent_daemon import AgentDaemon, AgentOptions
from d4l_net.runtime.agent_links import Network
from d4l_net.runtime.children import telling_parent
from d4l_net.runtime.site import DiskSite
from d4l_net.runtime.state_directory import StateDirectory
from d4l_net.runtime.staying import Reluctance, Stay
from d4l_net.store.files import owning


@click.command()
@network_options
@daemon_option("--data", type=PATH, metavar="SHARD", help="This agent's samples.")
@daemon_option(
    "--shards", type=PATH, metavar="DIR", help="Instead of --data: the agent's id picks a file here."
)
@daemon_option("--state", type=PATH, required=True, metavar="DIR", help="For checkpoints and results.")
@daemon_option("--id", "agent", type=click.IntRange(0, 2**31), help="[default: leased by the coordinator]")
@daemon_option("--name", default="", help="What messages and reports call this agent.  [default: its id]")
@daemon_option(
    "--stay", is_flag=True, help="Serve one job after another, each in a folder of its own under --state."
)
@daemon_option("--policy", "policy_file", type=PATH, metavar="FILE", help="What this site allows, as TOML.")
@daemon_option("--lease-file", type=PATH, help="Keeps the claim to an id.  [default: STATE/lease.json]")
@daemon_option(
    "--threads", type=click.IntRange(1), help="BLAS threads.  [default: 1 for a shard under 64 MB]"
)
@daemon_option(
    "--checkpoint-every", type=click.FloatRange(0.01), default=5.0, metavar="S", help="Seconds.  [default: 5]"
)
@daemon_option(
    "--health-file", type=PATH, help="Touched several times a second while the agent is responsive."
)
@kernel_option
@memory_option
@log_option
@click.option("--launched", is_flag=True, hidden=True)
@click.option("--avoid", default="", hidden=True)
@click.option("--avoid-for", default=0.0, hidden=True)
@click.option("--avoid-after", type=ErrorKind, hidden=True)
@read_options
def start(
    network: Network,
    token_file: Path,
    data: Path | None,
    shards: Path | None,
    state: Path,
    agent: int | None,
    name: str,
    stay: bool,
    policy_file: Path | None,
    lease_file: Path | None,
    threads: int | None,
    checkpoint_every: float,
    health_file: Path | None,
    log_format: str,
    launched: bool,
    avoid: str,
    avoid_for: float,
    avoid_after: ErrorKind | None,
    reading: ReadOptions,
) -> None:
    """Join a job with one shard. The same command resumes it; the exit status is 0 once it is done."""
    logs.configure(log_format)
    source = data or shards
    if source is None or (data and shards):
        raise D4LError("give either --data SHARD or --shards DIR")
    if not launched:
        load_policy(policy_file)  # a job reads it again, but a slip should show now
    if stay and not launched:
        source.stat()  # each job reads it afresh, but a wrong path should show now
        _stay(state, health_file)
    mendable = [source, policy_file] if policy_file else [source]
    options = AgentOptions(
        network=network,
        token_file=token_file,
        agent=agent,
        name=name,
        threads=threads,
        checkpoint_every=checkpoint_every,
        health_file=health_file,
        reluctance=Reluctance(avoid, avoid_for, avoid_after, mendable) if avoid else None,
        parent=sys.stdin.fileno() if launched else None,
    )
    daemon: AgentDaemon | None = None
    with (
        telling_parent(lambda: daemon.job_in_hand if daemon else "") if launched else nullcontext(),
        closing(StateDirectory(state, lease_file, stay)) as directory,
    ):
        site = DiskSite(source, shards is not None, reading, directory, policy_file)
        if not launched:
            site.try_data()
        daemon = AgentDaemon(options, site)
        _serve(daemon, stay)


def _stay(state: Path, health_file: Path | None) -> None:
    supervisor = Stay(sys.argv[sys.argv.index("start") + 1 :], state, health_file)
    statuses = on_termination(supervisor.interrupt)
    with owning(state / "jobs", "--state"):
        supervisor.run()
    sys.exit(statuses[0])


def _serve(daemon: AgentDaemon, stay: bool) -> None:
    statuses = on_termination(daemon.interrupt)
    try:
        done = daemon.run()
    except D4LError as error:
        if error.kind != ErrorKind.SURPLUS or stay:
            raise
        logs.log.info("%s", error)
        return
    if not done:
        logs.log.info("stopped%s", "" if stay and not daemon.job_id else "; the same command resumes the job")
        sys.exit(statuses[0] if statuses else 1)
