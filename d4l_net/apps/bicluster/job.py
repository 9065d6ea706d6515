"""Biclustering as a job: agents hold the matrix's columns, and the atoms and codes that they learn give the groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.apps.bicluster.files import Grouping, write_groups
from d4l_net.apps.bicluster.grouping import cluster_rows, group_columns
from d4l_net.arrays import Array
from d4l_net.data.table import Table, counted
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.runtime.launcher import split_table
from d4l_net.store.model_file import load_model
from d4l_net.topology.spec import Topology

#: A sparse SVD is sparse PCA of the columns.
JOB_DEFAULTS = {"problem": "spca"}


@dataclass(frozen=True, eq=False)
class Biclustering:
    name: str  # of the table's file, for messages
    table: Table
    clusters: int

    def job(self, given: Job, load: Callable[..., tuple[Job, Topology]]) -> tuple[Job, Topology]:
        """`load` makes the user's job over some defaults, and `given` is that job over `JOB_DEFAULTS`."""
        height, width = self.table.samples.shape
        if self.clusters > height:
            rows = counted(height, "row")
            raise D4LError(f"--clusters is {self.clusters}, and {self.name} has {rows}; use 1 to {height}")
        defaults: dict[str, Any] = {"atoms": self.clusters} if given.start is None else {}
        # A column's mean tells no rows apart, yet would take up the atoms. Non-negative factors need it, though.
        defaults["center"] = not given.kind.nonnegative
        job, topology = load(**JOB_DEFAULTS, agents=min(Job.agents, width), **defaults)
        if job.agents > width:
            columns = counted(width, "column")
            raise D4LError(f"--agents is {job.agents}, and {self.name} has {columns}; use 1 to {width}")
        return replace(job, biclusters=True), topology

    def shards(self, job: Job) -> list[Table]:
        return split_table(Table(self.table.samples.T.copy()), job.agents)

    def write_groups(self, run: Path, job: Job) -> tuple[Array, Array]:
        """From what the job left in `run`. Returns the groups of the rows, and those of the columns."""
        table, model = self.table, load_model(run)
        codes = np.concatenate(
            [np.load(run / "agents" / str(agent) / "codes.npy") for agent in range(job.agents)]
        )
        if not codes.any():
            message = (
                f"{self.name}: every code is zero, so nothing groups the rows; check the data, or lower --l1"
            )
            raise D4LError(message)
        # An atom that no column uses is still its random start.
        row_labels = cluster_rows(model.components[codes.any(axis=0)].T, self.clusters, job.seed)
        column_labels, leads = group_columns(model.components, codes, row_labels)
        rows, columns = Grouping(row_labels, table.row_names), Grouping(column_labels, table.columns, leads)
        write_groups(run, model.prepared(table.samples.T).T, rows, columns)
        return row_labels, column_labels
