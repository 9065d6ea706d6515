"""d4l bicluster."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from d4l_net.apps.bicluster.files import FILES, Grouping, write_groups
from d4l_net.apps.bicluster.grouping import cluster_rows, group_columns, jaccard
from d4l_net.apps.outputs import refuse_existing
from d4l_net.arrays import Array
from d4l_net.cli.job_options import CLASSIFIER_OPTIONS, JobRequest, job_options
from d4l_net.cli.local import print_summary, watching
from d4l_net.cli.options import PATH
from d4l_net.cli.reading import read_options
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.data.table import Table, counted, listed
from d4l_net.errors import D4LError, printable
from d4l_net.job import Job
from d4l_net.runtime.launcher import run_job, split_table
from d4l_net.store.model_file import load_model


@click.command()
@click.argument("data", type=PATH)
@click.option("--clusters", type=click.IntRange(1), required=True, metavar="C", help="How many row groups.")
@click.option("--out", type=PATH, required=True, metavar="DIR", help="The run directory, with the groups.")
@click.option("--simulate", is_flag=True, help="Drive the same state machines in this one process.")
@job_options(without=CLASSIFIER_OPTIONS)
@read_options
def bicluster(
    data: Path, clusters: int, out: Path, simulate: bool, request: JobRequest, reading: ReadOptions
) -> None:
    """Group DATA's rows and columns by a sparse SVD. Agents hold columns, so a column is a sample.

    Here --problem is spca, --atoms is C, and each column is centred (--no-center keeps it as it is).
    """
    job, _ = request.load(problem="spca")
    refuse_existing(out, FILES)
    table = read_samples(data, reading, transpose=job.transpose, dtype=job.precision)
    click.echo(table.description)
    height, width = table.samples.shape
    if clusters > height:
        raise D4LError(
            f"--clusters is {clusters}, and {data} has {counted(height, 'row')}; use 1 to {height}"
        )
    defaults: dict[str, Any] = {"atoms": clusters} if job.start is None else {}
    # A column's mean tells no rows apart, yet would take up the atoms. Non-negative factors need it, though.
    defaults["center"] = job.problem != "nnsc"
    job, topology = request.load(problem="spca", agents=min(Job.agents, width), **defaults)
    if job.agents > width:
        raise D4LError(
            f"--agents is {job.agents}, and {data} has {counted(width, 'column')}; use 1 to {width}"
        )
    with watching() as observer:
        shards = split_table(Table(table.samples.T.copy()), job.agents)
        summary = run_job(job, topology, shards, out, simulate=simulate, observer=observer)
    print_summary(summary, out)

    model = load_model(out)
    codes = np.concatenate(
        [np.load(out / "agents" / str(agent) / "codes.npy") for agent in range(job.agents)]
    )
    if not codes.any():
        raise D4LError(
            f"{data}: every code is zero, so nothing groups the rows; check the data, or lower --l1"
        )
    # An atom that no column uses is still its random start.
    row_labels = cluster_rows(model.components[codes.any(axis=0)].T, clusters, job.seed)
    column_labels, leads = group_columns(model.components, codes, row_labels)
    rows, columns = Grouping(row_labels, table.row_names), Grouping(column_labels, table.columns, leads)
    write_groups(out, model.prepared(table.samples.T).T, rows, columns)
    _print_groups(row_labels, column_labels, clusters)
    if table.labels is not None:
        click.echo(f"Jaccard index against --labels: {jaccard(table.labels, row_labels):.4f}")
    click.echo(printable(f"groups: {out / 'row_labels.npy'}; heat map: {out / 'heatmap.png'}"))


def _print_groups(row_labels: Array, column_labels: Array, clusters: int) -> None:
    rows = np.bincount(row_labels)
    ungrouped, *columns = np.bincount(column_labels + 1, minlength=len(rows) + 1)
    click.echo(f"rows in each group: {listed(map(str, rows), 20)}")
    click.echo(f"columns in each group: {listed(map(str, columns), 20)}; {ungrouped} in none")
    if len(rows) < clusters:
        click.echo(
            f"warning: the atoms tell only {counted(len(rows), 'kind')} of row apart, not {clusters}; "
            "lower --clusters or --atom-l1",
            err=True,
        )
