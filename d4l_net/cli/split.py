"""d4l split: one data set into one shard an agent."""

from pathlib import Path

import click

from d4l_net.cli.memory import memory_option
from d4l_net.cli.reading import read_options
from d4l_net.data.reader import ReadOptions, Table, read_samples
from d4l_net.data.room import Needs, Room
from d4l_net.data.shards import shard_name, shard_slices, sidecar_of, write_shard
from d4l_net.data.table import counted
from d4l_net.errors import D4LError, printable


@click.command()
@click.argument("data", type=click.Path(path_type=Path))
@click.option("--agents", type=click.IntRange(1), required=True, metavar="N", help="How many shards to make.")
@click.option(
    "--out", type=click.Path(path_type=Path), required=True, metavar="DIR", help="A new or empty folder."
)
@click.option("--transpose", is_flag=True, help="DATA has its samples in columns.")
@click.option(
    "--dtype", type=click.Choice(["float32", "float64"]), help="[default: the smaller that is exact]"
)
@click.option(
    "--fit-incomplete",
    is_flag=True,
    envvar="D4L_FIT_INCOMPLETE",
    help="Keep missing cells, for a job that has this flag too.",
)
@click.option(
    "--sparse",
    is_flag=True,
    envvar="D4L_SPARSE",
    help="Write SciPy's sparse shard-000.npz, shard-001.npz, ...",
)
@memory_option
@read_options
def split(
    data: Path,
    agents: int,
    out: Path,
    transpose: bool,
    dtype: str | None,
    fit_incomplete: bool,
    sparse: bool,
    reading: ReadOptions,
) -> None:
    """Cut DATA, in order, into shard-000.npy, shard-001.npy, ..."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise D4LError(f"{out}: --out is not an empty folder, and nothing is overwritten; choose a new one")
    room = Room(out, lambda count, width, size: Needs(on_disk=size), streams=True)
    table = read_samples(
        data,
        reading,
        transpose=transpose,
        dtype=dtype,
        keep_incomplete=fit_incomplete,
        sparse=True,
        room=room,
    )
    click.echo(table.description)
    slices = shard_slices(table.samples.shape[0], agents)
    _write_all(out, table, slices, sparse)
    least, most = (rows.stop - rows.start for rows in (slices[-1], slices[0]))
    sizes = f"{least:,} or " * (least < most) + counted(most, "sample")
    click.echo(printable(f"{out}: {counted(agents, 'shard')} of {sizes}"))


def _write_all(out: Path, table: Table, slices: list[slice], sparse: bool) -> None:
    """All shards or none: a part of them would later pass for the whole data set."""
    out.mkdir(parents=True, exist_ok=True)
    claimed = []
    try:
        for agent, rows in enumerate(slices):
            path = out / shard_name(agent, sparse)
            path.touch(exist_ok=False)  # another split may have chosen the same folder
            claimed.append(path)
            write_shard(path, table, rows)
    except BaseException:
        for path in claimed:
            path.unlink(missing_ok=True)
            sidecar_of(path).unlink(missing_ok=True)
        raise
