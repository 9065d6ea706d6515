"""d4l bicluster."""

from pathlib import Path

import click
import numpy as np

from d4l_net.apps.bicluster.files import FILES
from d4l_net.apps.bicluster.grouping import jaccard
from d4l_net.apps.bicluster.job import JOB_DEFAULTS, Biclustering
from d4l_net.apps.outputs import refuse_existing
from d4l_net.arrays import Array
from d4l_net.cli.job_options import CLASSIFIER_OPTIONS, PRIVACY_OPTIONS, JobRequest, job_options
from d4l_net.cli.local import print_summary, watching
from d4l_net.cli.nursery import expect_agents
from d4l_net.cli.options import PATH
from d4l_net.cli.reading import read_options
from d4l_net.data.reader import ReadOptions
from d4l_net.data.table import counted, listed
from d4l_net.errors import printable
from d4l_net.runtime.launcher import run_job
from d4l_net.runtime.site import read_for


@click.command()
@click.argument("data", type=PATH)
@click.option("--clusters", type=click.IntRange(1), required=True, metavar="C", help="How many row groups.")
@click.option("--out", type=PATH, required=True, metavar="DIR", help="The run directory, with the groups.")
@click.option("--simulate", is_flag=True, help="Drive the same state machines in this one process.")
@job_options(without=(*CLASSIFIER_OPTIONS, *PRIVACY_OPTIONS))
@read_options
def bicluster(
    data: Path, clusters: int, out: Path, simulate: bool, request: JobRequest, reading: ReadOptions
) -> None:
    """Group DATA's rows and columns by a sparse SVD. Agents hold columns, so a column is a sample.

    Here --problem is spca, --atoms is C, and each column is centred (--no-center keeps it as it is).
    """
    if not simulate:
        expect_agents()
    job, _ = request.load(**JOB_DEFAULTS)
    refuse_existing(out, FILES)
    table = read_for(job, data, reading, sparse=False)
    click.echo(table.description)
    task = Biclustering(str(data), table, clusters)
    job, topology = task.job(job, request.load)
    with watching() as observer:
        summary = run_job(job, topology, task.shards(job), out, simulate=simulate, observer=observer)
    print_summary(summary, out)
    row_labels, column_labels = task.write_groups(out, job)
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
