"""d4l run."""

from pathlib import Path

import click

from d4l_net.cli.job_options import JobRequest, job_options
from d4l_net.cli.kernel import kernel_option
from d4l_net.cli.local import print_summary, watching
from d4l_net.cli.memory import memory_option
from d4l_net.cli.nursery import expect_agents
from d4l_net.cli.options import PATH, insecure_option
from d4l_net.cli.reading import read_options
from d4l_net.data.reader import ReadOptions
from d4l_net.errors import D4LError
from d4l_net.runtime.launcher import run_job, split_table
from d4l_net.runtime.names import site_names
from d4l_net.runtime.needs import launcher_room
from d4l_net.runtime.run_directory import as_begun
from d4l_net.runtime.site import read_for


@click.command()
@click.argument("files", metavar="DATA...", type=PATH, nargs=-1, required=True)
@click.option("--out", type=PATH, required=True, metavar="DIR", help="The run directory.")
@click.option("--simulate", is_flag=True, help="Drive the same state machines in this one process.")
@insecure_option
@kernel_option
@memory_option
@job_options()
@read_options
def run(
    files: tuple[Path, ...],
    out: Path,
    simulate: bool,
    insecure: bool,
    request: JobRequest,
    reading: ReadOptions,
) -> None:
    """Learn with a coordinator and agent processes on this machine.

    One file is cut into --agents shards. With several, each is one agent's, and gives it its name.
    """
    if not simulate:
        expect_agents()
    several = len(files) > 1
    job, topology = request.load(agents=len(files)) if several else request.load()
    if several and job.agents != len(files):
        raise D4LError(
            f"there are {len(files)} files, one for each agent, but {job.agents} agents; leave out --agents"
        )
    names, begun, tables = site_names(files) if several else [], as_begun(job, out), []
    for path in files:
        tables.append(read_for(begun, path, reading, launcher_room(job, out, len(files), simulate)))
        click.echo(tables[-1].description)
    with watching() as observer:
        shards = tables if several else split_table(tables[0], job.agents)
        summary = run_job(
            job, topology, shards, out, names=names, simulate=simulate, insecure=insecure, observer=observer
        )
    print_summary(summary, out)
