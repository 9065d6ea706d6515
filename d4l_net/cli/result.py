"""The `result` service of docker-compose.yml."""

import os
import time
from pathlib import Path

import click

from d4l_net.apps.compose.outcome import Patience, Status, await_end, closing_lines
from d4l_net.apps.compose.places import Mounts
from d4l_net.cli.options import connection_options, daemon_option
from d4l_net.errors import D4LError, printable
from d4l_net.protocol.timing import Timing
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import read_token
from d4l_net.transport.uplink import command


@click.command()
@connection_options
@daemon_option("--give-up-after", type=click.FloatRange(0), default=60.0, metavar="S")
@daemon_option("--evict-after", type=click.FloatRange(0), default=Timing.evict_after, metavar="S")
def result(
    coordinator: Endpoint, token_file: Path, insecure: bool, give_up_after: float, evict_after: float
) -> None:
    """Wait for a Compose job. The exit status is 0 once the model, the report and all codes are written."""

    def ask() -> Status | None:
        try:
            return command(coordinator, read_token(token_file), "status", insecure)
        except (D4LError, OSError):  # it may be starting, or restarting
            return None

    mounts = Mounts()
    await_end(mounts, ask, Patience(give_up_after, evict_after, time.monotonic()))
    for line in closing_lines(mounts.out, os.environ["OUT"].rstrip("/")):
        click.echo(printable(line))
