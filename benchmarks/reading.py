"""Reading a large clean table, against pandas in the same run: python -m benchmarks.reading"""

import platform
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from d4l_net.data.reader import read_samples

FEATURES = 64
_DISTINCT_ROWS = 2000  # repeated to fill the file, since writing numbers takes longer than reading them

# By name: how a number is written, the delimiter, the decimal mark, and how an id is written.
DIALECTS = {
    "six digits": ("{:.6g}", ",", ".", None),
    "ids, six digits": ("{:.6g}", ",", ".", "s{}"),
    "ids, full precision": ("{!r}", ",", ".", "s{}"),
    "quoted ids, counts": ("{:.0f}", ",", ".", '"s{}"'),
    "ids, tabs, three decimals": ("{:.3f}", "\t", ".", "s{}"),
    "ids, decimal commas": ("{:.6g}", ";", ",", "s{}"),
}


def write_table(path: Path, megabytes: int, dialect: str) -> dict[str, Any]:
    """Write the file, and return what pandas must be told about it."""
    number, delimiter, mark, identifier = DIALECTS[dialect]
    values = np.random.default_rng(0).gamma(2.0, 20.0, (_DISTINCT_ROWS, FEATURES)).tolist()
    rows = [delimiter.join(map(number.format, row)).replace(".", mark) for row in values]
    count = megabytes * 10**6 * len(rows) // sum(map(len, rows))
    with path.open("w") as stream:
        names = ["id"] * bool(identifier) + [f"x{feature}" for feature in range(FEATURES)]
        stream.write(delimiter.join(names) + "\n")
        for index in range(count):
            start = identifier.format(index) + delimiter if identifier else ""
            stream.write(f"{start}{rows[index % len(rows)]}\n")
    return {"sep": delimiter, "decimal": mark, "index_col": 0 if identifier else None}


def timed(read: Callable[[], Any]) -> tuple[float, Any]:
    """In processor time, which other work on the machine disturbs least. Both readers use one thread."""
    start = time.process_time()
    result = read()
    return time.process_time() - start, result


@click.command()
@click.option("--megabytes", default=150, show_default=True, help="The size of each file.")
@click.option("--repeats", default=3, show_default=True, help="The best of so many runs counts.")
def main(megabytes: int, repeats: int) -> None:
    click.echo(f"{platform.machine()}, Python {platform.python_version()}, pandas {pd.__version__}\n")
    click.echo("| table | d4l-net | pandas | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for dialect in DIALECTS:
            settings = write_table(path, megabytes, dialect)
            ours = theirs = float("inf")
            for _ in range(repeats):
                seconds, table = timed(partial(read_samples, path))
                ours = min(ours, seconds)
                seconds, frame = timed(partial(pd.read_csv, path, **settings))
                theirs = min(theirs, seconds)
            # By default pandas does not round correctly, so its last digits may differ.
            np.testing.assert_allclose(table.samples, frame.to_numpy(), rtol=1e-12)
            click.echo(f"| {dialect} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} |")


if __name__ == "__main__":
    main()
