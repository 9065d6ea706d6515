"""The `prepare` service of docker-compose.yml."""

import os
from functools import partial
from pathlib import Path

import click

from d4l_net.apps.compose.places import Mounts, Variables
from d4l_net.apps.compose.preparation import prepare as prepare_job
from d4l_net.cli.job_options import JobRequest, job_options
from d4l_net.cli.options import PATH, daemon_option
from d4l_net.cli.reading import read_options
from d4l_net.data.table import ReadOptions
from d4l_net.errors import D4LError, printable
from d4l_net.job import Job
from d4l_net.topology.spec import Topology


@click.command()
@daemon_option("--policy", type=PATH)
@job_options()
@read_options
def prepare(request: JobRequest, reading: ReadOptions, policy: Path | None) -> None:
    """Check a Compose job's settings, and prepare its folders."""
    variables = Variables(os.environ["OUT"], os.environ.get("SHARDS") or None, os.environ["RUN_AS"], policy)
    click.echo(printable(prepare_job(partial(load_job, request), reading, variables, Mounts())))


def load_job(request: JobRequest) -> tuple[Job, Topology]:
    if request.file and not request.file.is_file():
        raise D4LError(
            f"JOB {request.file}: no such file; give a path from the Compose file's folder, inside it"
        )
    return request.load()
