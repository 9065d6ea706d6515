"""d4l score."""

from pathlib import Path

import click
import numpy as np

from d4l_net.blocks import blocks_of
from d4l_net.cli.applying import with_model_and_data, write_result
from d4l_net.data.table import Table, listed, quoted
from d4l_net.errors import printable
from d4l_net.model import Model
from d4l_net.shards.statistics import Statistics, pool, r_squared

_WORST_SHOWN = 3


@click.command()
@with_model_and_data(out_required=False)
def score(model: Model, table: Table, out: Path | None) -> None:
    """Print how well MODEL fits DATA, as R². With --out, write each sample's squared error."""
    errors = model.errors(table.samples)
    r2 = r_squared(errors.sum(), pool(map(Statistics.of, blocks_of(model.prepared(table.samples)))))
    click.echo("no R², as these samples do not vary" if r2 is None else f"R² {r2:.4f}")
    worst = []
    for row in np.argsort(-errors)[:_WORST_SHOWN]:
        name = quoted(table.row_names[row]) if table.row_names else f"row {table.positions[row] + 1}"
        worst.append(f"{name} ({errors[row]:.3g})")
    click.echo(printable(f"squared errors: median {np.median(errors):.3g}, largest in {listed(worst)}"))
    if out:
        write_result(out, table, ["squared_error"], errors, f"the errors of {len(errors):,} samples")
