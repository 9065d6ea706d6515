"""d4l report."""

from pathlib import Path

import click

from d4l_net.cli.options import PATH
from d4l_net.errors import printable


@click.command()
@click.argument("directory", type=PATH, metavar="DIR")
def report(directory: Path) -> None:
    """Write DIR/report.html, one self-contained page about the job in DIR, finished or not."""
    from d4l_net.monitor.report import write_report  # matplotlib would slow `d4l --help`

    click.echo(printable(str(write_report(directory))))
