"""What the commands that run a job on this machine share: a progress bar, and the closing lines."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from d4l_net.data.table import listed
from d4l_net.errors import printable
from d4l_net.monitor.units import spending
from d4l_net.runtime import logs
from d4l_net.runtime.coordinator_daemon import Observer

_MOST_SITES = 12  # whose R² is shown


@contextmanager
def watching() -> Iterator[Observer | None]:
    """Show warnings, and on a terminal a progress bar. SIGTERM unwinds as Ctrl-C does, so agents are stopped."""
    logs.configure("quiet")
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(bar_width=20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("starting", total=None)

        def show(status: dict[str, Any]) -> None:
            text = f"{status['state']}: step {status['step']}, round {status['round']}"
            if status["objective"] is not None:
                text += f", objective about {status['objective']:.6g}"
            progress.update(task, description=text, total=status["steps"], completed=status["step"])

        yield show


def print_summary(summary: dict[str, Any], out: Path) -> None:
    """A figure that a privacy mode withholds is null, and is left out."""
    if summary.get("r2") is not None:
        sites = [f"{a['name']}: {a['r2']:.3f}" for a in summary["agents"] if a.get("r2") is not None]
        by_site = f" ({listed(sites, _MOST_SITES)})" if len(sites) > 1 else ""
        click.echo(printable(f"R² {summary['r2']:.3f}{by_site}"))
    if privacy := summary.get("privacy"):
        click.echo(f"privacy spent: {spending(privacy)}")
        click.echo(printable(f"R² is withheld; each agent's log in {out / 'agents'} has its own"))
    layouts = {"objective": ".7g", "consensus_error": ".1e", "stationarity": ".1e"}
    figures = [
        f"{name.replace('_', ' ')} {summary[name]:{layout}}"
        for name, layout in layouts.items()
        if summary[name] is not None
    ]
    if figures:
        click.echo(", ".join(figures))
    click.echo(
        f"{summary['steps']} steps, {summary['rounds']} rounds, {summary['seconds']:.1f} s, "
        f"{summary['bytes_sent'] / 1e6:.1f} MB between agents"
    )
    click.echo(printable(f"model: {out / 'model.npz'}"))
