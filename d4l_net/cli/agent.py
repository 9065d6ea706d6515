"""d4l-agent start."""

import sys
from contextlib import closing
from pathlib import Path

import click

from d4l_net.cli.options import PATH, connection_options, daemon_option, log_option, on_termination
from d4l_net.cli.reading import read_options
from d4l_net.data.table import ReadOptions
from d4l_net.errors import D4LError
from d4l_net.runtime import logs
from d4l_net.runtime.agent_daemon import AgentDaemon, AgentOptions
from d4l_net.runtime.site import DiskSite
from d4l_net.transport.addresses import Endpoint, parse_endpoint


@click.command()
@connection_options
@daemon_option("--data", type=PATH, metavar="SHARD", help="This agent's samples.")
@daemon_option(
    "--shards", type=PATH, metavar="DIR", help="Instead of --data: the agent's id picks a file here."
)
@daemon_option("--state", type=PATH, required=True, metavar="DIR", help="For checkpoints and results.")
@daemon_option("--id", "agent", type=click.IntRange(0, 2**31), help="[default: leased by the coordinator]")
@daemon_option(
    "--bind", metavar="ADDR", help="Where to listen for neighbours.  [default: any address, a free port]"
)
@daemon_option("--advertise", metavar="ADDR", help="Where they connect.  [default: found from the route]")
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
@log_option
@click.option("--launched", is_flag=True, hidden=True)
@read_options
def start(
    coordinator: Endpoint,
    token_file: Path,
    insecure: bool,
    data: Path | None,
    shards: Path | None,
    state: Path,
    agent: int | None,
    bind: str | None,
    advertise: str | None,
    lease_file: Path | None,
    threads: int | None,
    checkpoint_every: float,
    health_file: Path | None,
    log_format: str,
    launched: bool,
    reading: ReadOptions,
) -> None:
    """Join a job with one shard. The same command resumes it; the exit status is 0 once it is done."""
    logs.configure(log_format)
    source = data or shards
    if source is None or (data and shards):
        raise D4LError("give either --data SHARD or --shards DIR")
    advertised = parse_endpoint(advertise, "--advertise") if advertise else None
    if advertised and advertised.is_wildcard:
        raise D4LError(
            f"--advertise {advertise} is no address that neighbours can connect to; give this machine's own, "
            "or leave it out and it is found (0.0.0.0 belongs in --bind)"
        )
    listening = (
        parse_endpoint(bind, "--bind") if bind else Endpoint("::" if coordinator.is_ipv6 else "0.0.0.0")
    )
    if advertised and not bind:
        listening = Endpoint(listening.host, advertised.port)
    parent = sys.stdin.fileno() if launched else None
    options = AgentOptions(
        coordinator,
        token_file,
        listening,
        advertised,
        agent,
        insecure,
        threads,
        checkpoint_every,
        health_file,
        parent,
    )
    with closing(DiskSite(source, shards is not None, reading, state, lease_file)) as site:
        if not launched:
            site.try_data()
        daemon = AgentDaemon(options, site)
        statuses = on_termination(daemon.interrupt)
        if not daemon.run():
            logs.log.info("stopped; the same command resumes the job")
            sys.exit(statuses[0] if statuses else 1)
