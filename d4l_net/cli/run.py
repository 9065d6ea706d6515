"""d4l run."""

from pathlib import Path

import click

from d4l_net.cli.job_options import JobRequest, job_options
from d4l_net.cli.local import print_summary, watching
from d4l_net.cli.options import PATH, insecure_option
from d4l_net.cli.reading import read_options
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.runtime.launcher import run_job, split_table


@click.command()
@click.argument("data", type=PATH)
@click.option("--out", type=PATH, required=True, metavar="DIR", help="The run directory.")
@click.option("--simulate", is_flag=True, help="Drive the same state machines in this one process.")
@insecure_option
@job_options()
@read_options
def run(
    data: Path, out: Path, simulate: bool, insecure: bool, request: JobRequest, reading: ReadOptions
) -> None:
    """Cut DATA into shards, and learn from them with a coordinator and agent processes on this machine."""
    job, topology = request.load()
    table = read_samples(data, reading, transpose=job.transpose, dtype=job.precision)
    click.echo(table.description)
    with watching() as observer:
        shards = split_table(table, job.agents)
        summary = run_job(job, topology, shards, out, simulate=simulate, insecure=insecure, observer=observer)
    print_summary(summary, out)
