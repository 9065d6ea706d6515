"""d4l reconstruct."""

from pathlib import Path

import click

from d4l_net.blocks import Derived, Matrix, Rows, dense_view
from d4l_net.cli.applying import with_model_and_data, write_result
from d4l_net.data.table import Table
from d4l_net.model import Model
from d4l_net.store.exports import feature_names


@click.command()
@with_model_and_data()
def reconstruct(model: Model, table: Table, out: Path) -> None:
    """Write MODEL's version of DATA, in DATA's own units."""
    samples: Matrix = dense_view(table.samples)
    fit: Matrix = (
        Derived(samples, model.reconstruct, samples.dtype)
        if isinstance(samples, Rows)
        else model.reconstruct(samples)
    )
    what = f"the model's version of {len(fit):,} x {fit.shape[1]:,} values"
    write_result(out, table, table.columns or feature_names(model), fit, what)
