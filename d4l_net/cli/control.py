"""d4l-coordinator status, pause, resume, stop and evict."""

import json
from pathlib import Path

import click
from rich.console import Console

from d4l_net.cli.options import connection_options
from d4l_net.monitor.view import headline, status_lines
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import read_token
from d4l_net.transport.uplink import command


@click.command()
@click.option("--json", "as_json", is_flag=True, help="One JSON object, for scripts.")
@connection_options
def status(as_json: bool, coordinator: Endpoint, token_file: Path, insecure: bool) -> None:
    """Show how far the job is, for whom it waits, and each agent."""
    answer = command(coordinator, read_token(token_file), "status", insecure)
    if as_json:
        click.echo(json.dumps(answer))
        return
    console = Console(soft_wrap=True)
    for line in status_lines(answer):
        line.rstrip()
        console.print(line)


@click.command()
@connection_options
def pause(coordinator: Endpoint, token_file: Path, insecure: bool) -> None:
    """Start no further round until `resume`. A pause outlasts a restart of the coordinator."""
    click.echo(headline(command(coordinator, read_token(token_file), "pause", insecure)).plain)


@click.command()
@connection_options
def resume(coordinator: Endpoint, token_file: Path, insecure: bool) -> None:
    """Carry on after `pause`."""
    click.echo(headline(command(coordinator, read_token(token_file), "resume", insecure)).plain)


@click.command()
@connection_options
def stop(coordinator: Endpoint, token_file: Path, insecure: bool) -> None:
    """Finish the job now and write its model. `--init` with that model carries on from it."""
    answer = command(coordinator, read_token(token_file), "stop", insecure)
    click.echo(headline(answer).plain)
    if answer["epoch"] == 0:
        click.echo("the job had not started, so there is no model")
    else:
        click.echo("the coordinator collects model.npz from the agents that answer, and then exits")


@click.command()
@click.argument("agent", metavar="NAME|ID")
@connection_options
def evict(agent: str, coordinator: Endpoint, token_file: Path, insecure: bool) -> None:
    """Drop one agent from this job at once. It cannot join the job again."""
    click.echo(headline(command(coordinator, read_token(token_file), "evict", insecure, agent)).plain)
