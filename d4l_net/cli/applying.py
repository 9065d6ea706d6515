"""What the commands that apply a model share: the model, data that fits it, and a result for each sample."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from tempfile import gettempdir

import click

from d4l_net.arrays import Array
from d4l_net.cli.kernel import kernel_option
from d4l_net.cli.memory import memory_option
from d4l_net.cli.options import PATH
from d4l_net.cli.reading import read_options
from d4l_net.data.formats import kind_of_file
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.data.room import Room
from d4l_net.data.table import Table, listed, quoted
from d4l_net.data.writer import dropped_list, write_by_sample
from d4l_net.errors import D4LError, ErrorKind, printable
from d4l_net.model import Model
from d4l_net.runtime.needs import model_room, spare_the_kernel
from d4l_net.shards.columns import misfit
from d4l_net.shards.facts import ShardFacts
from d4l_net.store.model_file import load_model

Command = Callable[..., None]


def with_model_and_data(out_required: bool = True) -> Callable[[Command], Command]:
    """The command gets `model`, `table` and `out`."""

    def decorate(command: Command) -> Command:
        @click.argument("model_path", metavar="MODEL", type=PATH)
        @click.argument("data", type=PATH)
        @click.option(
            "--out",
            type=PATH,
            required=out_required,
            metavar="FILE",
            help="A .csv file, with the samples' ids. Any other ending writes .npy.",
        )
        @click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
        @click.option("--transpose", is_flag=True, help="DATA has its samples in columns.")
        @kernel_option
        @memory_option
        @read_options
        @wraps(command)
        def load(
            model_path: Path,
            data: Path,
            out: Path | None,
            overwrite: bool,
            transpose: bool,
            reading: ReadOptions,
        ) -> None:
            if out:
                _check_out(out, overwrite, inputs=(model_path, model_path / "model.npz", data))
            model = load_model(model_path)
            table = read_for_model(
                model, data, reading, transpose, model_room(model, out.parent if out else Path(gettempdir()))
            )
            click.echo(table.description)
            spare_the_kernel()
            if out:
                out.parent.mkdir(parents=True, exist_ok=True)
            command(model=model, table=table, out=out)

        return load

    return decorate


def _check_out(out: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    if out.is_dir():
        raise D4LError(f"{out}: --out is a directory; give a file name")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise D4LError(f"{out}: --out is also what this command reads; choose another")
    if out.exists() and not overwrite:
        raise D4LError(f"{out} exists; choose another --out, or add --overwrite")


def read_for_model(
    model: Model, data: Path, reading: ReadOptions, transpose: bool, room: Room | None = None
) -> Table:
    """The model's columns, in its order."""
    if model.patch_shape and reading.patch_size is None and data.is_file() and kind_of_file(data) == "image":
        reading = replace(reading, patch_size=model.patch_shape[0])
    features = model.parameters.features
    read = partial(
        read_samples,
        data,
        reading,
        transpose=transpose,
        # A column far from zero would lose its variation in float32, before its mean could be taken off.
        dtype=model.components.dtype.name if model.scales is None else "float64",
        keep_incomplete=model.parameters.incomplete,
        columns=model.columns,
        features=features,
        sparse=True,
        room=room,
    )
    table = read()
    if table.samples.shape[1] != features and model.parameters.spread is None:
        with suppress(D4LError):  # release 0.1.0 measured no spread, and took other columns for data
            table = older if (older := read(rules=1)).samples.shape[1] == features else table
    if reason := misfit(ShardFacts(1, table.samples.shape[1]), ShardFacts(1, features), "the model"):
        raise D4LError(f"{data}: {reason}", ErrorKind.MISFIT)
    return table


def write_result(out: Path, table: Table, header: Sequence[str], values: Array, what: str) -> None:
    write_by_sample(out, table, header, values)
    announce(out, table, what)


def announce(out: Path, table: Table, what: str) -> None:
    """Say what `out` holds, and which samples it lacks."""
    click.echo(printable(f"{out}: {what}"))
    if table.dropped:
        names = list(map(quoted, table.dropped_names)) or [f"row {row + 1}" for row in table.dropped]
        click.echo(printable(f"{dropped_list(out)}: dropped {listed(names)}"))
