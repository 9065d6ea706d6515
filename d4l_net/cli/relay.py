"""d4l-relay start."""

import sys
from pathlib import Path

import click

from d4l_net.cli.network import parse_network
from d4l_net.cli.options import connection_options, daemon_option, log_option, on_termination
from d4l_net.runtime import logs
from d4l_net.runtime.relay_daemon import RelayDaemon
from d4l_net.transport.addresses import Endpoint


@click.command()
@connection_options
@daemon_option("--bind", required=True, metavar="tcp://HOST:PORT", help="Where agents connect.")
@daemon_option(
    "--advertise",
    metavar="ADDR",
    help="Where they find it.  [default: the coordinator's host if it runs there, else found from the route]",
)
@daemon_option("--stay", is_flag=True, help="When the job is done, wait for the next at the same address.")
@log_option
def start(
    coordinator: Endpoint,
    token_file: Path,
    insecure: bool,
    bind: str,
    advertise: str | None,
    stay: bool,
    log_format: str,
) -> None:
    """Pass sealed shares between a job's agents. It takes relay.token, and exits 0 once the job is done."""
    logs.configure(log_format)
    daemon = RelayDaemon(parse_network(coordinator, bind, advertise, insecure), token_file, stay)
    statuses = on_termination(daemon.interrupt)
    if not daemon.run():
        logs.log.info("stopped; relayed links wait until a relay runs again")
        sys.exit(statuses[0])
