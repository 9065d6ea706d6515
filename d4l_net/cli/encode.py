"""d4l encode."""

from pathlib import Path

import click
import numpy as np

from d4l_net.blocks import as_type, blocks_of
from d4l_net.cli.applying import with_model_and_data, write_result
from d4l_net.data.table import Table
from d4l_net.data.writer import atom_names
from d4l_net.model import Model


@click.command()
@with_model_and_data()
def encode(model: Model, table: Table, out: Path) -> None:
    """Code DATA with MODEL, and write one row of codes a sample."""
    codes = as_type(model.encode(table.samples), model.components.dtype)
    count, atoms = codes.shape
    what = f"{count:,} x {atoms} codes, {sum(map(np.count_nonzero, blocks_of(codes))) / count:.1f} atoms a sample"
    write_result(out, table, atom_names(atoms), codes, what)
