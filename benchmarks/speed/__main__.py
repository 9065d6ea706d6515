"""python -m benchmarks.speed DATA_DIR [NAME...]"""

import tempfile
from pathlib import Path

import click

from benchmarks.speed import many_atoms, network, peers, size
from benchmarks.speed.harness import CORES, PHOTOGRAPHS, RELEASE, Bench

MEASURES = {
    measure.__name__: measure
    for measure in (
        *(peers.patches, peers.release, peers.faces, peers.sklearn),
        *(many_atoms.encoding, many_atoms.corners, many_atoms.settling, many_atoms.hard, many_atoms.large),
        *(network.linearized, network.mixing, network.traffic, network.soak),
        *(size.small, size.footprint, size.agents, size.scale),
    )
}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(MEASURES)))
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True, help="Times are medians.")
@click.option(
    "--photograph",
    "photographs",
    type=click.Choice(PHOTOGRAPHS),
    multiple=True,
    default=PHOTOGRAPHS,
    help="For the measures that take several [all].",
)
@click.option(
    "--release",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help=f"A copy of commit {RELEASE} [made with git archive].",
)
def main(
    data: Path, names: tuple[str, ...], repeats: int, photographs: tuple[str, ...], release: Path | None
) -> None:
    """Measure d4l-net beside its peers. DATA holds boat_512.png and cbcl_faces.npy. Needs Linux."""
    click.echo(
        f"{CORES} cores. Boat: USC-SIPI Image Database. Camera: Lav Varshney. Faces: MIT CBCL Face Database #1."
    )
    for name in names or MEASURES:
        click.echo(name)
        with tempfile.TemporaryDirectory() as scratch:
            for line in MEASURES[name](Bench(data, Path(scratch), repeats, photographs, release)):
                click.echo(f"  {line}")


if __name__ == "__main__":
    main()
