"""d4l predict."""

from pathlib import Path

import click
import numpy as np

from d4l_net.cli.applying import with_model_and_data, write_result
from d4l_net.data.table import Table, listed, quoted
from d4l_net.errors import D4LError
from d4l_net.model import Model


@click.command()
@with_model_and_data()
def predict(model: Model, table: Table, out: Path) -> None:
    """Classify DATA with a supervised MODEL, and write one class name a sample, as .csv or .npy."""
    classes = model.parameters.classes
    if classes and table.labels is not None and (unknown := set(table.labels.tolist()) - set(classes)):
        raise D4LError(
            f"--labels has {quoted(min(unknown))}, and the model's classes are {listed(map(quoted, classes))}; "
            "use those names, or leave out --labels"
        )
    labels = model.predict(table.samples)
    accuracy = "" if table.labels is None else f", {np.mean(labels == table.labels):.1%} as in --labels"
    write_result(out, table, ["class"], labels, f"{len(labels):,} labels{accuracy}")
