"""What `encode` and `predict` share: a model, and data that fits it."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any

import click

from d4l_net.cli.options import PATH
from d4l_net.cli.reading import read_options
from d4l_net.data.formats import kind_of_file
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.errors import D4LError
from d4l_net.shards.columns import misfit
from d4l_net.shards.facts import ShardFacts
from d4l_net.store.model_file import load_model


def with_model_and_data(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets `model`, `table` and `out`."""

    @click.argument("model_path", metavar="MODEL", type=PATH)
    @click.argument("data", type=PATH)
    @click.option("--out", type=PATH, required=True, metavar="FILE", help="Where to write the result.")
    @click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
    @click.option("--transpose", is_flag=True, help="DATA has its samples in columns.")
    @read_options
    @wraps(command)
    def load(
        model_path: Path, data: Path, out: Path, overwrite: bool, transpose: bool, reading: ReadOptions
    ) -> Any:
        if out.is_dir():
            raise D4LError(f"{out}: --out is a directory; give a file name")
        if out.exists() and not overwrite:
            raise D4LError(f"{out} exists; choose another --out, or add --overwrite")
        model = load_model(model_path)
        if (
            model.patch_shape
            and reading.patch_size is None
            and data.is_file()
            and kind_of_file(data) == "image"
        ):
            reading = replace(reading, patch_size=model.patch_shape[0])
        table = read_samples(data, reading, transpose=transpose, dtype=model.components.dtype.name)
        click.echo(table.description)
        learned = ShardFacts(1, model.parameters.features, model.columns)
        if reason := misfit(ShardFacts(1, table.samples.shape[1], table.columns or ()), learned, "the model"):
            raise D4LError(f"{data}: {reason}")
        out.parent.mkdir(parents=True, exist_ok=True)
        return command(model=model, table=table, out=out)

    return load
