"""d4l encode."""

from pathlib import Path

import click
import numpy as np

from d4l_net.cli.applying import with_model_and_data
from d4l_net.data.table import Table
from d4l_net.errors import printable
from d4l_net.model import Model
from d4l_net.store.files import replacing


@click.command()
@with_model_and_data
def encode(model: Model, table: Table, out: Path) -> None:
    """Code DATA with MODEL, and write the n x K codes as .npy."""
    codes = model.encode(table.samples)
    with replacing(out) as stream:
        np.save(stream, codes, allow_pickle=False)
    used = np.count_nonzero(codes) / len(codes)
    click.echo(printable(f"{out}: {len(codes):,} x {codes.shape[1]} codes, {used:.1f} atoms a sample"))
