"""python -m benchmarks.speed DATA_DIR [NAME...]"""

import tempfile
from pathlib import Path

import click

from benchmarks.speed import network, peers, size
from benchmarks.speed.harness import CORES, Bench

MEASURES = {
    measure.__name__: measure
    for measure in (
        *(peers.patches, peers.faces, peers.sklearn),
        *(network.linearized, network.mixing, network.traffic, network.soak),
        *(size.footprint, size.agents, size.scale),
    )
}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(MEASURES)))
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True, help="Times are medians.")
def main(data: Path, names: tuple[str, ...], repeats: int) -> None:
    """Measure d4l-net beside its peers. DATA holds boat_512.png and cbcl_faces.npy. Needs Linux."""
    click.echo(f"{CORES} cores. Boat: USC-SIPI Image Database. Faces: MIT CBCL Face Database #1.")
    for name in names or MEASURES:
        click.echo(name)
        with tempfile.TemporaryDirectory() as scratch:
            for line in MEASURES[name](Bench(data, Path(scratch), repeats)):
                click.echo(f"  {line}")


if __name__ == "__main__":
    main()
